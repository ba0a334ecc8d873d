"""Which torsion angles are likely. Costs are negative log probabilities, as three Fourier terms."""

from __future__ import annotations

from functools import cache

import numpy as np

from ..._support.arrays import Array

PREFERENCES = {
    "free": (),
    "staggered": ((3, 180, 1.2),),
    "conjugated": ((2, 0, 1.2),),
    "amide": ((2, 0, 25.0), (1, 0, 3.0)),
    "tertiary amide": ((2, 0, 20.0),),
    "ester": ((2, 0, 15.0), (1, 0, 3.0)),
    "phi": ((1, -100, 2.0),),
    "psi": ((2, 135, 0.8),),
}
"""For each kind of rotor, terms k·(1 - cos n(angle - best)) as (n, best in degrees, k). An amide or ester is
measured from its carbonyl oxygen, so trans is 0. The two minima of psi are the strand's and the helix's."""
BACKBONES = ({"phi": -125, "psi": 135}, {"phi": -63, "psi": -43})
"""Degrees, in a strand and in a helix."""
_ANGLES = np.radians(np.arange(-180, 180, 2))


@cache
def fourier_terms(kind: str) -> Array:
    """(3, 2): the cost is Σ a·cos nφ + b·sin nφ over n = 1, 2, 3, and a constant."""
    terms = np.zeros((3, 2))
    for order, best, strength in PREFERENCES[kind]:
        terms[order - 1] -= strength * np.array(
            [np.cos(order * np.radians(best)), np.sin(order * np.radians(best))]
        )
    return terms


@cache
def _cumulative(kind: str) -> Array:
    multiples = np.outer(_ANGLES, [1, 2, 3])
    cost = np.cos(multiples) @ fourier_terms(kind)[:, 0] + np.sin(multiples) @ fourier_terms(kind)[:, 1]
    total = np.cumsum(np.exp(cost.min() - cost))
    return np.asarray(total / total[-1])


def draw_angle(kind: str, rng: np.random.Generator) -> float:
    """In radians."""
    return float(_ANGLES[np.searchsorted(_cumulative(kind), rng.random())])
