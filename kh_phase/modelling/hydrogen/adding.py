"""Putting hydrogen atoms into a model, each tied to its parent."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ...chemistry.bonds import are_bonded, find_bonds
from ...chemistry.hydrogen_sites import (
    AS_PLACED,
    CAGE,
    HYDROXYL,
    METHYL,
    STAGGERED_METHYL,
    TETRAHEDRAL,
    Shape,
    u_factor,
)
from ...chemistry.surroundings import Surroundings
from ...crystal.atoms import SAME_SITE
from ...crystal.composition import is_metal
from ...crystal.structure import Structure
from ...crystal.structure_factors import OCCUPANCY
from ...refinement.model import FreeVariable, Model, Restraint, Riding, RidingU, Tie
from ...refinement.ties.connectivity import (
    TABLE_SLACK,
    are_among,
    connectivity_table,
    link_of,
    surroundings_of,
)
from ...refinement.ties.riding import anchors
from ..disorder.ties import Counterparts
from .sites import HydrogenGroup

_BOND_SIGMA = 0.02
"""Å: SHELXL's default for a restrained bond."""
_ACROSS_SIGMA = 0.04
"""Å: SHELXL's default for the distance across an angle."""
_WATER_ANGLE = np.radians(104.5)
_SAME_HYDROGEN = 0.5
"""Å. If every image of a group on a special position lies this near the group, it has that symmetry."""
_OVER_THE_PARENT = 0.02
"""Å²: by how much the U of a hydrogen nucleus exceeds that of its parent, since the bond vibrates."""
_OTHER_RADII = 0.1
"""Å: by how much the sum of two radii may differ between programs. SHELXL's carbon has 0.77, and
ours 0.73."""
_SEEN = 2.0
"""The log odds from the map at which the data can hold a hydrogen atom that geometry does not place."""


def with_hydrogens(
    model: Model,
    surroundings: list[Surroundings],
    groups: dict[int, HydrogenGroup],
    length_of: Callable[[Shape, str], float],
) -> Model:
    """The new atoms come last, and their names are empty."""
    structure, ties = model.structure, list[Tie]()
    parents, sites, shares = list[int](), [np.zeros((0, 3))], list[float]()
    leaders = list[int]()  # the atom whose part and occupancy each one takes
    for parent, leader in [
        (atom, own) for atom in groups for own in _leaders(model, surroundings, atom, groups[atom])
    ]:
        group = groups[parent]
        element, shape = structure.elements[parent], _shape_for(structure, surroundings, parent, group)
        offsets, share = group.offsets, np.full(len(group.offsets), 0.5 if group.is_shared else 1.0)
        if shape is AS_PLACED and structure.site_fraction[parent] < 1:
            offsets, share = _with_symmetry_of_site(structure, parent, offsets)
        first = len(structure) + len(parents)
        atoms, is_hydride = tuple(range(first, first + len(offsets))), is_metal(element)
        length = (
            round(float(np.linalg.norm(offsets[0])), 2) if is_hydride else length_of(group.shape, element)
        )
        ties += [RidingU((parent, atom), u_factor(element, len(group.offsets))) for atom in atoms]
        if (
            shape is AS_PLACED
            and group.support > _SEEN
            and structure.site_fraction[parent] == 1
            and not group.is_shared
        ):
            angle = _WATER_ANGLE if element == "O" else TETRAHEDRAL
            ties += _distance_restraints(parent, atoms, length, angle)[: 1 if is_hydride else None]
        else:
            ties.append(Riding((parent, *atoms), shape, length))
        parents += [parent] * len(atoms)
        leaders += [leader] * len(atoms)
        shares += share.tolist()
        sites.append(structure.sites[parent] + offsets @ np.linalg.inv(structure.cell.axes))
    carriers = structure.select(np.array(parents, dtype=int))
    hydrogens = replace(
        carriers,
        elements=("H",) * len(parents),
        sites=np.concatenate(sites),
        u_aniso=None,
        names=("",) * len(parents),
        parts=None if structure.parts is None else structure.parts[leaders],
    )
    # Each scatters as often in the cell as its parent does, wherever it lies.
    factors = shares * carriers.site_fraction / hydrogens.site_fraction
    hydrogens = replace(hydrogens, occupancy=structure.occupancy[leaders] * factors)
    kept = [
        _with_followers(tie, leaders, factors, len(structure)) if isinstance(tie, FreeVariable) else tie
        for tie in model.ties
    ]
    return Model(structure.joined(hydrogens), (*kept, *ties))


def with_free_hydrogens(model: Model, which: Array) -> Model:
    """The marked ones get a position and a U of their own."""
    structure = model.structure
    u_iso = np.where(which, structure.u_iso[model.parents] + _OVER_THE_PARENT, structure.u_iso)
    holding = [
        tie for tie in model.ties if not isinstance(tie, FreeVariable) and which[list(tie.atoms)].any()
    ]
    return replace(model.without_ties(holding), structure=replace(structure, u_iso=u_iso))


def with_unclear_groups_as_placed(model: Model, among: Array) -> Model:
    """A group of the marked hydrogen atoms keeps its shape only if its parent still has the bonds that the
    shape needs. In a smeared region it may have lost or gained one, and other programs then refuse the card.
    """
    structure, bonds = model.structure, find_bonds(model.structure)
    bonds = bonds.select(~structure.is_hydrogen[bonds.second])
    is_covalent = ~np.array([is_metal(name) for name in structure.elements])

    def is_unclear(riding: Riding) -> bool:
        parent, hydrogen = riding.atoms[:2]
        if not among[hydrogen] or riding.shape in (AS_PLACED, CAGE):
            return False
        others = bonds.second[bonds.first == parent]
        if part := structure.part[hydrogen]:
            others = others[np.isin(structure.part[others], (0, part))]
        else:
            others = others[structure.part[others] < 2]
        return not is_covalent[others].sum() <= riding.shape.neighbours <= len(others)

    unclear = [own for own in model.ties_of(Riding) if is_unclear(own)]
    return model.without_ties(unclear).with_ties(replace(own, shape=AS_PLACED) for own in unclear)


def with_bonds_made_plain(model: Model) -> Model:
    """With FREE and BIND, where SHELXL's wider rule for bonds might give a parent of ours other neighbours.

    True bonds to a metal are not freed, since published models have AFIX on the atoms of π ligands too.
    """
    ridings = [
        own for own in model.ties_of(Riding) if not own.is_given and own.shape not in (AS_PLACED, CAGE)
    ]
    if not ridings:
        return model
    structure, surroundings, links = model.structure, surroundings_of(model), {}
    widest, narrowest = (
        connectivity_table(model, TABLE_SLACK + own) for own in (_OTHER_RADII, -_OTHER_RADII)
    )
    for riding in ridings:
        parent, part = riding.atoms[0], structure.part[riding.atoms[1]]
        if (found := anchors(structure, surroundings, riding)) is None:
            continue
        found = found.select(slice(riding.shape.neighbours))
        near = widest.select(widest.first == parent)
        gaps = structure.sites[parent] + near.offset[:, None] - found.sites(structure)
        is_anchor = structure.cell.length(gaps).min(axis=1) < SAME_SITE
        is_present = (
            np.isin(structure.part[near.second], (0, part)) if part else structure.part[near.second] < 2
        )
        is_metallic = np.array([is_metal(structure.elements[other]) for other in near.second], dtype=bool)
        is_ligand = is_metallic & are_bonded(structure, near.first, near.second, near.distance)
        is_sure = are_among(structure, near, narrowest.select(narrowest.first == parent))
        for row in np.flatnonzero(np.where(is_anchor, ~is_sure, is_present & ~is_ligand)).tolist():
            pair = (*sorted((parent, int(near.second[row]))), round(float(near.distance[row]), 3))
            links[pair] = link_of(structure, near, row, bool(is_anchor[row]))
    return model.with_ties(links.values())


def _leaders(
    model: Model, surroundings: list[Surroundings], parent: int, group: HydrogenGroup
) -> tuple[int, ...]:
    """The parent itself; or both sites of its split neighbour, if it needs a group for each of them."""
    own, structure = surroundings[parent], model.structure
    if structure.part[parent] or not group.shape.is_determined or structure.site_fraction[parent] < 1:
        return (parent,)
    bonded = own.near.second[own.bonded].tolist()
    pairs = (tie.atoms for tie in model.ties_of(Counterparts) if len(tie.atoms) > 1)
    return next((pair for pair in pairs if pair[0] in bonded or pair[1] in bonded), (parent,))


def _shape_for(
    structure: Structure, surroundings: list[Surroundings], parent: int, group: HydrogenGroup
) -> Shape:
    """One that SHELXL can keep, which needs the right number of neighbours and an angle that the data fix."""
    shape = group.shape
    if shape is HYDROXYL and len(surroundings[parent].bonded) > 1:
        return AS_PLACED
    if shape.turns and structure.site_fraction[parent] < 1:
        shape = STAGGERED_METHYL if shape is METHYL and len(group.offsets) == 3 else AS_PLACED
    is_anchored = shape is AS_PLACED or anchors(structure, surroundings, Riding((parent, parent), shape, 1.0))
    return shape if is_anchored else AS_PLACED


def _with_symmetry_of_site(structure: Structure, parent: int, offsets: Array) -> tuple[Array, Array]:
    """The unique hydrogen atoms, and how many of the group each stands for; all if the group lacks the
    symmetry."""
    axes = structure.cell.axes
    rotations = structure.group.rotations[structure.stabilisers[:, parent]]
    images = (offsets @ np.linalg.inv(axes) @ rotations.transpose(0, 2, 1) @ axes).reshape(-1, 3)
    distances = np.linalg.norm(images[:, None] - offsets, axis=2)
    if distances.min(axis=1).max() > _SAME_HYDROGEN:
        return offsets, np.ones(len(offsets))
    nearest = distances.argmin(axis=1)
    unique, counts = np.unique(nearest.reshape(len(rotations), -1).min(axis=0), return_counts=True)
    means = np.array([images[nearest == own].mean(axis=0) for own in unique])
    return means * np.linalg.norm(offsets[0]) / np.linalg.norm(means, axis=1, keepdims=True), counts.astype(
        float
    )


def _distance_restraints(parent: int, atoms: tuple[int, ...], length: float, angle: float) -> list[Restraint]:
    bonds = Restraint(tuple(own for atom in atoms for own in (parent, atom)), "DFIX", (length, _BOND_SIGMA))
    across = tuple(itertools.chain(*itertools.combinations(atoms, 2)))
    distance = round(float(2 * length * np.sin(angle / 2)), 2)
    return [bonds, *([Restraint(across, "DANG", (distance, _ACROSS_SIGMA))] if across else [])]


def _with_followers(variable: FreeVariable, parents: list[int], factors: Array, first: int) -> FreeVariable:
    """With the new hydrogen atoms whose parents' occupancies follow this variable."""
    rows = [
        tuple(row)
        for row in zip(variable.atoms, variable.kinds, variable.slopes, variable.offsets, strict=True)
    ]
    by_atom = {row[0]: row for row in rows if row[1] == OCCUPANCY}
    for number, parent in enumerate(parents):
        if parent in by_atom:
            slope, offset = factors[number] * np.array(by_atom[parent][2:])
            rows.append((first + number, OCCUPANCY, slope, offset))
    atoms, kinds, slopes, offsets = zip(*rows, strict=True)
    return replace(variable, atoms=atoms, kinds=kinds, slopes=slopes, offsets=offsets)


def are_placed(structure: Structure) -> Array:
    """Marks the hydrogen atoms that this refinement placed. They get their names at its end."""
    return np.asarray(structure.is_hydrogen & (np.array(structure.labels()) == ""))
