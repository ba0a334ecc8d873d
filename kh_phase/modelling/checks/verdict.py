"""Whether a model is the structure: a list of named checks, all of which must pass."""

from __future__ import annotations

from ..._support.records import frozen_value

WRONG_MISFIT = 0.525
"""Wrong models of real data stay above this. benchmarks/verdict_limits.py shows the margin."""
SEARCH_COST = 1.75
"""Atoms are picked where they fit best, so each parameter absorbs so many more reflections."""
RESTRAINED_MISFIT = 0.36
"""Wrong models under restraints stay above this. Set on the routine benchmark cut at 1.5 to 2.0 Å."""
RESTRAINED_SEARCH_COST = 0.9
"""The further reflections that each parameter of a restrained model absorbs."""
PARTIAL_COST = 0.6
"""Restraints give even wrong models fair bonds. They betray themselves by partial sites, which cost this."""
PLACED_MISFIT = 0.5
"""Wrongly placed molecules stay above this. benchmarks/known_molecules.py shows the margin."""
BEST_PLACED_MISFIT = 0.15
"""A right placement usually has about this. A lower one, on a handful of reflections, is luck."""
PLACED_SEARCH_COST = 0.9
"""The further reflections that each parameter of a placed molecule absorbs."""
DYNAMICAL_EXCESS = 0.1
"""What electrons add to the misfit of a placed molecule."""
AMPLE_PER_PARAMETER = 12
"""Reflections. A porous crystal has this many even at 1.5 Å, and they outweigh any restraints."""
DYNAMICAL_MISFIT = 0.65
"""Electrons scatter more than once, so a right model may fit worse. This is the limit for flawless bonds."""
SURE_MISFIT = 0.33
"""The right molecule in the wrong place reaches about 0.4. Above this, other trials must bear a model out."""
CONVINCING_SHARE = 0.55
"""A sound model ends the search if its misfit is this share of the limit."""
CONVINCING_FILLED = 0.85
"""To end the search, it must also fill the cell this far."""
FEW_ATOMS = 0.1
"""A well-ordered model has a smaller share of odd atoms."""
MANY_ATOMS = 0.45
"""Disorder seldom makes this share of the atoms odd. A turning CF3 group on a small molecule does."""
USUAL_STRAIN = 3.0
"""Nineteen right models in twenty have less."""
HIGH_STRAIN = 4.0
"""About one right model in a hundred has more."""
MOST_STRAIN = 6.0
"""Much disorder brings a right model near this. Half of the models on another crystal's cell have more."""
STRAIN_COST = 0.2
"""In coarse data, each unit of strain beyond the usual lowers the limit on the misfit by this share."""
OTHER_FORMULA = 8.0
"""A formula cost. It takes two elements that are missing, or several whose counts are far off."""
_USUAL_BOND_ERROR = 0.08
"""Of the median bond, beside the typical one."""
BOND_SCALES = (0.85, 1.17)
"""Median bonds of 1.2 and 1.65 Å. Outside those, the cell is too small or too large."""
LEAST_FILLED = 0.6
"""Of the cell. Heavy atoms alone can fit well, but they are not the structure."""
MOST_FILLED = 2.0
"""Only a sure fit may overrule the formula by more. Right models that fit fairly stay below 1.3."""
_FEWEST_FOR_SHAPE = 40
"""Parameters: ten atoms. A share of fewer says nothing, and dense phases have odd distances of their own."""
MOST_CHANCE = 1e-7
"""Of a fit by luck. A search tries some thousand models."""
COARSEST_FOR_ATOMS = 2.1
"""Å. A map parts two atoms that are about 0.7 d apart, so coarser data cannot show a bond of 1.5 Å."""


@frozen_value
class Check:
    """One test of a model."""

    name: str
    passed: bool
    evidence: str
    """What was measured, in a sentence."""
    advice: str
    """What a failure means, and what to try."""


@frozen_value
class Verdict:
    """What was measured of a model. The checks follow from it."""

    misfit: float
    """The rms error in |E| expected of a reflection that is left out, over that of an unrelated model."""
    implausible: float
    """The share of atoms with impossible bonds or angles."""
    filled: float
    """The significant atoms as a share of the formula, or of what the cell's volume would hold."""
    partial: float
    """The share of sites that are partly occupied. Too high a symmetry splits atoms in two."""
    reflections: int
    parameters: int
    irregular: float = 0.0
    """The share of light atoms at a distance from another that is neither a bond nor a contact."""
    bond_scale: float | None = None
    """The median bond between light atoms over the typical 1.41 Å; None if there are too few."""
    is_framework: bool = False
    """Whether a cell without a formula is empty only because its atoms form an open net."""
    is_misshapen: bool = False
    """Whether the index range is that of a cell of another shape, and the bonds do not overrule that."""
    is_dynamical: bool = False
    """Whether the data are from electrons."""
    decoy_misfit: float | None = None
    """Always None. It is kept for programs that read it."""
    is_borne_out: bool | None = None
    """Whether other trials found the model again, or fell far short of it; None until the search ends."""
    is_restrained: bool = False
    """Whether the data were so few that the model was refined with restraints."""
    is_placed: bool = False
    """Whether the model is the known molecule, held to its own geometry."""
    resolution: float | None = None
    """Å: the least d of the reflections."""
    light_share: float = 1.0
    """The rms amplitude if no atom scattered more than the median one, over the model's."""
    strain: float | None = None
    """The mean cost of an atom's bonds, angles, contacts and valence under the chemical prior.

    None for a large model, and for one that does not fit.
    """
    formula_cost: float | None = None
    """That of its contents beside the formula. None also if no counts were given."""

    @property
    def checks(self) -> tuple[Check, ...]:
        """The model is claimed if all of these pass."""
        return self._reflections(), self._cell(), self._fit(), self._bonds(), self._filling(), self._repeats()

    @property
    def solved(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def objections(self) -> list[str]:
        """The advice of the first check that fails, since later failures follow from it; or nothing."""
        return [check.advice for check in self.checks if not check.passed][:1]

    @property
    def limit(self) -> float:
        """The lowest misfit that a wrong model of this size, with bonds as regular, is taken to reach."""
        share = self.parameters / max(self.reflections, 1)
        limit, cost = WRONG_MISFIT, SEARCH_COST
        if self.is_placed:
            limit, cost = PLACED_MISFIT + DYNAMICAL_EXCESS * self.is_dynamical, PLACED_SEARCH_COST
        elif self.is_restrained and share * AMPLE_PER_PARAMETER > 1:
            limit = RESTRAINED_MISFIT * max(1 - PARTIAL_COST * self.partial - self.implausible, 0)
            # The heavy atoms alone fit about this well, wherever the light ones are put.
            limit, cost = min(limit, self.light_share), RESTRAINED_SEARCH_COST
        elif (
            self.is_dynamical
            and self.implausible + self.irregular < FEW_ATOMS
            and self.bond_scale is not None
        ):
            limit = DYNAMICAL_MISFIT
        if self.is_restrained and not self.is_placed:
            limit *= max(1 - STRAIN_COST * max((self.strain or 0) - USUAL_STRAIN, 0), 0)
        return limit * max(1 - (cost + self.irregular) * share, 0)

    @property
    def cell_fits(self) -> bool:
        lowest, highest = BOND_SCALES
        has_normal_bonds = self.bond_scale is None or lowest < self.bond_scale < highest
        return has_normal_bonds and not self.is_misshapen and not self._is_no_compound

    @property
    def _is_no_compound(self) -> bool:
        """Whether it has neither regular bonds, nor sound chemistry, nor the given formula."""
        is_regular = self._has_usual_bonds and self.implausible + self.irregular < FEW_ATOMS
        is_strained = (self.strain or 0) > (USUAL_STRAIN if self.bond_scale is None else MOST_STRAIN)
        # The worse the chemistry, the more closely the formula must be met.
        formula_cost = (self.formula_cost or 0) * max((self.strain or 0) / MOST_STRAIN, 1)
        return not is_regular and is_strained and formula_cost > OTHER_FORMULA

    @property
    def _has_usual_bonds(self) -> bool:
        return self.bond_scale is not None and abs(self.bond_scale - 1) < _USUAL_BOND_ERROR

    @property
    def is_promising(self) -> bool:
        """Whether it fits well enough that another space group, or another try, might make it pass."""
        return self.misfit <= max(self.limit, RESTRAINED_MISFIT if self.is_restrained else WRONG_MISFIT)

    @property
    def convincing(self) -> bool:
        """Solved so clearly that further trials would not improve on it."""
        is_sound = self.implausible < FEW_ATOMS and max(self.irregular, self.partial) < MANY_ATOMS
        is_full = self.filled > CONVINCING_FILLED or self.is_framework
        fits = self.misfit < min(CONVINCING_SHARE * self.limit, SURE_MISFIT)
        is_sound = is_sound and ((self.strain or 0) < HIGH_STRAIN or self.misfit < SURE_MISFIT / 2)
        return fits and is_sound and is_full and self.solved and not self.is_placed

    def _reflections(self) -> Check:
        if not self.is_placed and (self.resolution or 0) > COARSEST_FOR_ATOMS:
            reach = f"The data end at {self.resolution:.2f} Å"
            remedy = "give the molecule, or use data to higher resolution"
            advice = f"{reach}, which does not show single atoms: {remedy}."
            return Check("reflections", False, f"{reach}.", advice)
        # An unrelated model meets each spare reflection this closely with a chance of about the misfit.
        misfit = max(self.misfit, BEST_PLACED_MISFIT) if self.is_placed else self.misfit
        chance = min(misfit, SURE_MISFIT) ** max(self.reflections - self.parameters, 0)
        counts = f"{self.reflections} reflections", f"{self.parameters} parameters"
        return Check(
            "reflections",
            chance < MOST_CHANCE,
            "There are {} for {}.".format(*counts),
            "{} cannot confirm a model of {}: use data to higher resolution.".format(*counts),
        )

    def _cell(self) -> Check:
        evidence = "There are too few chains and rings to measure the cell by."
        if self.is_misshapen:
            evidence = "The range of the indices suggests a cell of another shape."
        elif self._is_no_compound:
            evidence = "The model has neither the given formula nor the distances of any real compound."
        elif self.bond_scale is not None:
            evidence = f"The median bond between light atoms is {self.bond_scale:.2f} of the typical one."
        # The bonds of a model that does not fit say nothing about the cell.
        passed = self.cell_fits or (not self.is_misshapen and self.misfit >= max(WRONG_MISFIT, self.limit))
        # In coarse data, a wrong model on the right cell is no compound either. The check of the fit says so.
        passed |= self._is_no_compound and not self.is_misshapen and self.misfit >= self.limit
        advice = (
            "The cell does not fit the data: no model on it has normal bonds. "
            f"Check the cell{' and the formula' * self._is_no_compound}, "
            "and that the reflections are this crystal's."
        )
        return Check("cell", passed, evidence, advice)

    def _fit(self) -> Check:
        advice = "No model fits the data: check the cell and the Laue class, and look for twinning."
        return Check(
            "fit",
            self.misfit < self.limit,
            f"The misfit is {self.misfit:.2f}. A wrong model like this one could reach {self.limit:.2f}.",
            self._reflections().advice if self.misfit < SURE_MISFIT else advice,
        )

    def _bonds(self) -> Check:
        # Only a sure fit shows that many odd atoms are disorder.
        is_sure = self.misfit < SURE_MISFIT
        if self.misfit < SURE_MISFIT / 2 and self._has_usual_bonds:
            most_implausible = 1.5 * MANY_ATOMS
        else:
            most_implausible = MANY_ATOMS if is_sure else MANY_ATOMS / 2
        is_possible = self.implausible <= most_implausible
        is_whole = is_sure or self.partial < MANY_ATOMS
        # Disorder makes distances irregular too, but it leaves chains and rings to be seen.
        is_disorder = is_sure and self.bond_scale is not None
        is_excused = not self.is_restrained and (is_disorder or self.parameters < _FEWEST_FOR_SHAPE)
        is_regular = self.irregular < MANY_ATOMS or is_excused
        return Check(
            "bonds",
            is_possible and is_whole and is_regular,
            f"{self.implausible:.0%} of the atoms have impossible bonds or angles, "
            f"{self.irregular:.0%} of the light ones have odd distances, "
            f"and {self.partial:.0%} of the sites are partly occupied.",
            "The model fits in part but its bonds make no sense: look for disorder or twinning.",
        )

    def _filling(self) -> Check:
        if self.filled > MOST_FILLED and self.misfit >= SURE_MISFIT:
            crowding = f"The model has {self.filled:.1f} times as many atoms as the cell should hold"
            advice = f"{crowding}: check the formula, and that the reflections are this crystal's."
            return Check("filling", False, f"{crowding}.", advice)
        evidence = f"The atoms found fill {min(self.filled, 1):.0%} of the cell"
        return Check(
            "filling",
            self.filled >= LEAST_FILLED or self.is_framework,
            evidence + (", as an open framework." if self.is_framework else "."),
            f"The atoms found fill only {self.filled:.0%} of the cell. The heavy ones may be right: "
            "check the formula, or refine them and look at the difference map.",
        )

    def _repeats(self) -> Check:
        evidence = {
            True: "Other trials found the same model, or fell far short of it.",
            False: "No other trial bore the model out.",
            None: "Other trials are not yet compared.",
        }
        is_sure = self.misfit < SURE_MISFIT and not self.is_placed
        return Check(
            "repeats",
            is_sure or self.is_borne_out is not False,
            "The fit is too good to need a second trial." if is_sure else evidence[self.is_borne_out],
            "The model fits only fairly, and no other trial bore it out: allow more time.",
        )
