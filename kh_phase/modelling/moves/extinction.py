"""Refining extinction, or no longer refining it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._support.text.uncertain_numbers import with_uncertainty
from ...refinement.fit import Fit
from ..move import Move
from ..score import Score
from ..workspace import Workspace

_RARITY = 3.3
"""With the price, it makes extinction win from three σ on."""


def propose_extinction(work: Workspace) -> Iterator[Move]:
    if work.task.is_users and work.first_target.extinction is not None:
        return  # the user's card stays
    fit = work.refined()
    target = fit.target
    if target.extinction is not None:
        loss = (target.extinction / (fit.covariance.of_target[-1] + 1e-30)) ** 2 / 2
        yield Move(
            "no extinction",
            tested=Score(loss, -1, -_RARITY),
            retarget=lambda own: own.changed(extinction=None),
        )
        return
    value, sigma = _score_test(fit)
    score = Score(-((max(value, 0) / sigma) ** 2) / 2, 1, _RARITY)
    figure = with_uncertainty(value, sigma, 4)
    yield Move(
        "extinction",
        tested=score,
        retarget=lambda own: own.changed(extinction=0.0),
        is_allowed=work.task.adds_corrections,
        subject=f"The data show extinction, about {figure}. To refine it, add an EXTI card.",
    )


def _score_test(fit: Fit) -> tuple[float, float]:
    """The extinction and its σ, with the scale and the overall U free, which are all that it mimics."""
    residuals, target = fit.residuals, fit.target
    by_scale = residuals.overall[0]
    by_extinction = (
        -by_scale * target.extinction_factor * fit.prediction.intensity / fit.prediction.overall_scale**2 / 2
    )
    slopes = np.array([by_extinction, by_scale, by_scale * target.measured_inverse_d_squared])
    sizes = np.linalg.norm(slopes, axis=1) + 1e-30
    inverse = np.linalg.pinv(slopes @ slopes.T / np.outer(sizes, sizes)) / np.outer(sizes, sizes)
    return float(inverse[0] @ slopes @ residuals.values), float(fit.goodness * np.sqrt(inverse[0, 0]) + 1e-30)
