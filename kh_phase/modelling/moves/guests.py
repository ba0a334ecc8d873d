"""A solvent molecule or an ion in the place of sites that make no sound molecule, or in an empty pocket.

It is one of the table, a molecule that the crystal has elsewhere, or one that the user named.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._support.arrays import median
from ...chemistry.bonds import WHOLE, find_bonds
from ...chemistry.guests import Template, common_guests
from ...chemistry.pieces import find_pieces
from ...crystal.composition import are_light, atomic_number, is_metal
from ...crystal.density.peaks import values_at
from ...crystal.structure import Structure
from ...refinement.maps import PointMap, usual_u
from ...refinement.model import Model
from ..disorder.guests import not_overfull, with_guest
from ..disorder.parts import without_atoms
from ..disorder.pockets import Pocket, find_pockets
from ..disorder.poses import Poses, PoseSearch
from ..disorder.sites import are_stretched
from ..disorder.ties import are_guests
from ..move import Move, Search
from ..score import DOUBT, Scorer
from ..workspace import Workspace
from .atoms import peaks_of

_ANY_SOLVENT_HAS = {"C", "N", "O", "S", "Cl"}
"""A guest with any other element is tried only if the formula or the model has that."""
_ELECTRON_RANGE = (0.45, 3.2)
"""Of a guest, over those in its pocket. Smeared sites overstate those, and missing ones understate them."""
_LARGEST_TEMPLATE = 20
"""Atoms. A larger molecule is seldom rigid."""
_SAME_SHAPE = 0.3
"""Å, in every distance."""
_LEAST_U_RATIO = 1.3
"""A guest's U starts at no less than this times the usual one."""
_SHARE_OF_POCKET_U = 0.6
"""The sites in a pocket are smeared by what they miss, so its guest starts with this share of their U."""
_MOST_STARTING_U = 0.09
"""Å²."""
_MOST_RELAXED = 8
_MOST_IN_TWO_PARTS = 3
_MOST_RIVALS = 4
_WORTH_A_COPY = 0.05
"""The share of the map's cost that a further copy must explain."""
_SHARE_PER_COST = 0.015
"""In ranking the poses, each unit of the prior counts as this share of the map's cost."""
_CLOSE = 0.2
"""Poses that explain less than the best by this share are not refined."""
_HOPELESS_SHARE = 0.8
"""Of what the sites in hand explain of the map. A molecule that explains less is not refined."""
_NEARLY_FULL = 0.85


def propose_guests(work: Workspace) -> Iterator[Search]:
    fit, frame, scorer = work.refined(), work.frame, work.scorer
    is_heavy = ~frame.structure.is_hydrogen
    atoms, peaks = frame.structure.select(is_heavy), peaks_of(work)
    is_loose = (atoms.occupancy < WHOLE) | are_stretched(atoms) | (work.atom_costs > DOUBT)
    is_guest = are_guests(frame)[is_heavy]
    is_peak = np.arange(len(atoms) + len(peaks)) >= len(atoms)
    guests = set(np.array(atoms.labels())[is_guest])
    pockets = find_pockets(
        atoms.joined(peaks), is_peak, np.append(is_loose & ~is_guest, np.ones(len(peaks), bool))
    )
    templates = None
    for pocket in pockets:
        own = pocket.atoms
        key = "guest", frozenset(zip(own.labels(), own.elements, strict=True)) or tuple(pocket.centre.round())
        is_one_site = len(pocket.points) == 1 and np.allclose(pocket.points, pocket.centre, atol=0.3)
        if key in work.memory or guests & set(own.labels()) or is_one_site:
            continue
        work.memory.add(key)
        templates = templates or _templates(work, atoms.select(~is_loose))
        lowest, highest = (pocket.electrons * own for own in _ELECTRON_RANGE)
        fitting = [own for own in templates if lowest < sum(map(atomic_number, own.elements)) < highest]
        sound = Counter(atoms.select(np.isin(atoms.labels(), own.labels()) & ~is_loose).elements)
        fitting = [template for template in fitting if _could_hold(template, sound)]
        if fitting:
            u_iso = min(_SHARE_OF_POCKET_U * median([*own.u_iso, 0.0]), _MOST_STARTING_U)
            u_iso = max(u_iso, _LEAST_U_RATIO * usual_u(atoms))
            elements = {name for template in fitting for name in template.elements}
            density = work.maps.of_point_atoms(fit, u_iso, elements, own)
            yield Search(partial(_moves, frame, scorer, pocket, fitting, density, u_iso))


def _could_hold(template: Template, sound: Counter[str]) -> bool:
    """Whether it has a place for each of these sound atoms. Light ones may be misnamed."""
    heavy = [name for name in template.elements if not are_light([name]).item()]
    wanted = sum(count for name, count in sound.items() if not are_light([name]).item())
    return len(template) >= sound.total() and len(heavy) >= wanted


def _templates(work: Workspace, sound: Structure) -> list[Template]:
    dataset, frame = work.task.dataset, work.frame.structure.without_hydrogen()
    known = {*frame.elements, *dataset.composition.counts}
    allowed = known | _ANY_SOLVENT_HAS if "C" in known else known
    found = [own for own in common_guests() if len(own) > 1 and allowed.issuperset(own.elements)]
    is_covalent, bonds = ~np.array([*map(is_metal, frame.elements)]), find_bonds(frame)
    labels, sound_labels = np.array(frame.labels()), set(sound.labels())
    for piece in find_pieces(frame, bonds.select(is_covalent[bonds.first] & is_covalent[bonds.second])):
        if (
            2 < len(piece) <= _LARGEST_TEMPLATE
            and not piece.is_endless
            and sound_labels.issuperset(labels[piece.atoms])
        ):
            points = piece.points - piece.points.mean(axis=0)
            shapes = np.array([points, -points])  # the crystal may have it in either hand
            found.append(Template("like another molecule", frame.select(piece.atoms).elements, None, shapes))
    for own in () if dataset.molecule is None else dataset.molecule.without_metal_bonds.components:
        if 2 < len(own) <= _LARGEST_TEMPLATE and not own.rotors:
            shapes = own.conformers[:2] - own.conformers[:2].mean(axis=1, keepdims=True)
            found.append(Template(own.smiles, own.elements, tuple(own.hydrogens.tolist()), shapes))
    # A guest of the table is no rarity once it is known to be there. Its own shapes are the more exact.
    table, others = [own for own in found if own.rarity], [own for own in found if not own.rarity]
    kept = [
        replace(own, rarity=0.0) if any(_is_like(own, other, np.inf) for other in others) else own
        for own in table
    ]
    for template in others:
        kept += [template] * (not any(_is_like(own, template, _SAME_SHAPE) for own in kept))
    return kept


def _is_like(one: Template, other: Template, within: float) -> bool:
    """Whether they have like atoms and bonds, and a shape of the first has the other's distances."""
    kinds = (sorted(zip(own.elements, own.is_bond.sum(axis=1).tolist(), strict=True)) for own in (one, other))
    if next(kinds) != next(kinds):
        return False
    distances = np.sort(
        np.linalg.norm(one.shapes[:, None] - one.shapes[:, :, None], axis=3).reshape(len(one.shapes), -1)
    )
    return bool(np.abs(distances - np.sort(other.distances.ravel())).max(axis=1).min() < within)


def _moves(
    frame: Model,
    scorer: Scorer,
    pocket: Pocket,
    templates: Sequence[Template],
    density: PointMap,
    u_iso: float,
) -> list[Move]:
    """The best few ways to fill one pocket."""
    names = pocket.atoms.labels()
    emptied = without_atoms(frame, np.flatnonzero(np.isin(frame.structure.labels(), names)))
    pockets = frame.structure.group.order / len(pocket.turns)
    priors = {
        own: scorer.guest_cost(own) + scorer.formula_cost(emptied.structure, own, pockets)
        for own in templates
    }
    searches = {own: PoseSearch(own, pocket, density) for own in templates}
    by_promise = sorted(
        templates,
        key=lambda own: -searches[own].promise * (1 - _SHARE_PER_COST * (priors[own] - min(priors.values()))),
    )
    found = [
        searches[own].first()
        for own in dict.fromkeys([*by_promise[:_MOST_RELAXED], min(priors, key=priors.__getitem__)])
    ]
    unit = -min(own.cost for own in found)

    def rank(poses: Poses) -> float:
        prior = priors[poses.template] - min(priors.values())
        return poses.cost / unit + _SHARE_PER_COST * prior + _WORTH_A_COPY * (len(poses.shares) - 1)

    for most in (_MOST_IN_TWO_PARTS, 1) if unit > 0 else ():
        fullest = max(len(own.shares) for own in found)
        hopeful = [own for own in sorted(found, key=rank) if len(own.shares) == fullest][:most]
        larger = [searches[own.template].with_another(own) for own in hopeful]
        found += [own for own, before in zip(larger, hopeful, strict=True) if rank(own) < rank(before)]
        if max(len(own.shares) for own in found) == fullest:
            break
    least = _HOPELESS_SHARE * _explained_by_sites(pocket, density)
    best = sorted((own for own in found if -own.cost > least), key=rank)[:_MOST_RIVALS] if unit > 0 else []
    return [
        Move(
            "guest",
            tuple(names),
            with_guest(emptied, pocket, own, is_full, u_iso),
            simplified=not_overfull,
            subject=own.template.name,
        )
        for own in best
        if rank(own) < rank(best[0]) + _CLOSE
        for is_full in (True, False)[: 1 + (own.shares.sum() * own.images < _NEARLY_FULL)]
    ]


def _explained_by_sites(pocket: Pocket, density: PointMap) -> float:
    """The fall in the map's cost if the pocket's own sites were Gaussians of any heights."""
    images = (pocket.points - pocket.centre) @ pocket.turns + pocket.centre
    squares = np.sum((pocket.points[:, None] - images[:, None]) ** 2, axis=3)
    overlaps = np.exp(-squares / (2 * density.variance)).sum(axis=0)
    heights = values_at(density.density, pocket.points @ np.linalg.inv(pocket.atoms.cell.axes))
    return float(heights @ np.linalg.solve(overlaps + 0.05 * np.eye(len(heights)), heights))
