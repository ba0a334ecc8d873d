"""Local maxima of a periodic map, placed between grid points."""

from __future__ import annotations

import itertools

import numpy as np

from ..._support.arrays import Array, median

_STEPS = np.array(sorted(itertools.product((-1, 0, 1), repeat=3), key=lambda step: np.abs(step).sum())[1:])

_SIGMA_PER_MEDIAN = 1.48
"""For Gaussian noise, σ over the median absolute value."""


def find_peaks(density: Array, threshold: float, most: int) -> tuple[Array, Array]:
    """Fractional sites and heights of the highest maxima above threshold, highest first."""
    padded = np.pad(density, 1, mode="wrap")
    flat, strides = padded.reshape(-1), np.array(padded.strides) // padded.itemsize
    above = np.zeros(padded.shape, dtype=bool)
    np.greater(density, threshold, out=above[1:-1, 1:-1, 1:-1])
    points = np.flatnonzero(above)
    heights = flat[points]
    steps = _STEPS[~_STEPS[:, np.array(density.shape) == 1].any(axis=1)]
    for offset in (steps @ strides).tolist():
        # A tie goes to the earlier point, so that a flat top gives one peak.
        higher = heights >= flat[points + offset] if offset > 0 else heights > flat[points + offset]
        points, heights = points[higher], heights[higher]
    points = points[np.argsort(-heights, kind="stable")[: most + most // 2 + 4]]
    shifts, heights = _interpolate(flat, points, strides)
    sites = (np.stack(np.unravel_index(points, padded.shape), axis=1) - 1 + shifts) / density.shape
    order = np.argsort(-heights, kind="stable")[:most]
    return sites[order], heights[order]


def _interpolate(flat: Array, points: Array, strides: Array) -> tuple[Array, Array]:
    """One Newton step on finite differences, with the cross terms that oblique axes need."""
    centre = flat[points].astype(float)
    ahead, behind = flat[points[:, None] + strides], flat[points[:, None] - strides]
    gradient = (ahead - behind) / 2
    curvature = np.zeros((len(points), 3, 3))
    curvature[:, range(3), range(3)] = (2 * centre[:, None] - ahead - behind) * 1.001 + 1e-12
    for i, j in itertools.combinations(range(3), 2):
        along, across = strides[i] + strides[j], strides[i] - strides[j]
        mixed = flat[points + across] + flat[points - across] - flat[points + along] - flat[points - along]
        curvature[:, i, j] = curvature[:, j, i] = mixed / 4
    saddle = np.linalg.det(curvature) <= 0
    curvature[saddle] = np.abs(curvature[saddle]) * np.eye(3)
    shifts = np.clip(np.linalg.solve(curvature, gradient[:, :, None])[:, :, 0], -0.7, 0.7)
    return shifts, centre + np.einsum("ni,ni->n", gradient, shifts) / 2


def values_at(density: Array, sites: Array) -> Array:
    """The map at (..., 3) fractional sites, by linear interpolation."""
    scaled = (sites.reshape(-1, 3) * density.shape).T
    corner = np.floor(scaled).astype(np.int32)
    x, y, z = (np.array([own, own + 1]) % size for own, size in zip(corner, density.shape, strict=True))
    values = density.take((x[:, None, None] * density.shape[1] + y[:, None]) * density.shape[2] + z)
    for share in (scaled - corner).astype(density.dtype):
        values = values[0] + share * (values[1] - values[0])
    return np.asarray(values.reshape(sites.shape[:-1]))


def noise_of(density: Array) -> float:
    """σ by the median, which ignores the large residuals around heavy atoms."""
    return _SIGMA_PER_MEDIAN * median(np.abs(density.ravel()[::7]))
