"""How well each space group of a Laue class explains the weak and missing reflections."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .integer_algebra import is_integral
from .symmetry import SpaceGroup, is_fixed

_WEAK, _MISSING, _STRONG = 1.2, 0.4, -6.0
"""Log odds, for an absence, of a reflection that is weak, was not recorded, or is plainly there."""


def absence_scores(groups: list[SpaceGroup], hkl: Array, e2: Array, signal: Array) -> Array:
    """Log odds of each group against one without absences.

    hkl lists every unique reflection within reach; e2 and signal (I/σ) are NaN where it was not measured.
    """
    special = groups[0].laue_group().epsilon(hkl) > 1
    hkl, e2, signal = hkl[special].astype(float), e2[special], signal[special]
    odds = np.where(signal < 3, _WEAK, np.interp(e2, [0.005, 0.03, 0.3], [_WEAK, -1.0, _STRONG]))
    odds[np.isnan(e2)] = _MISSING
    users: dict[bytes, list[tuple[int, Array, Array]]] = {}
    for number, group in enumerate(groups):
        for rotation, translation in zip(group.rotations[1:], group.translations[1:], strict=True):
            users.setdefault(rotation.tobytes(), []).append((number, rotation, translation))
    absent = np.zeros((len(groups), len(hkl)), dtype=bool)
    for entries in users.values():
        numbers, rotations, translations = zip(*entries, strict=True)
        fixed = np.flatnonzero(is_fixed(hkl, rotations[0]))
        absent[np.ix_(numbers, fixed)] |= ~is_integral(np.array(translations) @ hkl[fixed].T, 0.05)
    return np.asarray(absent @ odds)
