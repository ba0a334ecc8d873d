"""The constraints and restraints that hold the parts of a split group."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array, median
from ..._support.records import record
from ...chemistry.guests import Template
from ...crystal.structure import Structure
from ...crystal.structure_factors import OCCUPANCY
from ...refinement.model import FreeVariable, Model, Restraint, Tie, TieOfImages
from .links import find_links, find_spans, neighbour_sets, pieces_of, within_two_bonds

_BOND_SIGMA = 0.02
"""Å: SHELXL's default for a restrained bond."""
_ACROSS_SIGMA = 0.04
"""Å: SHELXL's default for the distance across an angle."""
_RIGID_BOND_SIGMA = 0.01
"""Å²: SHELXL's default for DELU."""
_OTHER_ANCHOR = 0.9
"""Å. Two distances that differ by more are not alike."""
_FLAT_SIGMA = 0.1
"""Å³: SHELXL's default for FLAT."""
_FLAT_ENOUGH = 0.1
"""Å: the root of the sum of the squared distances of a template's atoms from their plane."""
_SIMILAR_SHARE = 0.3
"""The σ of SIMU, as a share of the group's U."""
_SIMILAR_REACH = 2.0
"""Å: SHELXL's default reach of SIMU."""


@record
class Counterparts(Tie):
    """One atom that kh-phase has split, in its first part and in its second; or in a negative part alone."""


@record
class Guest(TieOfImages):
    """One copy of a molecule of known shape. Its atoms are in the order of the template."""

    template: Template
    copy: int
    """From 0. The ties of the copies in one pocket follow each other."""


def guests_by_pocket(model: Model) -> list[list[Guest]]:
    pockets: list[list[Guest]] = []
    for guest in model.ties_of(Guest):
        if not guest.copy or not pockets:
            pockets.append([])
        pockets[-1].append(guest)
    return pockets


def are_guests(model: Model) -> Array:
    return np.isin(
        np.arange(len(model.structure)), [atom for tie in model.ties_of(Guest) for atom in tie.atoms]
    )


@record
class PartRestraint(Restraint):
    """It follows from the bonds of the split atoms or the guests, and is made afresh when those change."""


def with_part_restraints(model: Model) -> Model:
    """Like distances are restrained to be equal, within a part and between the parts, and so are the
    displacements of neighbours."""
    model, structure = model.without_ties(model.ties_of(PartRestraint)), model.structure
    model = model.with_ties(_guest_restraints(model)) if model.ties_of(Guest) else model
    counterparts = [tie.atoms for tie in model.ties_of(Counterparts)]
    if not counterparts:
        return model
    rows = np.flatnonzero(~structure.is_hydrogen & (structure.part != 2))
    main = structure.select(rows)
    in_second = np.arange(len(structure))
    in_second[[own[0] for own in counterparts]] = [own[-1] for own in counterparts]
    is_split = np.isin(rows, [own[0] for own in counterparts])
    neighbours = neighbour_sets(find_links(main), len(main))
    across = within_two_bonds(neighbours)
    restraints = []
    for piece in pieces_of(set(np.flatnonzero(is_split).tolist()), across):
        near = np.array(sorted(piece.union(*(across[atom] for atom in piece))))
        restraints += _alike_distances(
            main.select(near), np.isin(near, list(piece)), rows[near], in_second, structure
        )
        touched = rows[sorted(piece.union(*(neighbours[atom] for atom in piece)))]
        atoms = tuple(np.union1d(touched, in_second[touched]).tolist())
        sigma = max(round(_SIMILAR_SHARE * median(structure.u_iso[list(atoms)]), 2), _RIGID_BOND_SIGMA)
        if len(atoms) > 1:
            restraints.append(PartRestraint(atoms, "SIMU", (sigma, 2 * sigma, _SIMILAR_REACH)))
        if len(touched) > 1:
            restraints.append(PartRestraint(atoms, "DELU", (_RIGID_BOND_SIGMA, _RIGID_BOND_SIGMA)))
    return model.with_ties(restraints)


def _guest_restraints(model: Model) -> list[PartRestraint]:
    """Each copy has the distances of its template. The copies of one pocket have like displacements."""
    structure, restraints = model.structure, []
    for guest in model.ties_of(Guest):
        template, is_bond = guest.template, guest.template.is_bond
        is_across = (is_bond @ is_bond) & ~is_bond
        for keyword, sigma, is_used in (("DFIX", _BOND_SIGMA, is_bond), ("DANG", _ACROSS_SIGMA, is_across)):
            pairs = [own for own in np.argwhere(is_used).tolist() if own[0] not in guest.images]
            pairs = [own for own in pairs if own[0] < own[1] or own[1] in guest.images]
            lengths = np.array([template.distances[*own] for own in pairs]).round(2)
            for length in np.unique(lengths).tolist():
                places = np.array(pairs)[lengths == length].ravel().tolist()
                restraints.append(_on_places(guest, places, keyword, (length, sigma)))
        if len(template) > 3 and np.linalg.svd(template.shapes[0])[1][-1] < _FLAT_ENOUGH and not guest.images:
            restraints.append(_on_places(guest, list(range(len(template))), "FLAT", (_FLAT_SIGMA,)))
    for copies in guests_by_pocket(model):
        atoms = tuple(sorted({atom for own in copies for atom in own.atoms}))
        sigma = max(round(_SIMILAR_SHARE * median(structure.u_iso[list(atoms)]), 2), _RIGID_BOND_SIGMA)
        if len(atoms) > 1:
            restraints.append(PartRestraint(atoms, "SIMU", (sigma, 2 * sigma, _SIMILAR_REACH)))
            restraints.append(PartRestraint(atoms, "DELU", (_RIGID_BOND_SIGMA, _RIGID_BOND_SIGMA)))
    return restraints


def _on_places(guest: Guest, places: list[int], keyword: str, numbers: tuple[float, ...]) -> PartRestraint:
    images = {number: guest.images[place] for number, place in enumerate(places) if place in guest.images}
    return PartRestraint(tuple(guest.atoms[place] for place in places), keyword, numbers, images=images)


def _alike_distances(
    local: Structure, is_split: Array, in_first: Array, in_second: Array, whole: Structure
) -> list[PartRestraint]:
    names = [
        name if split else atom
        for atom, (name, split) in enumerate(zip(local.elements, is_split, strict=True))
    ]
    spans = find_spans(local, is_split, names)
    lengths = local.cell.length(spans.last.sites(local) - local.sites[spans.first]).round(4)
    rows_by_kind, seen = defaultdict[int, list[int]](list), set()
    for row, pair in enumerate(zip(spans.first.tolist(), spans.last.atom.tolist(), strict=True)):
        if (key := (*sorted(pair), lengths[row])) not in seen:  # a pair may come from both its ends
            seen.add(key)
            rows_by_kind[int(spans.kind[row])].append(row)
    restraints, is_plain = [], spans.last.is_plain
    for rows in rows_by_kind.values():
        pairs = in_first[np.column_stack([spans.first[rows], spans.last.atom[rows]])]
        others = in_second[pairs]
        ends = replace(spans.last.select(rows), atom=others[:, 1]).sites(whole)
        # A core that is turned over hangs on other atoms in its second part.
        is_alike = np.abs(whole.cell.length(ends - whole.sites[others[:, 0]]) - lengths[rows]) < _OTHER_ANCHOR
        is_used = is_alike & (others != pairs).any(axis=1)
        pairs, rows = np.concatenate([pairs, others[is_used]]), rows + np.array(rows)[is_used].tolist()
        images = {
            2 * place + 1: (spans.last.rotation[row], spans.last.translation[row])
            for place, row in enumerate(rows)
            if not is_plain[row]
        }
        sigma = _BOND_SIGMA if spans.is_bond[rows[0]] else _ACROSS_SIGMA
        if len(rows) > 1:
            restraints.append(PartRestraint(tuple(pairs.ravel().tolist()), "SADI", (sigma,), images=images))
    return restraints


def shared_occupancy(atoms: Array, parts: Array) -> FreeVariable:
    """v in the first part, and 1 - v in the second."""
    is_second = parts[atoms] == 2
    slopes, offsets = np.where(is_second, -1.0, 1.0), 1.0 * is_second
    return FreeVariable(
        tuple(atoms.tolist()), (OCCUPANCY,) * len(atoms), tuple(slopes.tolist()), tuple(offsets.tolist())
    )
