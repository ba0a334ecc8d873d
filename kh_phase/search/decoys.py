"""The fit that wrong models reach on these data: the same search, after the intensities are shuffled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from ..arrays import Array
from ..density.recycling import GENTLE
from ..density.symmetry_search import Placement
from ..model.verdict import AMPLE_REFLECTIONS, SURE_MISFIT
from ..phasing.method import Budget
from ..phasing.recycled import Recycled
from ..phasing.starts import random_start
from ..prepared.data import prepare
from ..prepared.reduced import ReducedData
from .modelling import Model, build_model

DECOY_CYCLES = 20
DECOYS_OF_FEW_REFLECTIONS = 3
"""With few reflections the decoys scatter more, and cost little. Otherwise one is enough."""
_SHELL = 20
"""Reflections of neighbouring resolution that are shuffled among themselves."""
_BEYOND_DECOYS = 0.2
"""Decoys of measured data reach about 0.7, so a model below this misfit is spared them. A judgement."""


def needs_decoys(model: Model) -> bool:
    verdict = model.verdict
    return verdict.solved and verdict.misfit > (
        _BEYOND_DECOYS if verdict.reflections < AMPLE_REFLECTIONS else SURE_MISFIT
    )


def decoy_misfit(model: Model, seed: int, stopped: Callable[[], bool]) -> float | None:
    """The lowest misfit of the decoys in this model's group; None if none gave a model."""
    data, group = model.space.data, model.placement.group
    # Without its twin domains, or detwinning would bring the true intensities back.
    single = replace(data.dataset, observations=replace(data.dataset.observations, component=None))
    reduced = ReducedData(**{item.name: getattr(data, item.name) for item in fields(ReducedData)})
    allowed = ~group.is_absent(data.merged.hkl)
    rng, misfits = np.random.default_rng(seed), []
    for _ in range(DECOYS_OF_FEW_REFLECTIONS if model.verdict.reflections < AMPLE_REFLECTIONS else 1):
        source = _shuffled_rows(data, allowed, rng)
        merged = replace(
            data.merged, intensity=data.merged.intensity[source], sigma=data.merged.sigma[source]
        )
        shuffled = prepare(replace(reduced, merged=merged, dataset=single), group)
        phases = Recycled(random_start, GENTLE, keeps_symmetry=True)(
            shuffled, group, rng, Budget(DECOY_CYCLES, stopped)
        )
        decoy = build_model(
            replace(model.space, data=shuffled), phases.coefficients, Placement.assumed(group), stopped
        )
        misfits += [decoy.verdict.misfit] if decoy else []
    return min(misfits, default=None)


def _shuffled_rows(data: ReducedData, allowed: Array, rng: np.random.Generator) -> Array:
    rows = np.flatnonzero(allowed)
    rows = rows[np.argsort(data.cell.inverse_d_squared(data.merged.hkl[rows]))]
    source = np.arange(len(allowed))
    for shell in np.array_split(rows, max(len(rows) // _SHELL, 1)):
        source[shell] = rng.permutation(shell)
    return source
