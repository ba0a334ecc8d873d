"""Small molecules of known shape: the common solvents and ions of guests.tsv, and any others like them."""

from __future__ import annotations

import csv
import math
from collections import Counter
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
