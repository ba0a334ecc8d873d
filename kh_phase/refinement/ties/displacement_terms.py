"""SHELXL's restraints on displacements as terms of least squares: DELU, RIGU, SIMU and ISOR."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._support.arrays import Array
from ...chemistry.bonds import is_image
from ...chemistry.hydrogen_sites import on_cone, unit
from ...crystal.atoms import U_PAIRS, u_cartesian
from ...crystal.structure import Structure
from ...crystal.structure_factors import U_ISO
from ..model import Model, Restraint, values_of
from ..restraints import Restraints
from .connectivity import connectivity_table

_COMPONENTS = np.zeros((6, 3, 3))
_COMPONENTS[range(6), *U_PAIRS] = 1
"""Summed with a Cartesian tensor, these give its six components."""
_DEVIATIONS = _COMPONENTS - np.multiply.outer(np.trace(_COMPONENTS, axis1=1, axis2=2), np.eye(3)) / 3
"""And these give what it has more than a sphere."""
_RIGU_SPREAD = 0.5
"""Å: SHELXL's PRIG. The σ of RIGU grows with the distance and the U of a pair, the more the smaller
this is."""
Sigmas = dict[tuple[int, ...], float]
"""Å², by the atoms of each term. Where cards overlap, the firmest holds."""


class DisplacementTerms:
    """The atoms of each term are found once, so that every cycle restrains the same ones."""

    def __init__(self, model: Model):
        self._terms: dict[str, tuple[Array, Array]] = {}
        cards = [own for own in model.ties_of(Restraint) if own.is_on_displacements]
        if not cards:
            return
        structure, table = model.structure, connectivity_table(model)
        is_terminal = np.bincount(table.first, minlength=len(structure)) <= 1
        table = table.select(~is_image(structure, table))
        bonds: list[set[int]] = [set() for _ in structure.elements]
        for one, other in zip(table.first.tolist(), table.second.tolist(), strict=True):
            bonds[one].add(other)
            bonds[other].add(one)
        found: dict[str, Sigmas] = {card.keyword: {} for card in cards}
        for card in cards:
            atoms, sigmas = model.atoms_under(card), found[card.keyword]
            if card.keyword == "SIMU":
                terms = _similar_pairs(structure, atoms, card.numbers, is_terminal)
            elif card.keyword == "ISOR":
                terms = _round_atoms(structure, atoms, card.numbers, is_terminal)
            else:
                terms = _rigid_pairs(structure, atoms, card.numbers, bonds)
            for key, sigma in terms:
                sigmas[key] = min(sigma, sigmas.get(key, sigma))
        for keyword, sigmas in found.items():
            if sigmas:
                self._terms[keyword] = np.array(list(sigmas)), np.array(list(sigmas.values()))

    def restraints(self, structure: Structure) -> list[Restraints]:
        restraints = []
        for keyword, (atoms, sigma) in self._terms.items():
            if keyword in ("DELU", "RIGU"):
                measures = _bond_frames(structure, atoms, keyword)
            else:
                measures = _for_each(structure, atoms, _COMPONENTS if keyword == "SIMU" else _DEVIATIONS)
            if keyword == "RIGU":
                sigma = sigma * _rigu_factors(structure, atoms)
            restraints.append(_u_terms(structure, atoms, sigma, measures))
        return restraints


def near_pairs(structure: Structure, atoms: tuple[int, ...], reach: float) -> Iterator[tuple[int, Array]]:
    """Each of these atoms but hydrogen, with the later ones whose listed sites lie within so many Å."""
    rows = np.array(sorted({atom for atom in atoms if not structure.is_hydrogen[atom]}), dtype=int)
    points = structure.sites[rows] @ structure.cell.axes
    for place, atom in enumerate(rows.tolist()):
        is_near = np.linalg.norm(points[place + 1 :] - points[place], axis=1) < reach
        yield atom, rows[place + 1 :][is_near]


def _similar_pairs(
    structure: Structure, atoms: tuple[int, ...], numbers: tuple[float, ...], is_terminal: Array
) -> Iterator[tuple[tuple[int, ...], float]]:
    """Atoms within the card's distance, of any parts. The second σ holds if one of them is an end atom."""
    for one, others in near_pairs(structure, atoms, numbers[2]):
        for other in others.tolist():
            yield (one, other), numbers[bool(is_terminal[one] or is_terminal[other])]


def _round_atoms(
    structure: Structure, atoms: tuple[int, ...], numbers: tuple[float, ...], is_terminal: Array
) -> Iterator[tuple[tuple[int, ...], float]]:
    return (((atom,), numbers[bool(is_terminal[atom])]) for atom in atoms if structure.is_anisotropic[atom])


def _rigid_pairs(
    structure: Structure, atoms: tuple[int, ...], numbers: tuple[float, ...], bonds: list[set[int]]
) -> Iterator[tuple[tuple[int, ...], float]]:
    """Anisotropic atoms that are one or two bonds apart, with the card's first or second σ."""
    named = {atom for atom in atoms if structure.is_anisotropic[atom]}
    for atom in sorted(named):
        across = set().union(*(bonds[other] for other in bonds[atom]))
        for other in sorted((bonds[atom] | across) & named):
            parts = structure.part[[atom, other]]
            if atom < other and (other in bonds[atom] or 0 in parts or parts[0] == parts[1]):
                yield (atom, other), numbers[other not in bonds[atom]]


def _rigu_factors(structure: Structure, pairs: Array) -> Array:
    """Thorn, Dittrich and Sheldrick, Acta Cryst. A68, 448, 2012."""
    distance = structure.cell.length(structure.sites[pairs[:, 1]] - structure.sites[pairs[:, 0]])
    spread = np.sqrt(_RIGU_SPREAD**2 + np.abs(structure.u_iso[pairs]).sum(axis=1))
    return np.asarray(np.maximum(distance, 1) * spread / _RIGU_SPREAD)


def _bond_frames(structure: Structure, pairs: Array, keyword: str) -> Array:
    """(pairs, terms, 3, 3). DELU takes the displacement along the bond, and RIGU also its two tilts."""
    along = unit((structure.sites[pairs[:, 1]] - structure.sites[pairs[:, 0]]) @ structure.cell.axes)
    directions = along[:, None]
    if keyword == "RIGU":
        directions = np.hstack([directions, on_cone(along, along, np.pi / 2, np.array([0, 0.25]))])
    return np.asarray(directions[..., None] * along[:, None, None])


def _for_each(structure: Structure, atoms: Array, measures: Array) -> Array:
    """(n, terms, 3, 3). Where an atom is isotropic, only the mean of the diagonal counts."""
    mean = np.zeros(measures.shape)
    mean[0] = np.eye(3) / 3
    return np.where(np.all(structure.is_anisotropic[atoms], axis=1).reshape(-1, 1, 1, 1), measures, mean)


def _u_terms(structure: Structure, atoms: Array, sigma: Array, measures: Array) -> Restraints:
    """Each measure of the Cartesian U of the first atom, less that of any second, is held to zero."""
    tensors = np.concatenate([np.eye(3)[None], u_cartesian(np.eye(6), structure.cell)])
    by_kind = np.einsum("ntij,kij->ntk", measures, tensors) / sigma[:, None, None]
    is_used = structure.is_anisotropic[atoms][..., None] == (np.arange(len(tensors)) > 0)
    signs = np.array([1, -1])[: atoms.shape[1], None]
    slope = (by_kind[:, :, None] * (signs * is_used)[:, None]).reshape(-1, is_used[0].size)
    atom = np.repeat(np.repeat(atoms, len(tensors), axis=1), measures.shape[1], axis=0)
    kind = np.tile(np.arange(len(tensors)) + U_ISO, (len(atom), atoms.shape[1]))
    rows = slope.any(axis=1)
    residual = -np.sum(slope * np.nan_to_num(values_of(structure))[kind, atom], axis=1)
    return Restraints(kind[rows], atom[rows], slope[rows], residual[rows])
