"""Finding the cell of a powder pattern."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ._support.arguments import PathName, checks_types
from .crystal.dataset import Dataset
from .errors import InputError
from .io.reading import read
from .powder.cells import IndexedCell, index_pattern
from .powder.pattern import Pattern
from .search.options import DEFAULT_TIME_LIMIT, Options, usual_jobs


def as_pattern(data: Pattern | Dataset) -> Pattern:
    if not isinstance(data, Pattern):
        raise InputError("these are the reflections of a crystal", "Give a powder pattern", data.path)
    return data


@checks_types
def index(
    pattern: Pattern | PathName,
    *,
    seed: int = 0,
    jobs: int | None = None,
    time_limit: float | None = DEFAULT_TIME_LIMIT,
    progress: Callable[[Any], bool | None] | None = None,
) -> tuple[IndexedCell, ...]:
    """Find the cells that a powder pattern may have, in all 14 lattices.

    Args:
        pattern: From read, or a path for it. Any cell and space group that it has are not used.
        seed, jobs, time_limit: As for solve.
        progress: Called several times a second with an object that has stage, seconds and seconds_left.
            It ends the search by returning True.

    Returns:
        Up to ten cells, the best first. Each has its cell, centring, system, volume, score, rwp, zero and
        space_groups, and the share of the peaks that it leaves unexplained.

    Raises:
        InputError: If the wavelength is not known, or the pattern has too few lines.
    """
    found = pattern if isinstance(pattern, Pattern) else as_pattern(read(pattern))
    limit = math.inf if time_limit is None else time_limit
    options = Options(seed=seed, jobs=usual_jobs() if jobs is None else jobs, time_limit=limit)
    return index_pattern(found, options, progress)
