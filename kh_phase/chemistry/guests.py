"""Small molecules of known shape: the common solvents and ions of guests.tsv, and any others like them."""

from __future__ import annotations

import csv
import math
from collections import Counter
from collections.abc import Mapping
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.composition import atomic_number, covalent_radius
from ..crystal.molecule import volume_of
from .bonds import longest_bond

GUESTS_PATH = Path(__file__).with_name("guests.tsv")
"""data/shape_guests.py fills it in."""
_UNSEEN = 3
"""Each guest counts as seen so many more times, since the published models hold few salts and complexes."""
_ELECTRON_SPREAD = 0.15
"""Of the logarithm of a mask's count of electrons. Missing inner reflections make it err."""
_PACKING = 0.8
"""Solvent takes about this share of its void, by the volumes of ordered atoms."""
_VOLUME_SPREAD = 0.25
_MOST_SIGMAS = 2.5
_MOST_NAMED = 3


@record
class Template:
    """A molecule of n atoms besides hydrogen."""

    name: str
    elements: tuple[str, ...]
    hydrogens: tuple[int, ...] | None
    """How many each atom carries, if that is known."""
    shapes: Array
    """(conformers, n, 3) in Å, each about its centre."""
    rarity: float = 0.0
    """The negative log probability that a guest is this one."""
    charge: int = 0

    def __len__(self) -> int:
        return len(self.elements)

    @cached_property
    def distances(self) -> Array:
        """(n, n) in Å, in the first conformer."""
        return np.asarray(np.linalg.norm(self.shapes[0][:, None] - self.shapes[0], axis=2))

    @cached_property
    def is_bond(self) -> Array:
        """(n, n)."""
        radii = np.array([*map(covalent_radius, self.elements)])
        return np.asarray((self.distances < longest_bond(radii[:, None], radii)) & (self.distances > 0))

    @cached_property
    def formula(self) -> Counter[str]:
        return +Counter(self.elements) + Counter(H=sum(self.hydrogens or ()))

    @property
    def electrons(self) -> int:
        return sum(atomic_number(name) * count for name, count in self.formula.items()) - self.charge

    @property
    def volume(self) -> float:
        """Å³ in a crystal."""
        return volume_of(self.formula)


@cache
def common_guests() -> tuple[Template, ...]:
    with GUESTS_PATH.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    total = sum(int(row["seen"]) + _UNSEEN for row in rows)
    return tuple(
        Template(
            row["name"],
            elements := tuple(row["elements"].split()),
            tuple(map(int, row["hydrogens"].split())),
            np.array(row["shapes"].split(), dtype=float).reshape(-1, len(elements), 3),
            -math.log((int(row["seen"]) + _UNSEEN) / total),
            int(row["charge"]),
        )
        for row in rows
    )


def solvents_that_fit(electrons: float, volume: float) -> tuple[str, ...]:
    """The likeliest few for a void of so many Å³, each with its number, such as "2 THF"."""
    costs = {}
    for guest in (own for own in common_guests() if not own.charge and electrons > 0):
        count = max(round(electrons / guest.electrons), 1)
        lacking = math.log(count * guest.electrons / electrons)
        errors = (
            lacking / _ELECTRON_SPREAD,
            math.log(count * guest.volume / volume / _PACKING) / _VOLUME_SPREAD,
        )
        if math.hypot(*errors) < _MOST_SIGMAS:
            costs[f"{count} {guest.name}"] = math.hypot(*errors) ** 2 / 2 + guest.rarity
    return tuple(sorted(costs, key=costs.__getitem__)[:_MOST_NAMED])


def beyond_solvent(atoms: Mapping[str, float]) -> float:
    """The electrons of these atoms that water and one other solvent cannot account for."""

    def left_by(guest: Template) -> float:
        count = min(atoms.get(name, 0) / guest.formula[name] for name in guest.elements)
        rest = {
            name: own - count * guest.formula[name] for name, own in atoms.items() if name not in ("H", "O")
        }
        return sum(atomic_number(name) * own for name, own in rest.items())

    return min(left_by(own) for own in common_guests() if not own.charge)
