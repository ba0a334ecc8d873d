"""How long bonds are, whatever the types of their atoms. Covalent radii come from gemmi."""

from __future__ import annotations

from functools import cache

import numpy as np

from .prior.tables import LENGTHS, element_lengths

LIGHT_ELEMENTS = ("C", "N", "O", "F")
LIGHT_BOND = (1.08, 1.68)
"""Å: the range of bonds from B, C, N, O and F to each other, and from O to Si, P, S and Cl."""
LONGEST_LIGHT_BOND = 1.9
"""Å. Even boranes have no longer ones."""
CLOSEST_UNBONDED = 2.1
"""Å. The way across an angle exceeds this."""
TYPICAL_BOND = 1.41
"""Å: between aromatic and single bonds. The median of an organic molecule is within a tenth of this."""
_TYPICAL_WEIGHT = 100
"""Atoms with fewer published bonds than about this are more likely misnamed than bonded."""
_USUAL_SHARES = (0.003, 0.9)
"""The quantiles that span the usual lengths. The first takes in triple bonds."""


def mean_length(one: str, other: str) -> float:
    """Å, between two light atoms. It is drawn towards the typical bond for a pair that seldom bonds."""
    counts = element_lengths(one, other)
    return float((counts @ LENGTHS + _TYPICAL_WEIGHT * TYPICAL_BOND) / (counts.sum() + _TYPICAL_WEIGHT))


@cache
def usual_lengths(one: str, other: str) -> tuple[float, ...]:
    """Å: the shortest and the longest usual bond between two non-metals."""
    counts = element_lengths(one, other)
    return tuple(LENGTHS[np.searchsorted(np.cumsum(counts) / counts.sum(), _USUAL_SHARES)].tolist())
