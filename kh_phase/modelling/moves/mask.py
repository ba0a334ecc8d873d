"""A solvent mask for the voids, alone or in the place of smeared or faint molecules."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._support.arrays import Array, median
from ...chemistry.bonds import WHOLE, find_bonds
from ...chemistry.guests import beyond_solvent
from ...crystal.composition import Composition, are_light
from ...crystal.structure import Structure
from ...refinement.fit import Fit
from ...refinement.intensities import IntensityTarget
from ...refinement.model import FreeVariable, Model
from ...refinement.solvent import Voids
from ...refinement.solvent_mask import SolventMask
from ..disorder.links import neighbour_sets, pieces_of
from ..disorder.ties import are_guests, guests_by_pocket
from ..hydrogen.adding import are_placed
from ..move import Move
from ..score import DOUBT, Score, Scorer
from ..workspace import Workspace

_INNER_RESOLUTION = 2.5
"""Å. Smeared solvent hardly scatters beyond this, so a mask is judged without what it takes up further
out."""
_LIKE_THE_MASK = (0.25, 4.0)
"""Times its electrons. A void counts only part of those in it, and may hold solvent besides."""
_RARITY = 3.0
"""About one published model in twenty has a mask."""


def propose_masks(work: Workspace) -> Iterator[Move]:
    """A mask has as many parameters as its share of the cell has of the inner reflections."""
    if work.fit.target.mask is not None:
        return
    fit, scorer = work.refined(), work.scorer
    is_smeared, is_faint = (own & (not work.task.is_users) for own in _find_loose_atoms(fit.model, scorer))
    choices = {own.tobytes(): own for own in (np.zeros_like(is_faint), is_smeared, is_smeared | is_faint)}
    for is_dropped in (own for own in choices.values() if not own.all()):
        model = fit.model.select(~is_dropped)
        voids = Voids(model.structure, fit, work.maps)
        if not voids.has_room:
            continue
        bare = Fit(model, fit.target.changed(extinction=None))  # or extinction would take a share
        mask, cell = voids.mask(bare), fit.structure.cell
        if not mask.voids:
            continue
        inner = replace(mask, factors=mask.factors * cell.within(mask.hkl, _INNER_RESOLUTION))
        misfit = scorer.misfit(bare.against(fit.target.changed(mask=inner))) - scorer.misfit(scorer.fit)
        share = sum(own.volume for own in mask.voids) / cell.volume
        dropped = fit.structure.select(is_dropped & ~fit.structure.is_hydrogen)
        parameters = share * np.sum(cell.within(fit.target.merged.hkl, _INNER_RESOLUTION))
        parameters -= np.sum(np.where(dropped.is_anisotropic, 9, 4) + (dropped.occupancy < 1))
        prior = _RARITY + scorer.prior(model) - scorer.prior(fit.model)
        score = Score(misfit, float(parameters), prior)
        frame = work.frame.select(~is_dropped[~are_placed(fit.structure)]) if len(dropped) else None
        yield Move(
            "mask",
            tuple(dropped.labels()),
            frame,
            tested=score,
            retarget=partial(IntensityTarget.changed, mask=mask),
            is_allowed=not _may_hold_the_compound(mask, model.structure, work.task.dataset.composition),
        )


def _may_hold_the_compound(mask: SolventMask, structure: Structure, composition: Composition) -> bool:
    """Whether the formula lacks more than solvent, and about as much as the mask would take."""
    found = structure.contents()
    lacking = {name: max(count - found.get(name, 0), 0) for name, count in composition.counts.items()}
    lowest, highest = (share * sum(own.electrons for own in mask.voids) for share in _LIKE_THE_MASK)
    return composition.counts_known and lowest < beyond_solvent(lacking) < highest


def _find_loose_atoms(model: Model, scorer: Scorer) -> tuple[Array, Array]:
    """Marks the smeared light molecules and guests, and the faint ones, each with their hydrogen."""
    structure, is_light = model.structure, are_light(model.structure.elements)
    is_smeared, is_faint = np.zeros((2, len(structure)), dtype=bool)
    costs, is_guest = scorer.displacement_costs(structure), are_guests(model)
    for piece in pieces_of(set(range(len(structure))), neighbour_sets(find_bonds(structure), len(structure))):
        atoms = [atom for atom in piece if not structure.is_hydrogen[atom]]
        if atoms and (is_guest[atoms].all() or (is_light[atoms].all() and not structure.part[atoms].any())):
            members = [*piece, *np.flatnonzero(np.isin(model.parents, atoms))]
            is_smeared[members] = median(costs[atoms]) > DOUBT
            is_faint[members] = structure.occupancy[atoms].max() < WHOLE and not is_guest[atoms].any()
    for copies in guests_by_pocket(model):  # they stay or go together
        atoms = [atom for own in copies for atom in own.atoms]
        members = [*atoms, *np.flatnonzero(np.isin(model.parents, atoms))]
        is_smeared[members] = is_smeared[atoms].any()
        is_faint[members] = any(
            min(own.slopes) > 0 and own.atoms[0] in atoms for own in model.ties_of(FreeVariable)
        )
    return is_smeared, is_faint
