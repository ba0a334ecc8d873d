"""Basin hopping: change one thing about a placement, descend, and keep the result if it is better."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._support.arrays import Array
from ..._support.parallel.work import Stopped
from ..._support.records import record
from ...crystal.cell import Cell
from .bodies import Body, OpenCentre
from .kernel import Amplitudes, Packing, Skeleton, descend, torsion_angles, turn, twist
from .torsions import BACKBONES, draw_angle

STEPS = 40
"""Of a descent."""
LEAST_GAIN, WARMTH = 0.01, 0.03
"""Shares of the cost: the least that counts as a gain, and the loss that a hop may keep on average."""
_BACKBONE_SPREAD = 15
"""Degrees."""
_MOVES = (1, 3, 1, 1, 2, 1)
"""The odds of a twist (for each rotor), a shift, a tumble, a flip, another conformer and the other hand (for
each open centre). Tuned."""


@record
class Minimum:
    points: Array
    cost: float
    squared_misfit: float


class Hopper:
    def __init__(
        self,
        bodies: Sequence[Body],
        skeleton: Skeleton,
        packing: Packing,
        cell: Cell,
        rng: np.random.Generator,
        is_mirrored: bool,
    ):
        self._bodies, self.skeleton, self._packing, self._cell, self._rng = (
            bodies,
            skeleton,
            packing,
            cell,
            rng,
        )
        self._kinds, self._hand = [kind for body in bodies for kind in body.kinds], -1 if is_mirrored else 1
        self.work = 0
        """Terms in one sum of structure factors, added up over the descents."""

    @property
    def freedom(self) -> int:
        return len(self._kinds) + 6 * len(self._bodies)

    def descended(self, points: Array, data: Amplitudes, to_beat: float = np.inf) -> Minimum:
        self.work += len(points) * data.waves[:, 0].size
        return Minimum(*descend(points, self.skeleton, data, self._packing, STEPS, to_beat))

    def run(
        self, start: Array, data: Amplitudes, patience: float, stopped: Stopped, warmth: float = WARMTH
    ) -> Minimum:
        """Until so many hops in a row have gained nothing."""
        best = current = self.descended(start, data)
        idle = 0
        while idle < patience and not stopped():
            to_beat = current.cost * (1 + warmth * self._rng.exponential())
            trial = self.descended(self._hopped(current.points.copy()), data, to_beat)
            idle = 0 if trial.cost < (1 - LEAST_GAIN) * best.cost else idle + 1
            current = trial if trial.cost < to_beat else current
            best = min(best, trial, key=lambda own: own.cost)
        return best

    def random_start(self) -> Array:
        """Peptides start as a strand, as a helix or at random, equally often."""
        rng, points = self._rng, np.concatenate([self._conformer(body) for body in self._bodies])
        backbone = (*BACKBONES, {})[rng.integers(3)]
        angles = [
            np.radians(rng.normal(backbone[kind], _BACKBONE_SPREAD))
            if kind in backbone
            else draw_angle(kind, rng)
            for kind in self._kinds
        ]
        twist(
            points,
            self.skeleton.rotors,
            self._hand * np.array(angles) - torsion_angles(points, self.skeleton.rotors),
        )
        for start, end in self.skeleton.bodies:
            self._tumble(points[start:end])
            points[start:end] += rng.random(3) @ self._cell.axes
        return points

    def _conformer(self, body: Body) -> Array:
        conformers = body.component.conformers
        return np.asarray(self._hand * conformers[self._rng.integers(len(conformers))][body.atoms])

    def _hopped(self, points: Array) -> Array:
        rng, number = self._rng, int(self._rng.integers(len(self._bodies)))
        body, own = self._bodies[number], points[slice(*self.skeleton.bodies[number])]
        shapes = len(body.component.conformers) > 1
        odds = np.cumsum(np.multiply(_MOVES, [len(body.rotors), 1, 1, 1, shapes, len(body.open_centres)]))
        move = np.searchsorted(odds, rng.random() * odds[-1], side="right")
        if move == 0:
            self._twist(own, body)
        elif move == 1:
            own += self._shift()
        elif move == 2:
            self._tumble(own)
        elif move == 3:
            self._flip(own)
        elif move == 4:
            self._reshape(own, body)
        else:
            invert(own, body.open_centres[rng.integers(len(body.open_centres))])
        return points

    def _shift(self) -> Array:
        """Anywhere, along one axis, or by about a bond or two."""
        rng, kind = self._rng, self._rng.integers(3)
        if kind == 2:
            return rng.normal(0, 1.3, 3)
        return np.asarray(
            (rng.random(3) if kind else rng.random() * np.eye(3)[rng.integers(3)]) @ self._cell.axes
        )

    def _tumble(self, points: Array) -> None:
        quaternion = self._rng.standard_normal(4)
        angle = 2 * np.arctan2(np.linalg.norm(quaternion[1:]), quaternion[0])
        turn(points, 0, len(points), points.mean(axis=0), quaternion[1:], angle)

    def _flip(self, points: Array) -> None:
        """About one of its principal axes, which keeps the outline that the inner reflections see."""
        centre = points.mean(axis=0)
        axis = np.linalg.eigh((points - centre).T @ (points - centre))[1][:, self._rng.integers(3)]
        angle = np.pi if self._rng.random() < 0.6 else self._rng.uniform(0, 2 * np.pi)
        turn(points, 0, len(points), centre, np.ascontiguousarray(axis), angle)

    def _twist(self, points: Array, body: Body) -> None:
        """One rotor, and often its neighbour. Either end of the molecule may stay, or as much as can."""
        rng, rotors, before = self._rng, body.rotors, points.copy()
        chosen = [rng.integers(len(rotors))]
        first = body.atoms[rotors[chosen[0], 1:3]]
        gaps = body.component.steps[np.ix_(first, body.atoms[rotors[:, 2]])].min(axis=0)
        chosen += [own for own in np.flatnonzero(gaps <= 2) if rng.random() < 0.35]
        changes, angles = np.zeros(len(rotors)), torsion_angles(points, rotors)
        for own in chosen:
            changes[own] = self._hand * draw_angle(body.kinds[own], rng) - angles[own]
        twist(points, rotors, changes)
        if (kind := rng.random()) < 0.5:
            _superpose(points, before, slice(*rotors[chosen[0], 4:]) if kind < 0.15 else slice(None))

    def _reshape(self, points: Array, body: Body) -> None:
        before, angles = points.copy(), torsion_angles(points, body.rotors)
        points[:] = self._conformer(body)
        twist(points, body.rotors, angles - torsion_angles(points, body.rotors))
        _superpose(points, before, slice(None))


def invert(points: Array, centre: OpenCentre) -> None:
    """In place. The outline of the molecule stays, which another conformer's would not."""
    origin = points[centre.atom]
    bonds = points[list(centre.kept)] - origin
    axis = np.sum(bonds / np.linalg.norm(bonds, axis=1, keepdims=True), axis=0)
    arms = points[centre.turned] - origin
    points[centre.turned] = origin + 2 * np.outer(arms @ axis, axis) / (axis @ axis) - arms


def _superpose(points: Array, target: Array, rows: slice) -> None:
    """In place, by Kabsch's rotation for these rows."""
    centre, wanted = points[rows].mean(axis=0), target[rows].mean(axis=0)
    left, _, right = np.linalg.svd((points[rows] - centre).T @ (target[rows] - wanted))
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    points[:] = (points - centre) @ left @ right + wanted
