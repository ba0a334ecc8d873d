"""A Cholesky factor that is kept, so that each further solution costs only two products with it."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array

_STRIP = 48
"""Rows. numpy has no triangular solver, and scipy's takes longer to import than a small refinement does.
So the factor is used in strips, with the inverse of each strip's own triangle."""


class Cholesky:
    def __init__(self, matrix: Array):
        """Raises numpy's LinAlgError unless the matrix is positive definite."""
        self._lower = np.linalg.cholesky(matrix)
        self._strips = [slice(start, start + _STRIP) for start in range(0, len(matrix), _STRIP)]
        self._inverses = [np.linalg.inv(self._lower[strip, strip]) for strip in self._strips]

    def whitened(self, columns: Array) -> Array:
        """L⁻¹b for each column b. Its squared length is bᵀA⁻¹b."""
        solved = np.empty(columns.shape)
        for strip, inverse in zip(self._strips, self._inverses, strict=True):
            known = self._lower[strip, : strip.start] @ solved[: strip.start]
            solved[strip] = inverse @ (columns[strip] - known)
        return solved

    def solve(self, columns: Array) -> Array:
        """A⁻¹b for each column b."""
        solved = self.whitened(columns)
        for strip, inverse in zip(self._strips[::-1], self._inverses[::-1], strict=True):
            known = self._lower[strip.stop :, strip].T @ solved[strip.stop :]
            solved[strip] = inverse.T @ (solved[strip] - known)
        return solved

    def inverse(self) -> Array:
        whitening = np.zeros_like(self._lower)
        for strip, inverse in zip(self._strips, self._inverses, strict=True):
            before = slice(strip.start)
            whitening[strip, before] = -inverse @ (self._lower[strip, before] @ whitening[before, before])
            whitening[strip, strip] = inverse
        return np.asarray(whitening.T @ whitening)
