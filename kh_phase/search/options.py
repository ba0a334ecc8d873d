"""The choices that a caller of solve can make."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from .._support.records import frozen_value
from ..crystal.structure import Structure
from ..crystal.symmetry import SpaceGroup
from ..errors import InputError
from ..maxdet.conic_settings import ConicSettings

if TYPE_CHECKING:
    from ..phasing.starts import Starter

ENGINES = ("ascent", "conic", "random", "rank")
GROUP_KINDS = ("all", "sohncke", "non-centrosymmetric")
DEFAULT_TIME_LIMIT = 60.0


@frozen_value
class Options:
    engine: str = "ascent"
    seed: int = 0
    jobs: int = 1
    time_limit: float = DEFAULT_TIME_LIMIT
    resolution: float | None = None
    groups: str = "all"
    conic: ConicSettings = ConicSettings()
    rank: bool = True
    start: Structure | None = None
    """Atoms to complete, on the input's axes."""
    invert: bool = False
    signs: Starter | None = None
    """Gives the phases of a grown matrix, to start from."""

    def __post_init__(self) -> None:
        checks = (
            (self.engine in ENGINES, f"unknown engine {self.engine!r}", f"Choose from {', '.join(ENGINES)}"),
            (
                self.groups in GROUP_KINDS,
                f"unknown groups {self.groups!r}",
                f"Choose from {', '.join(GROUP_KINDS)}",
            ),
            (self.rank or self.engine != "rank", "the rank engine is both chosen and ruled out", "Drop one"),
            (self.seed >= 0, "the seed is negative", "Give 0 or more"),
            (self.jobs >= 1, "jobs is below 1", "Give 1 or more"),
            (self.time_limit > 0, "the time limit is not a positive number", "Give it in seconds"),
            (self.resolution is None or 0 < self.resolution < 20, "impossible resolution", "Give it in Å"),
        )
        for passed, cause, remedy in checks:
            if not passed:
                raise InputError(cause, remedy)

    def admits(self, group: SpaceGroup) -> bool:
        return self.groups == "all" or (
            group.is_sohncke if self.groups == "sohncke" else not group.is_centrosymmetric
        )


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usual_jobs() -> int:
    """One for each core, up to four."""
    return min(available_cores(), 4)
