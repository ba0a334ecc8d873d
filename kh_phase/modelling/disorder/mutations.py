"""The ways in which one copy of a group can differ from the other, as random moves."""

from __future__ import annotations

import math

import numpy as np

from ..._support.arrays import Array
from ...chemistry.bonds import is_image
from ...chemistry.hydrogen_sites import unit
from .fragments import Fragment
from .links import find_links, neighbour_sets, pieces_of
from .sites import half_axes

_KICK = 0.4
"""Å: the scatter of each coordinate in a move that ignores the bonds."""
_SMALL_TURN = 0.6
"""Radians: the scatter of a turn that keeps the copies overlapping."""
_IDENTITY = np.eye(3)


class Mutations:
    """They take and give (copies, atoms, 3) points in Å."""

    def __init__(self, fragment: Fragment, random: np.random.Generator):
        structure, self._random, self._count = fragment.structure, random, fragment.count
        links = find_links(structure)
        self._neighbours = neighbour_sets(links.select(~is_image(structure, links)), len(structure))
        self._points = structure.sites @ structure.cell.axes
        anchors = set().union(*self._neighbours[: self._count])
        self._pivots = sorted({*range(self._count), *anchors})
        self._hanging: dict[tuple[int, ...], tuple[list[set[int]], list[set[int]]]] = {}
        self._centres, self._half_axes = (
            fragment.centres @ structure.cell.axes,
            half_axes(structure)[: self._count],
        )

    def along_ellipsoids(self, copies: int) -> Array:
        """Each atom goes to the two ends of its ellipsoid. The first copy gets the end that the fragment has,
        more often than not."""
        picked = np.sign(
            np.sum((self._points[: self._count] - self._centres) * self._half_axes, axis=1).round(3)
        )
        signs = np.sign(picked * self._random.uniform(0, 3) + self._random.normal(size=self._count))
        shifts = self._half_axes * signs[:, None]
        shifts += 0.1 * _KICK * self._random.normal(size=shifts.shape)
        return np.array([self._centres + sign * shifts for sign in (1, -1)[:copies]])

    def about_bonds(self, copies: int, most: int) -> list[Array]:
        """The fragment, with its last copy turned about one of its bonds in steps of 60°."""
        found, moving = [], set(range(self._count))
        for pivot, other in [(atom, own) for atom in self._pivots for own in sorted(self._neighbours[atom])]:
            pieces = pieces_of(moving - {pivot, other}, self._neighbours)
            fan = sorted(set().union(*(own for own in pieces if self._ends_of(own) == {pivot})))
            centre, axis = self._points[pivot], unit(self._points[other] - self._points[pivot])
            for angle in np.radians([60, 120, 180, 240, 300]) if fan else ():
                points = np.array([self._points[: self._count]] * copies)
                points[-1, fan] = (self._points[fan] - centre) @ _rotation(axis, angle) + centre
                found.append(points)
        return [found[row] for row in self._random.permutation(len(found))[:most]]

    def changed(self, points: Array) -> Array:
        random, points = self._random, points.copy()
        copy, choice = random.integers(len(points)), random.random()
        own = np.concatenate([points[copy], self._points[self._count :]])
        pivots, piece = self._hinge()
        if choice < 0.15 or not pivots:
            points[copy, piece] += _KICK * random.normal(size=(len(piece), 3))
            return points
        if choice < 0.25:
            points[:, piece] = points[::-1, piece]
            return points
        # The second copy often differs from the first by one move, wherever it lies now.
        if random.random() < 0.3:
            own[: self._count] = points[copy - 1]
        centre = own[pivots[0]]
        axis = unit(own[pivots[-1]] - centre + 1e-3 * random.normal(size=3))
        if choice < 0.4:
            normal = unit(_cross_matrix(axis) @ random.normal(size=3))
            matrix = _IDENTITY - 2 * np.outer(normal, normal)
        else:
            angle = _SMALL_TURN * random.normal() if random.random() < 0.5 else random.uniform(-np.pi, np.pi)
            matrix = _rotation(axis, angle)
        points[copy, piece] = (own[piece] - centre) @ matrix + centre
        return points

    def _hinge(self) -> tuple[list[int], list[int]]:
        """One or two atoms to turn about, and some of the moving atoms that hang on them."""
        random = self._random
        pivots = [self._pivots[random.integers(len(self._pivots))]]
        partners = sorted(self._neighbours[pivots[0]]) if random.random() < 0.6 else self._pivots
        if partners and random.random() < 0.8:
            pivots.append(partners[random.integers(len(partners))])
        if (key := tuple(pivots)) not in self._hanging:
            pieces = pieces_of(set(range(self._count)) - set(pivots), self._neighbours)
            self._hanging[key] = pieces, [own for own in pieces if self._ends_of(own) == {pivots[0]}]
        # All that hangs on the first pivot alone turns with it, as the atoms of a CF3 group do.
        pieces, fan = self._hanging[key]
        if not pieces:
            return [], list(range(self._count))
        chosen = fan if fan and random.random() < 0.7 else [pieces[random.integers(len(pieces))]]
        return pivots, sorted(set().union(*chosen))

    def _ends_of(self, piece: set[int]) -> set[int]:
        return set().union(*(self._neighbours[atom] for atom in piece)) - piece


def _rotation(axis: Array, angle: float) -> Array:
    cross = _cross_matrix(axis)
    return np.asarray(_IDENTITY + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross)


def _cross_matrix(vector: Array) -> Array:
    x, y, z = vector.tolist()
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
