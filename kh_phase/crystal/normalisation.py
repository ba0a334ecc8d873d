"""Normalised amplitudes |E|: intensities divided by their smooth, anisotropic expectation."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .cell import Cell
from .merging import Merged
from .symmetry import SpaceGroup

REFLECTIONS_PER_KNOT = 150
MOST_KNOTS = 10
FEWEST_FOR_ANISOTROPY = 300


def positive_intensity(merged: Merged) -> Array:
    """Intensities with weak and negative ones drawn up to a fraction of their σ (Sivia & David, 1994)."""
    return (merged.intensity + np.sqrt(merged.intensity**2 + 0.5 * merged.sigma**2)) / 2


def expected_intensity(hkl: Array, intensity: Array, cell: Cell, group: SpaceGroup) -> Array:
    """ε·Σ(h), with log Σ piecewise linear in 1/d² plus a quadratic form, fitted by Wilson's likelihood."""
    epsilon = group.epsilon(hkl)
    design = _design_matrix(hkl, cell, group)
    reduced = np.maximum(intensity / epsilon, 1e-9 * intensity.mean() + 1e-30)
    normal = design.T @ design
    solver = np.linalg.pinv(normal, rcond=1e-9, hermitian=True)
    logarithm = design @ (solver @ (np.log(reduced) @ design)) + 1.0
    for _ in range(8):
        ratio = np.minimum(reduced * np.exp(-logarithm), 20.0)
        logarithm += np.clip(design @ (solver @ ((ratio - 1) @ design)), -1, 1)
    expected = np.exp(logarithm)
    return np.asarray(epsilon * expected * np.mean(reduced / expected))


def normalise(merged: Merged, cell: Cell, group: SpaceGroup) -> Array:
    intensity = positive_intensity(merged)
    return np.asarray(np.sqrt(intensity / expected_intensity(merged.hkl, intensity, cell, group)))


def _design_matrix(hkl: Array, cell: Cell, group: SpaceGroup) -> Array:
    s2 = cell.inverse_d_squared(hkl)
    count = int(np.clip(len(hkl) // REFLECTIONS_PER_KNOT, 2, MOST_KNOTS))
    knots = np.sort(s2)[np.linspace(0, len(s2) - 1, count).astype(int)]
    columns = [np.interp(s2, knots, hat) for hat in np.eye(count)]
    if len(hkl) >= FEWEST_FOR_ANISOTROPY:
        rotations = group.proper_rotations
        scaled = np.diag(1 / cell.lengths) / np.sqrt(s2.max())
        for i, j in zip(*np.triu_indices(3), strict=True):
            form = (rotations @ np.outer(scaled[i], scaled[j]) @ rotations.transpose(0, 2, 1)).mean(axis=0)
            columns.append(np.einsum("ni,ni->n", hkl @ form, hkl))
    return np.stack(columns, axis=1)
