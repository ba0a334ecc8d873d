"""The density that a group must explain, on a small Cartesian grid about it."""

from __future__ import annotations

import itertools

import numpy as np

from ..._support.arrays import Array
from ...crystal.atoms import u_cartesian
from ...crystal.density.peaks import values_at
from ...crystal.neighbours import find_contacts
from ...crystal.structure import Structure
from ...refinement.maps import PointMap
from .sites import u_of_motion

_SPACING = 0.2
"""Å."""
_MARGIN = 3.0
"""Å: how far outside the first part a second one is sought."""
_OWN_SITES = 2.3
"""Å. A site that is further from a fragment belongs to another group."""
_CORNERS = np.array([*itertools.product((0, 1), repeat=3)])


class LocalDensity:
    def __init__(self, difference: PointMap, omitted: Structure, around: Array):
        """The omitted atoms show again, without their motion, so that one Gaussian suits each of their sites.

        around is (n, 3): the points that the grid must cover, in Å.
        """
        self.variance, self._origin = difference.variance, around.min(axis=0) - _MARGIN
        self._shape = np.ceil((np.ptp(around, axis=0) + 2 * _MARGIN) / _SPACING).astype(int) + 1
        points = self._origin + _SPACING * np.moveaxis(np.indices(tuple(self._shape)), 0, -1)
        values = values_at(difference.density, points @ np.linalg.inv(omitted.cell.axes))
        self._add_atoms(values, points, omitted, around, difference)
        table = np.stack([values, *np.gradient(values, _SPACING)], axis=-1)
        self._table = table.reshape(-1, 4).astype(np.float32)
        self._strides = np.array([self._shape[1] * self._shape[2], self._shape[2], 1])

    def slopes_at(self, points: Array) -> Array:
        """(..., 3): the gradient at (..., 3) points."""
        shares, _, corners = self._corners(points)
        return np.asarray((shares[..., None, :] @ corners)[..., 0, 1:])

    def values_at(self, points: Array) -> Array:
        """Half of each corner's slope is added, which makes it exact on the top of a peak."""
        shares, within, corners = self._corners(points)
        rise = np.sum((within[..., None, :] - _CORNERS) * corners[..., 1:], axis=-1) * _SPACING / 2
        return np.asarray(np.sum(shares * (corners[..., 0] + rise), axis=-1))

    def _corners(self, points: Array) -> tuple[Array, Array, Array]:
        """The (..., 8) shares of the corners about each point, its place among them, and their rows."""
        scaled = np.clip((points - self._origin) / _SPACING, 0, self._shape - 1.001)
        lowest = scaled.astype(int)
        within = (scaled - lowest).astype(np.float32)
        x, y, z = np.moveaxis(np.stack([1 - within, within], axis=-1), -2, 0)
        shares = (x[..., :, None, None] * y[..., None, :, None] * z[..., None, None, :]).reshape(
            *x.shape[:-1], 8
        )
        rows = (lowest @ self._strides)[..., None] + _CORNERS @ self._strides
        return shares, within, self._table.take(rows, axis=0)

    def _add_atoms(
        self, values: Array, points: Array, atoms: Structure, around: Array, difference: PointMap
    ) -> None:
        """Only the images that belong to the group. Those of its neighbours would draw a copy to them."""
        axes = atoms.cell.axes
        to_fractional = np.linalg.inv(axes)
        near = find_contacts(atoms.cell, atoms.group, around @ to_fractional, atoms.sites, _OWN_SITES)
        places = around[near.first] + near.offset @ axes
        turned = np.einsum("nij,nj->ni", atoms.group.rotations[near.operator], atoms.sites[near.second])
        translations = places @ to_fractional - turned
        images = np.column_stack([near.second, near.operator, np.rint(48 * translations)])
        rows = np.unique(images + 0.0, axis=0, return_index=True)[1]
        principal, directions = np.linalg.eigh(u_cartesian(atoms.tensors, atoms.cell))
        widths = difference.variance + np.maximum(principal - u_of_motion(principal), 0)
        heights = np.array([difference.heights[name] for name in atoms.elements])
        heights *= (
            atoms.occupancy * atoms.site_fraction * np.sqrt(difference.variance**3 / widths.prod(axis=1))
        )
        for atom, operator, point in zip(near.second[rows], near.operator[rows], places[rows], strict=True):
            extent = 3.5 * np.sqrt(widths[atom, -1])
            ends = np.ceil((point + [[-extent], [extent]] - self._origin) / _SPACING).clip(0).astype(int)
            window = tuple(map(slice, *ends))
            back = np.linalg.inv(to_fractional @ atoms.group.rotations[operator].T @ axes)
            along = (points[window] - point) @ (back @ directions[atom] / np.sqrt(widths[atom]))
            values[window] += heights[atom] * np.exp(-np.sum(along**2, axis=-1) / 2)
