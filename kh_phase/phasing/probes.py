"""Evidence for a set of signs from outside its own determinant.

A probe carries the signs to many more reflections through a second, larger KH matrix, and from there to all
by a few cycles of recycling. The signs are held until the last two cycles, which calculate them afresh. That
is a short structure solution: right signs often give a density that reproduces the measured amplitudes. Not
every probe of right signs succeeds, so each variant gets several, and its best counts.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.merging import match_reflections
from ..crystal.symmetry import SpaceGroup
from ..kh.matrix import TiedMatrix, tie_cells
from ..kh.reaching_rows import ReachingRowChooser
from ..kh.rows import random_strong_index
from ..maxdet.ascent import Ascent
from .density.recycling import ATOMIC, RecyclingSettings
from .prepared.data import PreparedData
from .spreading import spread_phases

# Tuned on the centrosymmetric structures of the routine benchmark.
SHARED_ROWS, FRESH_ROWS = 20, 20
"""The second matrix begins with up to 20 rows of the first, which tie it to the held signs."""
PROBE_CYCLES = 8
"""A probe that succeeds has nearly always done so by now; a fresh one is a better use of more."""
RELEASED = RecyclingSettings(threshold=1.3, ceiling=np.inf, memory=0.0, feedback=0.0, extrapolation=0.8)
RELEASED_CYCLES = 2
CLEAR_LEAD = 0.1
"""In merit. A wrong variant seldom leads by this much, even while the right one has had no success."""
LEAST_LEAD, REPEATS, SAME_MERIT = 0.04, 3, 0.005
"""A smaller lead will do if three probes reach the same merit, as those that find the structure do."""
MOST_ROUNDS = 32
WORK_PER_VARIANT, MOST_WORK, MATRIX_WORK = 400_000, 2_000_000, 10_000
"""A probe's work is the number of reflections on the grid, plus the last for its matrix. A million take
about a second and a half."""


@record
class Probe:
    merit: float
    """The correlation of calculated and measured amplitudes, times the share of the signs that it repeats."""
    coefficients: Array


def probe_variants(
    data: PreparedData,
    group: SpaceGroup,
    rows: Array,
    hkl: Array,
    variants: Array,
    rng: np.random.Generator,
    stopped: Callable[[], bool] = lambda: False,
) -> list[Probe]:
    """The best probe of each of the (variants, reflections) sign sets. All get the same number of probes.

    hkl holds representatives, and rows those of the matrix that gave the signs; both are on the data's axes.
    """
    affordable = min(WORK_PER_VARIANT, MOST_WORK // len(variants)) // (len(data.grid.hkl) + MATRIX_WORK)
    best: list[Probe] = []
    merits = []
    for _ in range(np.clip(affordable, 1, MOST_ROUNDS)):
        second = _second_matrix(data, group, rows, rng)
        probes = [_probe(data, group, second, hkl, signs, rng) for signs in variants]
        best = [max(pair, key=lambda probe: probe.merit) for pair in zip(probes, best or probes, strict=True)]
        merits.append([probe.merit for probe in probes])
        if stopped() or _is_decided(np.array(merits)):
            break
    return best


def best_variant(
    data: PreparedData,
    group: SpaceGroup,
    rows: Array,
    hkl: Array,
    variants: Array,
    rng: np.random.Generator,
    stopped: Callable[[], bool],
) -> int:
    return int(
        np.argmax([probe.merit for probe in probe_variants(data, group, rows, hkl, variants, rng, stopped)])
    )


def lead_of(merits: list[float]) -> float:
    """The best merit less the second best; zero if there is only one."""
    ordered = sorted(merits)
    return ordered[-1] - ordered[-2:][0]


def _is_decided(merits: Array) -> bool:
    """merits is (rounds, variants)."""
    best = merits.max(axis=0)
    lead = lead_of(best.tolist())
    repeats = np.sum(merits[:, best.argmax()] > best.max() - SAME_MERIT)
    if len(best) == 1:
        return bool(repeats >= REPEATS)
    return bool((lead > CLEAR_LEAD and len(merits) > 1) or (lead > LEAST_LEAD and repeats >= REPEATS))


def _second_matrix(
    data: PreparedData, group: SpaceGroup, rows: Array, rng: np.random.Generator
) -> TiedMatrix:
    first = rows[1:SHARED_ROWS]
    # One random row makes each round's matrix another.
    extra = random_strong_index(data.amplitudes, rng)
    if not (first == extra).all(axis=1).any():
        first = np.vstack([first, extra])
    indices = ReachingRowChooser(data.amplitudes).complete(len(first) + FRESH_ROWS, first)
    tied = tie_cells(indices, data.amplitudes, group)
    return replace(tied, problem=tied.problem.with_diagonal(tied.problem.safe_diagonal()))


def _probe(
    data: PreparedData,
    group: SpaceGroup,
    second: TiedMatrix,
    hkl: Array,
    signs: Array,
    rng: np.random.Generator,
) -> Probe:
    recycler, symmetrise = data.recycler, data.symmetry.symmetriser(group)
    extended = match_reflections(second.hkl, hkl, group.proper_rotations).take(signs * 1.0)
    if not extended.all():
        problem = second.problem.with_fixed(extended)
        extended[extended == 0] = Ascent(problem).run(1, rng)[0]
    held = data.symmetry.spread(group, hkl, signs) * recycler.amplitudes
    start = np.where(held != 0, held, spread_phases(data, group, second.hkl, extended, rng, cycles=1))
    calculated = recycler.run(start, ATOMIC, PROBE_CYCLES, held=held)
    # The structure can form in spite of a few wrong signs. Left out of the map, those come back reversed.
    omitted = np.where(held != 0, 0, recycler.with_amplitudes(symmetrise(calculated)))
    calculated = recycler.run(omitted, RELEASED, RELEASED_CYCLES, symmetrise)
    weight = np.abs(held) ** 2
    repeated = 1 - weight[(calculated * held.conj()).real < 0].sum() / (weight.sum() + 1e-30)
    return Probe(recycler.correlation(calculated) * float(repeated), calculated)
