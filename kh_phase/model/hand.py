"""The absolute structure from Friedel differences (Parsons, Flack and Wagner, Acta Cryst. B69, 2013)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..crystal.dataset import Observations
from ..crystal.expansion import find_equivalents
from ..crystal.group_names import conventional_origin
from ..crystal.merging import match_reflections, merge
from ..crystal.scattering import Scattering
from ..crystal.structure import Structure

FEWEST_PAIRS = 20
MOST_PAIRS = 4000


@dataclass(frozen=True)
class Hand:
    determined: bool
    flack: float | None = None
    flack_sigma: float | None = None
    pairs: int = 0

    def __str__(self) -> str:
        if self.flack is None:
            return "not determined: no anomalous signal or too few Friedel pairs"
        figure = f"Flack x = {self.flack:.2f} ± {self.flack_sigma:.2f} from {self.pairs} pairs"
        return figure if self.determined else f"not determined: {figure}"


def settle_hand(
    structure: Structure, observations: Observations, scattering: Scattering, keep_group: bool = False
) -> tuple[Structure, Hand]:
    """The structure or its inverse, whichever the Friedel pairs favour.

    The inverse of a structure in P41 is in P43. That change is made only on firm evidence, and never with
    keep_group.
    """
    group = structure.group
    if observations.component is not None or not any(
        scattering.dispersion(name)[1] for name in structure.elements
    ):
        return structure, Hand(False)
    is_mate = find_equivalents(observations.hkl, group).mate
    if is_mate.all() or not is_mate.any():
        return structure, Hand(False)
    plus, minus = (merge(observations.select(rows), group.proper_rotations) for rows in (~is_mate, is_mate))
    partner = match_reflections(plus.hkl, minus.hkl, group.proper_rotations)
    minus = minus.select(partner)
    total, noise = plus.intensity + minus.intensity, np.hypot(plus.sigma, minus.sigma)
    usable = np.flatnonzero((partner >= 0) & ~group.is_centric(plus.hkl) & (total > 4 * noise))
    usable = usable[np.argsort(-(total / noise)[usable], kind="stable")[:MOST_PAIRS]]
    if len(usable) < FEWEST_PAIRS:
        return structure, Hand(False, pairs=len(usable))
    hkl = plus.hkl[usable]
    ahead, behind = (
        np.abs(structure.structure_factors(sign * hkl, scattering, True)) ** 2 for sign in (1, -1)
    )
    expected = (ahead - behind) / (ahead + behind + 0.02 * np.median(ahead))
    measured, weight = (
        (plus.intensity - minus.intensity)[usable] / total[usable],
        (total / noise)[usable] ** 2,
    )
    weight /= 1 + weight * measured**2 / (25 * np.median(weight * measured**2) + 1e-30)
    information = weight @ expected**2
    if information < 1e-6 or not measured.any():
        return structure, Hand(False, pairs=len(usable))
    slope = float(weight @ (expected * measured) / information)
    sigma = float(np.sqrt(np.mean(weight * (measured - slope * expected) ** 2) / information)) / 2
    flack = (1 - abs(slope)) / 2
    # Decisive if a racemic twin, x = 0.5, is ruled out and the other hand is far off.
    hand = Hand(sigma < 0.2 and flack + 2.5 * sigma < 0.5 and flack < 0.35, flack, sigma, len(usable))
    if slope >= 0:
        return structure, hand
    mirrored = group.inverted()
    origin = mirrored.origin_matching(group)
    if origin is not None:
        return replace(structure, sites=-structure.sites - origin), hand
    if keep_group or not hand.determined:
        return structure, Hand(False, 1 - flack, sigma, len(usable))
    origin = conventional_origin(mirrored)
    return replace(structure, group=mirrored.shifted(origin), sites=-structure.sites - origin), hand
