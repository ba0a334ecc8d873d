"""What a run on a pattern gives."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from math import gcd

import numpy as np

from .._support.records import described, frozen
from ..crystal.composition import format_formula
from ..crystal.group_names import GroupName, name_group
from ..crystal.structure import Structure
from ..modelling.checks.grade import CHECK, UNSOLVED, Alert
from ..modelling.checks.verdict import Check
from ..refinement.geometry import Surveyor
from ..refinement.measures import Geometry
from .cells import IndexedCell
from .fitting.pawley import ForeignLine
from .pattern import Pattern
from .rietveld.procedure import RietveldFit
from .rietveld.verdict import PatternVerdict

_WORTH_LISTING, _WORTH_AN_ALERT = 0.001, 0.01
"""Of the area of all peaks: one foreign line, and all of them."""
_POOR_RWP_RATIO = 1.5


@frozen
class PowderSolution:
    """The result of solve for a pattern. It holds the best attempt even if solved is False.

    Attributes:
        pattern: What was read.
        cells: Those that indexing found, the best first. It is empty if the cell was given.
        refined, verdict: The fit and its figures. They may change; use the properties.
        rivals: The symbols of other space groups that fit nearly as well.
        runs, seed: How many runs the search made, and from which seed.
        ended_by: Why the search ended, as for a Solution.
        notes: Sentences on what was guessed or left out.
        timings: Seconds by stage.
    """

    pattern: Pattern
    refined: RietveldFit
    verdict: PatternVerdict
    cells: tuple[IndexedCell, ...]
    rivals: tuple[str, ...]
    runs: int
    ended_by: str
    seed: int
    notes: tuple[str, ...]
    timings: Mapping[str, float]

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in ("solved", "grade", "space_group", "formula")}
        return described(self, name=self.pattern.name, **shown, rwp=round(self.rwp, 4))

    def _repr_html_(self) -> str:
        from ..io.report.notebook import view_of_powder

        return view_of_powder(self)

    @property
    def solved(self) -> bool:
        """Whether the structure is claimed."""
        return self.verdict.solved

    @property
    def grade(self) -> str:
        """ "check" or "unsolved". A powder structure is never "finished"."""
        return CHECK if self.solved else UNSOLVED

    @property
    def structure(self) -> Structure:
        """The refined atoms, with any hydrogen."""
        return self.refined.structure

    @cached_property
    def group_name(self) -> GroupName:
        """The symbols and the number of the space group."""
        return name_group(self.structure.group, self.structure.cell)

    @property
    def space_group(self) -> str:
        """Its short symbol."""
        return str(self.group_name)

    @cached_property
    def formula_units(self) -> int:
        """Z."""
        counts = self.structure.without_hydrogen().contents()
        if (molecule := self.pattern.molecule) is not None and self.refined.matching is not None:
            main = molecule.components[0]
            rows = [
                atom
                for own in self.refined.matching.matches
                if own.component is main
                for atom in own.images.atom
            ]
            atoms = self.structure.select(sorted(set(rows))).contents() if rows else {}  # type: ignore[arg-type]
            return max(round(sum(atoms.values()) / len(main) / main.count), 1)
        return max(gcd(*map(round, counts.values())), 1)

    @property
    def formula(self) -> str:
        """Of one unit."""
        return format_formula(
            {name: own / self.formula_units for name, own in self.structure.contents().items()}
        )

    @property
    def rwp(self) -> float:
        """The weighted R factor of the profile, with the background included."""
        return self.verdict.rwp

    @property
    def pawley_rwp(self) -> float:
        """That of free intensities. Atoms seldom better it."""
        return self.verdict.pawley_rwp

    @property
    def method(self) -> str:
        """What found the atoms, in words."""
        search = (
            "density recycling with a search of sites"
            if self.pattern.molecule is None
            else "placing the molecule"
        )
        return f"{search}, and Rietveld refinement"

    @property
    def checks(self) -> tuple[Check, ...]:
        """Those of the verdict. Each has a name, passed, evidence and advice."""
        return self.verdict.checks

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why it is not solved, and what to try."""
        return tuple(f"{own.evidence} {own.advice}" for own in self.checks if not own.passed)

    @cached_property
    def foreign_lines(self) -> tuple[ForeignLine, ...]:
        """The peaks that the phase does not explain, each with two_theta, d and its share of all peaks."""
        return tuple(
            own for own in self.refined.target.pawley.fit.foreign_lines() if own.share > _WORTH_LISTING
        )

    @cached_property
    def cell_sigmas(self) -> tuple[float, ...]:
        """The uncertainties of the six cell parameters."""
        return self.refined.cell_sigmas()

    @cached_property
    def geometry(self) -> Geometry:
        """The bonds, angles, torsions and hydrogen_bonds, as for a Refinement."""
        return Surveyor(self.refined.fit.model, self.refined.covariance(), self.cell_sigmas).survey()

    @cached_property
    def grade_reasons(self) -> tuple[Alert, ...]:
        """The alerts, each with a kind, text, level and remedy."""
        if not self.solved:
            return ()
        alerts = [Alert("powder", self._what_it_cannot_show(), "B", "Confirm the compound in another way.")]
        if self.rwp > _POOR_RWP_RATIO * self.pawley_rwp:
            text = f"Rwp is {self.rwp / self.pawley_rwp:.1f} times that of free intensities."
            alerts.append(Alert("fit", text, "B", "Look for solvent, disorder, a turned group or texture."))
        if self.verdict.foreign_share > _WORTH_AN_ALERT:
            text = f"Lines of another phase have {self.verdict.foreign_share:.0%} of the peaks' area."
            alerts.append(Alert("foreign lines", text, "B", "See that they are not those of a larger cell."))
        if self._has_other_ratio():
            text = f"The parts are not in the ratio that you gave: the formula is {self.formula}."
            alerts.append(Alert("formula", text, "B", "Give --formula too, or try another --seed."))
        if self.rivals:
            text = f"These space groups fit nearly as well: {', '.join(self.rivals)}."
            alerts.append(Alert("space group", text, "B", "Try each with --space-group."))
        return tuple(alerts)

    def _has_other_ratio(self) -> bool:
        molecule, matching = self.pattern.molecule, self.refined.matching
        if molecule is None or matching is None:
            return False
        shares = self.structure.site_fraction
        copies = [
            sum(
                shares[np.unique(match.images.atom)].sum()
                for match in matching.matches
                if match.component is own
            )
            / len(own)
            / own.count
            for own in molecule.components
        ]
        return bool(np.ptp(copies) > 0.01)

    def _what_it_cannot_show(self) -> str:
        if self.pattern.molecule is None:
            return "A pattern seldom shows shared or partly filled sites, or tells like scatterers apart."
        return (
            "A pattern does not show the hand, the hydrogen atoms or disorder, and seldom tells "
            "C, N and O apart. The bonds and angles are those of your molecule."
        )
