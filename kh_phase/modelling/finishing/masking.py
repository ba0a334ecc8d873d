"""Whether a model gets a solvent mask."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array, median
from ...chemistry.bonds import find_bonds
from ...crystal.composition import are_light
from ...refinement.fit import Fit
from ...refinement.maps import DifferenceMaps
from ...refinement.model import Model
from ...refinement.solvent import Voids, with_mask, without_extinction
from ...refinement.solvent_mask import SolventMask
from ..checks.comparison import MAJOR_OCCUPANCY
from ..disorder.links import neighbour_sets, pieces_of
from .atom_review import LARGEST_U
from .left_out import SIGNIFICANT_LEAD, robust_squares

_LEAST_DENSITY, _FEWEST_ELECTRONS = 0.05, 5.0
"""Some void must hold so many electrons per Å³, a sixth of what water has; and half a water molecule."""
_INNER_RESOLUTION = 2.5
"""Å. Smeared solvent hardly scatters beyond this."""
_GAIN_OVER_CHANCE = 2.0


def masked(start: Fit, maps: DifferenceMaps, keeps_atoms: bool) -> Fit | None:
    """With a mask, and without the atoms that it replaces; None if the voids show no solvent.

    Smeared molecules are no model, so they need not be beaten. Faint sites go only as a last resort.
    """
    is_smeared, is_faint = (own & (not keeps_atoms) for own in _find_loose_atoms(start.model))
    found = None
    if is_smeared.any():
        found = _masked_without(is_smeared, start, maps)
    found = found or _masked_without(np.zeros_like(is_smeared), start, maps, start)
    if is_faint.any():
        found = found or _masked_without(is_smeared | is_faint, start, maps, start)
    return found


def _masked_without(
    is_dropped: Array, start: Fit, maps: DifferenceMaps, control: Fit | None = None
) -> Fit | None:
    """The mask must beat the control, or else the remaining atoms alone."""
    model = start.model.select(~is_dropped)
    voids = Voids(model.structure, start, maps)
    if not voids.has_room:
        return None
    plain = without_extinction(model.structure, start.target)
    mask = voids.mask(plain)
    if not _holds_solvent(mask):
        return None
    bare = Fit(model, start.target)
    if _beats_chance(with_mask(bare, mask), control or bare, mask):
        return replace(with_mask(plain, mask), model=model)
    return None


def _holds_solvent(mask: SolventMask) -> bool:
    return any(own.electrons > max(_LEAST_DENSITY * own.volume, _FEWEST_ELECTRONS) for own in mask.voids)


def _beats_chance(fit: Fit, control: Fit, mask: SolventMask) -> bool:
    """A mask always fits better, since it takes up as much of the noise as it has of the cell. Solvent gains
    far more than that in the inner reflections."""
    target = fit.target
    is_inner = target.measured_inverse_d_squared < _INNER_RESOLUTION**-2
    before, after = (
        robust_squares((target.merged.intensity - own.prediction.intensity) * control.residuals.root_weight)
        for own in (control, fit)
    )
    share = sum(own.volume for own in mask.voids) / target.cell.volume
    chance = share * before.mean() * is_inner.sum()
    return bool((before - after)[is_inner].sum() > _GAIN_OVER_CHANCE * chance + SIGNIFICANT_LEAD**2)


def _find_loose_atoms(model: Model) -> tuple[Array, Array]:
    """Marks the light molecules that are smeared, and those that are faint, with their hydrogen."""
    structure, is_light = model.structure, are_light(model.structure.elements)
    is_smeared, is_faint = np.zeros((2, len(structure)), dtype=bool)
    for piece in pieces_of(set(range(len(structure))), neighbour_sets(find_bonds(structure), len(structure))):
        atoms = [atom for atom in piece if not structure.is_hydrogen[atom]]
        if atoms and is_light[atoms].all() and not structure.part[atoms].any():
            members = [*piece, *np.flatnonzero(np.isin(model.parents, atoms))]
            is_smeared[members] = median(structure.u_iso[atoms]) > LARGEST_U
            is_faint[members] = structure.occupancy[atoms].max() < MAJOR_OCCUPANCY
    return is_smeared, is_faint
