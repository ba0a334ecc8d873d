"""The rank engine as a phasing method."""

from __future__ import annotations

from .._support.records import record
from .method import Phases, Task
from .rank_settings import RankSettings


@record
class RankMethod:
    settings: RankSettings

    def __call__(self, task: Task) -> Phases:
        from .rank import search_low_rank  # needs scipy, which routine data never wait for

        return search_low_rank(task, self.settings)
