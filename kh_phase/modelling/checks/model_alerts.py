"""All the alerts that need no reflections. The grade and the check of a CIF both start from these."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...chemistry.charges.moieties import Compound
from ...crystal.composition import Composition
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from ..naming.formula import FormulaPrior
from ..naming.surroundings import surroundings_costs
from .alerts import SigmasOfSums, atom_alerts
from .chemistry import chemistry_alerts
from .grade import Alert
from .hand import Hand
from .missed_symmetry import find_missed_symmetry

_MISSED_SYMMETRY = {"A": 0.1, "B": 0.2, "C": np.inf}
"""Å r.m.s., by level. A model in too low a group drifts this far; true pseudo-symmetry is mostly rougher."""
_POOR_R1 = {"A": 0.2, "B": 0.15, "C": 0.1}
"""By level. They are those of the IUCr's test RFACG01."""
_FEW_MEASURED = {"B": 0.9, "C": 0.97}
"""By level: the completeness to 0.83 Å."""


def model_alerts(
    structure: Structure,
    compound: Compound | None,
    composition: Composition,
    scattering: Scattering,
    sigmas: SigmasOfSums,
    is_masked: bool,
) -> Iterator[Alert]:
    atoms = structure.without_hydrogen()
    costs, _ = surroundings_costs(atoms, FormulaPrior(atoms, composition, scattering))
    if (missed := find_missed_symmetry(structure)) is not None:
        level = next(level for level, most in _MISSED_SYMMETRY.items() if missed.misfit < most)
        text = f"The atoms have {missed.what}, to {missed.misfit:.2f} Å r.m.s."
        yield Alert("missed symmetry", text, level, "Refine with that symmetry too, and compare.")
    yield from chemistry_alerts(structure, compound, composition, costs)
    yield from atom_alerts(structure, sigmas, is_masked)


def figure_alerts(r1: float | None, completeness: float | None, hand: Hand | None) -> Iterator[Alert]:
    """On figures that may have been computed, or only stated. One that is not known is None."""
    if r1 is not None and (levels := [own for own, least in _POOR_R1.items() if not r1 <= least]):
        remedy = "Look for a twin, for disorder, or for a fault in the integration."
        yield Alert("fit", f"R1 is high, at {r1:.3f}.", levels[0], remedy)
    if completeness is not None and (
        levels := [own for own, most in _FEW_MEASURED.items() if completeness < most]
    ):
        text = f"Only {completeness:.0%} of the reflections were measured."
        yield Alert("completeness", text, levels[0], "Measure more, or say in the paper why you could not.")
    if hand is None or hand.flack is None:
        return
    flack = f"Flack's x is {hand.flack:.2f} ± {hand.flack_sigma or 0:.2f}"
    if hand.is_inverted:
        yield Alert(
            "hand", f"The model has the wrong hand: {flack}.", "A", "Invert it, and its group if need be."
        )
    elif hand.is_inversion_twin and not hand.is_refined:
        yield Alert("hand", f"The crystal seems to have both hands: {flack}.", "B", "Refine it as a twin.")
    elif hand.leans_to_inverse:
        yield Alert("hand", f"The other hand is likelier: {flack}.", "B", "Check it against the synthesis.")
    elif not hand.determined and not hand.is_inversion_twin:
        yield Alert(
            "hand", f"The data do not settle the hand: {flack}.", "C", "Do not claim it from these data."
        )
