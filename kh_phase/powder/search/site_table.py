"""Every place where an atom could be put: the points of a grid, one for each set that symmetry relates.

The grid runs through all special positions, so those need no list of their own.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ..._support.arrays import Array
from ...crystal.cell import Cell
from ...crystal.symmetry import SpaceGroup

_SPACING = 0.38
"""Å. An atom is then within 0.3 Å of a point, which least squares makes good."""
_MOST_SITES = 12_000
_MOST_POINTS = 600_000
_SITES_AT_ONCE = 500


def _divisions(cell: Cell, group: SpaceGroup) -> Array:
    """Special coordinates are multiples of a half of the group's translations, or thirds under a
    threefold axis."""
    shifts = np.concatenate([group.translations, group.centring])
    parts = np.array(
        [
            next(n for n in (1, 2, 3, 4, 6, 12, 24) if np.allclose(own * n, np.rint(own * n)))
            for own in shifts.T
        ]
    )
    is_hexagonal = any(np.abs(own).sum() > 3 for own in group.rotations)
    parts = np.lcm(2 * parts, [6, 6, 1] if is_hexagonal else 1)
    are_mixed = np.abs(group.rotations).sum(axis=0) > 0
    parts = np.array([np.lcm.reduce(parts[row]) for row in are_mixed])
    spacing = max(_SPACING, np.cbrt(cell.volume / min(group.order * _MOST_SITES, _MOST_POINTS)))
    return np.asarray(parts * np.ceil(cell.lengths.round(6) / spacing / parts - 0.2).clip(1).astype(int))


class SiteTable:
    def __init__(self, cell: Cell, group: SpaceGroup, hkl: Array):
        self._cell, self._shape = cell, _divisions(cell, group)
        operators = group.operators()
        self._rotations, self._translations = (np.array(own) for own in zip(*operators, strict=True))
        steps = np.rint(self._translations * self._shape).astype(int)
        self._strides = np.array([self._shape[1] * self._shape[2], self._shape[2], 1])
        points = np.indices(tuple(self._shape)).reshape(3, -1).T
        for turn, step in zip(self._rotations, steps, strict=True):
            points = points[
                ((points @ turn.T + step) % self._shape) @ self._strides >= points @ self._strides
            ]
        self._site_of = np.zeros(self._shape.prod(), dtype=int)
        for turn, step in zip(self._rotations, steps, strict=True):
            self._site_of[((points @ turn.T + step) % self._shape) @ self._strides] = np.arange(len(points))
        self.sites = points / self._shape
        """(sites, 3), fractional."""
        self.multiplicity = np.bincount(self._site_of)
        self.own_distance = np.full(len(points), cell.lengths.min())
        """Å, to the nearest other image."""
        for turn, shift in operators[1:]:
            gaps = self.sites @ turn.T + shift - self.sites
            lengths = cell.length(gaps - np.rint(gaps))
            self.own_distance = np.where(
                lengths > 1e-6, np.minimum(self.own_distance, lengths), self.own_distance
            )
        self._cosines = np.zeros((len(points), len(hkl)), np.float32)
        """(sites, reflections): the structure factor of a point atom with all its images."""
        self._sines = None if group.has_centre_at_origin else np.zeros_like(self._cosines)
        for rows in np.array_split(np.arange(len(points)), 1 + len(points) // _SITES_AT_ONCE):
            share = (self.multiplicity[rows] / len(group)).astype(np.float32)[:, None]
            for images in group.images(self.sites[rows]):
                angles = (2 * np.pi * images).astype(np.float32) @ hkl.T.astype(np.float32)
                self._cosines[rows] += share * np.cos(angles)
                if self._sines is not None:
                    self._sines[rows] += share * np.sin(angles)
        self.squares = self._cosines**2
        if self._sines is not None:
            self.squares += self._sines**2
        self._ball = cache(self._steps_within)

    def waves(self, sites: Array | int, factors: Array) -> tuple[Array, Array]:
        """The real and imaginary parts of the structure factors of atoms that scatter by these factors."""
        real = factors * self._cosines[sites]
        return real, np.zeros_like(real) if self._sines is None else factors * self._sines[sites]

    def map_of(self, coefficients: Array) -> Array:
        """(n, sites), from (n, reflections) complex ones in single precision."""
        total = np.ascontiguousarray(coefficients.real) @ self._cosines.T
        if self._sines is not None:
            total += np.ascontiguousarray(coefficients.imag) @ self._sines.T
        return np.asarray(total)

    def projection(self, site: int) -> Array:
        """(3, 3): onto the shifts that keep the site's symmetry."""
        gaps = self._rotations @ self.sites[site] + self._translations - self.sites[site]
        return np.asarray(self._rotations[np.abs(gaps - np.rint(gaps)).max(axis=1) < 1e-6].mean(axis=0))

    def near(self, site: Array, radius: float) -> Array:
        """The numbers of the sites that have an image within about so many Å, some of them repeatedly."""
        points = (np.rint(site * self._shape).astype(int) + self._ball(round(radius, 1))) % self._shape
        return np.asarray(self._site_of[points @ self._strides])

    def _steps_within(self, radius: float) -> Array:
        most = np.ceil(radius * self._cell.reciprocal_lengths * self._shape).astype(int)
        steps = np.indices(tuple(2 * most + 1)).reshape(3, -1).T - most
        return np.asarray(steps[self._cell.length(steps / self._shape) < radius])
