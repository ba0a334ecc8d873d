"""The pipeline: merged reflections, trials from KH starts, the space group, atoms, a verdict."""

from __future__ import annotations

import time
from collections.abc import Callable

from threadpoolctl import threadpool_limits

from .crystal.dataset import Dataset
from .crystal.statistics import assess
from .errors import InputError
from .maxdet.conic_settings import ConicSettings
from .search.candidate import make_candidate
from .search.options import DEFAULT_TIME_LIMIT, Options, available_cores
from .search.runner import Progress, Search
from .search.setting import Setting
from .search.solution import Solution
from .search.symmetry_guess import guess_symmetry

MOST_CANDIDATES = 3
CLOSE_RIVAL = 1.4
"""Another space group is reported if its cost is within this factor of the best."""


def solve(
    dataset: Dataset,
    *,
    engine: str = "ascent",
    seed: int = 0,
    jobs: int | None = None,
    time_limit: float = DEFAULT_TIME_LIMIT,
    resolution: float | None = None,
    groups: str = "all",
    settings: ConicSettings | None = None,
    progress: Callable[[Progress], bool | None] | None = None,
) -> Solution:
    """Solve a structure. The result holds the best attempt even if its `solved` is False.

    engine is "ascent", "conic" (with settings) or "random"; groups is "all", "sohncke" or
    "non-centrosymmetric". The same seed gives the same answer for any number of jobs, unless the
    time limit (seconds) or Ctrl-C ends the search first. resolution (Å) cuts the data.
    progress is called several times a second, and ends the search by returning True.
    """
    began = time.monotonic()
    jobs = min(available_cores(), 4) if jobs is None else jobs
    options = Options(engine, seed, jobs, time_limit, resolution, groups, settings or ConicSettings())
    with threadpool_limits(1):
        prepared = [Setting(dataset, guess, resolution, options.admits) for guess in guess_symmetry(dataset)]
        searching = time.monotonic()
        outcome = Search(prepared, options, began).run(progress)
        finishing = time.monotonic()
        if outcome.best is None:
            raise InputError("the data give a map without peaks", "Check the intensities", dataset.path)
        setting, (best, *rivals) = outcome.best.setting, outcome.best.models[:MOST_CANDIDATES]
        close = [rival for rival in rivals if rival.verdict.solved and rival.cost < CLOSE_RIVAL * best.cost]
        candidates = tuple(make_candidate(setting, model, resolution) for model in (best, *close))
        quality = assess(candidates[0].merged, dataset.cell, candidates[0].structure.group)
    return Solution(
        dataset=dataset,
        options=options,
        candidates=candidates,
        quality=quality,
        working_resolution=setting.d_min,
        start=outcome.best.start,
        trials=tuple(outcome.records),
        ended_by=outcome.ended_by,
        notes=dataset.notes + setting.notes(candidates[0].structure.group, engine),
        timings={
            "prepare": searching - began,
            "search": finishing - searching,
            "finish": time.monotonic() - finishing,
        },
    )
