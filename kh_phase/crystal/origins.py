"""Signs on the equivalent inversion centres of a space group, any of which may be the origin."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .symmetry import SpaceGroup


def origin_flips(hkl: Array, group: SpaceGroup) -> Array:
    """(origins, reflections): the signs that change on moving to each of those centres."""
    return np.asarray(np.cos(2 * np.pi * group.equivalent_centres @ np.reshape(hkl, (-1, 3)).T) < 0)


def share_of_same_signs(
    signs: Array, other: Array, weights: Array | None, hkl: Array, group: SpaceGroup
) -> float:
    """The weighted share of the signs that agree with those of other, on the origin that suits best."""
    same = np.where(origin_flips(hkl, group), -other, other) * signs > 0
    return float(np.average(same, axis=1, weights=weights).max())
