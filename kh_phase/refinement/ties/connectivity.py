"""Which atoms the constraints and restraints of a model take for bonded. The rules are SHELXL's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ...chemistry.bonds import find_neighbours, translations
from ...chemistry.surroundings import Surroundings, find_surroundings
from ...crystal.composition import covalent_radius
from ...crystal.neighbours import Contacts
from ...crystal.structure import Structure
from ..model import BondLimit, JoinedParts, Link, Model, Riding

TABLE_SLACK = 0.5
"""Å: by how much a bond of the connectivity table may exceed the sum of the two radii."""
MOST_BONDS = 12
"""To one atom, unless a CONN card says otherwise."""
_SAME_IMAGE = 0.05
"""Å."""


def connectivity_table(model: Model, slack: float = TABLE_SLACK) -> Contacts:
    """The bonds between atoms other than hydrogen, from both their ends, grouped by their first atom."""
    structure = model.structure
    radii = np.array([covalent_radius(name) for name in structure.elements])
    for limit in model.ties_of(BondLimit):
        if limit.radius is not None:
            radii[list(limit.atoms)] = limit.radius
    near = find_neighbours(_with_parts_joined(model), 2 * radii.max(initial=0) + slack)
    is_bond = near.distance < radii[near.first] + radii[near.second] + slack
    has_hydrogen = structure.is_hydrogen[near.first] | structure.is_hydrogen[near.second]
    return edited_bonds(model, near.select(is_bond & ~has_hydrogen), MOST_BONDS)


def edited_bonds(model: Model, bonds: Contacts, most: float = np.inf) -> Contacts:
    """These bonds after the model's FREE, BIND and CONN cards. An atom without CONN keeps the most."""
    structure = model.structure
    for link in model.ties_of(Link):
        named = _from_both_ends(structure, link)
        bonds = bonds.select(~are_among(structure, bonds, named))
        if link.is_bond:
            bonds = Contacts.joined([bonds, named])
    limits = np.full(len(structure), float(most))
    for limit in model.ties_of(BondLimit):
        limits[list(limit.atoms)] = limit.most
    is_counted = ~structure.is_hydrogen[bonds.first] & ~structure.is_hydrogen[bonds.second]
    order = np.lexsort((bonds.distance, ~is_counted, bonds.first))
    bonds, is_counted = bonds.select(order), is_counted[order]
    rank = np.arange(len(bonds.first)) - np.searchsorted(bonds.first, bonds.first)
    return bonds.select(~is_counted | ((rank < limits[bonds.first]) & (limits[bonds.second] > 0)))


def are_among(structure: Structure, contacts: Contacts, others: Contacts) -> Array:
    """(contacts,): whether each is one of the others."""
    is_found = np.zeros(len(contacts.first), dtype=bool)
    for first, second, offset in zip(others.first, others.second, others.offset, strict=True):
        rows = np.flatnonzero((contacts.first == first) & (contacts.second == second))
        is_found[rows] |= structure.cell.length(contacts.offset[rows] - offset) < _SAME_IMAGE
    return is_found


def surroundings_of(model: Model) -> list[Surroundings]:
    """Those of find_surroundings, with the bonds that the model's own cards and riding groups imply.

    A parent takes its bonds from the connectivity table, if only those are as many as its group needs.
    """
    structure, surroundings = model.structure, find_surroundings(model.structure)
    edited = {atom for tie in (*model.ties_of(Link), *model.ties_of(BondLimit)) for atom in tie.atoms}
    edited |= {atom for atom, own in enumerate(surroundings) if edited & set(own.near.second[own.bonded])}
    in_doubt = {
        riding.atoms[0]: riding.shape.neighbours
        for riding in model.ties_of(Riding)
        if riding.shape.neighbours not in (0, len(surroundings[riding.atoms[0]].bonded))
    }
    if not edited and not in_doubt:
        return surroundings
    table = connectivity_table(model)
    for atom in edited | set(in_doubt):
        own = surroundings[atom]
        tabled = np.flatnonzero(are_among(structure, own.near, table.select(table.first == atom)))
        if len(tabled) == in_doubt.get(atom):
            surroundings[atom] = replace(own, bonded=tabled)
        elif atom in edited:
            bonds = edited_bonds(model, own.near.select(own.bonded))
            rows = np.flatnonzero(are_among(structure, own.near, bonds.select(bonds.first == atom)))
            surroundings[atom] = replace(
                own, bonded=rows[np.argsort(np.isin(rows, own.metals), kind="stable")]
            )
    return surroundings


def link_of(structure: Structure, contacts: Contacts, row: int, is_bond: bool) -> Link:
    """The BIND or FREE card for one of these contacts."""
    one = contacts.select(np.array([row]))
    rotation, shift = structure.group.rotations[one.operator[0]], translations(structure, one)[0]
    is_listed = one.operator[0] == 0 and np.abs(shift).max() < 1e-3
    images = {} if is_listed else {1: (rotation, shift)}
    return Link((int(one.first[0]), int(one.second[0])), is_bond, images=images)


def _with_parts_joined(model: Model) -> Structure:
    """With one number for the parts that a BIND card lets bond to each other."""
    parts = model.structure.part
    for joined in model.ties_of(JoinedParts):
        parts = np.where(parts == joined.parts[1], joined.parts[0], parts)
    return model.structure if parts is model.structure.part else replace(model.structure, parts=parts)


def _from_both_ends(structure: Structure, link: Link) -> Contacts:
    identity = (np.eye(3), np.zeros(3))
    (turn, shift), (other_turn, other_shift) = (link.images.get(place, identity) for place in (0, 1))
    one, other = link.atoms
    bond = other_turn @ structure.sites[other] + other_shift - turn @ structure.sites[one] - shift
    offsets = np.array([np.linalg.solve(turn, bond), np.linalg.solve(other_turn, -bond)])
    relative = np.array([np.linalg.solve(turn, other_turn), np.linalg.solve(other_turn, turn)])
    operators = np.abs(structure.group.rotations - relative[:, None]).sum(axis=(2, 3)).argmin(axis=1)
    ends = np.array([one, other])
    both = Contacts(ends, ends[::-1], operators, offsets, structure.cell.length(offsets))
    is_one_bond = one == other and structure.cell.length(offsets[0] - offsets[1]) < _SAME_IMAGE
    return both.select(slice(1)) if is_one_bond else both
