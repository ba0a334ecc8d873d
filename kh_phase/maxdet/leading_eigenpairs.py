"""The largest eigenvalues of a symmetric matrix that changes a little at each call, and their vectors.

Each call improves the last call's vectors by subspace iteration, and then solves the small eigenproblem
within them (Rayleigh-Ritz). All is in single precision, and through numpy, which lets other threads run.
"""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array

_SMALL_ORDER = 32
"""Up to this order, LAPACK on the whole matrix is as quick."""


class LeadingEigenpairs:
    def __init__(self, count: int, shift: float):
        """shift is added to the diagonal, so that the most negative eigenvalues do not take the lead."""
        self._count, self._shift = count, np.float32(shift)
        self._start: Array | None = None

    def of(self, matrix: Array) -> tuple[Array, Array]:
        """(count,) values in rising order, and (order, count) orthonormal vectors."""
        if self._start is None or len(matrix) <= max(_SMALL_ORDER, 2 * self._count):
            return self._afresh(matrix)
        basis = matrix @ self._start + self._shift * self._start
        image = matrix @ basis
        try:
            whitening = _invert_lower(np.linalg.cholesky(basis.T @ basis))
        except np.linalg.LinAlgError:  # the vectors have fallen together
            return self._afresh(matrix)
        values, mixing = np.linalg.eigh(whitening @ (basis.T @ image) @ whitening.T)
        mixing = whitening.T @ mixing
        vectors = basis @ mixing
        # The image is at hand, so the next call starts one multiplication ahead.
        self._start = (image @ mixing + self._shift * vectors) / (np.abs(values) + self._shift)
        return values, vectors

    def _afresh(self, matrix: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(matrix)
        self._start = np.ascontiguousarray(vectors[:, -self._count :])
        return values[-self._count :], self._start


def _invert_lower(lower: Array) -> Array:
    """By halves. numpy has no triangular solver, and scipy's holds up the other threads."""
    if len(lower) <= _SMALL_ORDER:
        return np.linalg.inv(lower)
    half, inverse = len(lower) // 2, np.zeros_like(lower)
    first = inverse[:half, :half] = _invert_lower(lower[:half, :half])
    last = inverse[half:, half:] = _invert_lower(lower[half:, half:])
    inverse[half:, :half] = -last @ (lower[half:, :half] @ first)
    return inverse
