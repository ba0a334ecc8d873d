"""The absolute structure from Friedel differences (Parsons, Flack and Wagner, Acta Cryst. B69, 2013).

The quotient (I⁺ - I⁻)/(I⁺ + I⁻) of a Friedel pair is 1 - 2x times the model's, where x is Flack's parameter.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._support.arrays import Array, median
from ..._support.records import frozen_value
from ...crystal.merging import point_group_keys, weighted_means
from ...crystal.observations import Observations
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from ...crystal.symmetry import SpaceGroup
from ...crystal.twin_laws import SINGLE_CRYSTAL, Twinning
from ...crystal.twins import fit_fractions, measurement_keys, measurement_numbers

if TYPE_CHECKING:  # a plain solution does not wait for it
    from ...refinement.fit import Fit

FEWEST_PAIRS = 20
"""The σ of x comes from the scatter of the pairs, and fewer would not fix it to a sixth."""
MOST_PAIRS = 4000
"""The strongest pairs hold nearly all the signal, and the rest only cost time."""
_LEAST_SIGNAL = 3
"""Both intensities of a pair must exceed so many σ, as measured and as calculated. That gives
SHELXL's pairs."""
_OUTLIER_SIGMAS = 5
"""A pair that lies so many times the scatter from the fitted line gets half its weight."""
_REWEIGHTINGS = 5
_MEDIAN_SQUARE = 0.455
"""Of a normal deviate."""
# The hand is determined if x is precise, is near 0, and rules out the 0.5 of a racemic twin.
_WIDEST_SIGMA = 0.2
"""Then the two hands, x = 0 and x = 1, are five σ apart."""
_HIGHEST_FLACK = 0.35
"""Above this, the crystal is closer to a racemic twin than a chemist would call one hand. A judgement."""
_DECISIVE_SIGMAS = 2.5
"""Chance exceeds this once in 160 times."""
_LEAST_MINOR_HAND = 0.25
"""An isotropic model's errors move x by 0.1 or so. A twin must have this much of its lesser hand."""
_FAR_OUTSIDE = 0.5
"""An x that lies so far outside 0 to 1 is impossible."""
_TWIN_SIGMAS = 4
"""A twin, or an impossible x, must also be this significant."""


@frozen_value
class Hand:
    determined: bool
    flack: float | None = None
    flack_sigma: float | None = None
    pairs: int = 0
    is_refined: bool = False
    """Whether x was refined as the fraction of an inversion twin, and so comes from no pairs."""

    @property
    def is_inversion_twin(self) -> bool:
        """Whether both hands are present: x lies between 0 and 1, and is significantly neither."""
        if self.flack is None or self.flack_sigma is None:
            return False
        return min(self.flack, 1 - self.flack) > max(_LEAST_MINOR_HAND, _TWIN_SIGMAS * self.flack_sigma)

    @property
    def is_impossible(self) -> bool:
        """Whether x is far outside 0 to 1, as when f'' is that of the wrong wavelength."""
        if self.flack is None or self.flack_sigma is None:
            return False
        return max(-self.flack, self.flack - 1) > max(_FAR_OUTSIDE, _TWIN_SIGMAS * self.flack_sigma)

    @property
    def is_inverted(self) -> bool:
        """Whether the data are clearly those of the mirror image, which a forced group may not allow."""
        if self.flack is None or self.flack_sigma is None or self.is_impossible or self.is_inversion_twin:
            return False
        return _is_decisive(1 - self.flack, self.flack_sigma)

    @property
    def leans_to_inverse(self) -> bool:
        """Whether x is nearer 1 than 0, and is significantly not 0."""
        if self.flack is None or self.flack_sigma is None or self.is_impossible or self.is_inversion_twin:
            return False
        return self.flack > max(0.5, _DECISIVE_SIGMAS * self.flack_sigma)

    def of_inverse(self) -> Hand:
        """What the same data say of the mirror image."""
        if self.flack is None or self.flack_sigma is None:
            return self
        return judged_hand(1 - self.flack, self.flack_sigma, self.pairs)

    def __str__(self) -> str:
        if self.flack is None:
            return "not determined: no anomalous signal or too few Friedel pairs"
        places = 2 if (self.flack_sigma or 0) >= 0.0195 else 3
        source = "refined as a twin" if self.is_refined else f"from {self.pairs} pairs"
        figure = (
            f"Flack x = {self.flack:.{places}f} ± {max(self.flack_sigma or 0, 0.001):.{places}f} {source}"
        )
        if self.is_inversion_twin:
            return f"both hands, an inversion twin: {figure}"
        if self.is_inverted:
            return f"wrong; use the group of the other hand: {figure}"
        return figure if self.determined else f"not determined: {figure}"


def _is_decisive(flack: float, sigma: float) -> bool:
    return sigma < _WIDEST_SIGMA and flack < min(_HIGHEST_FLACK, 0.5 - _DECISIVE_SIGMAS * sigma)


def judged_hand(flack: float, sigma: float, pairs: int = 0, is_refined: bool = False) -> Hand:
    hand = Hand(False, flack, sigma, pairs, is_refined)
    is_one_hand = not (hand.is_impossible or hand.is_inversion_twin)
    return replace(hand, determined=is_one_hand and _is_decisive(flack, sigma))


def refined_hand(fit: Fit, domains: Array) -> Hand:
    """Where the other hand was refined as a twin. domains is (2, k): those of each hand, numbered from 0."""
    fractions = np.array(fit.target.fractions)
    own, other = fractions[domains].sum(axis=1)
    slopes, total = np.zeros(len(fractions)), max(own + other, 1e-6)
    slopes[domains] = np.array([[-other], [own]]) / total**2
    # The first fraction is what the others leave, and the scale stands in its place among the parameters.
    sigma = fit.covariance.of_target_sum(slopes - slopes[0])
    return judged_hand(float(other / total), sigma, is_refined=True) if sigma < np.inf else Hand(False)


def measure_hand(
    structure: Structure,
    observations: Observations,
    scattering: Scattering,
    twinning: Twinning | None = None,
    most_pairs: int | None = MOST_PAIRS,
) -> Hand:
    """Flack's x of the structure as it is."""
    if not _has_anomalous_signal(structure, scattering):
        return Hand(False)
    chosen, measured, sigma = _measured_pairs(observations, structure.group, most_pairs)
    if len(chosen) < FEWEST_PAIRS:
        return Hand(False, pairs=len(chosen))
    calculated = _model_pairs(structure, observations, chosen, scattering, twinning or SINGLE_CRYSTAL)
    scale = (np.sqrt(measured).sum() / (np.sqrt(calculated).sum() + 1e-30)) ** 2
    return _hand_of_pairs(measured, sigma, scale * calculated)


def measure_hand_of_fit(fit: Fit, observations: Observations, twinning: Twinning | None) -> Hand:
    """The same from all the pairs, with the intensities that were refined against and the model's
    for them."""
    target, rotations = fit.target, fit.target.group.rotations
    keys, opposite = (point_group_keys(sign * target.merged.hkl, rotations) for sign in (1, -1))
    is_merged_by_hand = len(np.unique(keys)) == len(keys) > target.independent_count
    if observations.component is not None or not is_merged_by_hand:
        return measure_hand(fit.structure, observations, target.scattering, twinning, None)
    if not _has_anomalous_signal(fit.structure, target.scattering):
        return Hand(False)
    _, *rows = np.intersect1d(keys, opposite, return_indices=True)
    pairs = np.array(rows)[:, keys[rows[0]] > keys[rows[1]]]
    return _hand_of_pairs(
        target.merged.intensity[pairs], target.merged.sigma[pairs], fit.prediction.intensity[pairs]
    )


def _has_anomalous_signal(structure: Structure, scattering: Scattering) -> bool:
    return any(scattering.dispersion(name)[1] for name in set(structure.elements))


def _hand_of_pairs(measured: Array, sigma: Array, calculated: Array) -> Hand:
    """Each is (2, pairs): I⁺ and I⁻, all on one scale."""
    is_strong = np.all(np.minimum(measured, calculated) > _LEAST_SIGNAL * sigma, axis=0)
    measured, sigma, calculated = (own[:, is_strong] for own in (measured, sigma, calculated))
    found, expected = ((own[0] - own[1]) / own.sum(axis=0) for own in (measured, calculated))
    weight = precision = (measured.sum(axis=0) / np.hypot(*sigma)) ** 2
    if len(found) < FEWEST_PAIRS or precision @ expected**2 < 1e-6 or not found.any():
        return Hand(False, pairs=len(found))
    # An outlier is far from the line. To take one that is far from zero would flatten the line, and raise x.
    for _ in range(_REWEIGHTINGS):
        slope = float(weight @ (expected * found) / (weight @ expected**2))
        squares = precision * (found - slope * expected) ** 2
        weight = precision / (1 + squares / (_OUTLIER_SIGMAS**2 * median(squares) / _MEDIAN_SQUARE + 1e-30))
    # The slope errs by the scatter of the pairs' pulls on it, over how fast their sum changes with it.
    share = weight / precision
    pull, stiffness = weight * expected * (found - slope * expected), precision * share * (2 * share - 1)
    sigma_of_slope = float(np.sqrt(pull @ pull) / abs(stiffness @ expected**2))
    return judged_hand((1 - slope) / 2, sigma_of_slope / 2, len(found))


def _measured_pairs(
    observations: Observations, group: SpaceGroup, most: int | None
) -> tuple[Array, Array, Array]:
    """For the strongest Friedel pairs: the number of one measurement of I⁺, and (2, pairs) intensities and σ.

    In a twin, two measurements are a pair if their reflections are opposite in every domain.
    """
    own, opposite = (_measurement_keys(observations, group, sign) for sign in (1, -1))
    single = (
        observations if observations.component is None else observations.select(observations.component > 0)
    )
    keys, first, unique = np.unique(own, return_index=True, return_inverse=True)
    intensity, sigma, _ = weighted_means(single, unique)
    mate = np.minimum(np.searchsorted(keys, opposite[first]), len(keys) - 1)
    signal = np.minimum(intensity / sigma, (intensity / sigma)[mate])
    usable = np.flatnonzero((keys[mate] == opposite[first]) & (keys[mate] < keys) & (signal > _LEAST_SIGNAL))
    total = (intensity + intensity[mate]) / np.hypot(sigma, sigma[mate])
    usable = usable[np.argsort(-total[usable], kind="stable")[:most]]
    pairs = np.array([usable, mate[usable]])
    return first[usable], intensity[pairs], sigma[pairs]


def _measurement_keys(observations: Observations, group: SpaceGroup, sign: int) -> Array:
    """A number for each measurement, shared by those whose reflections are equivalent in the point group."""
    keys = point_group_keys(sign * observations.hkl, group.rotations)
    return keys if observations.component is None else measurement_keys(keys, observations.component)


def _model_pairs(
    structure: Structure,
    observations: Observations,
    chosen: Array,
    scattering: Scattering,
    twinning: Twinning,
) -> Array:
    """(2, pairs): the model's I⁺ and I⁻ for the chosen measurements."""

    def intensity(hkl: Array) -> Array:
        return np.asarray(np.abs(structure.structure_factors(hkl, scattering, anomalous=True)) ** 2)

    if observations.component is None:
        domains = twinning.indices(observations.hkl[chosen])
        plus, minus = (np.dot(twinning.fractions, [*map(intensity, sign * domains)]) for sign in (1, -1))
    else:
        measurement = measurement_numbers(observations.component)
        some = observations.select(is_chosen := np.isin(measurement, chosen))
        assert some.component is not None
        own, opposite = intensity(some.hkl), intensity(-some.hkl)
        shares = fit_fractions(some, own + opposite)[np.abs(some.component) - 1]
        plus, minus = (np.bincount(measurement[is_chosen], shares * part)[chosen] for part in (own, opposite))
    return np.array([plus, minus])
