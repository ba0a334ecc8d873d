"""Good subsets without a proof: greedy choice, and then swaps of one row for another."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from .instance import LEAST_PIVOT, Instance

_LEAST_GAIN = 1e-9


def greedy_rows(instance: Instance, preference: Array | float = 0.0) -> Array | None:
    """Each time the row that adds most, plus its preference. None if the rank is below the size."""
    diagonal = np.diag(instance.matrix)
    left, factor, rows = diagonal.copy(), np.zeros((instance.size, len(instance))), []
    for at in range(instance.size):
        is_open = left > LEAST_PIVOT * diagonal
        if not is_open.any():
            return None
        gains = np.log(np.where(is_open, left, 1)) + instance.bonus + preference
        rows.append(row := int(np.where(is_open, gains, -np.inf).argmax()))
        factor[at] = (instance.matrix[row] - factor[:at, row] @ factor[:at]) / np.sqrt(left[row])
        left -= factor[at] ** 2
        left[row] = 0
    return np.array(rows)


def swapped_rows(instance: Instance, rows: Array) -> tuple[Array, float]:
    """The rows after the best swap, again and again until none gains; and their value."""
    value = float(instance.values(rows[None])[0])
    while np.isfinite(value):
        inverse = np.linalg.inv(instance.matrix[np.ix_(rows, rows)])
        weights = inverse @ instance.matrix[rows]
        left = np.diag(instance.matrix) - np.einsum("ij,ij->j", weights, instance.matrix[rows])
        # The factor by which the determinant changes if row i gives way to row j.
        factors = np.outer(np.diag(inverse), left) + weights**2
        gains = np.log(np.maximum(factors, 1e-300)) + instance.bonus - instance.bonus[rows, None]
        gains[:, rows] = 0
        place, row = np.unravel_index(gains.argmax(), gains.shape)
        trial = np.where(np.arange(len(rows)) == place, row, rows)
        if gains[place, row] < _LEAST_GAIN or not (better := float(instance.values(trial[None])[0])) > value:
            break
        rows, value = trial, better
    return rows, value
