"""Choosing among the fragments of a group, and how long to search for its copies."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .copies import Copies, CopySearch
from .fragments import Fragment
from .local_density import LocalDensity

_PATIENCE = 1
"""The search ends after so many generations without a gain, and a few more for a large group."""
_ATOMS_PER_GENERATION = 5
"""Every so many atoms add one to the patience."""
_MOST_ATOMS = 64
"""Of all the fragments that are tried."""
_MOST_GENERATIONS = 30
_MOST_FOUND = 4
_CLOSE = 0.1
"""Of the best cost, which is negative."""
_LEAST_GAIN = 0.05
"""In missing carbon atoms."""


def find_copies(
    fragments: list[Fragment],
    density: LocalDensity,
    heights: Mapping[str, float],
    random: np.random.Generator,
) -> list[Copies]:
    """The best few, for least squares to choose from.

    All fragments get a start, and the worst drops out after each generation, until two are left.
    """
    most = max(_MOST_ATOMS // fragments[0].count, 1)
    searches = [CopySearch(own, density, heights, random) for own in fragments[:most]]
    while len(searches) > 1:
        for search in searches:
            search.breed()
        searches.sort(key=lambda own: own.cost)
        if len(searches) == 2:
            break
        searches.pop()
    # Like atoms hold each other back, so the simpler fragment may only be the slower.
    for search in searches:
        if search.fragment.intricacy <= searches[0].fragment.intricacy:
            _breed_to_the_end(search)
    best, *others = sorted(searches, key=lambda own: own.cost)
    found = best.best(_MOST_FOUND) + [own.best(1)[0] for own in others]
    return [own for own in found if own.cost <= best.cost + _CLOSE * abs(best.cost)]


def _breed_to_the_end(search: CopySearch) -> None:
    idle, count = 0, search.fragment.count
    for _ in range(_MOST_GENERATIONS):
        if idle >= min(count - 1, _PATIENCE + count // _ATOMS_PER_GENERATION):
            return
        idle = 0 if search.breed() > _LEAST_GAIN else idle + 1
