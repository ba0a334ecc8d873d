"""Where the hydrogen atoms of a group belong, given the atoms that carry them. The rules are SHELXL's."""

from __future__ import annotations

from dataclasses import field

import numpy as np

from .._support.arrays import Array
from .._support.records import frozen
from ..crystal.composition import covalent_radius

TETRAHEDRAL = float(np.arccos(-1 / 3))
_HALF_ANGLE, _HALF_ANGLE_PER_COSINE = 0.9678, 0.0698
"""Radians. Half of H-C-H in a CH2 group narrows as the angle between the other two bonds widens."""
_COLD = ((-70, 0.02), (-20, 0.01))
"""Below these temperatures in °C, bonds seem so many Å longer, since they swing less."""
_NUCLEAR = {"B": 1.19, "C": 1.09, "N": 1.02, "O": 0.98, "S": 1.34}
"""Å, between the nuclei. X-rays show the bond's electrons instead, which lie nearer."""
_X_RAY = {"B": 1.10, "C": 0.96, "N": 0.89, "O": 0.82, "S": 1.20}


@frozen
class Shape:
    """A kind of group of hydrogen atoms on one parent."""

    name: str
    afix: int
    """SHELXL's code for it."""
    hydrogens: int
    """How many it has, as are the next. Zero stands for any number."""
    neighbours: int
    """The other atoms on the parent that fix the group."""
    x_ray_lengths: dict[str, float] = field(default_factory=dict)
    """Å at room temperature, where they differ from the usual ones."""

    @property
    def turns(self) -> bool:
        return self.afix % 10 == 7

    @property
    def is_determined(self) -> bool:
        """Whether the other atoms alone say where it lies."""
        return self.neighbours > 0 and not self.turns

    @property
    def needs_substituent(self) -> bool:
        """Whether an atom two bonds away sets its torsion."""
        return self.afix in (33, 93, 123)


TERTIARY = Shape("tertiary", 13, 1, 3, {"C": 0.98, "N": 0.98, "B": 0.98})
SECONDARY = Shape("secondary", 23, 2, 2, {"C": 0.97})
STAGGERED_METHYL = Shape("staggered methyl", 33, 3, 1)
PLANAR = Shape("planar", 43, 1, 2, {"C": 0.93, "N": 0.86})
FIXED_HYDROXYL = Shape("fixed hydroxyl", 83, 1, 1)
TERMINAL_PLANAR = Shape("terminal planar", 93, 2, 1, {"C": 0.93, "N": 0.86})
METHYL = Shape("methyl", 137, 3, 1)
HYDROXYL = Shape("hydroxyl", 147, 1, 1)
CAGE = Shape("cage", 153, 1, 5, {"C": 1.10})
LINEAR = Shape("linear", 163, 1, 1, {"C": 0.93})
AS_PLACED = Shape("as placed", 3, 0, 0)
"""The hydrogen atoms keep their offsets from the parent."""
TURNING_AS_PLACED = Shape("turning as placed", 7, 0, 1)
"""The atoms keep their shape, and turn about the bond of the parent."""
SHAPES = {
    shape.afix: shape
    for shape in (
        *(TERTIARY, SECONDARY, STAGGERED_METHYL, PLANAR, FIXED_HYDROXYL, TERMINAL_PLANAR),
        *(METHYL, HYDROXYL, CAGE, LINEAR, AS_PLACED, TURNING_AS_PLACED),
        Shape("disordered staggered methyl", 123, 6, 1),
        Shape("disordered methyl", 127, 6, 1),
    )
}


def hydrogen_distance(shape: Shape, parent: str, radiation: str, temperature: float | None) -> float:
    """Å. The temperature is in °C, and is taken for that of the room if it is None."""
    usual = covalent_radius(parent) + covalent_radius("H")
    if radiation != "xray":
        return _NUCLEAR.get(parent, round(usual + 0.04, 2))
    length = shape.x_ray_lengths.get(parent) or _X_RAY.get(parent, usual - 0.07)
    longer = next((more for limit, more in _COLD if temperature is not None and temperature < limit), 0.0)
    return round(length + longer, 2)


def u_factor(parent: str, hydrogens: int) -> float:
    """Their U over the parent's U(eq). Those of methyl and hydroxyl groups and of water swing more."""
    return 1.5 if parent == "O" or hydrogens > 2 else 1.2


def hydrogen_directions(shape: Shape, arms: Array, guide: Array) -> Array:
    """(groups, hydrogens, 3): Cartesian unit vectors from each parent.

    arms is (groups, neighbours, 3), the unit vectors to its other neighbours. guide is (groups, 3). Seen
    along the bond of a terminal group, the first hydrogen lies towards it.
    """
    if shape is TERTIARY:  # at equal angles from the three bonds
        normal = unit(np.cross(arms[:, 1] - arms[:, 0], arms[:, 2] - arms[:, 0]))
        return np.asarray(
            np.where(np.sum(normal * arms[:, 0], 1, keepdims=True) > 0, -normal, normal)[:, None]
        )
    outward = -unit(arms.sum(axis=1))
    if shape in (PLANAR, LINEAR, CAGE):
        return outward[:, None]
    if shape is SECONDARY:
        half = _HALF_ANGLE + _HALF_ANGLE_PER_COSINE * np.sum(arms[:, 0] * arms[:, 1], axis=1)[:, None, None]
        normal = unit(np.cross(arms[:, 1], arms[:, 0]))[:, None] * [[1], [-1]]
        return np.asarray(np.cos(half) * outward[:, None] + np.sin(half) * normal)
    turns = np.arange(shape.hydrogens) / shape.hydrogens
    if shape.hydrogens == 6:
        turns = np.array([0, 2, 4, 3, 5, 1]) / 6
    return on_cone(outward, guide, np.radians(120) if shape is TERMINAL_PLANAR else TETRAHEDRAL, turns)


def on_cone(outward: Array, guide: Array, angle: float, turns: Array) -> Array:
    """(groups, turns, 3): unit vectors at this angle from the bond that each outward vector continues."""
    across = guide - outward * np.sum(guide * outward, axis=1, keepdims=True)
    is_along = np.linalg.norm(across, axis=1, keepdims=True) < 1e-6
    across = unit(np.where(is_along, np.cross(outward, [0.53, 0.31, 0.79]), across))
    cosine, sine = (wave(2 * np.pi * turns)[:, None] for wave in (np.cos, np.sin))
    around = cosine * across[:, None] + sine * np.cross(outward, across)[:, None]
    return np.asarray(-np.cos(angle) * outward[:, None] + np.sin(angle) * around)


def unit(vectors: Array) -> Array:
    return np.asarray(vectors / (np.sqrt(np.sum(vectors**2, axis=-1, keepdims=True)) + 1e-30))
