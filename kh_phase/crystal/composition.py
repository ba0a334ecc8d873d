"""Elements, formulae and the contents of the cell."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import gemmi
import numpy as np

from .._support.arrays import Array
from .._support.records import frozen_value
from ..errors import InputError

HYDROGENS = ("H", "D")
HEAVIEST_ELEMENT = 98
VOLUME_PER_ATOM = 18.0
"""Å³ per non-hydrogen atom in a typical molecular crystal."""
PLAUSIBLE_VOLUMES = (4.5, 60.0)
"""Å³ per non-hydrogen atom, from below diamond's 5.7 to a very porous framework."""
# A rough picture of a molecular crystal, for elements whose counts are not given: atoms per ten carbons.
_TYPICAL_COUNTS = {"C": 10.0, "O": 3.0}
_TYPICAL_LIGHT_COUNT, _TYPICAL_HEAVY_COUNT = 1.0, 0.6
_INORGANIC_PACKING = 0.85
"""Without carbon there is little hydrogen, so an atom takes this share of VOLUME_PER_ATOM."""
_VOLUME_RULE_HOLDS = (0.6, 1.6)
"""The true number of formula units over that from the volume is taken to lie in this range."""


@frozen_value
class Composition:
    counts: Mapping[str, float]
    """Atoms of each element in the whole cell."""
    counts_known: bool = True
    elements_known: bool = True
    is_of_molecule: bool = False
    """Whether the counts follow from the molecule that was given, and from no formula."""

    @property
    def non_hydrogen(self) -> dict[str, float]:
        return {element: count for element, count in self.counts.items() if element not in HYDROGENS}

    @property
    def atom_count(self) -> float:
        return sum(self.non_hydrogen.values())

    def scaled(self, factor: float) -> Composition:
        counts = {element: count * factor for element, count in self.counts.items()}
        return replace(self, counts=counts)


@cache
def atomic_number(element: str) -> int:
    return int(gemmi.Element(element).atomic_number)


@cache
def covalent_radius(element: str) -> float:
    return float(gemmi.Element(element).covalent_r)


@cache
def is_metal(element: str) -> bool:
    return bool(gemmi.Element(element).is_metal)


def parse_element(text: str) -> str:
    """The symbol in its usual case, without any charge: "FE3+" is Fe."""
    match = re.fullmatch(r"\$?([A-Za-z]{1,2})(\d?[+-]|[+-]\d)?", text)
    if match is None or not 0 < atomic_number(match[1]) <= HEAVIEST_ELEMENT:
        raise InputError(f"unknown element {text!r}", "Use a chemical symbol from H to Cf")
    return match[1].capitalize()


def hill_order(elements: Mapping[str, float]) -> list[str]:
    first = [element for element in ("C", "H") if element in elements] if "C" in elements else []
    return first + sorted(set(elements) - set(first))


def format_formula(counts: Mapping[str, float]) -> str:
    rounded = {element: f"{round(counts[element], 2):g}" for element in hill_order(counts)}
    return " ".join(element + ("" if count == "1" else count) for element, count in rounded.items())


def is_dummy(counts: Mapping[str, float], volume: float) -> bool:
    """Whether cell contents are placeholders: too few or too many atoms, or one count for every element."""
    atoms = Composition(counts).atom_count
    if atoms <= 0 or not PLAUSIBLE_VOLUMES[0] < volume / atoms < PLAUSIBLE_VOLUMES[1]:
        return True
    values = set(counts.values())
    return values == {1} or (len(values) == 1 and len(counts) > 2 and "C" in counts)


def fill_cell(formula: Mapping[str, float], volume: float, order: int) -> Composition:
    """As many formula units as the volume holds, rounded to a number that the symmetry makes likely."""
    atoms = Composition(formula).atom_count
    if atoms <= 0:
        return estimate_composition([], volume)
    units = volume / (atoms * (VOLUME_PER_ATOM if "C" in formula else _INORGANIC_PACKING * VOLUME_PER_ATOM))
    lowest, highest = _VOLUME_RULE_HOLDS
    if units < lowest:
        return Composition(formula).scaled(units)
    likely = [
        z for z in range(1, 2 * round(units) + 2) if z % order == 0 or order % z == 0 or 2 * z % order == 0
    ]
    nearest = min(likely, key=lambda z: max(z / units, units / z))
    return Composition(formula).scaled(nearest if lowest < nearest / units < highest else round(units))


def estimate_composition(elements: list[str], volume: float) -> Composition:
    """Typical counts for these elements, or for an organic crystal if there are none."""
    named = [element for element in elements if element not in HYDROGENS]
    shares = {element: _typical_share(element) for element in named or ["C", "N", "O"]}
    scale = volume / VOLUME_PER_ATOM / sum(shares.values())
    counts = {element: share * scale for element, share in shares.items()}
    counts |= {element: counts.get("C", scale) for element in elements if element in HYDROGENS}
    return Composition(counts, counts_known=False, elements_known=bool(named))


def _typical_share(element: str) -> float:
    if element in _TYPICAL_COUNTS:
        return _TYPICAL_COUNTS[element]
    is_light = atomic_number(element) < atomic_number("Ne")
    return _TYPICAL_LIGHT_COUNT if is_light else _TYPICAL_HEAVY_COUNT


def are_light(elements: Sequence[str]) -> Array:
    """B to F, which are easily taken for one another where they are disordered."""
    return np.array([atomic_number("B") <= atomic_number(name) <= atomic_number("F") for name in elements])
