"""The fitted tables of the prior. data/fit_prior.py writes them to tables.json, beside this file.

Costs are negative log probabilities, less those of the average published atom.
"""

from __future__ import annotations

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array
from ...crystal.composition import are_light, covalent_radius

TABLES_PATH = Path(__file__).with_name("tables.json")

# The middles of the bins.
LENGTHS = np.arange(1.0, 3.3, 0.02)
"""Å, of bonds."""
BENDS = np.arange(0.0, 181, 2)
"""Degrees."""
GAPS = np.arange(-1.3, 0.25, 0.05)
"""Å, between the van der Waals spheres of two atoms that are not bonded."""
HYDROGEN_GAPS = np.arange(-0.7, 1.05, 0.1)
"""Å, from a hydrogen atom on N or O to the van der Waals sphere of another atom."""
U_RATIOS = np.arange(0, 3.1, 0.25)
"""The logarithm of an atom's U over the median of its structure."""

CONTACT_CLASSES = ("C", "N", "NH", "O", "OH", "F", "anion", "other")
"""The atoms of a class come equally near to others. Only N, O and the anions accept hydrogen bonds well."""
HYDROGEN_CLASSES = (*CONTACT_CLASSES, "H", "metal")
_ANIONS = ("S", "Cl", "Se", "Br", "I")
_SHORTENING = 0.03
"""Å below the sum of the covalent radii, for a bond that the published models lack."""
_POLAR_SHORTENING = 0.15
"""The same from a heavier atom to O or F: As–O has 1.69 Å, and the radii add up to 1.85."""
_UNSEEN_SPREAD = 0.08


class AtomType(NamedTuple):
    """A way in which a non-metal is bonded."""

    element: str
    bonds: int
    """To non-metals other than hydrogen."""
    hydrogens: int = 0
    is_trigonal: bool = False
    """Whether it is a nitrogen atom whose hydrogen lies in the plane of its bonds."""

    @property
    def contact_class(self) -> int:
        name = self.element
        if name in _ANIONS:
            name = "anion" if self.bonds < 1 + (name == "S") else "other"
        elif name == "N" and self.bonds > 2 and not self.hydrogens:
            name = "C"  # it has neither a lone pair nor a proton to offer
        elif name in ("N", "O") and self.hydrogens:
            name += "H"
        return CONTACT_CLASSES.index(name if name in CONTACT_CLASSES else "other")


def nearest_bin(values: Array, middles: Array) -> Array:
    places = np.rint((values - middles[0]) / (middles[1] - middles[0]))
    return np.asarray(places.clip(0, len(middles) - 1).astype(int))


class Tables:
    def __init__(self) -> None:
        stored = json.loads(TABLES_PATH.read_text("utf-8"))
        self.types = [AtomType(*own["type"]) for own in stored["types"]]
        self.type_costs = np.array([own["costs"] for own in stored["types"]])
        """(types, valence bins): of each type, given its element and what it gives to metals."""
        self.bends = _dense([own["bends"] for own in stored["types"]], len(BENDS))
        """(types, BENDS): counts."""
        self.bond_ends = np.array([own["bond_ends"] for own in stored["types"]])
        self.contact_classes = np.array([own.contact_class for own in self.types])
        self.bond_rows = np.zeros((len(self.types),) * 2, dtype=int)
        """(types, types): the row of lengths for each pair. Row 0 is empty."""
        one, other = np.array([own[:2] for own in stored["bonds"]]).T
        self.bond_rows[one, other] = self.bond_rows[other, one] = 1 + np.arange(len(one))
        self.lengths = _dense([[0, []], *(own[2] for own in stored["bonds"])], len(LENGTHS))
        """(rows, LENGTHS): counts. A bond between two atoms of one type counts from both its ends."""
        self.contact_costs = np.array(stored["contact_costs"])
        """(inward and outward, CONTACT_CLASSES, CONTACT_CLASSES, GAPS)."""
        self.hydrogen_costs = np.array(stored["hydrogen_costs"])
        """(HYDROGEN_CLASSES, HYDROGEN_GAPS)."""
        self.u_costs = np.array(stored["u_costs"])
        """(U_RATIOS,)."""
        self.scalars: dict[str, float] = stored["scalars"]
        self._by_element: dict[str, list[int]] = {}
        for number, own in enumerate(self.types):
            self._by_element.setdefault(own.element, []).append(number)

    def types_of(self, element: str) -> Array:
        """Their numbers. There are none for a metal."""
        return np.array(self._by_element.get(element, ()), dtype=int)


@cache
def tables() -> Tables:
    return Tables()


@cache
def element_lengths(one: str, other: str) -> Array:
    """(LENGTHS,): the counts of the bonds between two elements, whatever their types.

    One bond is added to them, as long as the covalent radii or a little shorter.
    """
    fitted = tables()
    rows = fitted.bond_rows[fitted.types_of(one)[:, None], fitted.types_of(other)]
    is_polar = (one in ("O", "F")) != (other in ("O", "F")) and not are_light([one, other]).all()
    length = covalent_radius(one) + covalent_radius(other) - (_POLAR_SHORTENING if is_polar else _SHORTENING)
    unseen = np.exp(-(((LENGTHS - length) / _UNSEEN_SPREAD) ** 2) / 2)
    return np.asarray(fitted.lengths[rows[rows > 0]].sum(axis=0) + unseen / unseen.sum())


def _dense(runs: list[list], size: int) -> Array:
    """From the first bin and the counts that follow it, for each row."""
    table = np.zeros((len(runs), size))
    for row, (first, counts) in zip(table, runs, strict=True):
        row[first : first + len(counts)] = counts
    return table
