"""The Laue class and centring that the cell and the intensities support."""

from __future__ import annotations

import gemmi
import numpy as np

from .._support.arrays import Array
from .cell import Cell
from .group_enumeration import close_rotations
from .integer_algebra import is_integral
from .merging import Merged, match_reflections, merge
from .normalisation import normalise
from .observations import Observations
from .symmetry import IDENTITY, P1, SpaceGroup

CENTRINGS: dict[str, list[tuple[float, float, float]]] = {
    "F": [(0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)],
    "R": [(2 / 3, 1 / 3, 1 / 3), (1 / 3, 2 / 3, 2 / 3)],
    "R reverse": [(1 / 3, 2 / 3, 1 / 3), (2 / 3, 1 / 3, 2 / 3)],
    "I": [(0.5, 0.5, 0.5)],
    "A": [(0, 0.5, 0.5)],
    "B": [(0.5, 0, 0.5)],
    "C": [(0.5, 0.5, 0)],
    "P": [],
}
OBLIQUITY = 1.0
"""Degrees by which a lattice may miss a twofold axis."""
SUSPECT_R_INT = 0.15
WORST_AGREEMENT = 0.2
"""Of Σ|E₁² - E₂²| / Σ(E₁² + E₂²) over related reflections; unrelated ones give 0.5."""
_FEWEST_PAIRS = 8


def contradicts(merged: Merged, observations: Observations, cell: Cell, group: SpaceGroup) -> bool:
    """Whether the data, here merged in the group's Laue class, rule out that class or the centring."""
    forbidden_share, _ = _forbidden_strength(merged, group)
    if forbidden_share > 0.15 or len(find_centring(merged, strict=True)) > len(group.centring):
        return True
    if (merged.r_int or 0) < SUSPECT_R_INT or observations.component is not None:
        return False
    unrelated = merge(observations, P1.rotations)
    misfits = rotation_misfits(
        unrelated.select(~group.is_off_lattice(unrelated.hkl)), cell, group.proper_rotations[1:]
    )
    return bool((misfits > 1.25 * WORST_AGREEMENT).any())


def find_laue_group(observations: Observations, cell: Cell, centring: Array | None = None) -> SpaceGroup:
    """The highest symmetry of the lattice that the intensities share, as a symmorphic group."""
    merged = merge(observations, P1.rotations)
    lattice = SpaceGroup(
        P1.rotations, P1.translations, find_centring(merged) if centring is None else centring
    )
    rotations = lattice_rotations(cell, lattice.centring)
    accepted: list[Array] = []
    if len(rotations):
        merged = merged.select(~lattice.is_off_lattice(merged.hkl))
        misfits = rotation_misfits(merged, cell, rotations)
        # The misfit of a true operator is set by noise, which the best of them or Friedel's law shows.
        floor = min(np.nanmin(misfits, initial=1.0), 1.5 * (merged.r_int or 1.0) + 0.02)
        fitting = ~(misfits > min(WORST_AGREEMENT, 2 * floor + 0.03))
        for rotation in rotations[fitting][np.argsort(misfits[fitting])]:
            closed = close_rotations([*accepted, rotation])
            if not (closed[:, None] == rotations[~fitting]).all(axis=(2, 3)).any():
                accepted.append(rotation)
    closed = close_rotations(accepted)
    return SpaceGroup(closed, np.zeros((len(closed), 3)), lattice.centring).laue_group()


def lattice_rotations(cell: Cell, centring: Array, obliquity: float = OBLIQUITY) -> Array:
    """The lattice's proper rotations, other than the identity, that are integral on the cell's axes."""
    basis = cell.reduced_basis(centring)
    found = gemmi.find_lattice_symmetry_r(gemmi.UnitCell(*cell.transformed(basis).parameters), obliquity)
    reduced = np.array([op.rot for op in found.sym_ops]) / gemmi.Op.DEN
    rotations = basis @ reduced @ np.linalg.inv(basis)
    rotations = np.rint(rotations[is_integral(rotations).all(axis=(1, 2))]).astype(np.int64)
    return rotations[(rotations != IDENTITY).any(axis=(1, 2))]


def find_centring(merged: Merged, strict: bool = False) -> Array:
    """The richest centring whose forbidden reflections are missing or no more than noise."""
    for shifts in CENTRINGS.values():
        centring = np.array([(0.0, 0.0, 0.0), *shifts])
        share, signal = _forbidden_strength(merged, SpaceGroup(P1.rotations, P1.translations, centring))
        if share < 0.002 or (share < 0.03 and signal < (1.0 if strict else 2.5)):
            break
    return centring


def _forbidden_strength(merged: Merged, group: SpaceGroup) -> tuple[float, float]:
    """Of the reflections that the centring forbids: their mean intensity over the others', and their I/σ."""
    forbidden = group.is_off_lattice(merged.hkl)
    if forbidden.all() or not forbidden.any():
        return float(forbidden.all()), 0.0
    intensity = np.minimum(merged.intensity, np.sort(merged.intensity)[-1 - len(merged) // 200])
    share = intensity[forbidden].mean() / max(intensity[~forbidden].mean(), 1e-30)
    return float(share), float(np.mean((merged.intensity / merged.sigma)[forbidden]))


def rotation_misfits(merged: Merged, cell: Cell, rotations: Array) -> Array:
    """For each rotation, how much the reflections it relates differ; NaN if too few pairs were measured."""
    e2 = np.minimum(normalise(merged, cell, P1), 3.0) ** 2  # so that no outlier decides
    signal = merged.intensity / merged.sigma
    misfits = np.full(len(rotations), np.nan)
    for number, rotation in enumerate(rotations):
        partner = match_reflections(merged.hkl @ rotation, merged.hkl, P1.rotations)
        paired = partner.found & (partner.rows != np.arange(len(merged)))
        if paired.sum() >= _FEWEST_PAIRS:
            strength = np.maximum(signal, partner.take(signal))
            paired &= strength >= min(8.0, np.quantile(strength[paired], 0.7))
            one, other = e2[paired], partner.take(e2)[paired]
            misfits[number] = np.abs(one - other).sum() / (one + other).sum()
    return misfits
