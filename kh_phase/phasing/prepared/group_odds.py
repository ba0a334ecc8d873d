"""The odds of each space group of the Laue class, from absences and intensity statistics alone.

All odds are natural logarithms.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.absences import absence_scores
from ...crystal.group_enumeration import groups_in_laue_class
from ...crystal.normalisation import LARGEST_E, expected_intensity, positive_intensity
from ...crystal.symmetry import SpaceGroup
from ...errors import InputError
from .reduced import ReducedData

_GIVEN_ODDS = 4.0
"""For the user's group: just enough to outweigh the statistics at their most contrary, with a margin."""
_RULED_OUT = -12.0
"""Two plainly observed reflections that the group forbids."""
_MOST_LIKELIEST, _LIKELIEST_WITHIN = 3, 3.0
"""Starts take turns among at most three groups, none of them over 20 times less likely than the first."""
_CENTRIC_FROM = 0.84
"""<|E² - 1|> is 0.97 with an inversion centre and 0.74 without (Wilson's distributions); this is between."""
_CENTRIC_SLOPE, _MOST_CENTRIC_ODDS = 15, 2
"""The ideal values get nearly the full odds. They are capped, as heavy atoms and twins mislead this test."""


@record
class GroupOdds:
    """The groups are on the reduced axes, and no two are the same but for the origin."""

    possible: tuple[SpaceGroup, ...]
    absence_odds: tuple[float, ...]
    """For each possible group, against the one that explains the absences best: zero or less."""
    likeliest: tuple[SpaceGroup, ...]
    """The few that starts assume, best first, with any inversion centre at the origin."""
    given: SpaceGroup | None
    """The user's group. It is always among the possible ones."""

    def is_given(self, group: SpaceGroup) -> bool:
        return group == self.given

    def of_absences(self, group: SpaceGroup) -> float:
        return self.absence_odds[self.possible.index(group)]


def weigh_groups(data: ReducedData, admits: Callable[[SpaceGroup], bool]) -> GroupOdds:
    guessed = data.guessed_group
    if data.dataset.group_forced:
        return GroupOdds((guessed,), (0.0,), (guessed,), guessed)
    groups = [group for group in groups_in_laue_class(guessed) if admits(group)]
    if not groups:
        raise InputError("no space group of this Laue class is of the kind asked for", "Allow more kinds")
    intensity = positive_intensity(data.merged)
    e2 = intensity / expected_intensity(data.merged.hkl, intensity, data.cell, guessed)
    scores = _absence_scores(data, [*groups, guessed], e2)
    scores, guessed_score = scores[:-1], scores[-1]
    odds = scores + _centric_odds(e2) * np.array([group.is_centrosymmetric for group in groups])

    # Only a group with the same absences can be the given one, which spares most searches for an origin.
    alike = np.flatnonzero(np.isclose(scores, guessed_score)) if data.guess.is_given else ()
    given = next((at for at in alike if groups[at].origin_matching(guessed) is not None), None)
    if given is not None:
        groups[given] = guessed
        odds[given] += _GIVEN_ODDS
    leading = np.argsort(-odds, kind="stable")[:_MOST_LIKELIEST]
    for at in leading[leading != given]:
        groups[at] = groups[at].centred_on_inversion()
    likeliest = [at for at in leading if odds[at] > odds.max() - _LIKELIEST_WITHIN]

    absence_odds = {
        at: float(score - scores.max())
        for at, score in enumerate(scores)
        if score > _RULED_OUT or score == scores.max() or at == given
    }
    absence_odds |= {at: 0.0 for at in likeliest if at not in absence_odds}
    return GroupOdds(
        possible=tuple(groups[at] for at in absence_odds),
        absence_odds=tuple(absence_odds.values()),
        likeliest=tuple(groups[at] for at in likeliest),
        given=None if given is None else guessed,
    )


def _absence_scores(data: ReducedData, groups: list[SpaceGroup], e2: Array) -> Array:
    unique, merged = data.guessed_equivalents.unique, data.merged
    within = data.cell.inverse_d_squared(unique) <= data.d_min**-2
    measured = data.measured.select(within)
    signal = measured.take(merged.intensity / merged.sigma, missing=np.nan)
    return absence_scores(groups, unique[within], measured.take(e2, missing=np.nan), signal)


def _centric_odds(e2: Array) -> float:
    spread = np.abs(np.minimum(e2, LARGEST_E**2) - 1).mean()
    return float(np.clip(_CENTRIC_SLOPE * (spread - _CENTRIC_FROM), -_MOST_CENTRIC_ODDS, _MOST_CENTRIC_ODDS))
