"""Inverting a model, and refining the share of the other hand as a twin. Flack's x is the score test."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...crystal.twin_laws import SINGLE_CRYSTAL
from ...crystal.twins import mirrored_domains
from ...refinement.fit import Fit
from ...refinement.intensities import IntensityTarget
from ..checks.hand import Hand, measure_hand, measure_hand_of_fit, refined_hand
from ..checks.hand_choice import inverse_of
from ..move import Move
from ..score import Score
from ..workspace import Workspace

_FLACK_ERROR = 0.03
"""Errors in the data and the model move x by so much, which its uncertainty does not show."""
_INVERSION_COST = 12.0
"""The hand in place was chosen for a reason, such as a known molecule. This is five σ of evidence."""
_TWIN_RARITY = 3.3
"""With the price, it makes a twin win from three σ on."""


def propose_hand(work: Workspace) -> Iterator[Move]:
    """The subject of an inversion is the point that every site x moves to, less x."""
    if work.fit.structure.group.is_centrosymmetric:
        return
    fit, task = work.fit, work.task
    twinning = work.twinning_of(fit) or SINGLE_CRYSTAL
    if twinning.of_one_hand() is not twinning or mirrored_domains(task.observations) is not None:
        return  # it has both hands already
    hand = hand_of(work, fit)
    if hand.flack is None or hand.flack_sigma is None or hand.is_impossible:
        return
    flack, variance = hand.flack, hand.flack_sigma**2 + _FLACK_ERROR**2

    def misfit(share: float) -> float:
        return ((flack - share) ** 2 - flack**2) / (2 * variance)

    model, target, centre, cost = fit.model, fit.target, None, 0.0
    share = float(np.clip(flack, 0, 1))
    of_twin = misfit(share)
    if flack > 0.5:
        inverse, cost = inverse_of(fit.structure), _INVERSION_COST
        is_allowed = inverse.group == fit.structure.group
        if is_allowed:
            centre, share = inverse.sites[0] + fit.structure.sites[0], 1 - share
            model, target = (
                model.inverted(inverse),
                target.changed(mask=target.mask and target.mask.inverted(centre)),
            )
        score = Score(misfit(1), 0, cost)
        yield Move(
            "inversion",
            tested=score,
            whole_model=model,
            retarget=lambda _: target,
            is_allowed=is_allowed,
            subject=centre,
        )
    if task.may_have_twin_law:

        def twinned(_: IntensityTarget) -> IntensityTarget:
            with_both = task.target(model.structure, twinning.with_inverses(share))
            return with_both.changed(weights=target.weights, extinction=target.extinction, mask=target.mask)

        advice = "The crystal seems to have both hands. To refine their shares, add TWIN and BASF."
        score = Score(of_twin, 1, _TWIN_RARITY + cost)
        subject = centre if task.adds_corrections else advice
        yield Move(
            "inversion twin",
            tested=score,
            whole_model=model,
            retarget=twinned,
            is_allowed=task.adds_corrections,
            subject=subject,
        )


def hand_of(work: Workspace, fit: Fit) -> Hand:
    """Flack's x: the refined share of the other hand if the fit has one, or else by the quotients."""
    twinning, task = work.twinning_of(fit), work.task
    if twinning is None or twinning.of_one_hand() is twinning:
        hands = mirrored_domains(task.observations)
    else:
        hands = np.arange(len(twinning.fractions)).reshape(2, -1)
    if hands is None:
        return measure_hand_of_fit(fit, task.observations, twinning)
    if not fit.target.refines_fractions:
        return measure_hand(
            fit.structure, task.observations, task.scattering, twinning and twinning.of_one_hand()
        )
    return refined_hand(fit, hands)
