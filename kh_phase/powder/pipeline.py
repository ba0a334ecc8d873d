"""From a pattern to a refined structure: peaks, cell, intensities, search, Rietveld refinement and
verdict."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from .._support.parallel.local import ProcessPool
from .._support.parallel.pools import open_pool
from .._support.parallel.tuning import one_blas_thread
from .._support.parallel.work import Clock
from ..crystal.axes import AxesChange
from ..crystal.group_names import name_group
from ..crystal.structure import Structure
from ..crystal.symmetry import SpaceGroup
from ..errors import InputError, located
from ..search.options import Options
from ..search.runner import Progress, Search
from .cells import IndexedCell, describe_cells, indexed, lattice_for_cell
from .fitting.cell_fit import CellFit, aligned, fit_in_group, fit_inner_lines, fit_whole_pattern
from .fitting.peaks import find_peaks
from .fitting.points import Points
from .groups import Absences, groups_on, on_axes, pseudo_symmetric_groups, standard_axes, weigh_absences
from .pattern import Pattern
from .rietveld.procedure import RietveldFit, refine_against_pattern
from .rietveld.verdict import PatternVerdict, judge
from .search.hypotheses import likely_hypotheses, with_neutral_ratio
from .search.intensities import Intensities, extract_intensities
from .search.tally import Entry, PatternTally
from .search.trials import PatternTrials
from .solution import PowderSolution
from .watch import Watch

_INDEXING_SHARE = 0.3
_FINISHING_SHARE, _MOST_FINISHING = 0.1, 5.0
"""Of the time limit, and in seconds: what the search leaves for the last refinement."""
_CLOSE_RIVAL = 3.0
"""In log probability."""


def solve_pattern(
    pattern: Pattern,
    options: Options,
    scheduler: str | None,
    progress: Callable[[Any], bool | None] | None,
    began: float,
) -> PowderSolution:
    pattern.known_wavelength()
    if pattern.molecule is None and not pattern.formula:
        remedy = "Give --molecule for a molecular compound, or --formula for any other"
        raise InputError("a powder pattern cannot be solved without its compound", remedy, pattern.path)
    if pattern.molecule is not None:
        pattern = replace(pattern, molecule=with_neutral_ratio(pattern.molecule))
    watch = Watch(Clock(options.time_limit, began), progress)
    with located(pattern.path), one_blas_thread():
        pawley, absences, cells = _fit_without_atoms(pattern, options, watch)
        trials = _prepare_trials(pattern, pawley, absences, options)
        judged = _Judge(pattern, pawley, trials.intensities, watch)
        tally = PatternTally(trials, lambda entry: judged(entry)[1].is_sound)
        clock = Clock(options.time_limit - min(_FINISHING_SHARE * options.time_limit, _MOST_FINISHING), began)
        clock.halt = watch.clock.halt

        def show(state: Progress) -> None:
            watch.begin("searching", state.trials)

        watch.begin("searching")
        with open_pool(scheduler, trials, lambda: ProcessPool(trials, options.jobs, clock.stopped)) as pool:
            search = Search(trials, tally, pool, clock, show)
            ended_by = search.run()
        leader = tally.judged_leader()
        refined, verdict = judged(leader)
        watch.begin("")
    failures = [f"{search.failure}, which ended the search early."] * (search.failure is not None)
    return PowderSolution(
        pattern=pattern,
        refined=refined,
        verdict=replace(verdict, times_found=tally.times_found()),
        cells=cells,
        rivals=_rivals(leader, tally),
        runs=len(tally.entries),
        ended_by=ended_by,
        seed=options.seed,
        notes=(*pattern.notes, *_notes_on(refined), *search.notes, *failures),
        timings=watch.timings,
    )


def refine_again(atoms: Structure, pattern: Pattern) -> RietveldFit:
    """The pattern has the cell and the space group of the atoms."""
    pawley = _fit_without_atoms(pattern, Options(), Watch(Clock(np.inf), None))[0]
    return refine_against_pattern(atoms, pattern, pawley, lambda: False)


def prepare_search(pattern: Pattern) -> PatternTrials:
    """The trials alone, for benchmarks of the searches."""
    pawley, absences, _ = _fit_without_atoms(pattern, Options(), Watch(Clock(np.inf), None))
    return _prepare_trials(pattern, pawley, absences, Options())


def _fit_without_atoms(
    pattern: Pattern, options: Options, watch: Watch
) -> tuple[CellFit, list[Absences], tuple[IndexedCell, ...]]:
    """Pawley's fit, the groups that it allows, and the cells of any indexing."""
    watch.begin("finding peaks")
    points, given, ranked = Points.of(pattern), pattern.space_group, []
    peaks = find_peaks(points, watch.stopped)
    if pattern.cell is not None and given is not None:
        group = given.centred_on_inversion()
        cell, zero = aligned(peaks, pattern.cell, group)
        if (fit := fit_inner_lines(peaks, cell, group, zero)) is None:
            cause = f"the cell {pattern.cell} has no lines among the peaks, or far too many"
            raise InputError(cause, "Check it")
        inner = fit.outline()
        groups: tuple[SpaceGroup, ...] = (group,)
    else:
        ranked = [] if pattern.cell else indexed(pattern, peaks, watch, options, _INDEXING_SHARE)
        best = lattice_for_cell(peaks, pattern.cell) if pattern.cell else ranked[0]
        inner, group, groups = best.fit, best.lattice.group, groups_on(best.lattice)
        if given is None:
            groups += pseudo_symmetric_groups(best.lattice)
        else:
            number = name_group(given, inner.cell).number
            groups = tuple(own for own in groups if name_group(own, inner.cell).number == number)
    if not (groups := tuple(filter(options.admits, groups))):
        raise InputError("no space group of this lattice is of the kind asked for", "Allow more kinds")
    watch.begin("fitting the lines")
    pawley = fit_whole_pattern(points, inner, group, options.resolution, watch.stopped)
    return pawley, weigh_absences(pawley, groups, pawley.fit.variance), describe_cells(ranked)


def _prepare_trials(
    pattern: Pattern, pawley: CellFit, absences: list[Absences], options: Options
) -> PatternTrials:
    molecule, hypotheses = pattern.molecule, likely_hypotheses(pattern, pawley, absences)
    groups = {own.group for own in hypotheses}
    is_absent = np.all([own.is_absent for own in absences if not groups.isdisjoint(own.groups)], axis=0)
    main = None if molecule is None else molecule.components[0]
    intensities = extract_intensities(
        pawley, is_absent, hypotheses[0].fillings[0].counts, pattern.scattering, main
    )
    for component in molecule.components if molecule else ():
        component.make_shapes()
    return PatternTrials(intensities, pawley.cell, hypotheses, molecule, pattern.scattering, options.seed)


class _Judge:
    """Refines and judges an entry, once."""

    def __init__(self, pattern: Pattern, pawley: CellFit, intensities: Intensities, watch: Watch):
        self._pattern, self._intensities, self._watch = pattern, intensities, watch
        self._fit_in = lru_cache(1)(lambda group: fit_in_group(pawley, group, watch.stopped))
        self._last: tuple[Entry, RietveldFit, PatternVerdict] | None = None

    def __call__(self, entry: Entry) -> tuple[RietveldFit, PatternVerdict]:
        if self._last is None or self._last[0] is not entry:
            self._watch.begin("refining")
            self._last = None  # two refinements at once would double the memory
            atoms, intensities = entry.attempt.atoms, self._intensities
            pawley = self._fit_in(atoms.group)
            if self._pattern.cell is None and (axes := standard_axes(atoms.group, atoms.cell)) is not None:
                atoms = AxesChange(axes, np.zeros(3), on_axes(atoms.group, axes)).of_structure(atoms)
                pawley = replace(pawley, lines=pawley.lines.transformed(axes))
                intensities = replace(intensities, lines=intensities.lines.transformed(axes))
            refined = refine_against_pattern(atoms, self._pattern, pawley, self._watch.stopped)
            self._last = entry, refined, judge(refined, entry, intensities)
        return self._last[1:]


def _rivals(leader: Entry, tally: PatternTally) -> tuple[str, ...]:
    cell = leader.attempt.atoms.cell
    close = {own.hypothesis.group: None for own in tally.entries if own.score < leader.score + _CLOSE_RIVAL}
    names = dict.fromkeys(str(name_group(group, cell)) for group in close)
    return tuple(own for own in names if own != str(name_group(leader.hypothesis.group, cell)))


def _notes_on(refined: RietveldFit) -> list[str]:
    points, squares = refined.target.pawley.fit.points, refined.target.inverse_d_squared
    first, last = points.angles[[0, -1]]
    return [f"The fit runs from {first:.1f} to {last:.1f}°, which is {squares.max() ** -0.5:.2f} Å."]
