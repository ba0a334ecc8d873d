"""Many starts of either engine, behind one function."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._support.arguments import checks_types
from .._support.parallel.local import ProcessPool
from .._support.parallel.work import Stopped, Work
from ..errors import MAX_CONIC_ORDER, MAX_MATRIX_ORDER, InputError
from .ascent import Ascent
from .conic_settings import ConicSettings
from .polish import flip_signs
from .problem import Maximum, Problem, Result, as_problem, rank_maxima

if TYPE_CHECKING:
    from .conic import ConicSearch

ENGINES = ("conic", "ascent")
_CELLS_AT_ONCE = 2_000_000
_Outcome: TypeAlias = tuple[Maximum | None, Counter[str]]


@checks_types
def maximize(
    problem: Problem | Any,
    *,
    order: int | None = None,
    engine: str = "conic",
    starts: int = 25,
    seed: int | np.random.SeedSequence = 0,
    jobs: int = 1,
    settings: ConicSettings | None = None,
    progress: Callable[[int, Maximum | None], bool | None] | None = None,
) -> Result:
    """Local maxima of a determinant over signs or phases, from random starts.

    Args:
        problem: A Problem, or a symmetric non-negative (n, n) matrix whose signs are sought, or its path.
            With an order, it is a centrosymmetric Dataset or its path.
        order: That of the data set's KH matrix, as for kh_matrix.
        engine: "conic" (signs only, to order 60) or "ascent".
        starts: How many random starts to make.
        seed: Fixes those starts.
        jobs: Processes that share the conic starts. The result does not depend on it.
        settings: A ConicSettings. The ascent heeds only its polish.
        progress: Called after each start with the number done and the best maximum so far, or None.
            It ends the search by returning True.

    Returns:
        A Result, whose best is None if no start ended positive definite.

    Raises:
        InputError: For a matrix or an argument that cannot be used.
    """
    problem = as_problem(problem, order)
    settings = settings or ConicSettings()
    if engine not in ENGINES or starts < 1 or jobs < 1:
        raise InputError(
            "unknown engine, or no starts or jobs", f"Choose {' or '.join(ENGINES)}, and counts from 1"
        )
    if settings.trace is not None and engine != "conic":
        raise InputError("only the conic engine frees the diagonal", "Use it, or give no trace")
    if isinstance(seed, int) and seed < 0:
        raise InputError("the seed is negative", "Give 0 or more")
    sequence = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    if problem.variable_count == 0:
        diagonal = np.diag(problem.base) * (settings.trace or problem.order) / problem.order
        only = Maximum(np.zeros(0), problem.with_diagonal(diagonal).log_determinant(np.zeros(0)), diagonal)
        return Result(rank_maxima(problem, [only]), proven_optimal=True, reflections=problem.reflections)
    if engine == "conic":
        problem.require_signs(
            "the conic engine", MAX_MATRIX_ORDER if problem.frees_last_row_only else MAX_CONIC_ORDER
        )
        outcomes = _conic_starts(problem, settings, sequence.spawn(starts), min(jobs, starts))
    else:
        outcomes = _ascent_starts(problem, settings.polish, starts, np.random.default_rng(sequence))
    found, counts, best = [], Counter[str](), None
    for maximum, work in outcomes:
        counts.update(work)
        if maximum is not None and np.isfinite(maximum.log_determinant):
            found.append(maximum)
            best = max(best or maximum, maximum, key=lambda item: item.log_determinant)
        if progress is not None and progress(counts["starts"], best):
            break
    return Result(rank_maxima(problem, found), counts=dict(counts), reflections=problem.reflections)


def _ascent_starts(
    problem: Problem, polish: bool, starts: int, rng: np.random.Generator
) -> Iterator[_Outcome]:
    ascent = Ascent(problem.with_diagonal(problem.safe_diagonal()))
    batch = max(1, _CELLS_AT_ONCE // problem.order**2)
    for done in range(0, starts, batch):
        for x in ascent.run(min(batch, starts - done), rng):
            if polish and problem.is_real and problem.is_loose is None:
                x = flip_signs(problem, x)
            value = problem.log_determinant(x)
            yield Maximum(x, value), Counter(starts=1, indefinite_starts=int(not np.isfinite(value)))


def _conic_starts(
    problem: Problem, settings: ConicSettings, seeds: list[np.random.SeedSequence], jobs: int
) -> Iterator[_Outcome]:
    starts = _ConicStarts(problem, settings)
    if jobs == 1:
        yield from (starts.run(seed, lambda: False) for seed in seeds)
        return
    pool, noted = ProcessPool(starts, jobs), 0
    try:
        for future in [pool.submit(seed) for seed in seeds]:
            maximum, work = future.result() or (None, Counter[str]())
            lost, noted = len(pool.notes) - noted, len(pool.notes)
            yield maximum, work + Counter(lost_processes=lost) if lost else work
    finally:
        pool.close()


class _ConicStarts(Work[np.random.SeedSequence, _Outcome]):
    def __init__(self, problem: Problem, settings: ConicSettings):
        self._problem, self._settings = problem, settings

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._problem, self._settings)

    @cached_property
    def _search(self) -> ConicSearch:
        from .conic import ConicSearch  # cvxpy takes a second to import

        return ConicSearch(self._problem, self._settings)

    def run(self, item: np.random.SeedSequence, stopped: Stopped) -> _Outcome:
        return self._search.run(item)
