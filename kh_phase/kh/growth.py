"""Growing a KH matrix a row at a time, with the earlier signs fixed.

The matrix has a unit diagonal, and its cells are U/(1 + ridge) with one ridge throughout. A new row a
multiplies the determinant by 1 - aᵀA⁻¹a, so the determinant never rises unless signs are revised.

The determinant cannot tell variants apart, and a later row may leave only the one that was fixed. So
whenever new signs come in several variants, other evidence chooses among them at once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._support.arrays import Array
from .._support.records import described, frozen_value
from ..crystal.symmetry import SpaceGroup
from ..errors import MAX_INDEX, MAX_MATRIX_ORDER, InputError
from ..maxdet.conic_settings import ConicSettings
from ..maxdet.multistart import maximize
from ..maxdet.polish import flip_signs
from ..maxdet.problem import Problem
from .amplitudes import Amplitudes
from .matrix import TiedMatrix, tie_cells
from .next_row import NextRow
from .ridge import RIDGE_HORIZON, safe_ridge
from .tying_rows import TyingRowChooser
from .variants import allowed_flips, list_variants, nearest_member, spare_flips

Index: TypeAlias = tuple[int, int, int]
VariantChooser: TypeAlias = Callable[[Array, Array, Array], int]
"""From the rows, the reflections and their (variants, reflections) signs, the number of the best variant."""
ROWS_PER_REVISION = 3
"""A revision costs several rows' time, and one new row seldom changes the best signs."""
LARGEST_CONIC_REVISION = 20
"""A conic start on a whole matrix takes seconds at this order and minutes at 40, so the ascent takes over."""
_MOST_TRIED_PER_PLACE = 50
"""Sign sets, for each place in the beam. It ends the search where hardly any matrix is positive definite."""
_SAME_DETERMINANT = 1e-5
"""Of its logarithm. Other machines round the amplitudes differently, but by less."""


@frozen_value
class SignSet:
    signs: tuple[int, ...]
    log_determinant: float


@frozen_value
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

    def __repr__(self) -> str:
        shown = {"order": self.order, "signs": self.signs, "determinant": float(f"{self.determinant:.6g}")}
        return described(self, **shown, proven_optimal=self.proven_optimal)

    def _repr_html_(self) -> str:
        from ..io.report.notebook import view_of_step

        return view_of_step(self)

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


@frozen_value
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
    revise: bool = False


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
        choose_variant: VariantChooser,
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
        self._chooser, self._planned = TyingRowChooser(amplitudes, group), [(0, 0, 0)]
        self._choose_variant = choose_variant
        self._queue: list[Index] = []
        for index in resume.rows[1:] if resume else ():
            self._add_row(index)
        for row in rows:
            if tuple(row) not in self._planned:
                self.use_row(row)
        if resume is not None:
            self.ridge = resume.ridge
            if not agrees_with_data(resume, amplitudes, group):
                raise InputError(
                    "the saved step does not fit these data", "Resume with the same files and options"
                )
        elif settings.ridge is not None:
            self.ridge = settings.ridge
        else:
            foreseen = TyingRowChooser(amplitudes, group).complete(
                max(self._last, RIDGE_HORIZON), self._queue
            )
            self.ridge = safe_ridge(foreseen, amplitudes, group)

    def __repr__(self) -> str:
        order = None if self.step is None else self.step.order
        return described(self, order=order, stop=self._last, engine=self._settings.engine, ridge=self.ridge)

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
        before = self.step
        tied = self._tie(self._planned[:order], before.reflections if before else ())
        step = self._solve_first(tied) if before is None else self._extend(before, tied)
        step = self._in_best_variant(step, tied, held=len(step.reflections) - step.new_signs)
        if before is not None and self._settings.revise and order % ROWS_PER_REVISION == 0:
            step = self._revised(step, tied)
        self.step = step
        return step

    def matrix(self, step: GrowthStep) -> Array:
        """The signed (n, n) matrix of a step, with its unit diagonal."""
        return self.tied_matrix(step).problem.matrix(np.array(step.signs, dtype=float))

    def tied_matrix(self, step: GrowthStep) -> TiedMatrix:
        """The unsigned matrix of a step, with one variable for each of its reflections."""
        return self._tie(step.rows, step.reflections)

    def count_variants(self, step: GrowthStep) -> int:
        """How many different structures share the determinant of a step. Other origins are not counted."""
        return int(2 ** len(spare_flips(self.tied_matrix(step), self._group)))

    def _add_row(self, index: Index) -> None:
        self._planned.append(index)
        self._chooser.add_index(np.array(index))

    def _tie(self, rows: Sequence[Index], first: Sequence[Index] = ()) -> TiedMatrix:
        """The first reflections lead the variables, in their own order."""
        tied = tie_cells(np.array(rows), self._amplitudes, self._group).with_ridge(self.ridge)
        place = {index: at for at, index in enumerate(first)}
        places = [place.get(index, len(place)) for index in _as_indices(tied.hkl)]
        return tied.reordered(np.argsort(places, kind="stable"))

    def _search(self, problem: Problem, is_first: bool = False) -> list[Array]:
        settings = self._settings
        is_slow = not (is_first or problem.frees_last_row_only) and problem.order > LARGEST_CONIC_REVISION
        result = maximize(
            problem,
            engine="ascent" if is_slow else settings.engine,
            starts=settings.starts if is_first else max(settings.starts // 5, settings.beam),
            seed=np.random.SeedSequence([settings.seed, problem.order]),
            jobs=settings.jobs if is_first else 1,
            settings=settings.conic,
        )
        return [maximum.x for maximum in result.maxima]

    def _solve_first(self, tied: TiedMatrix) -> GrowthStep:
        found = [_sign_set(tied.problem, x) for x in self._search(tied.problem, is_first=True)]
        return self._make_step(tied, found, new_signs=len(tied.hkl))

    def _extend(self, before: GrowthStep, tied: TiedMatrix) -> GrowthStep:
        settings, new_signs = self._settings, len(tied.hkl) - len(before.reflections)
        found, by_engine, ceiling, proven = [], -np.inf, -np.inf, True
        for parent in before.beam:
            row = NextRow(tied.problem.with_fixed(np.concatenate([parent.signs, np.zeros(new_signs)])))
            choices = self._search(row.problem)
            by_engine = max([by_engine, *(parent.log_determinant + row.gain(x) for x in choices)])
            if settings.certify:
                proof = row.prove(choices, settings.beam, settings.bound, settings.step_time_limit)
                choices, proven = proof.best, proven and proof.proven
                ceiling = max(ceiling, parent.log_determinant + proof.ceiling)
            found += [
                SignSet(parent.signs + _as_signs(x), parent.log_determinant + row.gain(x)) for x in choices
            ]
        step = self._make_step(tied, found, new_signs)
        if not settings.certify:
            return step
        gap = 0.0 if proven else max(ceiling - step.log_determinant, 0.0)
        return replace(
            step, proven_optimal=proven, gap=gap, engine_was_optimal=proven and by_engine > ceiling - 1e-9
        )

    def _revised(self, step: GrowthStep, tied: TiedMatrix) -> GrowthStep:
        """With every sign free. If that gains, any proof of the last row no longer applies."""
        problem = tied.problem
        ends = self._search(problem)
        if self._settings.conic.polish:
            ends.append(flip_signs(problem, np.array(step.signs, dtype=float)))
        better = [
            item
            for x in ends
            if (item := _sign_set(problem, x)).log_determinant > step.log_determinant + 1e-9
        ]
        if not better:
            return step
        flips = allowed_flips(tied)
        better = [_moved_towards(item, step.signs, flips) for item in better]
        return self._in_best_variant(
            self._make_step(tied, [*better, *step.beam], step.new_signs), tied, held=0
        )

    def _make_step(self, tied: TiedMatrix, found: list[SignSet], new_signs: int) -> GrowthStep:
        """The beam holds the best sign sets, one of each family."""
        problem, width = tied.problem, self._settings.beam
        families: dict[bytes, SignSet] = {}
        for item in sorted(found, key=_falling_determinant):
            families.setdefault(_family(problem, item.signs), item)
        if width > 1:
            _add_neighbours(families, problem, width, new_signs)
        ranked = sorted(families.values(), key=_falling_determinant)[:width]
        beam = tuple(item for item in ranked if item.log_determinant > -np.inf)
        order = tied.problem.order
        if not beam:
            raise NoDefinitePatternError(f"No positive definite sign pattern found at order {order}")
        rows = tuple(self._planned[:order])
        return GrowthStep(rows, _as_indices(tied.hkl), beam, self.ridge, new_signs)

    def _in_best_variant(self, step: GrowthStep, tied: TiedMatrix, held: int) -> GrowthStep:
        """The first held signs stay as they are. The rest of the beam follows its leader."""
        is_held = np.arange(len(tied.hkl)) < held
        (leader, *others), spare = step.beam, spare_flips(tied, self._group, is_held)
        if len(spare):
            variants = list_variants(np.array(leader.signs), spare)
            best = self._choose_variant(np.array(step.rows), tied.hkl, variants)
            leader = replace(leader, signs=_as_signs(variants[best]))
        if others:
            flips = allowed_flips(tied, is_held)
            others = [_moved_towards(item, leader.signs, flips) for item in others]
        return replace(step, beam=(leader, *others))


def agrees_with_data(step: GrowthStep, amplitudes: Amplitudes, group: SpaceGroup) -> bool:
    """Whether its rows give its reflections, and each of its sign sets the determinant that it states."""
    tied = tie_cells(np.array(step.rows), amplitudes, group).with_ridge(step.ridge)
    place = {index: at for at, index in enumerate(step.reflections)}
    if set(_as_indices(tied.hkl)) != set(place):
        return False
    order = [place[index] for index in _as_indices(tied.hkl)]
    found = [tied.problem.log_determinant(np.array(item.signs, dtype=float)[order]) for item in step.beam]
    return bool(
        np.allclose(found, [item.log_determinant for item in step.beam], rtol=_SAME_DETERMINANT, atol=1e-9)
    )


def _falling_determinant(item: SignSet) -> float:
    return -round(item.log_determinant, 11)


def _family(problem: Problem, signs: tuple[int, ...]) -> bytes:
    return problem.canonical(np.array(signs)).tobytes()


def _add_neighbours(families: dict[bytes, SignSet], problem: Problem, width: int, new_signs: int) -> None:
    """An engine's starts may all end in one family. So the new signs of the best families are flipped one at
    a time, until that brings no other family into the beam."""
    tried: set[SignSet] = set()
    while len(tried) < _MOST_TRIED_PER_PLACE * width:
        ranked = sorted(families.values(), key=_falling_determinant)
        # While the beam has room, the way to a definite matrix may lead through ones that are not.
        is_full = len(ranked) >= width and ranked[width - 1].log_determinant > -np.inf
        untried = [item for item in ranked[: width if is_full else None] if item not in tried][:width]
        if not untried:
            return
        tried.update(untried)
        for item in untried:
            for at in range(len(item.signs) - new_signs, len(item.signs)):
                signs = (*item.signs[:at], -item.signs[at], *item.signs[at + 1 :])
                if (family := _family(problem, signs)) not in families:
                    families[family] = _sign_set(problem, np.array(signs, dtype=float))


def _sign_set(problem: Problem, x: Array) -> SignSet:
    return SignSet(_as_signs(x), problem.log_determinant(x))


def _moved_towards(item: SignSet, wanted: tuple[int, ...], flips: Array) -> SignSet:
    return replace(item, signs=_as_signs(nearest_member(np.array(item.signs), np.array(wanted), flips)))


def _as_indices(hkl: Array) -> tuple[Index, ...]:
    return tuple(map(tuple, hkl.tolist()))


def _as_signs(x: Array) -> tuple[int, ...]:
    return tuple(np.rint(x).astype(int).tolist())
