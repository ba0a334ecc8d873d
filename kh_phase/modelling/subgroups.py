"""A model whose split lies across a symmetry element, and the ordered one in a group without that element."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from ..chemistry.bonds import WHOLE
from ..chemistry.molecules import assemble
from ..crystal.labels import make_labels
from ..crystal.neighbours import find_contacts
from ..crystal.structure import Structure
from ..crystal.symmetry import SpaceGroup, rotation_keys
from ..refinement.driver import Goal, refine
from ..refinement.fit import Fit
from ..refinement.intensities import IntensityTarget
from ..refinement.model import FreeOccupancy, Model
from .disorder.links import find_links, neighbour_sets, pieces_of, within_two_bonds
from .disorder.ties import Counterparts
from .finishing.refinement import Refinement
from .score import Score, Scorer
from .task import RefinementTask

_OVERLAP = 2.0
"""Å. An image of a split atom that lies this near to one is its alternative."""
_RARITY = 3.0
"""Of the lower group. Most splits across a symmetry element are real."""
_STILL_SPLIT = 4.0
"""For each site that is partial in the lower group too."""
_MOST_GROUPS = 6
"""Split groups whose two ways are each tried."""


def in_best_subgroup(refinement: Refinement, task: RefinementTask) -> RefinementTask | None:
    """The task of refining the ordered model that fits best as it is. None if no such split could be ordered.

    The subgroup has half the operators, and the same lattice and Laue class. Solvent is no reason for it.
    """
    model = refinement.model
    split = [tie.atoms[0] for tie in model.ties_of(Counterparts) if len(tie.atoms) == 1]
    if not split or refinement.twinning is not None:
        return None
    whole = model.structure
    near = find_contacts(whole.cell, whole.group, whole.sites[split], whole.sites[split], _OVERLAP)
    atoms = whole.select(~whole.is_hydrogen & np.isin(whole.part, (-1, 0, 1)))
    found = []
    for is_kept in _halves(whole.group):
        if not is_kept[near.operator[near.operator > 0]].any():
            group = replace(
                whole.group,
                rotations=whole.group.rotations[is_kept],
                translations=whole.group.translations[is_kept],
            )
            target = task.target(replace(atoms, group=group), None)
            found.append(_best_ordered(atoms, group, is_kept, target))
    if not found:
        return None
    structure = assemble(min(found, key=lambda own: own[0])[1])
    structure = replace(structure, names=tuple(make_labels(structure.elements)))
    partial = tuple(FreeOccupancy((atom,)) for atom in np.flatnonzero(structure.occupancy < 1).tolist())
    return replace(task, dataset=refinement.dataset, model=Model(structure, partial), doubts={}, assumed=())


def score_of_subgroup(lower: Refinement, higher: Refinement, task: RefinementTask) -> Score:
    """Both models meet the same measurements under the same weights. The task is that of the lower."""
    plain = task.target(lower.structure, None).changed(weights=lower.weights)

    def target_of(own: Refinement) -> IntensityTarget:
        return plain.changed(extinction=own.extinction, mask=own.mask)

    scorer = Scorer(refine(lower.model, target_of(lower), Goal(0)), task.dataset.composition)
    misfit = scorer.misfit(scorer.fit) - scorer.misfit(Fit(higher.model, target_of(higher)))
    # The lower group is there to order the split. What it leaves disordered speaks against it.
    prior = _RARITY + _STILL_SPLIT * np.sum(lower.structure.without_hydrogen().occupancy < WHOLE)
    return Score(misfit, lower.parameters - higher.parameters, prior, scorer.temperature(()))


def _halves(group: SpaceGroup) -> list[Array]:
    """Masks of the operators of each subgroup that lacks the inversion, and so has the same Laue class."""
    if not group.is_centrosymmetric:
        return []
    proper, keys, halves = group.proper_rotations, rotation_keys(group.rotations), {}
    table = rotation_keys((proper[:, None] @ proper).reshape(-1, 3, 3)).reshape(len(proper), -1)
    products = np.argsort(own := rotation_keys(proper))[np.searchsorted(np.sort(own), table)]
    for signs in _characters(products):
        is_kept = np.isin(keys, rotation_keys(proper * signs[:, None, None]))
        halves[is_kept.tobytes()] = is_kept
    return list(halves.values())


def _characters(products: Array) -> list[Array]:
    """Every way to give a group's elements signs that multiply as they do in this table of products."""
    found = [np.append(1, np.zeros(len(products) - 1, dtype=int))]
    while not found[0].all():
        element, extended = int(np.argmin(found[0] != 0)), []
        for signs, sign in ((own.copy(), sign) for own in found for sign in (1, -1)):
            signs[element] = sign
            for _ in products:
                known = np.flatnonzero(signs)
                signs[products[np.ix_(known, known)]] = np.outer(signs[known], signs[known])
            if np.all(signs[products[np.ix_(known, known)]] == np.outer(signs[known], signs[known])):
                extended.append(signs)
        found = list({own.tobytes(): own for own in extended}.values())
    return found


def _best_ordered(
    atoms: Structure, group: SpaceGroup, is_kept: Array, target: IntensityTarget
) -> tuple[float, Structure]:
    """With its R1. Each split group takes the better of its two ways, one after the other."""
    lost = int(np.argmin(is_kept))
    rotations = np.tile(atoms.group.rotations[lost], (len(atoms), 1, 1))
    whole = replace(atoms, occupancy=np.where(atoms.part != 0, 1.0, atoms.occupancy), parts=None, names=None)
    both = replace(
        whole.joined(whole.moved_by(rotations, atoms.group.images(atoms.sites)[lost])), group=group
    )
    is_doubled = ~atoms.stabilisers[~is_kept].any(axis=0) & (atoms.part >= 0)
    is_used = np.append(np.ones(len(atoms), dtype=bool), is_doubled)
    best = Fit(Model(both.select(is_used)), target).r1
    across = within_two_bonds(neighbour_sets(find_links(atoms), len(atoms)))
    for piece in pieces_of(set(np.flatnonzero(atoms.part < 0).tolist()), across)[1:_MOST_GROUPS]:
        swapped = is_used ^ np.isin(np.arange(len(both)) % len(atoms), list(piece))
        if (r1 := Fit(Model(both.select(swapped)), target).r1) < best:
            best, is_used = r1, swapped
    return best, both.select(is_used)
