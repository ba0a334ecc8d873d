"""The pipeline: merged reflections, trials from KH starts, the space group, atoms, a verdict."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._support.arguments import PathName, checks_types, class_once_loaded
from ._support.parallel.local import ProcessPool
from ._support.parallel.pools import open_pool
from ._support.parallel.tuning import one_blas_thread
from ._support.parallel.work import Clock
from .compare import AnyModel, as_structure
from .crystal.agreement import assess_measurements, disagreement_note
from .crystal.dataset import Dataset
from .crystal.merging import merge
from .crystal.statistics import DataQuality
from .crystal.structure import Structure
from .crystal.twins import untwin
from .errors import InputError, located
from .io.file_names import is_saved_growth
from .io.reading import holding, pattern_holding, read
from .maxdet.conic_settings import ConicSettings
from .modelling.building.settings import SCARCE_FROM
from .phasing.method import BY_RANK
from .phasing.model_start import on_axes_of
from .phasing.prepared.data import PreparedData
from .phasing.rank_size import rank_obstacle
from .phasing.starts import Starter
from .search.candidate import Candidate, make_candidate
from .search.conventional import on_conventional_axes
from .search.group_search import in_given_group, in_subgroups
from .search.notes import solution_notes
from .search.options import DEFAULT_TIME_LIMIT, Options, usual_jobs
from .search.ranking import best_of_each_group, choose_finalists
from .search.runner import Search
from .search.solution import Solution
from .search.spectrum import find_spectrum
from .search.superstructure import on_other_origins
from .search.tally import Tally
from .search.trial import Trials

if TYPE_CHECKING:
    from .kh.growth import GrowthStep
    from .powder.pattern import Pattern
else:
    GrowthStep = class_once_loaded("kh_phase.kh.growth", "GrowthStep")
    Pattern = class_once_loaded("kh_phase.powder.pattern", "Pattern")

_LARGE_MAP, _MAPS_TO_FINISH = 300_000, 100
"""Grid points. Finishing takes as long as this many transforms of the map, measured on small proteins."""
_LARGE_SUM, _POINTS_PER_TERM = 1e6, 20
"""Atoms times reflections. Finishing takes as long for each as a transform does for this many points."""


@checks_types
def solve(
    dataset: Dataset | Pattern | PathName,
    *,
    engine: str = "ascent",
    seed: int = 0,
    jobs: int | None = None,
    time_limit: float | None = DEFAULT_TIME_LIMIT,
    resolution: float | None = None,
    groups: str = "all",
    settings: ConicSettings | None = None,
    progress: Callable[[Any], bool | None] | None = None,
    rank: bool = True,
    start: AnyModel | GrowthStep | None = None,
    scheduler: str | None = None,
    refine: bool = False,
    invert: bool = False,
    molecule: PathName | None = None,
    sequence: str | None = None,
    disorder: bool = True,
    mask: bool = True,
    cell: Sequence[float] | None = None,
    space_group: str | int | None = None,
    formula: str | None = None,
    wavelength: float | None = None,
    radiation: str | None = None,
    values: str | None = None,
    block: str | None = None,
    details: PathName | None = None,
) -> Any:
    """Find the space group and the atoms of a crystal, from its reflections or from a powder pattern.

    A pattern needs its molecule or its formula. It is indexed if it has no cell, and is always refined. Of
    the other arguments it takes seed, jobs, time_limit, resolution, groups, progress and scheduler.

    Args:
        dataset: From read, or a path for it.
        engine: "ascent", "conic" or "random" for that source of starting phases, or "rank" for the rank
            engine alone.
        seed: The same seed gives the same answer for any number of jobs, unless the search is cut short.
        jobs: Cores to use; by default all, up to four. Processes start if the first trial fails or is slow.
        time_limit: Seconds, or None for no limit.
        resolution: Ignore reflections with a smaller d than this, in Å.
        groups: The space groups allowed: "all", "sohncke" or "non-centrosymmetric".
        settings: A ConicSettings, for the conic engine.
        progress: Called several times a second with an object that has trials, seconds, seconds_left,
            best_r1 and solved. It ends the search by returning True, as Ctrl-C does.
        rank: Whether the rank engine takes turns with the "ascent" engine on coarse data.
        start: Atoms to complete: heavy atoms, a placed fragment or an earlier attempt. Give a Structure,
            a Solution or the path of a model. It may be on other axes of the same lattice. A GrowthStep of
            the same data, or a file from save_growth, gives its signs to start from instead.
        scheduler: The address of a Dask scheduler whose workers run the trials. The answer is the same.
        refine: Whether a solved structure is then refined on F², with hydrogen atoms, within the same time
            limit. progress is then called after each cycle too.
        invert: Give the other hand than would be given otherwise, unless the Friedel pairs determine it.
        molecule, sequence: The compound, as for read. It is placed in coarse data, and compared with the
            model from good data.
        disorder, mask: Whether refining may split disordered groups, and mask smeared solvent.
        cell, space_group, formula, wavelength, radiation, values, block, details: As for read. They go with
            a path only.

    Returns:
        A Solution, or a PowderSolution. It holds the best attempt even if its solved is False.

    Raises:
        InputError: For an impossible argument, or data that are too few or too coarse.
    """
    reading: dict[str, Any] = {"cell": cell, "space_group": space_group, "formula": formula, "block": block}
    reading |= {"wavelength": wavelength, "radiation": radiation, "values": values, "details": details}
    if isinstance(dataset, str | PathLike):
        dataset = read(dataset, **reading)
    elif given := [name for name, value in reading.items() if value is not None]:
        raise InputError(f"{given[0]} comes too late for data that are read already", "Give it to read")
    assert isinstance(dataset, Dataset | Pattern)
    dataset = (
        holding(dataset, molecule, sequence)
        if isinstance(dataset, Dataset)
        else pattern_holding(dataset, molecule, sequence)
    )
    began, time_limit = time.monotonic(), math.inf if time_limit is None else time_limit
    jobs = usual_jobs() if jobs is None else jobs
    if isinstance(dataset, Pattern):
        from .powder.pipeline import solve_pattern

        if start is not None:
            raise InputError("a powder pattern takes no starting model", "Give it with --molecule instead")
        options = Options(engine, seed, jobs, time_limit, resolution, groups)
        return solve_pattern(dataset, options, scheduler, progress, began)
    dataset, model, signs = _with_start(dataset, start)
    conic = settings or ConicSettings()
    options = Options(engine, seed, jobs, time_limit, resolution, groups, conic, rank, model, invert, signs)
    with one_blas_thread():
        trials = Trials(dataset, options)
        trials.prepare_molecule()
        clock = Clock(time_limit - min(_seconds_to_finish(trials.spaces[0].data), time_limit / 2), began)
        searching = time.monotonic()
        with open_pool(scheduler, trials, lambda: ProcessPool(trials, jobs, clock.stopped)) as pool:
            search = Search(trials, tally := Tally(), pool, clock, progress, len(trials.spaces))
            ended_by = search.run()
        finishing = time.monotonic()
        if not tally.models:
            raise InputError("the data give a map without peaks", "Check the intensities", dataset.path)
        # A search that was cut short still gets its last checks, but no new model is refined at length.
        is_cut_short = ended_by in ("time limit", "interruption")

        def stopped() -> bool:
            return is_cut_short or time.monotonic() > began + time_limit

        leader = tally.models[0]
        moved = on_other_origins(leader, stopped)
        # Even one that the verdict refuses may show the true atoms, split by too high a symmetry.
        if (fittest := min([leader, *moved], key=lambda own: own.verdict.misfit)) is not leader:
            moved += in_subgroups(fittest, stopped)
        models = best_of_each_group([*tally.models, *moved])
        models += filter(None, [in_given_group(models, stopped)])
        finalists = choose_finalists(models, has_time=not stopped())
        is_late = is_cut_short and time.monotonic() > began + time_limit
        candidates = tuple(
            make_candidate(own, tally.with_repeats(own.verdict), options, is_late) for own in finalists
        )
        conventional = on_conventional_axes(candidates[0], dataset, resolution)
        data, record = finalists[0].space.data, tally.record_of(finalists[0])
        used_rank = any(own.method == BY_RANK for own in tally.records) and rank_obstacle(data) is None
        spectrum = find_spectrum(finalists[0]) if used_rank else None
        quality = _quality(candidates[0], dataset, options.resolution)
    if search.failure is not None and candidates[0].verdict.solved:
        search.notes.append(f"{search.failure}, which ended the search early.")
    if candidates[0].verdict.solved:
        search.notes += filter(
            None, [disagreement_note(dataset, candidates[0].structure.group, quality.r_int)]
        )
    solution = Solution(
        dataset=dataset,
        options=options,
        candidates=candidates,
        quality=quality,
        working_resolution=data.d_min,
        start=record.start,
        trials=tuple(tally.records),
        ended_by=ended_by,
        notes=(*dataset.notes, *solution_notes(data, candidates, options), *search.notes),
        timings={
            "prepare": searching - began,
            "search": finishing - searching,
            "finish": time.monotonic() - finishing,
        },
        method=record.method,
        spectrum=spectrum,
        failure=search.failure,
        conventional=conventional,
    )
    if not refine:
        return solution
    from .refine import Wishes, refine_solution  # a plain solution does not wait for these modules

    return refine_solution(
        solution, Clock(time_limit, began), progress, Wishes(False, disorder, mask, jobs=jobs)
    )


def _with_start(
    dataset: Dataset, start: AnyModel | GrowthStep | None
) -> tuple[Dataset, Structure | None, Starter | None]:
    """Its atoms on the data's axes, or its signs. A file is an input too, which no output may replace."""
    if start is None:
        return dataset, None, None
    path = Path(start) if isinstance(start, str | PathLike) else None
    dataset = replace(dataset, sources=tuple(dict.fromkeys(filter(None, (*dataset.sources, path)))))
    if not (isinstance(start, GrowthStep) or (path is not None and is_saved_growth(path))):
        model = as_structure(start)
        with located(path):
            return dataset, on_axes_of(model, dataset), None
    from .grow import sign_start  # a plain solution does not wait for it

    return dataset, None, sign_start(start if isinstance(start, GrowthStep) else Path(str(path)), dataset)


def _seconds_to_finish(data: PreparedData) -> float:
    """What the last model and the files will take on this machine, where that is too long to ignore."""
    points = math.prod(data.map_grid.shape)
    maps = _MAPS_TO_FINISH if points >= _LARGE_MAP else 0.0
    terms = data.composition.atom_count * len(data.merged)
    # Restrained models are summed directly.
    if data.effective_resolution > SCARCE_FROM and terms >= _LARGE_SUM:
        maps += _POINTS_PER_TERM * terms / points
    if not maps:
        return 0.0
    began = time.monotonic()
    data.map_grid.density(data.recycler.amplitudes + 0j)
    return maps * (time.monotonic() - began)


def _quality(best: Candidate, dataset: Dataset, resolution: float | None) -> DataQuality:
    """Of the data as they were measured.

    A candidate's own are detwinned, or are kept apart by their batches.
    """
    observations, group, merged = dataset.observations_to(resolution), best.structure.group, best.merged
    if best.twin_fractions or best.batch_factors:
        merged = merge(untwin(observations), group.proper_rotations)
    return assess_measurements(merged, observations, dataset.cell, group)
