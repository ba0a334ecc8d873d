"""Anstreicher's BQP bound, log det(γ·C∘X + I - diag x) - s log γ, where X stands for x xᵀ; through cvxpy.

The solver's answer is trusted for nothing. It only says where to take a tangent, which is valid anywhere.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ..._support.arrays import Array
from ..conic_subproblem import solve_quietly
from .terms import Expansion, definite_inverse, invert, middle_eigenvalue, newton_derivatives


class Bqp:
    def __init__(self, matrix: Array, size: int, is_complement: bool):
        self._is_complement = is_complement
        self._matrix, self._constant = invert(matrix) if is_complement else (matrix, 0.0)
        self._size = len(matrix) - size if is_complement else size

    def first_scale(self) -> float:
        return -middle_eigenvalue(self._matrix, self._size)

    def expression(self, products: Any, log_scale: float) -> Any:
        identity = np.eye(len(self._matrix))
        own = self._own_products(cp.diag(products), products)
        return cp.log_det(identity + cp.multiply(np.exp(log_scale) * self._matrix - identity, own))

    def tangent(self, products: Array, log_scale: float) -> tuple[float, Array]:
        """The value, and its gradient in the products, whose diagonal is x."""
        weights, inverse, log_determinant = self._invert(products, log_scale)
        gradient = inverse * weights
        if self._is_complement:
            gradient -= 2 * np.diag(gradient.sum(axis=1))
        return log_determinant - self._size * log_scale + self._constant, gradient

    def scale_derivatives(self, products: Array, log_scale: float) -> tuple[float, float]:
        inverse, x = self._invert(products, log_scale)[1], np.diag(products)
        return newton_derivatives(inverse, 1 - x if self._is_complement else x, self._size)

    def _own_products(self, x: Any, products: Any) -> Any:
        if not self._is_complement:
            return products
        across = x[:, None] @ np.ones((1, len(self._matrix)))
        return products + 1 - across - across.T

    def _invert(self, products: Array, log_scale: float) -> tuple[Array, Array, float]:
        identity = np.eye(len(products))
        weights = np.exp(log_scale) * self._matrix - identity
        return weights, *definite_inverse(
            identity + weights * self._own_products(np.diag(products), products)
        )


def solve_lifted(
    terms: Sequence[tuple[float, Bqp, float]], rest: Expansion, about: Array, size: int, seconds: float
) -> tuple[Array, Array]:
    """The products at the maximum, and the duals of their diagonal.

    terms has the weight and log γ of each. rest is a quadratic model, about that point, of all else.
    """
    count = len(about)
    # Every (1, x) with Σx = size is in the span of these columns. Without them no point is interior.
    span = np.vstack([np.full(count, 1 / size), np.eye(count)])
    products = cp.Variable((count, count), PSD=True)
    first_row = span[0] @ products @ span.T
    x, links = first_row[1:], cp.diag(products) == first_row[1:]
    values, vectors = np.linalg.eigh(-rest.hessian)
    objective = rest.gradient @ x - cp.sum_squares((vectors * np.sqrt(values.clip(0) / 2)).T @ (x - about))
    objective += sum(weight * term.expression(products, scale) for weight, term, scale in terms if weight)
    problem = cp.Problem(cp.Maximize(objective), [links, first_row[0] == 1])
    if not solve_quietly(problem, {"time_limit": seconds}, cp.settings.SOLUTION_PRESENT):
        raise np.linalg.LinAlgError
    return np.asarray(products.value), np.asarray(links.dual_value)


def linear_above(quadratic: Array, duals: Array, x: Array, size: int) -> tuple[float, Array]:
    """The constant and slopes of a linear function that is at least yᵀ·quadratic·y on every subset y.

    Since y² = y, the duals can move from the diagonal to the slopes. Once what is left is concave on the
    plane Σy = size, it lies below its tangent at any point of that plane.
    """
    count = len(x)
    in_plane = np.eye(count) - 1 / count
    duals = duals + max(np.linalg.eigvalsh(in_plane @ (quadratic - np.diag(duals)) @ in_plane)[-1], 0)
    x, concave = x + (size - x.sum()) / count, quadratic - np.diag(duals)
    return float(-x @ concave @ x), duals + 2 * concave @ x
