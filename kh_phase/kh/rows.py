"""Choosing the indices of a KH matrix so that its cells hold strong reflections."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .amplitudes import Amplitudes

CANDIDATES = 2500
"""Rows are taken from this many of the strongest indices, equivalents counted. Tuned for speed."""
FIRST_ROW_CHOICES = 40
"""A random first row is one of this many strongest reflections, so that trials differ. Tuned."""
LARGEST_E_SQUARED = 12.0
"""One outlier must not choose the rows. By Wilson's statistics, under one E² in a thousand is larger."""


class RowChooser:
    """Keeps, for each candidate index, the sum of min(E², 12) over its differences to the rows so far."""

    def __init__(self, amplitudes: Amplitudes):
        self._amplitudes = amplitudes
        strongest = amplitudes.strongest[: max(CANDIDATES // len(amplitudes.offsets), FIRST_ROW_CHOICES)]
        self._candidates = np.array(sorted(set(amplitudes.offsets[:, strongest].ravel().tolist())))
        self._candidate_indices = amplitudes.indices(self._candidates)
        self._worth = np.minimum(amplitudes.e**2, LARGEST_E_SQUARED)
        self._scores = np.zeros(len(self._candidates))
        self._rows: list[Array] = []
        self.add_index(np.zeros(3, dtype=np.int64))

    def add_index(self, hkl: Array) -> None:
        self._rows.append(hkl)
        self._scores += self._amplitudes.at_indices(self._candidate_indices - hkl).take(self._worth)
        self._scores[(self._candidate_indices == hkl).all(axis=1)] = -np.inf

    def best_index(self) -> tuple[int, int, int] | None:
        """None if no candidate is left."""
        best = self._scores.argmax()
        return tuple(self._candidate_indices[best].tolist()) if np.isfinite(self._scores[best]) else None

    def add_best(self) -> None:
        best = self._scores.argmax()
        if np.isfinite(self._scores[best]):
            self._rows.append(self._candidate_indices[best])
            differences = self._candidates - self._candidates[best]
            self._scores += self._amplitudes.at_offsets(differences).take(self._worth)
            self._scores[best] = -np.inf

    @property
    def indices(self) -> Array:
        return np.array(self._rows)


def complete_rows(amplitudes: Amplitudes, order: int, first: Sequence[Sequence[int]] = ()) -> Array:
    """(order, 3): 000, the first indices, then the best index each time. Fewer if the data run out."""
    chooser = RowChooser(amplitudes)
    for index in first:
        chooser.add_index(np.array(index))
    for _ in range(order - 1 - len(first)):
        chooser.add_best()
    return chooser.indices


def choose_rows(amplitudes: Amplitudes, order: int, rng: np.random.Generator) -> Array:
    """(order, 3): 000, one of the strongest reflections at random, then the best index each time."""
    first = rng.choice(amplitudes.strongest[:FIRST_ROW_CHOICES])
    return complete_rows(
        amplitudes, order, [amplitudes.indices(rng.choice(amplitudes.offsets[:, first])).tolist()]
    )
