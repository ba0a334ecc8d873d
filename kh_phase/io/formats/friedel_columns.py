"""Choosing among the columns of measurements that a file offers, for MTZ and mmCIF alike."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record

_FILLED_SHARE = 0.5
"""Columns with fewer values than this share of the fullest are taken for empty."""


@record
class Measurements:
    names: tuple[str, ...]
    """Of the columns, for a note."""
    kind: str
    """Intensity or amplitude."""
    plus: Array
    """(2, rows): a value and its sigma, or NaN. Without minus, they are for both h and -h."""
    minus: Array | None = None

    @property
    def is_known(self) -> Array:
        is_known = np.isfinite(self.plus).all(axis=0)
        return np.asarray(is_known if self.minus is None else is_known | np.isfinite(self.minus).all(axis=0))


def choose_measurements(offered: Sequence[Measurements]) -> Measurements:
    """The first that is not empty. Where Friedel pairs have neither value, their mean stands in."""
    counts = [int(choice.is_known.sum()) for choice in offered]
    chosen = next(
        choice for choice, count in zip(offered, counts, strict=True) if count >= _FILLED_SHARE * max(counts)
    )
    means = [
        other
        for other in offered
        if other.kind == chosen.kind and other.minus is None and other.plus.shape == chosen.plus.shape
    ]
    if chosen.minus is None or not means or not (gaps := means[0].is_known & ~chosen.is_known).any():
        return chosen
    plus = np.where(gaps, means[0].plus, chosen.plus)
    return Measurements(chosen.names + means[0].names, chosen.kind, plus, chosen.minus)


def as_observations(chosen: Measurements, is_centric: Array) -> tuple[Array, Array, Array]:
    """For each observation: its row, +1 or -1 for the sign of its indices, and (2, n) its value and sigma.

    A centric reflection has one measurement, which files repeat in both columns.
    """
    has_plus = np.isfinite(chosen.plus).all(axis=0)
    rows = np.flatnonzero(has_plus)
    if chosen.minus is None:
        return rows, np.ones(len(rows)), chosen.plus[:, rows]
    is_repeat = is_centric & has_plus & (chosen.plus == chosen.minus).all(axis=0)
    mates = np.flatnonzero(np.isfinite(chosen.minus).all(axis=0) & ~is_repeat)
    signs = np.repeat([1, -1], [len(rows), len(mates)])
    return np.concatenate([rows, mates]), signs, np.hstack([chosen.plus[:, rows], chosen.minus[:, mates]])
