"""Rounds of the search in all 14 lattices, and the cells that are related to the best of them."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np

from ..._support.arrays import Array
from ..._support.parallel.work import Stopped, Work
from ..._support.records import record
from ...crystal.cell import Cell
from ...errors import InputError
from ..fitting.lines import cell_of, metric_values
from ..fitting.peaks import Peaks
from . import kernel
from .lattices import Lattice, conventional_cells, reduced_cell, related_cells

_STARTS = {1: 30, 2: 150, 3: 300, 4: 1000, 6: 1500}
"""In one round, by the lattice's free values."""
_TURNS = ((24, 0.004, 3.0), (20, 0.02, 6.0), (30, 0.0, 3.0))
"""The rounds take turns with so many peaks, of at least this share of the highest, and with cells that have
up to so many lines for each. Faint peaks are often foreign, and a short axis may show only in later ones."""
_FOREIGN, _FAINT = (0.04, 0.4), 0.005
"""The chance that a strong peak is foreign, and that a very faint one is; the height that lies halfway."""
_SAME_EDGE = 0.004
_KEPT_PER_LATTICE = 4


@record
class RoughCell:
    lattice: Lattice
    cell: Cell
    zero: float
    """Degrees."""
    score: float
    """As the kernel gives it, for all the peaks."""

    @cached_property
    def reduced(self) -> Cell:
        return reduced_cell(self.cell, self.lattice.centring)

    def has_lattice_of(self, other: RoughCell) -> bool:
        """Whatever symmetry either claims."""
        return bool(np.abs(self._sizes / other._sizes - 1).max() < _SAME_EDGE)

    @cached_property
    def _sizes(self) -> Array:
        return np.append(self.reduced.lengths, np.cbrt(self.reduced.volume))


def peak_list(peaks: Peaks, count: int | None = None, least_height: float = 0.0) -> kernel.PeakList:
    rows = np.flatnonzero(peaks.heights >= min(least_height, np.median(peaks.heights)))[:count]
    q = peaks.fit.points.inverse_d(peaks.angles[rows]) ** 2
    by_zero = q / np.degrees(np.tan(np.radians(peaks.angles[rows]) / 2))
    foreign = _FOREIGN[0] + np.ptp(_FOREIGN) * _FAINT / (_FAINT + peaks.heights[rows])
    return kernel.PeakList(q, by_zero * peaks.sigmas[rows], by_zero, foreign)


class Rounds(Work[int, list[RoughCell]]):
    """An item is one lattice in one round."""

    def __init__(self, peaks: Peaks, lattices: tuple[Lattice, ...], seed: int):
        self._peaks, self.lattices, self._seed, self._all = peaks, lattices, seed, peak_list(peaks)

    def run(self, item: int, stopped: Stopped) -> list[RoughCell]:
        number, which = divmod(item, len(self.lattices))
        lattice, rng = self.lattices[which], np.random.default_rng([self._seed, item])
        count, least_height, most_lines = _TURNS[number % len(_TURNS)]
        peaks = peak_list(self._peaks, count, least_height)
        counts = len(peaks.q) * np.exp(
            rng.uniform(np.log(0.8), np.log(most_lines), _STARTS[len(lattice.basis)])
        )
        states, seed = _random_states(lattice, counts, peaks.q[-1], rng), int(rng.integers(2**31))
        work, walk = kernel.make_scratch(len(peaks.q)), kernel.make_walk(len(peaks.q))
        scores = kernel.search(states, counts, peaks, lattice.rules, seed, work, walk)
        best = np.unique(-scores.round(), return_index=True)[1][:_KEPT_PER_LATTICE]
        return [own for run in best if (own := self._polished(lattice, states[run])) is not None]

    def in_usual_settings(self, cell: Cell, zero: float) -> list[RoughCell]:
        """A primitive cell as each lattice that it nearly is, fitted to all the peaks."""
        found = []
        for lattice, own in conventional_cells(reduced_cell(cell)):
            if lattice in self.lattices:
                found.append(self._polished(lattice, np.append(metric_values(lattice.basis, own), zero)))
        return [own for own in found if own is not None]

    def relatives(self, rough: RoughCell) -> list[RoughCell]:
        """With half, a third, twice or three times the volume."""
        found = []
        for index in (2, 3):
            with suppress(InputError):
                for cell in related_cells(rough.reduced, index):
                    found += self.in_usual_settings(cell, rough.zero)
        return found

    def _polished(self, lattice: Lattice, state: Array) -> RoughCell | None:
        work, state = kernel.make_scratch(len(self._all.q)), state.copy()
        for _ in range(2):
            score = kernel.fit_peaks(state, self._all, lattice.rules, work)
        with suppress(InputError, np.linalg.LinAlgError), np.errstate(invalid="ignore"):
            if score > kernel.IMPOSSIBLE:
                return RoughCell(
                    lattice, _obtuse(lattice, cell_of(lattice.basis, state[:-1])), float(state[-1]), score
                )
        return None


def distinct(cells: Iterable[RoughCell], most: int) -> list[RoughCell]:
    """The best of each lattice and cell, best first."""
    kept = list[RoughCell]()
    for cell in sorted(cells, key=lambda own: -own.score):
        if not any(own.lattice is cell.lattice and own.has_lattice_of(cell) for own in kept):
            kept.append(cell)
        if len(kept) == most:
            break
    return kept


def _obtuse(lattice: Lattice, cell: Cell) -> Cell:
    is_acute = lattice.system == "monoclinic" and cell.beta < 90
    return Cell(cell.a, cell.b, cell.c, 90, 180 - cell.beta, 90) if is_acute else cell


def _random_states(lattice: Lattice, counts: Array, last_q: float, rng: np.random.Generator) -> Array:
    """(n, k + 1): cells of any usual shape, with about these counts of lines up to the last Q."""
    lengths = np.exp(rng.normal(0, 0.5 if len(lattice.basis) == 2 else 0.4, (len(counts), 3)))
    cosines = np.triu(rng.uniform(-0.4, 0.4, (len(counts), 3, 3)), 1)
    metrics = (np.eye(3) + cosines + cosines.transpose(0, 2, 1)) * lengths[:, None] * lengths[:, :, None]
    turns = lattice.group.rotations
    metrics = np.mean(turns @ metrics[:, None] @ turns.transpose(0, 2, 1), axis=1)
    volumes = counts / 2 * lattice.group.order / (4 / 3 * np.pi * last_q**1.5)
    metrics /= np.cbrt(np.linalg.det(metrics) * volumes**2)[:, None, None]
    values = np.linalg.lstsq(lattice.basis.reshape(-1, 9).T, metrics.reshape(-1, 9).T)[0].T
    return np.ascontiguousarray(np.column_stack([values, np.zeros(len(counts))]))
