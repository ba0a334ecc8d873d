"""Groups of a known shape, and fitting them to the atoms that stand for them."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array

USUAL_BONDS = {5: 1.42, 6: 1.39, 7: 1.39, 10: 1.42, 11: 1.39}
"""Å, by the m of SHELXL's AFIX mn: a pentagon, a hexagon twice, Cp* and naphthalene."""
_METHYL_BOND = 1.063
"""Of Cp*, in units of the bond in its ring."""


def regular_fragment(kind: int, bond: float) -> Array:
    """(atoms, 3) in Å, in the order that SHELXL expects. kind is a key of USUAL_BONDS."""
    corners = 5 if kind in (5, 10) else 6
    angles = 2 * np.pi * np.arange(corners) / corners
    outward = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(corners)])
    ring = outward * bond / (2 * np.sin(np.pi / corners))
    if kind == 10:  # the ring, and then the methyl group of each of its atoms
        return np.concatenate([ring, ring + _METHYL_BOND * bond * outward])
    if kind == 11:  # a figure of eight: the first six atoms are a ring, and so are the last six
        return np.concatenate([ring, ring[4] + ring[5] - ring[3::-1]])
    return np.asarray(ring)


def superposed(
    shape: Array, points: Array, among: Array | slice = slice(None), scales: bool = False
) -> Array:
    """The (n, 3) shape, moved and turned so that its atoms among these lie nearest to theirs of the points.

    Both are Cartesian. With scales, it may also grow or shrink.
    """
    centre, wanted = shape[among].mean(axis=0), points[among].mean(axis=0)
    one, other = shape[among] - centre, points[among] - wanted
    left, _, right = np.linalg.svd(one.T @ other)
    rotation = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
    scale = np.sum(one @ rotation * other) / np.sum(one**2) if scales else 1.0
    return np.asarray(scale * (shape - centre) @ rotation + wanted)
