"""Judging a change of the model on reflections that it was not fitted to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ...crystal.merging import laue_keys
from ...refinement.fit import Fit

SIGNIFICANT_LEAD = 3.0
"""Standard errors."""
_ONE_IN = 5
"""A fifth is enough to judge by, and the rest still gives a good map."""
_FREEDOM = 4.0
"""Errors count as under Student's t with so many degrees of freedom, so that outliers decide nothing."""
_WEIGHTLESS = 1e12
"""Times the largest σ."""


class LeftOut:
    """Equivalent reflections, Friedel mates and the terms of a twin's measurement are left out together."""

    def __init__(self, fit: Fit):
        target = fit.target
        keys = laue_keys(target.hkl, target.group.proper_rotations)
        keys = keys if target.overlaps is None else keys[target.overlaps.row].max(axis=0)
        unique, row = np.unique(keys, return_inverse=True)
        self.is_left_out = (np.random.default_rng(0).permutation(len(unique)) % _ONE_IN == 0)[row]
        self._intensity = target.merged.intensity[self.is_left_out]
        self._root_weight = fit.residuals.root_weight[self.is_left_out]

    def without_them(self, fit: Fit) -> Fit:
        """They stay in its target, so that they are predicted, but have no weight in a fit or in a map."""
        merged = fit.target.merged
        sigma = np.where(self.is_left_out, _WEIGHTLESS * merged.sigma.max(), merged.sigma)
        return fit.against(replace(fit.target, merged=replace(merged, sigma=sigma)))

    def lead(self, fit: Fit, control: Fit) -> float:
        """By how many standard errors the first predicts them better than the control does."""
        gains = self._squares(control) - self._squares(fit)
        return float(gains.mean() / (gains.std() + 1e-30) * np.sqrt(len(gains)))

    def _squares(self, fit: Fit) -> Array:
        errors = (self._intensity - fit.prediction.intensity[self.is_left_out]) * self._root_weight
        return robust_squares(errors)


def robust_squares(errors: Array) -> Array:
    """Of errors in units of their σ."""
    return np.asarray(_FREEDOM * np.log1p(errors**2 / _FREEDOM))
