"""The symmetry images and fixed atoms around a group that is being fitted."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ...chemistry.images import Images
from ...crystal.neighbours import find_contacts
from .fragments import Fragment
from .links import Spans

_OVERLAP_REACH = 2.6
"""Å from the group to an image whose density may come to overlap it."""


class NearbyPoints:
    """The points that a group's atoms feel: all copies under each nearby operator, then atoms that stay."""

    def __init__(self, fragment: Fragment, spans: Spans, copies: int):
        structure, self._count = fragment.structure, fragment.count
        self._structure, self._size, axes = structure, copies * fragment.count, structure.cell.axes
        group = structure.select(fragment.is_moving)
        near = find_contacts(group.cell, group.group, group.sites, group.sites, _OVERLAP_REACH)
        ends = Images.joined([spans.middle, spans.last])
        moving = Images.joined(
            [Images.plain([0]), Images.of(group, near), ends.select(ends.atom < self._count)]
        )
        self._operators = dict.fromkeys(_operator_keys(moving), 0)
        self._operators = {key: number for number, key in enumerate(self._operators)}
        table = np.array(list(self._operators))
        turns = np.linalg.inv(axes) @ table[:, :9].reshape(-1, 3, 3).transpose(0, 2, 1) @ axes
        self._turns, self._shifts = (
            turns.astype(np.float32),
            (table[:, None, 9:] / 48 @ axes).astype(np.float32),
        )
        self._staying = np.unique(ends.select(ends.atom >= self._count).points(structure).round(4), axis=0)
        points = np.tile(group.sites @ axes, (copies, 1))
        is_kept = np.linalg.norm(points @ turns + self._shifts - points, axis=2) < 0.1
        is_kept[1:] &= np.tile(group.site_fraction < 1, copies)
        self._shares_of_element = (
            None if is_kept[1:].sum() == 0 else (is_kept / is_kept.sum(axis=0))[..., None]
        )

    def columns(self, images: Images, copy: int) -> Array:
        """Where these images of a copy's atoms stand among the points."""
        columns = np.zeros(len(images.atom), dtype=int)
        for row, (key, point) in enumerate(
            zip(_operator_keys(images), images.points(self._structure), strict=True)
        ):
            if images.atom[row] < self._count:
                columns[row] = self._operators[key] * self._size + copy * self._count + images.atom[row]
            else:
                nearest = np.linalg.norm(self._staying - point, axis=1).argmin()
                columns[row] = len(self._operators) * self._size + nearest
        return columns

    def points_near(self, points: Array) -> Array:
        staying = np.broadcast_to(self._staying.astype(np.float32), (len(points), *self._staying.shape))
        return np.concatenate([self._images(points).reshape(len(points), -1, 3), staying], axis=1)

    def overlaps(self, squares: Array, variance: float) -> Array:
        """Of each atom's Gaussian with that of each image."""
        exponents = squares[..., : len(self._operators) * self._size] * np.float32(-0.5 / variance)
        return np.exp(np.maximum(exponents, -20))

    def of_images(self, values: Array) -> Array:
        return np.tile(values.astype(np.float32), len(self._operators))

    def on_their_elements(self, points: Array) -> Array:
        """Atoms on special positions stay on them."""
        if self._shares_of_element is None:
            return points
        return np.asarray(np.sum(self._images(points) * self._shares_of_element, axis=1), dtype=np.float32)

    def _images(self, points: Array) -> Array:
        return np.asarray(points[:, None] @ self._turns + self._shifts)


def _operator_keys(images: Images) -> list[tuple[int, ...]]:
    """The rotation, and the translation in 48ths."""
    table = np.rint(np.column_stack([images.rotation.reshape(-1, 9), 48 * images.translation])).astype(int)
    return [tuple(row) for row in table.tolist()]
