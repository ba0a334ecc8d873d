"""The valence of a bond from a metal, exp((R0 - d) / 0.37 Å). Those of an atom add up to about its charge."""

from __future__ import annotations

import math

from ..crystal.composition import covalent_radius

SOFTNESS = 0.37
"""Å."""
# fmt: off
_TO_OXYGEN = {
    "Li": 1.50, "Be": 1.39, "Na": 1.84, "Mg": 1.74, "Al": 1.70, "K": 2.15, "Ca": 1.98, "Sc": 1.86,
    "Ti": 1.81, "V": 1.77, "Cr": 1.74, "Mn": 1.75, "Fe": 1.74, "Co": 1.68, "Ni": 1.63, "Zn": 1.66,
    "Ga": 1.74, "Ge": 1.78, "Rb": 2.25, "Sr": 2.11, "Y": 2.01, "Zr": 1.95, "Nb": 1.92, "Mo": 1.91,
    "Ru": 1.77, "Rh": 1.75, "Pd": 1.66, "Cd": 1.84, "In": 1.90, "Sn": 1.96, "Sb": 2.00, "Cs": 2.43,
    "Ba": 2.32, "La": 2.19, "Ce": 2.16, "Pr": 2.14, "Nd": 2.12, "Sm": 2.09, "Eu": 2.08, "Gd": 2.07,
    "Tb": 2.05, "Dy": 2.03, "Ho": 2.02, "Er": 2.00, "Tm": 2.00, "Yb": 1.97, "Lu": 1.97, "Hf": 1.94,
    "Ta": 1.93, "W": 1.93, "Re": 1.93, "Ir": 1.94, "Hg": 1.88, "Tl": 2.17, "Pb": 2.10, "Bi": 2.12,
    "Th": 2.19, "U": 2.11,
}
# fmt: on
"""R0 in Å, from the atom sizes of O'Keeffe and Brese (J. Am. Chem. Soc. 113, 3226, 1991)."""
_OVER_RADIUS = 0.35
"""Å: for the other metals, the mean of R0 less the covalent radius."""
_ANION_SCALE = 1.2
"""Another anion's R0 differs by this many times the difference of the covalent radii."""

_OXIDATION_STATES = {
    ((1,), ()): "Li Na K Rb Cs",
    ((2,), ()): "Be Mg Ca Sr Ba Zn Cd",
    ((3,), ()): "Sc Y La Pr Nd Pm Gd Tb Dy Ho Er Tm Lu Am Cm",
    ((3,), (1, 2)): "Al Ga In",
    ((1,), (2,)): "Ag",
    ((1, 2), (3,)): "Cu",
    ((1, 3), (2,)): "Au Tl",
    ((2,), (1,)): "Hg",
    ((2,), (0, 1, 3, 4)): "Ni Pd",
    ((2, 4), (0, 3)): "Pt",
    ((2, 3), (-1, 0, 1, 4)): "Co Fe",
    ((1, 3), (0, 2, 4)): "Rh Ir",
    ((2, 3), (0, 1, 4, 6, 8)): "Ru Os",
    ((2, 3), (0, 1, 4, 7)): "Mn",
    ((3,), (0, 2, 4, 5, 6)): "Cr",
    ((1, 5, 7), (0, 2, 3, 4, 6)): "Re Tc",
    ((3,), (2,)): "Sm Eu Yb",
    ((2, 4), (3,)): "Ge Sn Pb",
    ((3, 4), ()): "Ce",
    ((4,), (2, 3)): "Ti Zr Hf Th",
    ((4, 5), (2, 3)): "V",
    ((4, 6), (3, 5)): "U Np Pu",
    ((3, 5), ()): "Sb Bi",
    ((5,), (3, 4)): "Nb Ta",
    ((6,), (0, 2, 3, 4, 5)): "Mo W",
}
_STATES_OF = {metal: states for states, metals in _OXIDATION_STATES.items() for metal in metals.split()}


def oxidation_states(metal: str) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The usual ones, and the rarer."""
    return _STATES_OF.get(metal, ((3,), (1, 2, 4)))


def usual_charges(metal: str) -> tuple[int, int]:
    """The lowest usual one, and the highest of all."""
    usual, rare = oxidation_states(metal)
    return min(usual), max(usual + rare)


def unit_length(metal: str, anion: str) -> float:
    """R0 in Å: the length of a bond whose valence is 1."""
    length = _TO_OXYGEN.get(metal) or covalent_radius(metal) + _OVER_RADIUS
    return length + _ANION_SCALE * (covalent_radius(anion) - covalent_radius("O"))


def bond_valence(metal: str, anion: str, distance: float) -> float:
    return math.exp((unit_length(metal, anion) - distance) / SOFTNESS)
