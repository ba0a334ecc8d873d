"""Laying up to three rigid copies of a molecule into a map, from many starts at once.

The cost is the squared difference between the map and Gaussian atoms, less that of the map alone. Its unit is
what one missing carbon atom would cost.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.guests import Template
from ...crystal.cell import Cell
from ...crystal.density.peaks import values_at
from ...refinement.maps import PointMap
from .pockets import Pocket

_TURNS = 250
"""Orientations that are screened. Each lies about 25° from the next."""
_MOST_ANCHORS = 6
"""Points of the pocket on which an atom of the molecule is tried."""
_RELAXED = 16
"""So many of the best starts are relaxed."""
_STEPS = 10
_MOMENTUM = 0.5
_LONGEST_STEP = 0.25
"""Å."""
_PROBE = 0.12
"""Å: half the distance over which the slope of the map is taken."""
_PROBES = _PROBE * np.concatenate([np.eye(3), -np.eye(3), np.zeros((1, 3))])
_LEAST_SHARE = 0.08
"""A copy with less would feel no pull from the map."""
_CLASH = 2.2
"""Å. An image of the molecule that comes this near is an alternative to it."""


@record
class Poses:
    template: Template
    points: Array
    """(copies, atoms, 3) in Å, the fullest copy first."""
    shares: Array
    """(copies,): their occupancies."""
    images: int
    """How many images of a copy take turns, itself among them."""
    cost: float


class PoseFit:
    """Arrays have a row for each trial."""

    def __init__(self, template: Template, density: PointMap, cell: Cell, centre: Array, turns: Array):
        """The centre and the turns are the symmetry of the place, as in a Pocket."""
        self._template, self._map, self._centre, self._turns = template, density, centre, turns
        self._heights = np.array([density.heights[name] for name in template.elements], dtype=np.float32)
        self._to_fractional = np.linalg.inv(cell.axes)

    def relaxed(self, points: Array) -> Poses:
        """By gradient descent with momentum, from (trials, copies, atoms, 3) points. Gives the best."""
        trials, copies, count, _ = points.shape
        heights, variance, motion = (
            np.tile(self._heights, copies),
            self._map.variance,
            np.zeros((2, trials, copies, 3)),
        )
        for step in range(_STEPS + 1):
            flat = points.reshape(trials, -1, 3).astype(np.float32)
            others, probed = self._images(flat), self._values(flat[:, :, None] + _PROBES)
            overlaps = self._overlaps(flat, others) * np.tile(heights, len(self._turns))
            by_image = overlaps.reshape(trials, copies, count, -1, copies, count)
            images = np.sum(by_image.max(axis=(1, 2, 4, 5)) > np.exp(-(_CLASH**2) / (2 * variance)), axis=1)
            matrix = np.einsum("tcaidb,a->tcd", by_image, self._heights)
            pulls = probed[..., -1].reshape(trials, copies, count) @ self._heights
            shares = _best_shares(matrix, pulls, 1 / images)
            if step == _STEPS:
                break
            pushes = overlaps * np.tile(shares.repeat(count, axis=1), len(self._turns))[:, None] / variance
            forces = (probed[..., :3] - probed[..., 3:6]) / (2 * _PROBE) - pushes @ others
            forces += pushes.sum(axis=2)[..., None] * flat
            steps = forces.reshape(points.shape) * (
                variance / np.outer(shares, self._heights).reshape(*points.shape[:3], 1)
            )
            motion = _MOMENTUM * motion + self._rigid_motion(
                points, steps.clip(-_LONGEST_STEP, _LONGEST_STEP)
            )
            points = self._moved(points, *motion)
        costs = np.einsum("tc,tc->t", shares, np.einsum("tcd,td->tc", matrix, shares) - 2 * pulls)
        best = int(costs.argmin())
        order = np.argsort(-shares[best], kind="stable")
        return Poses(
            self._template, points[best, order], shares[best, order], int(images[best]), float(costs[best])
        )

    def _rigid_motion(self, points: Array, steps: Array) -> Array:
        """(2, trials, copies, 3): the shift and the rotation vector nearest to the atoms' own steps."""
        weights = self._heights**2 / np.sum(self._heights**2)
        arms = points - (weights @ points)[:, :, None]
        moments = np.einsum("a,tcai,tcaj->tcij", weights, arms, arms)
        inertia = (np.einsum("tcii->tc", moments)[..., None, None] + 0.05) * np.eye(3) - moments
        torque = weights @ np.cross(arms, steps)
        return np.array([weights @ steps, np.linalg.solve(inertia, torque[..., None])[..., 0]])

    def _moved(self, points: Array, shifts: Array, rotations: Array) -> Array:
        centres = (self._heights**2 @ points)[:, :, None] / np.sum(self._heights**2)
        quaternions = np.concatenate([np.ones((*rotations.shape[:-1], 1)), rotations / 2], axis=-1)
        return np.asarray((points - centres) @ _matrices(quaternions) + centres + shifts[:, :, None])

    def _values(self, points: Array) -> Array:
        return values_at(self._map.density, points @ self._to_fractional)

    def _images(self, points: Array) -> Array:
        """(trials, operators × points, 3), for (trials, points, 3)."""
        images = (points[:, None] - self._centre) @ self._turns + self._centre
        return np.asarray(images.reshape(len(points), -1, 3), dtype=np.float32)

    def _overlaps(self, points: Array, others: Array) -> Array:
        centre = self._centre.astype(np.float32)
        points, others = points - centre, others - centre
        squares = np.sum(points**2, axis=2)[..., None] + np.sum(others**2, axis=2)[:, None]
        squares -= 2 * points @ others.swapaxes(1, 2)
        return np.asarray(np.exp(np.maximum(squares * np.float32(-0.5 / self._map.variance), -60)))


class PoseSearch(PoseFit):
    """It finds its own starts."""

    def __init__(self, template: Template, pocket: Pocket, density: PointMap):
        super().__init__(template, density, pocket.atoms.cell, pocket.centre, pocket.turns)
        self._pocket = pocket
        peaks = pocket.points[np.argsort(-self._values(pocket.points), kind="stable")[:_MOST_ANCHORS]]
        centres = np.array([pocket.centre, pocket.points.mean(axis=0)])
        self._starts = np.concatenate([self._anchored_on(centres, is_centred=True), self._anchored_on(peaks)])
        self._screened = self._screen(self._starts)

    @property
    def promise(self) -> float:
        """About how far the best start lowers the cost."""
        pull, size = max(float(self._screened.max()), 0), float(self._heights @ self._heights)
        share = min(pull / size, 1)
        return share * (2 * pull - share * size)

    def first(self) -> Poses:
        """The best single copy."""
        return self.relaxed(self._starts[np.argsort(-self._screened, kind="stable")[:_RELAXED], None])

    def with_another(self, poses: Poses) -> Poses:
        """With one more copy, which starts where these leave most unexplained."""
        present = self._images(poses.points.reshape(1, -1, 3))
        weights = np.tile(np.outer(poses.shares, self._heights).ravel(), len(self._turns)).astype(np.float32)

        def explained(points: Array) -> Array:
            return np.reshape(
                self._overlaps(points.reshape(1, -1, 3), present)[0] @ weights, points.shape[:-1]
            )

        def best_of(starts: Array, screened: Array) -> Array:
            left = screened - explained(starts) @ self._heights
            return np.asarray(starts[np.argsort(-left, kind="stable")[: _RELAXED // 2], None])

        hopeful = np.argsort(-self._screened, kind="stable")[: len(self._screened) // 4]
        # A minor copy may show by one faint site alone, where its other atoms lie on those of the others.
        points = self._pocket.points
        anchored = self._anchored_on(points[[np.argmax(self._values(points) - explained(points))]])
        added = np.concatenate(
            [
                best_of(self._starts[hopeful], self._screened[hopeful]),
                best_of(anchored, self._screen(anchored)),
            ]
        )
        return self.relaxed(np.concatenate([np.tile(poses.points, (len(added), 1, 1, 1)), added], axis=1))

    def _anchored_on(self, points: Array, is_centred: bool = False) -> Array:
        """(starts, atoms, 3): in every orientation, with a heaviest atom or its centre on each point."""
        turned = (self._template.shapes[:, None] @ _orientations()).reshape(-1, len(self._template), 3)
        if not is_centred:
            turned = turned - turned[:, self._heights.argmax(), None]
        return np.reshape(turned + points[:, None, None], (-1, *turned.shape[1:])).astype(np.float32)

    def _screen(self, starts: Array) -> Array:
        """(starts,): the density under each one's atoms, from the nearest nodes of the map."""
        density = self._map.density
        nodes = np.rint(starts @ (self._to_fractional * density.shape)).astype(np.int32)
        rows = np.ravel_multi_index(tuple(np.moveaxis(nodes, -1, 0)), density.shape, mode="wrap")
        return np.asarray(density.take(rows) @ self._heights)


def _best_shares(matrix: Array, pulls: Array, most: Array) -> Array:
    """(trials, copies): the occupancies at the bottom of the cost, which add up to no more than most."""
    ridge = 0.02 * np.eye(matrix.shape[1]) * matrix
    shares = np.maximum(
        np.linalg.solve(matrix + ridge, pulls[..., None])[..., 0], _LEAST_SHARE * most[:, None]
    )
    return np.asarray(shares * np.minimum(most / shares.sum(axis=1), 1)[:, None])


@cache
def _orientations() -> Array:
    """(_TURNS, 3, 3), evenly spread by a super-Fibonacci spiral (Alexa, CVPR 2022)."""
    steps = np.arange(_TURNS) + 0.5
    inner, outer = np.sqrt(steps / _TURNS), np.sqrt(1 - steps / _TURNS)
    one, other = 2 * np.pi * steps / np.sqrt(2), 2 * np.pi * steps / 1.533751168755204
    return _matrices(
        np.column_stack(
            [inner * np.sin(one), inner * np.cos(one), outer * np.sin(other), outer * np.cos(other)]
        )
    )


def _matrices(quaternions: Array) -> Array:
    """(..., 3, 3), which turn row vectors. The (..., 4) quaternions have their real part first."""
    unit = quaternions / np.linalg.norm(quaternions, axis=-1, keepdims=True)
    real, axis = unit[..., :1, None], unit[..., 1:]
    crossing = np.cross(axis[..., None, :], np.eye(3))
    return np.asarray(
        (2 * real**2 - 1) * np.eye(3) + 2 * (axis[..., None] * axis[..., None, :] + real * crossing)
    )
