"""The unit cell. Lengths are in Å; the six parameters keep their customary degrees."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from .._support.arrays import Array
from .._support.records import frozen_value
from ..errors import InputError

SHORTEST_EDGE, LONGEST_EDGE = 1.0, 1000.0


@frozen_value
class Cell:
    a: float
    b: float
    c: float
    alpha: float = 90.0
    beta: float = 90.0
    gamma: float = 90.0

    def __post_init__(self) -> None:
        lengths, angles = self.parameters[:3], self.parameters[3:]
        if not all(SHORTEST_EDGE <= length <= LONGEST_EDGE for length in lengths):
            raise InputError(
                f"impossible cell {self}: edges must lie between {SHORTEST_EDGE:g} and {LONGEST_EDGE:g} Å",
                "Give a, b, c in Å, then the angles in degrees",
            )
        if not all(5 < angle < 175 for angle in angles) or (
            np.linalg.det(self.metric) < 1e-4 * np.prod(lengths) ** 2
        ):
            raise InputError(
                f"impossible cell {self}: its angles enclose no volume", "Check the three angles"
            )

    def __str__(self) -> str:
        return " ".join(f"{value:g}" for value in self.parameters)

    @property
    def parameters(self) -> tuple[float, ...]:
        return self.a, self.b, self.c, self.alpha, self.beta, self.gamma

    @cached_property
    def lengths(self) -> Array:
        return np.array([self.a, self.b, self.c], dtype=float)

    @cached_property
    def metric(self) -> Array:
        alpha, beta, gamma = np.cos(np.radians([self.alpha, self.beta, self.gamma]))
        cosines = np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
        return cosines * np.outer(self.lengths, self.lengths)

    @cached_property
    def reciprocal_metric(self) -> Array:
        return np.linalg.inv(self.metric)

    @cached_property
    def reciprocal_lengths(self) -> Array:
        return np.sqrt(np.diag(self.reciprocal_metric))

    @cached_property
    def axes(self) -> Array:
        """The axes as rows, a along x and b in the xy plane: Cartesian = fractional @ axes."""
        return np.linalg.cholesky(self.metric)

    @cached_property
    def volume(self) -> float:
        return float(np.sqrt(np.linalg.det(self.metric)))

    def inverse_d_squared(self, hkl: Array) -> Array:
        indices = np.asarray(hkl, dtype=float)
        return np.einsum("ni,ni->n", indices @ self.reciprocal_metric, indices)

    def within(self, hkl: Array, d_min: float) -> Array:
        """Which reflections have d ≥ d_min Å. One that lies on the limit is not lost to rounding."""
        return np.asarray(self.inverse_d_squared(hkl) <= (1 + 1e-9) / d_min**2)

    def length(self, fractional: Array) -> Array:
        """Lengths in Å of (..., 3) fractional vectors."""
        cartesian = fractional.reshape(-1, 3) @ self.axes
        return np.sqrt(np.einsum("ni,ni->n", cartesian, cartesian)).reshape(fractional.shape[:-1])

    def is_like(self, other: Cell) -> bool:
        """Whether these can be the same axes, measured twice: within about 4 % and 4°."""
        return bool(
            np.abs((self.metric - other.metric) / np.outer(other.lengths, other.lengths)).max() <= 0.08
        )

    def transformed(self, basis: Array) -> Cell:
        """The cell whose axes are the columns of basis, in this cell's fractional coordinates."""
        return Cell.from_metric(basis.T @ self.metric @ basis)

    @staticmethod
    def from_metric(metric: Array) -> Cell:
        lengths = np.sqrt(np.diag(metric))
        cosines = metric / np.outer(lengths, lengths)
        angles = np.degrees(np.arccos([cosines[1, 2], cosines[0, 2], cosines[0, 1]]))
        return Cell(*lengths.tolist(), *angles.tolist())

    def reduced_basis(self, centring: Array) -> Array:
        """Columns: the shortest right-handed primitive axes of the lattice with these centring vectors."""
        # gemmi's GruberVector finds the same lengths, but takes the centring as a letter. SYMM cards can
        # hold centrings that have none, such as the reverse rhombohedral one.
        steps = np.array(list(itertools.product((0, 1, -1), repeat=3)))
        basis = np.eye(3)
        while True:
            points = (steps[:, None] @ basis.T + centring).reshape(-1, 3)
            chosen: list[Array] = []
            for point in points[np.argsort(self.length(points).round(6), kind="stable")]:
                if np.linalg.matrix_rank(np.array([*chosen, point]), tol=1e-6) > len(chosen):
                    chosen.append(point)
                if len(chosen) == 3:
                    volume = np.linalg.det(chosen)
                    if abs(abs(volume) * len(centring) - 1) < 1e-6:
                        break
                    chosen.pop()
            shorter = np.array(chosen).T * np.sign(volume)
            if abs(self.length(shorter.T).sum() - self.length(basis.T).sum()) < 1e-6:
                return shorter
            basis = shorter
