"""Ranking the variants of a grown matrix, and saying whether the data settle its signs.

Probes alone decide the ranking. A model, built from the best probe, then only confirms the first variant or
fails to: no sign is ever taken from it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .._support.records import frozen_value
from ..crystal.dataset import Dataset
from ..crystal.expansion import find_equivalents
from ..crystal.origins import share_of_same_signs
from ..crystal.symmetry import SpaceGroup
from ..modelling.checks.verdict import SURE_MISFIT
from ..phasing.density.symmetry_search import GroupMatch
from ..phasing.prepared.reduced import WORKING_RESOLUTION
from ..phasing.prepared.space import make_space
from ..phasing.prepared.symmetry_guess import in_group
from ..phasing.probes import Probe, probe_variants
from .model_building import build_model

PROBED_REFLECTIONS, COARSEST_PROBE = 15_000, 1.1
"""To save time, a large cell is probed with this many reflections of P1, but with data to 1.1 Å at least."""
CONFIRMED_SHARE = 0.93
"""Of the signs, weighted by E². Settled should mean over 90 % right, and the model has errors of its own."""


@frozen_value
class Variant:
    """One sign for each reflection of a step, and the merit of its best probe: at most 1, or None."""

    signs: tuple[int, ...]
    merit: float | None


@frozen_value
class Ranking:
    """The variants of one step of a growth.

    Attributes:
        variants: Best first, up to a limit of 64. Each has signs and merit.
        count: How many there are in all.
        settled: Whether the data confirm the signs of the first.
        statement: The same in plain sentences, with the reason.
    """

    variants: tuple[Variant, ...]
    count: int
    settled: bool
    statement: str


class SignEvidence:
    """All indices are on the input's axes, and the group has its inversion centre at the origin."""

    def __init__(self, dataset: Dataset, group: SpaceGroup, seed: int):
        self._group, self._seed = group, seed
        primitive_volume = dataset.cell.volume / len(group.centring)
        d_min = min((2 * np.pi / 3 * primitive_volume / PROBED_REFLECTIONS) ** (1 / 3), COARSEST_PROBE)
        resolution = d_min if d_min > WORKING_RESOLUTION else None
        self._space = make_space(replace(dataset, group_forced=True), in_group(dataset, group), resolution)

    def probe(self, rows: Array, hkl: Array, variants: Array, stopped: Callable[[], bool]) -> list[Probe]:
        data = self._space.data
        on_lattice = rows[~self._group.is_off_lattice(rows)]
        reduced = find_equivalents(self._reduced(hkl), data.guessed_group)
        signs = np.array([np.sign(reduced.average(variant + 0j).real) for variant in variants])
        rng = np.random.default_rng([self._seed, len(rows)])
        return probe_variants(
            data, data.guessed_group, self._reduced(on_lattice), reduced.unique, signs, rng, stopped
        )

    def confirm(
        self, probe: Probe, hkl: Array, signs: Array, weights: Array, stopped: Callable[[], bool]
    ) -> tuple[bool, str]:
        """Whether these signs are settled, and the statement."""
        data = self._space.data
        model = build_model(self._space, probe.coefficients, GroupMatch.assumed(data.guessed_group), stopped)
        # A wrong variant can give the right molecule in the wrong place, which fits fairly. So ask for more.
        if model is None or not model.verdict.solved or model.verdict.misfit >= SURE_MISFIT:
            return False, (
                "The data do not settle the signs: the first variant leads to no model that fits well. "
                "Try a higher order, another seed or --revise."
            )
        calculated = model.structure.structure_factors(self._reduced(hkl), data.dataset.scattering)
        share = share_of_same_signs(signs, calculated.real, weights, hkl, self._group)
        fits = f"the first variant leads to a model that fits (R1 {model.draft.fit.r1:.2f})"
        if share < CONFIRMED_SHARE:
            return False, (
                f"The data do not settle the signs: {fits}, but that model repeats only {share:.0%} of them. "
                "Try --revise, or kh-phase solve."
            )
        return True, f"The data settle the signs: {fits}, and that model repeats {share:.0%} of them."

    def _reduced(self, hkl: Array) -> Array:
        return np.rint(hkl @ self._space.data.basis).astype(np.int64)
