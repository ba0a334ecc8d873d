"""How long bonds are. All the tables of them are here; covalent radii come from gemmi."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from ..crystal.composition import covalent_radius

LIGHT_ELEMENTS = ("C", "N", "O", "F")
LIGHT_BOND = (1.08, 1.68)
"""Å: the range of bonds from B, C, N, O and F to each other, and from O to Si, P, S and Cl."""
LONGEST_LIGHT_BOND, CLOSEST_UNBONDED = 1.9, 2.1
"""Å. Even boranes have no longer bonds than the first, and the way across an angle exceeds the second."""
TYPICAL_BOND = 1.41
"""Å: between aromatic and single bonds. The median of an organic molecule is within a tenth of this."""
_USUAL_LENGTHS = {
    ("C", "C"): {1.39: 0.45, 1.52: 0.45, 1.47: 0.06, 1.33: 0.03, 1.19: 0.01},
    ("C", "N"): {1.34: 0.45, 1.39: 0.2, 1.46: 0.3, 1.505: 0.15, 1.14: 0.05},
    ("C", "O"): {1.22: 0.33, 1.26: 0.1, 1.35: 0.2, 1.43: 0.33, 1.14: 0.04},
    ("C", "F"): {1.34: 1.0},
    ("N", "N"): {1.25: 0.05, 1.38: 0.2, 1.15: 0.03},
    ("N", "O"): {1.22: 0.2, 1.40: 0.1},
    ("O", "O"): {1.47: 0.02},
    **{tuple(sorted((other, "F"))): {1.41: 0.005} for other in "NOF"},
    **{("B", "B"): {1.77: 0.6}, ("B", "C"): {1.6: 0.5, 1.7: 0.2}, ("B", "N"): {1.43: 0.2, 1.56: 0.3}},
    **{("B", "O"): {1.37: 0.4, 1.47: 0.4}, ("B", "F"): {1.37: 0.7}},
    **{
        ("Si", "C"): {1.87: 1.0},
        ("Si", "N"): {1.73: 0.3},
        ("Si", "O"): {1.62: 1.0},
        ("Si", "F"): {1.66: 0.2},
    },
    **{("P", "C"): {1.82: 1.0}, ("P", "N"): {1.59: 0.2, 1.67: 0.2}, ("P", "O"): {1.51: 0.5, 1.58: 0.5}},
    **{("P", "F"): {1.58: 0.7}, ("P", "S"): {1.97: 0.1, 2.08: 0.1}},
    **{("S", "C"): {1.68: 0.15, 1.74: 0.5, 1.81: 0.35}, ("S", "N"): {1.6: 0.3}, ("S", "S"): {2.05: 0.3}},
    **{("S", "O"): {1.44: 0.6, 1.49: 0.3, 1.57: 0.1}, ("Cl", "C"): {1.74: 0.8}, ("Cl", "O"): {1.42: 0.7}},
    **{("Se", "C"): {1.9: 0.8}, ("Br", "C"): {1.9: 0.8}, ("I", "C"): {2.1: 0.8}, ("As", "C"): {1.93: 0.8}},
}
"""Å, each with our rough guess at its share. The shares add up to less than 1 for pairs that seldom bond."""
_RARE_BOND = 0.03
"""The share of a single bond, and of a multiple one, between any other pair."""
_LENGTH_ERROR, _STRAY = 0.035, 0.1
"""Å, for isotropic atoms; and the likelihood left for a length that matches nothing, as disorder gives."""
_LENGTHS_BY_ORDER = {
    ("C", "C"): (1.53, 1.39, 1.325, 1.19),
    ("C", "N"): (1.47, 1.34, 1.275, 1.14),
    ("C", "O"): (1.43, 1.26, 1.205, 1.10),
    ("N", "N"): (1.44, 1.32, 1.24, 1.10),
    ("N", "O"): (1.43, 1.23, 1.18, 1.06),
    ("C", "S"): (1.80, 1.69, 1.61, 1.45),
    ("N", "P"): (1.70, 1.59, 1.54, 1.45),
    ("N", "S"): (1.66, 1.57, 1.52, 1.42),
    ("O", "P"): (1.60, 1.49, 1.45, 1.35),
    ("O", "S"): (1.58, 1.46, 1.41, 1.30),
    ("Cl", "O"): (1.66, 1.49, 1.41, 1.30),
}
"""Å, for a single, a delocalised, a double and a triple bond, which have the following orders."""
_ORDERS = (1.0, 1.5, 2.0, 3.0)


def bond_order(one: str, other: str, distance: float) -> float:
    """From 1 to 3. A pair that is not in the table has single bonds."""
    lengths = _LENGTHS_BY_ORDER.get((one, other)) or _LENGTHS_BY_ORDER.get((other, one))
    return float(np.interp(distance, lengths[::-1], _ORDERS[::-1])) if lengths else 1.0


def length_cost(one: str, other: str, distance: Array) -> Array:
    """The negative log-likelihood of bonds of these lengths between two of the LIGHT_ELEMENTS."""
    usual = usual_lengths(one, other)
    errors = (distance[:, None] - list(usual)) / _LENGTH_ERROR
    shares = np.array(list(usual.values()))
    return np.asarray(-np.log(np.exp(-(errors**2) / 2) @ shares + _STRAY * shares.sum()))


def mean_length(one: str, other: str) -> float:
    """Å. Atoms that seldom bond are more likely misnamed, so they are drawn towards the typical bond."""
    usual = usual_lengths(one, other)
    shares = [*usual.values(), max(1 - sum(usual.values()), 0)]
    return float(np.average([*usual, TYPICAL_BOND], weights=shares))


def usual_lengths(one: str, other: str) -> dict[float, float]:
    """The lengths in Å of the bonds between two non-metals, each with its share."""
    listed = _USUAL_LENGTHS.get((one, other)) or _USUAL_LENGTHS.get((other, one))
    radii = covalent_radius(one) + covalent_radius(other)
    return listed or {radii: _RARE_BOND, radii - 0.12: _RARE_BOND}
