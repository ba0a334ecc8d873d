"""Merging equivalent observations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .._support.records import frozen
from .lookup import MISSING, Lookup
from .observations import Observations

_WEAK_SIGMAS = 3
_BASE = 4096
PACKING = np.array([_BASE**2, _BASE, 1.0])
"""hkl @ PACKING is one number per index, exact in double precision for indices up to ±2047."""


@frozen
class Merged:
    """One row per reflection that is unique in the Laue group."""

    hkl: Array
    intensity: Array
    sigma: Array
    multiplicity: Array
    deviation: Array
    """Σ |I - <I>| over each reflection's observations."""

    def __len__(self) -> int:
        return len(self.hkl)

    def select(self, rows: Array) -> Merged:
        return Merged(*(column[rows] for column in vars(self).values()))

    def transformed(self, basis: Array, rotations: Array) -> Merged:
        """On the axes that are the columns of basis, where the Laue group has these rotations."""
        return replace(self, hkl=indices_of_keys(laue_keys(np.rint(self.hkl @ basis), rotations)))

    @property
    def r_int(self) -> float | None:
        """None if no reflection was measured twice."""
        total = float((self.intensity * self.multiplicity)[self.multiplicity > 1].sum())
        return float(self.deviation.sum()) / total if total > 0 else None


def laue_keys(hkl: Array, rotations: Array) -> Array:
    """A number per reflection, shared by exactly its equivalents under ±rotations."""
    indices, keys = hkl.astype(float), np.zeros(len(hkl))
    for rotation in rotations:
        np.maximum(keys, np.abs(indices @ (rotation @ PACKING)), out=keys)
    return keys.astype(np.int64)


def point_group_keys(hkl: Array, rotations: Array) -> Array:
    """The same without the ±, so that Friedel mates differ unless a rotation relates them."""
    indices, keys = hkl.astype(float), np.full(len(hkl), -np.inf)
    for rotation in rotations:
        np.maximum(keys, indices @ (rotation @ PACKING), out=keys)
    return keys.astype(np.int64)


def indices_of_keys(keys: Array) -> Array:
    """The representative index of each key: the lexicographically largest of the equivalents."""
    shifted = keys + int(PACKING.sum()) * (_BASE // 2)
    return np.stack([shifted // _BASE**2, shifted // _BASE % _BASE, shifted % _BASE], axis=1) - _BASE // 2


def merge(observations: Observations, rotations: Array) -> Merged:
    """In the Laue group of these rotations, Friedel mates together."""
    keys, unique = np.unique(laue_keys(observations.hkl, rotations), return_inverse=True)
    mean, sigma, count = weighted_means(observations, unique)
    deviation = np.bincount(unique, np.abs(observations.intensity - mean[unique])) * (count > 1)
    return Merged(indices_of_keys(keys), mean, sigma, count, deviation)


def weighted_means(observations: Observations, unique: Array) -> tuple[Array, Array, Array]:
    """For each number in unique: the mean of its observations weighted by 1/σ², its σ, and their count.

    That σ is the larger of the propagated one and the one that the scatter implies.
    """
    weight = observations.sigma**-2.0
    total, count = np.bincount(unique, weight), np.bincount(unique)
    mean = np.bincount(unique, weight * observations.intensity) / total
    scatter = np.bincount(unique, weight * (observations.intensity - mean[unique]) ** 2) / np.maximum(
        count - 1, 1
    )
    return mean, np.sqrt(np.maximum(scatter, 1) / total), count


def merge_for_refinement(observations: Observations, rotations: Array) -> Merged:
    """Under exactly these rotations, by SHELXL's rules, so that its refinement meets the same data.

    A strong observation weighs I/σ², since 1/σ² would favour those that happen to be low.
    """
    keys, unique = np.unique(point_group_keys(observations.hkl, rotations), return_inverse=True)
    intensity, sigma, count = observations.intensity, observations.sigma, np.bincount(unique)
    weight = np.maximum(intensity / sigma, _WEAK_SIGMAS) / sigma
    mean = np.bincount(unique, weight * intensity) / np.bincount(unique, weight)
    deviation = np.bincount(unique, np.abs(intensity - mean[unique])) * (count > 1)
    by_scatter = deviation / (count * np.sqrt(np.maximum(count - 1, 1)))
    propagated = np.bincount(unique, sigma**-2.0) ** -0.5
    return Merged(indices_of_keys(keys), mean, np.maximum(propagated, by_scatter), count, deviation)


def match_reflections(hkl: Array, table: Array, rotations: Array) -> Lookup:
    """The row of table that is equivalent to each index."""
    keys, wanted = laue_keys(table, rotations), laue_keys(hkl, rotations)
    order = np.argsort(keys)
    rows = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return Lookup(np.where(keys[rows] == wanted, rows, MISSING))
