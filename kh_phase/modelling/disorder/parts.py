"""Putting the copies of a group into a model as parts, with the ties that hold them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ...crystal.atoms import u_equivalent, u_from_star
from ...crystal.labels import made_unique
from ...crystal.structure import Structure
from ...refinement.model import FreeOccupancy, FreeVariable, Model, Tie
from .copies import Copies
from .links import find_links, neighbour_sets, pieces_of, within_two_bonds
from .sites import without_stretch
from .ties import Counterparts, shared_occupancy, with_part_restraints

_SAME_ATOM = 0.17
"""Å. Copies of an atom that end up nearer are one atom again, unless it lies among split ones."""
_SAME_PIECE = 0.45
"""Å. The copies of a whole piece are joined if none of its atoms lie further apart."""


def with_copies(model: Model, rows: Array, copies: Copies) -> Model:
    """With the copies in place of the fragment's sources, which rows turns into the model's numbers."""
    fragment, structure = copies.fragment, model.structure
    sources, count = rows[fragment.sources[: fragment.count]], fragment.count
    shares = [copies.share, 1 - copies.share] if fragment.images == 1 else [1 / fragment.images]
    sources = np.tile(sources, len(shares))
    # Each source lives on, with its name and its riders, as the first atom that is made of it.
    is_heir = np.isin(np.arange(len(sources)), np.unique(sources, return_index=True)[1])
    numbers = np.where(is_heir, sources, len(structure) + np.cumsum(~is_heir) - 1)
    grown = structure.select(np.append(np.arange(len(structure)), sources[~is_heir]))
    elements, sites, parts = np.array(grown.elements, dtype=object), grown.sites.copy(), grown.part.copy()
    occupancy, tensors = (
        grown.occupancy.copy(),
        np.where(grown.is_anisotropic[:, None], grown.tensors, np.nan),
    )
    elements[numbers] = fragment.structure.elements[:count] * len(shares)
    sites[numbers] = copies.points.reshape(-1, 3) @ np.linalg.inv(structure.cell.axes)
    parts[numbers] = np.repeat([1, 2], count) if len(shares) == 2 else -1
    occupancy[numbers] = np.repeat(shares, count)
    tensors[numbers] = np.tile(without_stretch(fragment.structure)[:count], (len(shares), 1))
    grown = replace(
        grown,
        elements=tuple(elements),
        sites=sites,
        occupancy=occupancy,
        u_iso=np.where(np.isnan(tensors[:, 0]), grown.u_iso, u_equivalent(tensors, structure.cell)),
        u_aniso=tensors,
        parts=parts,
        names=_named(grown.labels()[: len(structure)], elements[len(structure) :].tolist()),
    )
    stale = [tie for tie in model.ties_of(FreeOccupancy) if tie.atoms[0] in sources]
    ties: list[Tie] = [Counterparts(tuple(own)) for own in numbers.reshape(-1, count).T.tolist()]
    ties += [shared_occupancy(numbers, parts)] if len(shares) == 2 else []
    model = replace(model.without_ties(stale), structure=grown).with_ties(ties)
    return with_part_restraints(without_atoms(model, rows[list(fragment.dropped)]))


def without_atoms(model: Model, atoms: Array) -> Model:
    """Their riders go too."""
    return model.select(~np.isin(np.arange(len(model.structure)), atoms) & ~np.isin(model.parents, atoms))


def first_parts(model: Model) -> Array:
    """(n,): each atom's own number, or that of its counterpart if it is in a second part."""
    numbers = np.arange(len(model.structure))
    for tie in model.ties_of(Counterparts):
        numbers[tie.atoms[-1]] = tie.atoms[0]
    return numbers


def as_one_part(model: Model) -> Structure:
    """Without hydrogen, and with each pair of counterparts as one atom whose ellipsoid reaches to both."""
    structure, cell = model.structure, model.structure.cell
    pairs = [tie.atoms for tie in model.ties_of(Counterparts) if len(tie.atoms) > 1]
    if not pairs:
        return structure.without_hydrogen()
    first, second = np.transpose(pairs)
    half = (structure.sites[second] - structure.sites[first]) / 2
    sites, tensors = structure.sites.copy(), structure.tensors.copy()
    occupancy, parts = structure.occupancy.copy(), structure.part.copy()
    spheres = structure.u_iso[first, None, None] * cell.reciprocal_metric
    sites[first], tensors[first] = (
        sites[first] + half,
        u_from_star(spheres + half[:, None] * half[..., None], cell),
    )
    occupancy[first], parts[first] = 1, 0
    merged = replace(
        structure,
        sites=sites,
        occupancy=occupancy,
        u_iso=u_equivalent(tensors, cell),
        u_aniso=tensors,
        parts=parts,
    )
    return merged.select(~structure.is_hydrogen & ~np.isin(np.arange(len(structure)), second))


def in_one_part(model: Model, which: Array) -> Model:
    """Of the split atoms that the mask marks, only the first part is left, fully occupied."""
    structure, is_new = model.structure, which & (model.structure.part != 0)
    if not is_new.any():
        return model
    stale = [
        tie for tie in (*model.ties_of(FreeVariable), *model.ties_of(Counterparts)) if is_new[tie.atoms[0]]
    ]
    occupancy, parts = np.where(is_new, 1.0, structure.occupancy), np.where(is_new, 0, structure.part)
    model = replace(model.without_ties(stale), structure=replace(structure, occupancy=occupancy, parts=parts))
    return with_part_restraints(model.select(~is_new | (structure.part != 2)))


def as_loose_sites(model: Model, variable: FreeVariable) -> Model:
    """The atoms of this split group are in no part, and keep their sites and occupancies."""
    is_inside = np.isin(np.arange(len(model.structure)), variable.atoms)
    stale = [variable, *(tie for tie in model.ties_of(Counterparts) if is_inside[tie.atoms[0]])]
    structure = replace(model.structure, parts=np.where(is_inside, 0, model.structure.part))
    return with_part_restraints(replace(model.without_ties(stale), structure=structure))


def with_parts_swapped(model: Model, variable: FreeVariable) -> Model:
    """The first and the second part of this group change places, and so do the names of its counterparts."""
    structure = model.structure
    names, parts, ties = structure.labels(), structure.part.copy(), list(model.ties)
    parts[list(variable.atoms)] = 3 - parts[list(variable.atoms)]
    slopes, offsets = np.array(variable.slopes), np.array(variable.offsets)
    ties[ties.index(variable)] = replace(variable, slopes=tuple(-slopes), offsets=tuple(offsets + slopes))
    for tie in model.ties_of(Counterparts):
        if tie.atoms[0] in variable.atoms:
            one, other = tie.atoms
            ties[ties.index(tie)] = Counterparts((other, one))
            names[one], names[other] = names[other], names[one]
    return Model(replace(structure, names=tuple(names), parts=parts), tuple(ties))


def with_near_copies_joined(model: Model, variable: FreeVariable) -> Model:
    """The atoms of this group whose copies coincide are shared again. What then falls apart gets an occupancy
    for each piece."""
    structure = model.structure
    minor = {
        tie.atoms[0]: tie.atoms[1] for tie in model.ties_of(Counterparts) if tie.atoms[0] in variable.atoms
    }
    apart = {
        one: float(structure.cell.length(structure.sites[one] - structure.sites[other]))
        for one, other in minor.items()
    }
    links = find_links(structure)
    neighbours = neighbour_sets(
        links.select(np.all(structure.part[[links.first, links.second]] != 2, 0)), len(structure)
    )
    split = set(minor)
    while True:
        outermost = {atom for atom in split if neighbours[atom] - split}
        outermost = outermost or {atom for atom in split if len(neighbours[atom]) != 1}
        if not (joined := {atom for atom in outermost if apart[atom] < _SAME_ATOM}):
            break
        split.remove(min(joined, key=apart.__getitem__))
    pieces = pieces_of(split, within_two_bonds(neighbours))
    pieces = [piece for piece in pieces if max(map(apart.__getitem__, piece)) > _SAME_PIECE]
    split = set().union(*pieces)
    sites, occupancy, parts = structure.sites.copy(), structure.occupancy.copy(), structure.part.copy()
    for atom in set(minor) - split:
        sites[atom] += occupancy[minor[atom]] * (sites[minor[atom]] - sites[atom])
        occupancy[atom], parts[atom] = 1, 0
    variables = [
        shared_occupancy(np.array([*sorted(piece), *(minor[atom] for atom in sorted(piece))]), parts)
        for piece in pieces
    ]
    model = model.without_ties([variable]).with_ties(variables)
    model = replace(model, structure=replace(structure, sites=sites, occupancy=occupancy, parts=parts))
    return with_part_restraints(without_atoms(model, np.array([minor[atom] for atom in set(minor) - split])))


def _named(names: list[str], new_elements: list[str]) -> tuple[str, ...]:
    """Hydrogen atoms that have no name yet keep none."""
    given = list(filter(None, names))
    fresh = made_unique([*given, *[""] * len(new_elements)], ["H"] * len(given) + new_elements)[len(given) :]
    return (*names, *fresh)
