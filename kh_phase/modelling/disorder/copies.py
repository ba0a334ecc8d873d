"""Fitting the copies of a group into its density, from many starts at once.

The cost is the squared difference between the density and Gaussian atoms, with springs that keep bonds and
angles possible and like distances alike. Its unit is what one missing carbon atom would cost.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from .fragments import Fragment
from .links import find_spans
from .local_density import LocalDensity
from .mutations import Mutations
from .nearby import NearbyPoints
from .springs import Springs

_POPULATION = 40
_PARENTS = 8
_ALIKE = 0.35
"""Å. Two trials whose atoms all lie this near each other count as one."""
_STEPS = 12
"""Of the descent that relaxes a trial. A multiple of the next."""
_STEPS_PER_SHARE = 6
"""The occupancies are fitted again after so many."""
_MOMENTUM = 0.75
_LONGEST_STEP = 0.2
"""Å."""
_LEAST_SHARE = 0.12
"""A copy with less would feel no pull from the density."""


@record
class Copies:
    fragment: Fragment
    points: Array
    """(copies, atoms, 3) in Å, the major copy first."""
    share: float
    """The occupancy of the major copy."""
    cost: float


class CopySearch:
    """Arrays have a row for each trial, and then one for each atom of each copy."""

    def __init__(
        self,
        fragment: Fragment,
        density: LocalDensity,
        heights: Mapping[str, float],
        random: np.random.Generator,
    ):
        structure, count = fragment.structure, fragment.count
        self.fragment, self._density, self._random = fragment, density, random
        self._copies, self._mutations = 2 if fragment.images == 1 else 1, Mutations(fragment, random)
        self._intricacy = fragment.intricacy * self._copies / (2 * fragment.images)
        self._heights = np.tile([heights[name] for name in structure.elements[:count]], self._copies)
        self._multiplicity = np.tile(structure.site_fraction[:count], self._copies)
        self._is_first = np.arange(self._copies * count) < count
        spans = find_spans(structure, fragment.is_moving, fragment.names)
        self._nearby = NearbyPoints(fragment, spans, self._copies)
        self._springs = Springs(fragment, spans, self._nearby, self._copies)
        starts = [self._mutations.along_ellipsoids(self._copies) for _ in range(_POPULATION)]
        if count > 1:
            starts[_POPULATION // 2 :] = map(self._mutations.changed, starts[_POPULATION // 2 :])
        starts += self._mutations.about_bonds(self._copies, _POPULATION)
        self._points, self._shares, self._costs = self._relaxed(np.array(starts), np.full(len(starts), 0.5))

    @property
    def cost(self) -> float:
        return float(self._costs.min()) + self._intricacy

    def best(self, most: int) -> list[Copies]:
        """At most so many, of which no two are alike."""
        found = []
        for trial in self._distinct(most, 2 * _ALIKE):
            points, share = self._points[trial], float(self._shares[trial])
            if share < 0.5 and self._copies == 2:
                points, share = points[::-1], 1 - share
            found.append(Copies(self.fragment, points, share, float(self._costs[trial]) + self._intricacy))
        return found

    def _distinct(self, most: int, within: float) -> Array:
        """The best trials. Two are alike if their copies put the same elements in the same places."""
        waiting, kept = np.argsort(self._costs, kind="stable"), list[int]()
        heights = self._heights[self._is_first]
        is_other = heights[:, None] != heights
        while len(waiting) and len(kept) < most:
            kept.append(waiting[0])
            own, others = self._points[waiting[0]], self._points[waiting]
            apart = []
            for turned in (own, own[::-1]):
                squares = np.einsum("tcai,tcai->tca", others, others)[
                    ..., None
                ] - 2 * others @ turned.swapaxes(1, 2)
                squares += np.sum(turned**2, axis=2)[:, None] + is_other
                apart.append(squares.min(axis=3).max(axis=(1, 2)))
            waiting = waiting[1:][np.minimum(*apart)[1:] > within**2]
        return np.array(kept)

    def breed(self) -> float:
        """One generation: the best trials are changed and relaxed. Gives by how much the cost fell."""
        kept = self._distinct(_PARENTS, _ALIKE)
        parents = kept[(len(kept) * self._random.random(_POPULATION) ** 2).astype(int)]
        children = np.array([self._mutations.changed(own) for own in self._points[parents]])
        children[0], parents[0] = self._points[kept[0]], kept[0]
        relaxed, before = self._relaxed(children, self._shares[parents]), self._costs.min()
        self._points, self._shares, self._costs = (
            np.concatenate([old[kept], new])
            for old, new in zip((self._points, self._shares, self._costs), relaxed, strict=True)
        )
        return float(before - self._costs.min())

    def _relaxed(self, starts: Array, shares: Array) -> tuple[Array, Array, Array]:
        """By gradient descent with momentum. Gives the points, the shares of the first copy and the costs."""
        points = self._nearby.on_their_elements(starts.reshape(len(starts), -1, 3).astype(np.float32))
        velocity, variance = np.zeros_like(points), self._density.variance
        for step in range(_STEPS + 1):
            others = self._nearby.points_near(points)
            squares = _squared_distances(points, others)
            overlaps = self._nearby.overlaps(squares, variance)
            if step and step % _STEPS_PER_SHARE == 0:
                values = self._density.values_at(points)
                shares = self._best_shares(values, overlaps)
            if step % _STEPS_PER_SHARE == 0:
                weights = self._weights(shares)
                image_weights = self._nearby.of_images(weights * self._multiplicity)
                curvature = (3 * weights**2 / variance + self._springs.stiffness)[..., None]
            strain, pulls = self._springs.strain_and_pulls(points, others, squares)
            if step == _STEPS:
                break
            pushes = overlaps * image_weights[:, None] * (2 / variance * weights)[..., None]
            pulls[..., : pushes.shape[-1]] -= pushes
            gradient = np.einsum("tao->ta", pulls)[..., None] * points - pulls @ others
            gradient -= 2 * weights[..., None] * self._density.slopes_at(points)
            velocity = np.minimum(
                np.maximum(_MOMENTUM * velocity - gradient / curvature, -_LONGEST_STEP), _LONGEST_STEP
            )
            points = self._nearby.on_their_elements((points + velocity).astype(np.float32))
        model = (overlaps @ image_weights[..., None])[..., 0]
        costs = strain + np.sum(self._multiplicity * weights * (model - 2 * values), axis=1)
        return points.reshape(starts.shape), shares, costs

    def _weights(self, shares: Array) -> Array:
        if self._copies == 1:
            shares = np.full(len(shares), 1 / self.fragment.images)
        return (self._heights * np.where(self._is_first, shares[:, None], 1 - shares[:, None])).astype(
            np.float32
        )

    def _best_shares(self, values: Array, overlaps: Array) -> Array:
        """The cost is a parabola in the share."""
        if self._copies == 1:
            return np.full(len(values), 1 / self.fragment.images)
        whole = self._heights * self._multiplicity
        second, change = whole * ~self._is_first, whole * np.where(self._is_first, 1, -1)
        of_second, of_change = (overlaps @ self._nearby.of_images(own) for own in (second, change))
        return np.clip(
            (values - of_second) @ change / (of_change @ change + 1e-6), _LEAST_SHARE, 1 - _LEAST_SHARE
        )


def _squared_distances(points: Array, others: Array) -> Array:
    squares = (-2 * points) @ np.ascontiguousarray(others.transpose(0, 2, 1))
    squares += np.einsum("tai,tai->ta", points, points)[:, :, None]
    squares += np.einsum("tai,tai->ta", others, others)[:, None]
    return np.asarray(np.maximum(squares, 1e-4, out=squares))
