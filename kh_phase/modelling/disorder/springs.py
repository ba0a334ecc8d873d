"""What keeps the bonds and angles of a group possible while it is fitted, and like distances alike."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from .fragments import Fragment
from .links import Spans, bond_range
from .nearby import NearbyPoints

_SPRING = 0.9
"""Per Å². A distance that is 0.25 Å off then costs about what it does to lose a minor atom."""
_CLOSEST_UNBONDED = 2.4
"""Å, between atoms three bonds apart."""
_BOND_SLACK = 0.03
"""Å beyond the usual lengths."""
_ANGLES = {2: (100, 130), 3: (103, 128), 4: (105, 114), 5: (86, 124), 6: (87, 93)}
"""Degrees, by the number of bonds. An angle that is nearly straight in the fragment may stay so."""
_STRAIGHT = 155


class Springs:
    """A distance between two moving atoms is listed from both its ends, and pulls only the first."""

    def __init__(self, fragment: Fragment, spans: Spans, nearby: NearbyPoints, copies: int):
        structure, count = fragment.structure, fragment.count
        self._first = np.concatenate([spans.first + copy * count for copy in range(copies)])
        self._middle, self._last = (
            np.concatenate([nearby.columns(images, copy) for copy in range(copies)])
            for images in (spans.middle, spans.last)
        )
        self._is_bond, kinds = np.tile(spans.is_bond, copies), np.tile(spans.kind, copies)
        self._limits = np.tile(_limits(fragment, spans), copies).astype(np.float32)
        self._counted = np.tile(np.where(spans.last.atom < count, 0.5, 1), copies)
        is_alike = kinds[:, None] == kinds
        self._averaging = (is_alike / is_alike.sum(axis=0)).astype(np.float32)
        size = copies * count
        self._repels = np.kron(np.eye(copies), 1 - np.eye(count)).astype(np.float32)
        is_plain = self._last < size
        self._repels[self._first[is_plain], self._last[is_plain]] = 0
        is_special = np.tile(structure.site_fraction[:count] < 1, copies)
        self._repels[is_special] = self._repels[:, is_special] = 0
        self.stiffness = (2 * _SPRING * (1 + np.bincount(self._first, minlength=size))).astype(np.float32)

    def strain_and_pulls(self, points: Array, others: Array, squares: Array) -> tuple[Array, Array]:
        """The cost of each trial, and the factors of (point - other) in the gradient at each point."""
        flat, width = squares.reshape(len(squares), -1), squares.shape[2]
        cells = self._first * width + self._last
        lengths, inner = (
            np.sqrt(flat.take(cells, axis=1)),
            flat.take(self._first * width + self._middle, axis=1),
        )
        arms = others.take(self._middle, axis=1) - others.take(self._last, axis=1)
        outer, limits = np.einsum("tsi,tsi->ts", arms, arms), self._limits[:, None]
        across = np.sqrt(np.abs(inner + outer - 2 * np.sqrt(inner * outer) * limits))
        shortest, longest = np.where(self._is_bond, limits, across)
        beyond = lengths - np.minimum(np.maximum(lengths, shortest), longest)
        unlike = lengths - lengths @ self._averaging
        size = points.shape[1]
        distances = np.sqrt(squares[..., :size])
        clashes = self._repels * np.minimum(distances - _CLOSEST_UNBONDED, 0)
        pulls = np.zeros_like(squares)
        pulls[..., :size] = _SPRING * clashes / distances
        pulls.reshape(flat.shape)[:, cells] = 2 * _SPRING * (beyond + unlike) / lengths
        strain = (beyond**2 + unlike**2) @ self._counted + np.einsum("tij,tij->t", clashes, clashes) / 4
        return _SPRING * strain, pulls


def _limits(fragment: Fragment, spans: Spans) -> Array:
    """(2, spans): the shortest and the longest length of a bond, or the same as the cosines of an angle."""
    structure, limits = fragment.structure, np.zeros((2, len(spans.first)))
    first = structure.sites[spans.first] @ structure.cell.axes
    middle, last = spans.middle.points(structure), spans.last.points(structure)
    for row, (atom, corner) in enumerate(zip(spans.first.tolist(), spans.middle.atom.tolist(), strict=True)):
        back, onward = first[row] - middle[row], last[row] - middle[row]
        if spans.is_bond[row]:
            usual = bond_range(structure.elements[atom], structure.elements[corner])
            # Averaging shortens bonds, but a triple one must show itself.
            shortest = max(min(usual), min(float(np.linalg.norm(back)), max(usual) - 0.15))
            limits[:, row] = shortest - _BOND_SLACK, max(usual) + _BOND_SLACK
            continue
        bonds = 1 + np.sum((spans.first == atom) & ~spans.is_bond & np.all(middle == middle[row], axis=1))
        narrowest, widest = _ANGLES[min(int(bonds), 6)]
        cosine = back @ onward / np.linalg.norm(back) / np.linalg.norm(onward)
        if spans.is_trans[row]:
            narrowest, widest = 170, 180
        elif bonds == 2 and cosine < np.cos(np.radians(_STRAIGHT)):
            widest = 180
        limits[:, row] = np.cos(np.radians([narrowest, widest]))
    return limits
