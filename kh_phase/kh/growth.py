"""Growing a KH matrix a row at a time, with the earlier signs fixed.

The matrix has a unit diagonal, and its cells are U/(1 + ridge) with one ridge throughout. A new row a
multiplies the determinant by 1 - aᵀA⁻¹a, so the determinant never rises.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..arrays import Array
from ..crystal.lookup import MISSING, Lookup
from ..crystal.symmetry import SpaceGroup
from ..errors import MAX_INDEX, MAX_MATRIX_ORDER, InputError
from ..maxdet.conic_settings import ConicSettings
from ..maxdet.multistart import maximize
from ..maxdet.problem import Problem, log_determinant
from ..maxdet.quadratic import minimize_quadratic
from ..maxdet.row_quadratic import whitened_last_row
from .amplitudes import Amplitudes
from .matrix import TiedMatrix, tie_cells
from .ridge import RIDGE_HORIZON, safe_ridge
from .rows import RowChooser, complete_rows

Index: TypeAlias = tuple[int, int, int]
ORIGINS = 8
"""At most this many rows are copies of each other on another origin."""


@dataclass(frozen=True)
class SignSet:
    signs: tuple[int, ...]
    log_determinant: float


@dataclass(frozen=True)
class GrowthStep:
    """A growing KH matrix at one order. Signs refer to an origin on an inversion centre.

    Attributes:
        rows: The Miller index of each row, (0, 0, 0) first.
        reflections: The unique reflections in the matrix, in the order in which they entered.
        beam: The sign sets carried on, best first. Each has signs and log_determinant.
        ridge: The cells are U/(1 + ridge), on a unit diagonal.
        new_signs: How many reflections entered at this step.
        proven_optimal: Whether the new row is the best for the matrix before it; None if not examined.
        gap: By how much another row could still raise the log determinant; None if not examined.
        engine_was_optimal: Whether the engine had found the proven row; None if not examined.
    """

    rows: tuple[Index, ...]
    reflections: tuple[Index, ...]
    beam: tuple[SignSet, ...]
    ridge: float
    new_signs: int
    proven_optimal: bool | None = None
    gap: float | None = None
    engine_was_optimal: bool | None = None

    @property
    def order(self) -> int:
        """The number of rows."""
        return len(self.rows)

    @property
    def signs(self) -> tuple[int, ...]:
        """+1 or -1 for each of the reflections, from the best sign set."""
        return self.beam[0].signs

    @property
    def log_determinant(self) -> float:
        """The natural logarithm of the determinant with those signs."""
        return self.beam[0].log_determinant

    @property
    def determinant(self) -> float:
        """Between 0 and 1."""
        return float(np.exp(self.log_determinant))


@dataclass(frozen=True)
class GrowthSettings:
    engine: str = "conic"
    beam: int = 1
    starts: int = 25
    """For the first matrix. A row has few signs, and gets a fifth as many."""
    seed: int = 0
    jobs: int = 1
    conic: ConicSettings = ConicSettings()
    ridge: float | None = None
    certify: bool = False
    bound: str | None = None
    step_time_limit: float | None = 10.0


class NoDefinitePatternError(RuntimeError):
    """Growth found no signs that keep the matrix positive definite. A larger ridge allows more."""


class Growth(Iterator[GrowthStep]):
    """An iterator of steps. Between steps, use_row chooses the next index."""

    def __init__(
        self,
        amplitudes: Amplitudes,
        group: SpaceGroup,
        orders: tuple[int, int],
        settings: GrowthSettings,
        rows: Sequence[Sequence[int]] = (),
        resume: GrowthStep | None = None,
    ):
        self._first, self._last = orders
        if not 2 <= self._first <= self._last <= MAX_MATRIX_ORDER or settings.beam < 1:
            raise InputError(
                f"cannot grow from order {self._first} to {self._last} with a beam of {settings.beam}",
                f"Give 2 ≤ from ≤ to ≤ {MAX_MATRIX_ORDER}, and a beam of 1 or more",
            )
        if settings.ridge is not None and not 0 <= settings.ridge < 1e6:
            raise InputError("the ridge must be a number, zero or more", "Leave it out to have one chosen")
        self._amplitudes, self._group, self._settings, self.step = amplitudes, group, settings, resume
        self._chooser, self._planned = RowChooser(amplitudes), [(0, 0, 0)]
        self._queue: list[Index] = []
        for index in resume.rows[1:] if resume else ():
            self._add_row(index)
        for row in rows:
            if tuple(row) not in self._planned:
                self.use_row(row)
        if resume is not None:
            self.ridge = resume.ridge
            self._check_resumable(resume)
        elif settings.ridge is not None:
            self.ridge = settings.ridge
        else:
            foreseen = complete_rows(amplitudes, max(self._last, RIDGE_HORIZON), self._queue)
            self.ridge = safe_ridge(foreseen, amplitudes, group)

    def _check_resumable(self, step: GrowthStep) -> None:
        same = set(_as_indices(self._tie(step.rows).hkl)) == set(step.reflections)
        matrices = (self.matrix(replace(step, beam=(item,))) for item in step.beam)
        if not same or not all(np.isfinite(log_determinant(matrix)) for matrix in matrices):
            raise InputError(
                "the saved step does not fit these data", "Resume with the same files and options"
            )

    def use_row(self, hkl: Sequence[int]) -> None:
        """Take this index next, after any others already asked for, instead of one chosen from the data."""
        if len(hkl) != 3 or any(value != int(value) or abs(value) > MAX_INDEX for value in hkl):
            raise InputError(f"{tuple(hkl)} is no Miller index", "Give three whole numbers")
        index = (int(hkl[0]), int(hkl[1]), int(hkl[2]))
        if index in self._planned or index in self._queue:
            raise InputError(f"the row {index} is already in the matrix", "Give each index once")
        self._queue.append(index)

    def __next__(self) -> GrowthStep:
        order = self._first if self.step is None else self.step.order + 1
        if order > self._last:
            raise StopIteration
        while len(self._planned) < order:
            index = self._queue.pop(0) if self._queue else self._chooser.best_index()
            if index is None:
                raise InputError(f"the data give only {len(self._planned)} rows", "Grow to a lower order")
            self._add_row(index)
        tied = self._tie(self._planned[:order])
        self.step = self._solve_first(tied) if self.step is None else self._extend(self.step, tied)
        return self.step

    def matrix(self, step: GrowthStep) -> Array:
        """The signed matrix of a step, with its unit diagonal."""
        tied = self._tie(step.rows)
        signs = dict(zip(step.reflections, step.signs, strict=True))
        return tied.problem.matrix(np.array([signs[index] for index in _as_indices(tied.hkl)], dtype=float))

    def _add_row(self, index: Index) -> None:
        self._planned.append(index)
        self._chooser.add_index(np.array(index))

    def _tie(self, rows: Sequence[Index]) -> TiedMatrix:
        return tie_cells(np.array(rows), self._amplitudes, self._group).with_ridge(self.ridge)

    def _search(self, problem: Problem, first: bool) -> list[Array]:
        settings = self._settings
        result = maximize(
            problem,
            engine=settings.engine,
            starts=settings.starts if first else max(settings.starts // 5, settings.beam),
            seed=np.random.SeedSequence([settings.seed, problem.order]),
            jobs=settings.jobs if first else 1,
            settings=settings.conic,
        )
        return [maximum.x for maximum in result.maxima]

    def _solve_first(self, tied: TiedMatrix) -> GrowthStep:
        found = [
            SignSet(_as_signs(x), tied.problem.log_determinant(x)) for x in self._search(tied.problem, True)
        ]
        rows = tuple(self._planned[: tied.problem.order])
        reflections = _as_indices(tied.hkl)
        return GrowthStep(rows, reflections, self._best_of(found, reflections), self.ridge, len(reflections))

    def _extend(self, step: GrowthStep, tied: TiedMatrix) -> GrowthStep:
        place = {index: at for at, index in enumerate(step.reflections)}
        known = Lookup(np.array([place.get(index, MISSING) for index in _as_indices(tied.hkl)], dtype=int))
        found, by_engine, ceiling, proven = [], -np.inf, -np.inf, True
        for parent in step.beam:
            problem = tied.problem.with_fixed(known.take(np.array(parent.signs)))
            fixed, per_sign = whitened_last_row(problem)
            rows = self._search(problem, False)
            by_engine = max(
                [by_engine, *(_log_pivot(fixed, per_sign, x) + parent.log_determinant for x in rows)]
            )
            if self._settings.certify:
                exact = minimize_quadratic(
                    per_sign.T @ per_sign,
                    2 * fixed @ per_sign,
                    keep=1 if self._settings.beam == 1 else ORIGINS * self._settings.beam,
                    bound=self._settings.bound,
                    start=rows or None,
                    time_limit=self._settings.step_time_limit,
                )
                rows, proven = list(exact.signs), proven and exact.proven_optimal
                highest = np.clip(1 - fixed @ fixed - exact.lower_bound, 1e-300, 1)
                ceiling = max(ceiling, parent.log_determinant + float(np.log(highest)))
            for x in rows:
                value = parent.log_determinant + _log_pivot(fixed, per_sign, x)
                found.append(SignSet(parent.signs + _as_signs(x), value))
        new = _as_indices(tied.hkl[~known.found])
        rows_now = tuple(self._planned[: step.order + 1])
        reflections = step.reflections + new
        step = GrowthStep(rows_now, reflections, self._best_of(found, reflections), self.ridge, len(new))
        if not self._settings.certify:
            return step
        gap = 0.0 if proven else max(ceiling - step.log_determinant, 0.0)
        return replace(
            step, proven_optimal=proven, gap=gap, engine_was_optimal=proven and by_engine > ceiling - 1e-9
        )

    def _best_of(self, found: list[SignSet], reflections: tuple[Index, ...]) -> tuple[SignSet, ...]:
        # Sets that differ only in origin would fill the beam with copies.
        shifts = np.rint(
            np.cos(2 * np.pi * self._group.equivalent_centres @ np.reshape(reflections, (-1, 3)).T)
        )
        distinct: dict[bytes, SignSet] = {}
        for item in sorted(found, key=lambda item: -round(item.log_determinant, 11)):
            if item.log_determinant > -np.inf:
                distinct.setdefault(min(row.tobytes() for row in shifts * item.signs), item)
        if not distinct:
            raise NoDefinitePatternError(
                f"No positive definite sign pattern found at order {len(self._planned)}"
            )
        return tuple(distinct.values())[: self._settings.beam]


def _log_pivot(fixed: Array, per_sign: Array, x: Array) -> float:
    pivot = 1 - np.sum((fixed + per_sign @ x) ** 2)
    return float(np.log(pivot)) if pivot > 0 else -np.inf


def _as_indices(hkl: Array) -> tuple[Index, ...]:
    return tuple(map(tuple, hkl.tolist()))


def _as_signs(x: Array) -> tuple[int, ...]:
    return tuple(np.rint(x).astype(int).tolist())
