"""Choosing the indices of a KH matrix so that its cells hold strong reflections."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._support.arrays import Array
from ..crystal.lookup import Lookup
from .amplitudes import Amplitudes

CANDIDATES = 2500
"""Rows are taken from this many of the strongest indices, equivalents counted. Tuned for speed."""
FIRST_ROW_CHOICES = 40
"""A random row follows one of this many strongest reflections, so that trials differ. Tuned."""
LARGEST_E_SQUARED = 12.0
"""One outlier must not choose the rows. By Wilson's statistics, under one E² in a thousand is larger."""


class RowChooser:
    """Scores each candidate index by the sum of min(E², 12) over its differences to the rows so far."""

    def __init__(self, amplitudes: Amplitudes):
        self._amplitudes = amplitudes
        strongest = amplitudes.strongest[: max(CANDIDATES // len(amplitudes.offsets), FIRST_ROW_CHOICES)]
        self._candidates = np.array(sorted(set(amplitudes.offsets[:, strongest].ravel().tolist())))
        self._candidate_indices = amplitudes.indices(self._candidates)
        self._worth = np.minimum(amplitudes.e**2, LARGEST_E_SQUARED)
        self._scores = np.zeros(len(self._candidates))
        self._rows: list[Array] = []
        self.add_index(np.zeros(3, dtype=np.int64))

    @property
    def indices(self) -> Array:
        return np.array(self._rows)

    def add_index(self, hkl: Array) -> None:
        self._add(hkl, self._amplitudes.at_indices(self._candidate_indices - hkl))
        self._scores[(self._candidate_indices == hkl).all(axis=1)] = -np.inf

    def best_index(self) -> tuple[int, int, int] | None:
        """None if no candidate is left."""
        best = self._choose()
        return tuple(self._candidate_indices[best].tolist()) if np.isfinite(self._scores[best]) else None

    def complete(self, order: int, first: Sequence[Sequence[int]] | Array = ()) -> Array:
        """(order, 3): the rows so far, the first indices, then the best each time. Fewer if none is left."""
        for index in first:
            self.add_index(np.array(index))
        while len(self._rows) < order and np.isfinite(self._scores[best := self._choose()]):
            differences = self._candidates - self._candidates[best]
            self._add(self._candidate_indices[best], self._amplitudes.at_offsets(differences))
            self._scores[best] = -np.inf
        return self.indices

    def _choose(self) -> int:
        return int(self._scores.argmax())

    def _add(self, hkl: Array, to_candidates: Lookup) -> None:
        """to_candidates has the reflection between this row and each candidate."""
        self._rows.append(hkl)
        self._scores += to_candidates.take(self._worth)

    def _cells(self, hkl: Array) -> Lookup:
        """(..., rows so far): the reflections that rows with these (..., 3) indices would hold."""
        return self._amplitudes.at_indices(hkl[..., None, :] - np.reshape(self._rows, (-1, 3)).astype(int))


def random_strong_index(amplitudes: Amplitudes, rng: np.random.Generator) -> Array:
    reflection = rng.choice(amplitudes.strongest[:FIRST_ROW_CHOICES])
    return amplitudes.indices(rng.choice(amplitudes.offsets[:, reflection]))


def choose_rows(amplitudes: Amplitudes, order: int, rng: np.random.Generator) -> Array:
    """(order, 3): 000, one of the strongest reflections at random, then the best index each time."""
    return RowChooser(amplitudes).complete(order, random_strong_index(amplitudes, rng)[None])
