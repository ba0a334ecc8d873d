"""Whether a model is borne out by its pattern."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._support.records import frozen_value
from ...crystal.atoms import SAME_SITE
from ...crystal.composition import HYDROGENS, Composition
from ...crystal.neighbours import find_contacts
from ...crystal.structure import Structure
from ...modelling.checks.verdict import Check
from ...modelling.naming.formula import FormulaPrior
from ...modelling.naming.surroundings import surroundings_costs
from ..search.atom_fit import closest_approach
from ..search.intensities import Intensities
from ..search.tally import TIMES_NEEDED, Entry
from .procedure import RietveldFit

_FEWEST_PER_VALUE, _FEWEST_SPARE = 2.0, 8
"""Independent intensities for each value that the search set, and beyond all of them."""
MOST_FOREIGN = 0.08
"""Of the area of all peaks, and of those among the inner lines."""
_INNER_LINES = 30
"""About as many as stand apart well enough to index by."""
_MOST_RWP_RATIO, _MOST_PRODUCT = 2.5, 0.65
"""Of Rwp over the Pawley fit's, and of that ratio times the misfit. Strong lines rule the first, and errors
of the Pawley fit raise the misfit. Complete models reach 2.0 and 0.52. Tuned."""
_MOST_STRAIN = 4.0
"""Right models stay below 3, and most with the wrong elements lie above 5. Tuned."""
_MOST_MISSING = 0.02
"""Of the atoms: the rounding of a formula."""
_CLASH = 0.15
"""Å below the closest approach that the search allows."""


@frozen_value
class PatternVerdict:
    """What was measured of a model. The checks follow from it."""

    intensities: float
    """How many independent ones the search had."""
    freedom: int
    foreign_share: float
    misfit: float
    """The rms error of the normalised intensities beyond their noise, over that of equal ones."""
    rwp: float
    pawley_rwp: float
    strain: float
    """The mean cost of an atom under the chemical prior."""
    clashes: int
    missing_share: float
    """Of the atoms of the formula, those that found no site. For a molecule, those in no whole molecule."""
    times_found: int

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        needed = max(_FEWEST_PER_VALUE * self.freedom, self.freedom + _FEWEST_SPARE)
        is_whole, ratio = self.missing_share <= _MOST_MISSING, max(self.rwp / self.pawley_rwp, 1)
        return (
            Check(
                "lines",
                self.intensities >= needed,
                f"There are {self.intensities:.0f} independent intensities for {self.freedom} free values.",
                "Measure further or with sharper lines, or give the molecule.",
            ),
            Check(
                "cell",
                self.foreign_share <= MOST_FOREIGN,
                f"This phase leaves {self.foreign_share:.1%} of the peaks' area unexplained.",
                "The cell may be wrong, or the sample a mixture. Look at kh-phase index, or purify it.",
            ),
            Check(
                "fit",
                ratio <= _MOST_RWP_RATIO and ratio * self.misfit <= _MOST_PRODUCT,
                f"Rwp is {self.rwp:.3f}, where free intensities give {self.pawley_rwp:.3f}. "
                f"The misfit is {self.misfit:.2f}, and a claim needs {_MOST_PRODUCT / ratio:.2f} or less.",
                "Check the compound and any solvent, raise --time-limit, or measure in a capillary.",
            ),
            Check(
                "packing",
                is_whole and not self.clashes and self.strain <= _MOST_STRAIN,
                f"{1 - self.missing_share:.0%} of the atoms are in place, with {self.clashes} clashes "
                f"and a mean strain of {self.strain:.1f}.",
                "Check the compound. Shared or partly occupied sites are not modelled.",
            ),
            Check(
                "repeats",
                self.times_found >= TIMES_NEEDED,
                f"Runs that ended on this model: {self.times_found}. A claim needs {TIMES_NEEDED}.",
                "Raise --time-limit or --jobs.",
            ),
        )

    @property
    def is_sound(self) -> bool:
        """Whether it would be claimed, if it came often enough."""
        return all(own.passed for own in self.checks if own.name != "repeats")

    @property
    def solved(self) -> bool:
        return all(own.passed for own in self.checks)


def judge(refined: RietveldFit, entry: Entry, intensities: Intensities) -> PatternVerdict:
    """The model alone: how often it was found is known only when the search has ended."""
    pawley, atoms = refined.target.pawley.fit, refined.structure.without_hydrogen()
    wanted = {name: count for name, count in entry.filling.counts.items() if name not in HYDROGENS}
    if refined.matching is None:
        found = atoms.contents()
        missing = sum(abs(found.get(name, 0) - count) for name, count in wanted.items()) / sum(
            wanted.values()
        )
    else:
        missing = 1 - len(refined.matching.elements()) / len(atoms)
    prior = FormulaPrior(atoms, Composition(entry.filling.counts), refined.target.scattering)
    return PatternVerdict(
        intensities=intensities.count,
        freedom=entry.attempt.freedom,
        foreign_share=max(refined.target.pawley.unexplained_share(), _inner_foreign_share(refined)),
        misfit=intensities.misfit(refined.target.pawley.lines, refined.fit.prediction.areas),
        rwp=pawley.points.rwp(refined.fit.prediction.calculated),
        pawley_rwp=pawley.points.rwp(pawley.calculated),
        strain=float(np.average(surroundings_costs(atoms, prior)[0], weights=atoms.site_fraction)),
        clashes=_count_clashes(atoms),
        missing_share=float(missing),
        times_found=0,
    )


def _inner_foreign_share(refined: RietveldFit) -> float:
    """Further out the lines crowd, and free intensities would take up another phase's peaks unseen."""
    fit = refined.target.pawley.fit
    last = np.sort(fit.shapes.bragg)[:_INNER_LINES][-1]
    peaks = np.maximum(fit.points.counts - fit.background, 0)
    foreign = sum(
        own.share for own in fit.foreign_lines(refined.fit.prediction.calculated) if own.two_theta < last
    )
    return float(foreign * peaks.sum() / (peaks[fit.points.angles < last].sum() + 1e-30))


def _count_clashes(atoms: Structure) -> int:
    closest = closest_approach(list(atoms.elements)) - _CLASH
    near = find_contacts(atoms.cell, atoms.group, atoms.sites, atoms.sites, float(closest.max()))
    is_other = (near.first < near.second) | ((near.first == near.second) & (near.distance > SAME_SITE))
    is_clash = is_other & (near.distance < closest[near.first, near.second])
    return len(set(zip(near.first[is_clash].tolist(), near.second[is_clash].tolist(), strict=True)))
