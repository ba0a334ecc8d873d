"""Linear congruences A x ≡ b (mod 1) with integer A, solved by diagonalising A."""

from __future__ import annotations

import itertools

import numpy as np

from .._support.arrays import Array


def diagonalise(matrix: Array) -> tuple[Array, Array, Array]:
    """Unimodular left and right, and the non-zero diagonal d, with left @ matrix @ right = diag(d, 0...)."""
    work = np.array(matrix, dtype=np.int64)
    left, right = (np.eye(size, dtype=np.int64) for size in work.shape)
    rank = 0
    while work[rank:, rank:].any():
        sizes = np.abs(work[rank:, rank:]).astype(float)
        sizes[sizes == 0] = np.inf
        row, column = (int(at) + rank for at in np.unravel_index(sizes.argmin(), sizes.shape))
        for target in (work, left):
            target[[rank, row]] = target[[row, rank]]
        for target in (work, right):
            target[:, [rank, column]] = target[:, [column, rank]]
        below = work[rank + 1 :, rank] // work[rank, rank]
        for target in (work, left):
            target[rank + 1 :] -= np.outer(below, target[rank])
        beside = work[rank, rank + 1 :] // work[rank, rank]
        for target in (work, right):
            target[:, rank + 1 :] -= np.outer(target[:, rank], beside)
        if not work[rank + 1 :, rank].any() and not work[rank, rank + 1 :].any():
            rank += 1
    return left, np.diag(work)[:rank], right


def solve_congruence(matrix: Array, target: Array) -> Array | None:
    """One x with matrix @ x ≡ target (mod 1), or None."""
    left, diagonal, right = diagonalise(matrix)
    solution = right[:, : len(diagonal)] @ ((left @ target)[: len(diagonal)] / diagonal)
    return solution if is_integral(matrix @ solution - target).all() else None


def homogeneous_solutions(matrix: Array) -> Array:
    """One x from each connected family of solutions of matrix @ x ≡ 0 (mod 1)."""
    _, diagonal, right = diagonalise(matrix)
    fractions = list(itertools.product(*(np.arange(abs(d)) / abs(d) for d in diagonal)))
    return np.array(fractions).reshape(len(fractions), -1) @ right[:, : len(diagonal)].T


def null_lattice(matrix: Array) -> Array:
    """Rows: a basis of the integer vectors x with matrix @ x = 0."""
    _, diagonal, right = diagonalise(matrix)
    return right[:, len(diagonal) :].T


def is_integral(values: Array, tolerance: float = 1e-3) -> Array:
    return np.abs(values - np.rint(values)) < tolerance
