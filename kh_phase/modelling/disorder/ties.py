"""The constraints and restraints that hold the parts of a split group."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ..._support.arrays import Array, median
from ..._support.records import record
from ...crystal.structure import Structure
from ...crystal.structure_factors import OCCUPANCY
from ...refinement.model import FreeVariable, Model, Restraint, Tie
from .links import find_links, find_spans, neighbour_sets, pieces_of, within_two_bonds

_BOND_SIGMA = 0.02
"""Å: SHELXL's default for a restrained bond."""
_ACROSS_SIGMA = 0.04
"""Å: SHELXL's default for the distance across an angle."""
_RIGID_BOND_SIGMA = 0.01
"""Å²: SHELXL's default for DELU."""
_SIMILAR_SHARE = 0.3
"""The σ of SIMU, as a share of the group's U."""
_SIMILAR_REACH = 2.0
"""Å: SHELXL's default reach of SIMU."""


@record
class Counterparts(Tie):
    """One atom that kh-phase has split, in its first part and in its second; or in a negative part alone."""


@record
class PartRestraint(Restraint):
    """It follows from the bonds of the split atoms, and is made afresh when those change."""


def with_part_restraints(model: Model) -> Model:
    """Like distances are restrained to be equal, within a part and between the parts, and so are the
    displacements of neighbours."""
    model, structure = model.without_ties(model.ties_of(PartRestraint)), model.structure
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
        restraints += _alike_distances(main.select(near), np.isin(near, list(piece)), rows[near], in_second)
        touched = rows[sorted(piece.union(*(neighbours[atom] for atom in piece)))]
        atoms = tuple(np.union1d(touched, in_second[touched]).tolist())
        sigma = max(round(_SIMILAR_SHARE * median(structure.u_iso[list(atoms)]), 2), _RIGID_BOND_SIGMA)
        if len(atoms) > 1:
            restraints.append(PartRestraint(atoms, "SIMU", (sigma, 2 * sigma, _SIMILAR_REACH)))
        if len(touched) > 1:
            restraints.append(PartRestraint(atoms, "DELU", (_RIGID_BOND_SIGMA, _RIGID_BOND_SIGMA)))
    return model.with_ties(restraints)


def _alike_distances(
    local: Structure, is_split: Array, in_first: Array, in_second: Array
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
        if (in_second[pairs] != pairs).any():
            pairs, rows = np.concatenate([pairs, in_second[pairs]]), rows * 2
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
