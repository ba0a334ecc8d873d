"""The elementwise ascent: every variable moves towards the value that all the others predict for it.

With G = A⁻¹, a Newton step on log det in one variable alone gives its prediction. All variables of all
starts move at once, under noise that falls to zero.
"""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .problem import Problem

# Tuned on KH matrices of the routine benchmark.
STEPS = 30
FIRST_SIZE = 0.3
"""Variables start this small, so that the first matrix is well inside the positive definite cone."""
FIRST_NOISE = 0.5
"""Against predictions scaled to an rms of 1."""
INERTIA = 0.3
"""The share of its old value that a variable keeps. All move at once, and would swing without it."""
SHARPNESS = 4.0
"""A variable with the prediction z moves towards tanh(SHARPNESS·z): ±1 if it is sure, less if not."""


class Ascent:
    def __init__(self, problem: Problem):
        self.problem = problem
        size = problem.order // problem.blocks
        order = np.argsort(problem.variables, kind="stable")
        self._rows, self._columns = problem.rows[order], problem.columns[order]
        self._variables, self._weights = problem.variables[order], problem.weights[order]
        self._conjugated = None if problem.conjugated is None else problem.conjugated[order]
        self._firsts = np.searchsorted(self._variables, np.arange(problem.variable_count))
        self._upper = self._rows * size + self._columns % size
        self._lower = self._columns * size + self._rows % size
        blocks = [problem.base[at : at + size, at : at + size] for at in range(0, problem.order, size)]
        self._base = np.array(blocks, dtype=float if problem.is_real else complex)
        self._squares = np.abs(self._weights) ** 2
        total = self._per_variable(self._squares)
        # The prediction of U, times |U|, times the square root of the number of cells.
        self._confidence = total / np.sqrt(np.bincount(self._variables))

    def run(self, starts: int, rng: np.random.Generator, steps: int = STEPS) -> Array:
        """(starts, variables): where each start ends. Loose variables keep their size; the rest are unit."""
        problem = self.problem
        x = FIRST_SIZE * _unit(self._noise(starts, rng))
        loose = np.zeros(problem.variable_count, dtype=bool) if problem.is_loose is None else problem.is_loose
        x[:, loose] = 0
        for step in range(steps):
            prediction = self._predict(x)
            z = prediction * self._confidence * ~loose
            z /= np.sqrt(np.mean(np.abs(z) ** 2, axis=1, keepdims=True)) + 1e-300
            z += FIRST_NOISE * (1 - step / max(steps - 1, 1)) * self._noise(starts, rng)
            target = _unit(z) * np.tanh(SHARPNESS * np.abs(z))
            target[:, loose] = (prediction / np.maximum(np.abs(prediction), 1))[:, loose]
            x = INERTIA * x + (1 - INERTIA) * target
        return np.where(loose, x, _unit(x))

    def log_determinants(self, x: Array) -> Array:
        eigenvalues = np.linalg.eigvalsh(self._assemble(x)).reshape(len(x), -1)
        logarithms = np.log(np.maximum(eigenvalues, 1e-300)).sum(axis=1)
        return np.where(eigenvalues.min(axis=1) > 0, logarithms, -np.inf)

    def _noise(self, starts: int, rng: np.random.Generator) -> Array:
        shape = (starts, self.problem.variable_count)
        if self.problem.is_real:
            return rng.standard_normal(shape)
        return self._held(rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)

    def _held(self, values: Array) -> Array:
        is_sign = self.problem.is_sign
        return values.real + 0j if is_sign is None else np.where(is_sign, values.real, values)

    def _per_variable(self, cells: Array) -> Array:
        return np.asarray(np.add.reduceat(cells, self._firsts, axis=-1))

    def _assemble(self, x: Array) -> Array:
        values = x[:, self._variables]
        if self._conjugated is not None:
            np.conjugate(values, out=values, where=self._conjugated)
        values = values * self._weights
        flat = np.tile(self._base.reshape(-1), (len(x), 1))
        flat[:, self._upper] += values
        flat[:, self._lower] += values.conj()
        return flat.reshape(len(x), *self._base.shape)

    def _predict(self, x: Array) -> Array:
        inverse = np.linalg.inv(_made_definite(self._assemble(x)))
        diagonal = inverse.diagonal(axis1=2, axis2=3).real.reshape(len(x), -1)
        slopes = inverse.reshape(len(x), -1)[:, self._upper] * self._weights.conj()
        if self._conjugated is not None:
            np.conjugate(slopes, out=slopes, where=self._conjugated)
        curvature = self._per_variable(diagonal[:, self._rows] * diagonal[:, self._columns] * self._squares)
        prediction = x + self._per_variable(slopes) / (curvature + 1e-300)
        return prediction if self.problem.is_real else self._held(prediction)


def _made_definite(matrices: Array) -> Array:
    """The matrices, each with its diagonal raised for this step if that is needed to invert it."""
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(matrices)[..., 0]
        margin = 0.1 * np.abs(matrices.diagonal(axis1=2, axis2=3)).mean(axis=2)
        ridge = np.where(lowest < 1e-6 * margin, margin - lowest, 0)
        return np.asarray(matrices + ridge[..., None, None] * np.eye(matrices.shape[-1]))
    return matrices


def _unit(values: Array) -> Array:
    size = np.abs(values)
    return np.where(size > 0, values / np.maximum(size, 1e-300), 1)
