"""Indexing from end to end: the search proposes cells, and Pawley fits rank them."""

from __future__ import annotations

from concurrent.futures import wait
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._support.parallel.local import ThreadPool
from ..._support.records import record
from ...errors import InputError
from ..fitting.cell_fit import Outline, fit_inner_lines
from ..fitting.peaks import Peaks
from ..groups import Absences, groups_on, weigh_absences
from ..watch import Watch
from .lattices import LATTICES, Lattice
from .search import RoughCell, Rounds, distinct

_PRICE = 8.0
"""Of each free value of the cell, in log probability: a fit fixes it to a part in some thousands."""
_FITTED, _WITH_RELATIVES = 8, 3
"""After each set of rounds, so many of the best new cells get a Pawley fit, and a look at their relatives."""
_ROUNDS_AT_ONCE, _MOST_SETS = 3, 8
_CLEAR_LEAD = 15.0
"""In either score, over every cell that is not a relative. Wrong cells lie within a few of each other."""
_SAME_VOLUME = 0.008
_UNEXPLAINED_SHARE = 0.03
"""Of the area of all peaks. A cell that leaves more may be only a part of the truth, so the search goes
on."""


@record
class RankedCell:
    rough: RoughCell
    fit: Outline
    absences: list[Absences]
    score: float
    """The log probability of the pattern, over that with a free peak wherever one shows."""

    @property
    def lattice(self) -> Lattice:
        return self.rough.lattice

    @cached_property
    def fitted(self) -> RoughCell:
        return replace(self.rough, cell=self.fit.cell, zero=self.fit.zero)


def rank_cell(peaks: Peaks, rough: RoughCell) -> RankedCell | None:
    with suppress(InputError, np.linalg.LinAlgError):
        if (fit := fit_inner_lines(peaks, rough.cell, rough.lattice.group, rough.zero)) is not None:
            variance = peaks.fit.variance
            absences = weigh_absences(fit, groups_on(rough.lattice), variance)
            gain = peaks.fit.misfit(variance) - fit.fit.misfit(variance)
            score = gain + fit.evidence(absences[0].is_absent, max(variance, fit.fit.variance))
            return RankedCell(rough, fit.outline(), absences, score - _PRICE * len(rough.lattice.basis))
    return None


def find_cells(
    peaks: Peaks,
    watch: Watch,
    seed: int,
    jobs: int,
    lattices: tuple[Lattice, ...] = LATTICES,
    share: float = 1.0,
) -> list[RankedCell]:
    """The best first. No new set of rounds begins after this share of the time that is left."""
    rounds, found, ranked = Rounds(peaks, lattices, seed), list[RoughCell](), list[RankedCell]()
    pool, last_start = (
        ThreadPool(rounds, jobs, watch.clock.stopped),
        watch.clock.elapsed + share * watch.clock.left,
    )
    fitted, explored, size = list[RoughCell](), list[RoughCell](), _ROUNDS_AT_ONCE * len(lattices)
    try:
        for number in range(_MOST_SETS):
            futures = [pool.submit(item) for item in range(number * size, (number + 1) * size)]
            while wait(futures, timeout=0.2).not_done:
                watch.stopped()
            fresh = [own for future in futures for own in future.result() or ()]
            if not fresh and not found:
                fresh = [own for item in range(len(lattices)) for own in rounds.run(item, watch.stopped)]
            found += [
                own
                for rough in distinct(fresh, 3 * _FITTED)
                for own in rounds.in_usual_settings(rough.reduced, rough.zero)
            ]
            leaders = [own.rough for own in ranked[:1]] + distinct(found, _WITH_RELATIVES)
            for rough in leaders:
                if not any(map(rough.has_lattice_of, explored)) and not watch.stopped():
                    explored.append(rough)
                    found += rounds.relatives(rough)
            for rough in distinct(found, _FITTED * (1 + number // 3)):
                is_new = not any(
                    own.lattice is rough.lattice and own.has_lattice_of(rough) and own.score > rough.score - 1
                    for own in fitted
                )
                if is_new and not (ranked and watch.stopped()):
                    fitted.append(rough)
                    ranked += filter(None, [rank_cell(peaks, rough)])
            ranked.sort(key=lambda own: -own.score)
            if watch.stopped() or watch.clock.elapsed > last_start or (ranked and _is_settled(ranked, found)):
                break
    finally:
        pool.close()
    return _without_repeats(ranked)


def _is_settled(ranked: list[RankedCell], found: list[RoughCell]) -> bool:
    """Whether the best explains the pattern, and no cell of an unrelated volume comes near it."""
    best = ranked[0]

    def is_related(other: RoughCell) -> bool:
        ratio = 12 * other.reduced.volume / best.rough.reduced.volume
        return bool(abs(ratio - round(ratio)) < _SAME_VOLUME * ratio)

    by_peaks = best.rough.score - max((own.score for own in found if not is_related(own)), default=-np.inf)
    by_fit = best.score - max((own.score for own in ranked if not is_related(own.rough)), default=best.score)
    return max(by_peaks, by_fit) > _CLEAR_LEAD and best.fit.unexplained_share < _UNEXPLAINED_SHARE


def _without_repeats(ranked: list[RankedCell]) -> list[RankedCell]:
    kept = list[RankedCell]()
    for own in ranked:
        if not any(
            other.lattice is own.lattice and other.fitted.has_lattice_of(own.fitted) for other in kept
        ):
            kept.append(own)
    return kept
