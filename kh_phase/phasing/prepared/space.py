"""Where a search looks: the data in one Laue class, and the space groups that it may hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import field

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.dataset import Dataset
from ...crystal.group_names import conventional_origin
from ...crystal.symmetry import SpaceGroup
from ..density.symmetry_search import GroupMatch, SymmetrySearch
from .data import PreparedData, prepare
from .group_odds import GroupOdds, weigh_groups
from .reduced import reduce_data
from .symmetry_guess import SymmetryGuess


@record
class SearchSpace:
    data: PreparedData
    odds: GroupOdds
    _symmetry_search: SymmetrySearch
    _origins: dict[SpaceGroup, Array] = field(default_factory=dict, repr=False)

    def find_matches(self, coefficients: Array, subgroups: bool = False) -> list[GroupMatch]:
        """The groups that these phases support, each with its origin. The given group is always one."""
        return self._symmetry_search.find(coefficients, self.odds.given or self.odds.likeliest[0], subgroups)

    def on_conventional_origin(self, group: SpaceGroup) -> tuple[SpaceGroup, Array]:
        """The group as it will be written, and the origin for that. The given group stays as it is."""
        if self.odds.is_given(group):
            return group, np.zeros(3)
        if group not in self._origins:
            origin = conventional_origin(self.data.on_input_axes(group))
            self._origins[group] = np.linalg.solve(self.data.basis, origin)
        return group.shifted(self._origins[group]), self._origins[group]


def make_space(
    dataset: Dataset,
    guess: SymmetryGuess,
    resolution: float | None = None,
    admits: Callable[[SpaceGroup], bool] = lambda _: True,
) -> SearchSpace:
    reduced = reduce_data(dataset, guess, resolution)
    odds = weigh_groups(reduced, admits)
    data = prepare(reduced, odds.likeliest[0])
    return SearchSpace(
        data, odds, SymmetrySearch(data.grid, data.recycler.amplitudes**2, list(odds.possible))
    )
