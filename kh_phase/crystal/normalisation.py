"""Normalised amplitudes |E|: intensities divided by their smooth, anisotropic expectation."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .cell import Cell
from .merging import Merged
from .symmetry import SpaceGroup

REFLECTIONS_PER_KNOT = 150
"""Enough to fix the mean intensity at a knot to about a tenth."""
LARGEST_E = 7.0
"""Anything above is taken for a faulty measurement, and held to this."""
MOST_KNOTS = 10
_STEPS = 8
"""A saved growth holds determinants of the E values, so another number would not open it."""
FEWEST_FOR_ANISOTROPY = 300
"""Fifty reflections for each of the six terms."""


def positive_intensity(merged: Merged) -> Array:
    """Intensities with weak and negative ones drawn up to a fraction of their σ.

    Sivia and David (Acta Cryst. A50, 1994) have 2σ² under the root. Ours draws a zero half as far, and the
    solver's thresholds were tuned with it.
    """
    return (merged.intensity + np.sqrt(merged.intensity**2 + 0.5 * merged.sigma**2)) / 2


class Smoother:
    """Gives the smooth expectation of any intensities on one list of reflections."""

    def __init__(self, hkl: Array, cell: Cell, group: SpaceGroup, fitted: Array | None = None):
        """fitted marks the reflections that count in the fit; by default all do."""
        self._epsilon, self._whole = group.epsilon(hkl), _design_matrix(hkl, cell, group)
        self._rows = slice(None) if fitted is None or fitted.sum() < 5 else fitted
        self._design = self._whole[:, self._rows]
        self._solver = np.linalg.pinv(self._design @ self._design.T, rcond=1e-9, hermitian=True)

    def __call__(self, intensity: Array) -> Array:
        """ε·Σ(h), with log Σ piecewise linear in 1/d² plus a quadratic form, by Wilson's likelihood."""
        design, solver = self._design, self._solver
        reduced = np.maximum(intensity / self._epsilon, 1e-9 * intensity.mean() + 1e-30)[self._rows]
        terms = solver @ (design @ (np.log(reduced) + 1))
        fit = terms @ design
        for _ in range(_STEPS):
            step = solver @ (design @ (np.minimum(reduced * np.exp(-fit), 20.0) - 1))
            change = step @ design
            largest = np.abs(change).max()
            terms, fit = terms + step / max(1.0, largest), fit + change / max(1.0, largest)
        level = np.mean(np.minimum(reduced * np.exp(-fit), LARGEST_E**2))
        return np.asarray(self._epsilon * np.exp(np.clip(terms @ self._whole, fit.min(), fit.max())) * level)


def expected_intensity(
    hkl: Array, intensity: Array, cell: Cell, group: SpaceGroup, fitted: Array | None = None
) -> Array:
    """The same as a Smoother gives, for one set of intensities."""
    return Smoother(hkl, cell, group, fitted)(intensity)


def normalise(merged: Merged, cell: Cell, group: SpaceGroup) -> Array:
    intensity = positive_intensity(merged)
    return np.minimum(np.sqrt(intensity / expected_intensity(merged.hkl, intensity, cell, group)), LARGEST_E)


def _design_matrix(hkl: Array, cell: Cell, group: SpaceGroup) -> Array:
    """(terms, reflections)."""
    s2 = cell.inverse_d_squared(hkl)
    count = int(np.clip(len(hkl) // REFLECTIONS_PER_KNOT, 2, MOST_KNOTS))
    knots = np.sort(s2)[np.linspace(0, len(s2) - 1, count).astype(int)]
    columns = [np.interp(s2, knots, hat) for hat in np.eye(count)]
    if len(hkl) >= FEWEST_FOR_ANISOTROPY:
        columns += list(quadratic_terms(hkl, cell, group).T)
    return np.array(columns)


def quadratic_terms(hkl: Array, cell: Cell, group: SpaceGroup) -> Array:
    """(n, 6): columns that span the quadratic forms of h that the Laue group allows."""
    rotations, scaled = group.proper_rotations, np.diag(1 / cell.lengths)
    pairs = np.triu_indices(3)
    indices = hkl.T.astype(float)
    products = (indices[pairs[0]] * indices[pairs[1]] * np.where(pairs[0] == pairs[1], 0.5, 1.0)[:, None]).T
    forms = np.einsum("rab,kb,kc,rdc->kad", rotations, scaled[pairs[0]], scaled[pairs[1]], rotations)
    return np.asarray(products @ (forms + forms.transpose(0, 2, 1))[:, pairs[0], pairs[1]].T / len(rotations))
