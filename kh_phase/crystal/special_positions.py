"""Putting atoms that lie beside a special position exactly on it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .atoms import to_nearest_images
from .structure import Structure

SPECIAL_REACH = 0.2
"""Å. An atom this near a special position lies on it, as in SHELXL without a SPEC card."""
_ROUNDS = 30
"""Each at least halves the way to a point where several symmetry elements meet."""


def on_special_positions(structure: Structure, reach: Array | float = SPECIAL_REACH) -> Structure:
    """With each atom on the symmetry elements within its reach, in Å. Those of a negative part stay.

    The occupancies are not changed.
    """
    orders = np.array([_order(rotation) for rotation in structure.group.rotations])
    reach = np.where(structure.part < 0, 0, reach)
    for _ in range(_ROUNDS):
        offsets = to_nearest_images(structure)
        to_elements, is_fixing = _to_elements(structure, offsets, orders)
        distance = structure.cell.length(to_elements)
        is_near = is_fixing & (distance < reach) & (distance > 1e-9)
        if not is_near.any():
            break
        furthest = np.where(is_near, distance, -1).argmax(axis=0)
        shifts = to_elements[furthest, np.arange(len(structure))] * np.any(is_near, axis=0, keepdims=True).T
        structure = replace(structure, sites=structure.sites + shifts)
    return structure


def _to_elements(structure: Structure, offsets: Array, orders: Array) -> tuple[Array, Array]:
    """(operators, n, 3): from each atom to the centre of its images under the powers of each operator; and
    whether those come back to the atom, as they do not for a screw axis or a glide plane."""
    centres, is_fixing = np.zeros(offsets.shape), np.zeros(offsets.shape[:2], dtype=bool)
    for operator, rotation in enumerate(structure.group.rotations):
        image = np.zeros(offsets.shape[1:])
        for _ in range(orders[operator]):
            image = image @ rotation.T + offsets[operator]
            centres[operator] += image / orders[operator]
        is_fixing[operator] = np.abs(image).max(axis=1, initial=0) < 1e-3
    return centres, is_fixing


def _order(rotation: Array) -> int:
    return next(n for n in (1, 2, 3, 4, 6) if (np.linalg.matrix_power(rotation, n) == np.eye(3)).all())
