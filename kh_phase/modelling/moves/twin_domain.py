"""A second domain whose reflections fell on some of the crystal's own, unknown to whoever integrated them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._support.arrays import Array
from ...crystal.merging import laue_keys
from ...crystal.twin_rotations import TwinRotation, as_two_domains, twin_rotations
from ...refinement.fit import Fit
from ..move import Move
from ..score import Score
from ..workspace import Workspace

_WORST = 20
"""So many of the reflections that fit worst are looked at."""
_TOO_STRONG = 0.9
"""If this share of them are too strong, the laws are tried."""
_SCREENED = 1500
"""Observations that every law is tried on: the worst, and an even sample of the others."""
_MOST_LAWS = 3
"""The best of those are tried on all the observations."""
_REACHES = 0.002 * 1.4 ** np.arange(9)
"""Å⁻¹, up to 0.03: how near two reflections may have been, and have been integrated as one."""
_RARITY = 11.0
"""One crystal in fifty has such a twin, under one of about a thousand laws and reaches."""
_LEAST_FRACTION = 0.02


def propose_twin_domain(work: Workspace) -> Iterator[Move]:
    """The test is a regression of the errors on the second domain's intensities."""
    fit, dataset = work.refined(), work.task.dataset
    worst = fit.residuals.values[np.argsort(-np.abs(fit.residuals.values))[:_WORST]]
    if fit.target.overlaps is not None or "twin" in work.memory or np.mean(worst > 0) < _TOO_STRONG:
        return
    work.memory.add("twin")
    test = _TwinTest(fit, work)
    order = np.argsort(-test.errors, kind="stable")
    sample = np.union1d(order[: _SCREENED // 5], order[:: 1 + len(order) // _SCREENED])
    laws = sorted(twin_rotations(dataset.cell, fit.target.group), key=lambda own: -test.best(own, sample)[0])
    tested = [(*test.best(law, order), law) for law in laws[:_MOST_LAWS]]
    gain, reach, fraction, law = max(tested, key=lambda own: own[0], default=(0.0, 0.0, 0.0, None))
    if law is None or fraction < _LEAST_FRACTION:
        return
    # The observations repeat each error of the model as often as they repeat its reflection.
    misfit = -gain * len(fit.target) / len(order)
    matrix = " / ".join(" ".join(f"{own:g}" for own in row) for row in law.matrix.T.round(3) + 0.0)
    yield Move(
        "twin domain",
        tested=Score(misfit, 1, _RARITY, work.scorer.temperature(())),
        dataset=as_two_domains(dataset, fit.target.group, law, reach),
        is_allowed=work.task.adds_corrections and not work.task.is_as_given,
        subject=f"a second domain, turned by 180° about {law.axis} (matrix {matrix})",
    )


class _TwinTest:
    """On the observations as they were measured, since equivalent reflections overlap with different ones."""

    def __init__(self, fit: Fit, work: Workspace):
        target, observations = fit.target, work.task.observations
        self._cell, self._group = target.cell, target.group
        keys = laue_keys(target.merged.hkl, self._group.proper_rotations)
        self._keys, first = np.unique(keys, return_index=True)
        self._intensities = fit.prediction.intensity[first]
        is_known = np.isin(laue_keys(observations.hkl, self._group.proper_rotations), self._keys)
        observations = observations.select(is_known)
        self._hkl, own, unit = (
            observations.hkl,
            self._calculated(observations.hkl),
            fit.prediction.overall_scale**2,
        )
        variance = target.weights.variance(
            observations.intensity / unit, observations.sigma / unit, own / unit
        )
        self._root_weight = variance**-0.5 / unit / fit.goodness
        self.errors = (observations.intensity - own) * self._root_weight
        # Any fault of the model makes weak reflections too strong on the whole. That is no sign of a twin.
        shells = np.argsort(np.argsort(self._cell.inverse_d_squared(self._hkl))) * 12 // len(own)
        usual = (np.bincount(shells, own) / np.maximum(np.bincount(shells), 1))[shells]
        self._others = np.array([own, usual]) * self._root_weight

    def best(self, law: TwinRotation, rows: Array) -> tuple[float, float, float]:
        """For these observations: the most that χ²/2 falls, with which reach, and the share of the domain."""
        partners, distances = law.partners(self._hkl[rows], self._cell, self._group)
        slopes = self._calculated(partners) * self._root_weight[rows] * (distances < _REACHES[:, None])
        others = self._others[:, rows]
        slopes -= slopes @ others.T @ np.linalg.pinv(others @ others.T) @ others
        pulls, sizes = np.maximum(slopes @ self.errors[rows], 0), np.sum(slopes**2, axis=1) + 1e-30
        best = int(np.argmax(pulls**2 / sizes))
        ratio = pulls[best] / sizes[best]
        return float(ratio * pulls[best] / 2), float(_REACHES[best]), float(ratio / (1 + ratio))

    def _calculated(self, hkl: Array) -> Array:
        keys = laue_keys(hkl, self._group.proper_rotations)
        rows = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.asarray(self._intensities[rows] * (self._keys[rows] == keys))
