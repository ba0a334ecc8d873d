"""Systematic absences: how well each space group of a Laue class explains the weak and missing
reflections."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from .integer_algebra import is_integral
from .observations import Observations
from .symmetry import SpaceGroup, is_fixed

_WEAK, _MISSING, _STRONG = 1.2, 0.4, -6.0
"""Log odds, for an absence, of a reflection that is weak, was not recorded, or is plainly there."""
_CLASSES = ("hkl, by the centring", "h00", "0k0", "hk0", "00l", "h0l", "0kl", "hhl and the like")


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


@record
class Absences:
    """The observations of one class that a group forbids."""

    reflections: str
    """Such as "h0l"."""
    count: int
    mean_signal: float
    """I/σ."""
    strong: int
    """How many exceed 3σ."""


def tally_absences(observations: Observations, group: SpaceGroup) -> list[Absences]:
    """Those that other twin domains overlap are left out."""
    hkl, component = observations.hkl, observations.component
    is_absent = group.is_absent(hkl.astype(float))
    if component is not None:
        is_absent &= (component > 0) & (np.roll(component, 1) > 0)
    hkl, signal = hkl[is_absent], observations.intensity[is_absent] / observations.sigma[is_absent]
    classes = np.where(group.is_off_lattice(hkl), 0, (hkl != 0) @ [1, 2, 4])
    tallies = ((name, signal[classes == number]) for number, name in enumerate(_CLASSES))
    return [
        Absences(name, len(own), float(own.mean()), int(np.sum(own > 3))) for name, own in tallies if len(own)
    ]
