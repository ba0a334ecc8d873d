"""SHELXL's restraints on geometry and occupancies as terms of least squares."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.expected_distances import find_expected_distances
from ...chemistry.hydrogen_sites import unit
from ...chemistry.images import Images
from ...crystal.structure import Structure
from ...crystal.structure_factors import OCCUPANCY
from ..model import Model, Restraint
from ..restraints import Restraints

LARGEST_PLAIN_TARGET = 15.0
"""A larger one on DFIX, DANG or CHIV is 10m + p, and stands for p times free variable m."""
_AMPLE_AREA = 1.0
"""Å², twice that of a triangle. Atoms that are nearly in a line span less, and would hold no plane."""
_OWN_GROUPS = 10_000
"""The groups of SADI are numbered from here, beyond any free variable."""


@record
class _Measures:
    """Distances between pairs of images, or volumes of fours, each held to offset + factor·(its
    group's value)."""

    corners: Images
    sigma: Array
    offset: Array
    factor: Array
    group: Array
    """The number of a free variable or of a SADI group; 0 if the target is the offset alone."""

    def values_and_slopes(self, structure: Structure) -> tuple[Array, Array]:
        """(n,) in Å or Å³, and (n, corners, 3): the derivatives by the Cartesian points."""
        points = self.corners.points(structure).reshape(len(self.sigma), -1, 3)
        edges = points[:, 1:] - points[:, :1]
        if edges.shape[1] == 1:
            values, by_ends = np.linalg.norm(edges[:, 0], axis=1), unit(edges)
        else:
            by_ends = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
            values = np.sum(edges[:, 0] * by_ends[:, 0], axis=1)
        return values, np.concatenate([-by_ends.sum(axis=1, keepdims=True), by_ends], axis=1)

    def group_values(self, values: Array) -> tuple[Array, Array]:
        """For each measure, the place of its group among the groups, and the value that suits it best."""
        place, weight = np.unique(self.group, return_inverse=True)[1], self.factor / self.sigma**2
        best = np.bincount(place, weight * (values - self.offset)) / (
            np.bincount(place, weight * self.factor) + 1e-30
        )
        return place, best[place]

    def restraints(self, structure: Structure) -> Restraints:
        values, slopes = self.values_and_slopes(structure)
        place, best = self.group_values(values)
        wanted, weight = self.offset + self.factor * best, 1 / self.sigma
        if slopes.shape[1] == 2:  # a negative distance is only the least that is allowed
            weight = weight * ((wanted > 0) | (values < -wanted))
            wanted = np.abs(wanted)
        terms = self.corners.chain_rule(structure, slopes * weight[:, None, None])
        restraints = Restraints(*terms, (wanted - values) * weight)
        return (
            replace(restraints, group=place, by_group=self.factor * weight)
            if self.group.any()
            else restraints
        )


class GeometryTerms:
    """DFIX, DANG, SADI, BUMP, CHIV, FLAT and SUMP."""

    def __init__(self, model: Model):
        structure, by_keyword = model.structure, defaultdict(list)
        for restraint in model.ties_of(Restraint):
            by_keyword[restraint.keyword].append(restraint)
        distances = [_held_to(own, 2) for own in (*by_keyword["DFIX"], *by_keyword["DANG"])]
        distances += [_alike(own, _OWN_GROUPS + at) for at, own in enumerate(by_keyword["SADI"])]
        distances += [_kept_apart(structure)] if by_keyword["BUMP"] else []
        volumes = [_held_to(own, 4) for own in by_keyword["CHIV"]]
        volumes += [_flat(structure, own) for own in by_keyword["FLAT"]]
        joined = [_joined(own) for own in (distances, volumes) if own]
        self._measures = [own for own in joined if len(own.sigma)]
        self._sums = by_keyword["SUMP"]

    def restraints(self, structure: Structure) -> list[Restraints]:
        sums = [_occupancy_sum(structure, own) for own in self._sums]
        return [*(own.restraints(structure) for own in self._measures), *sums]

    @property
    def extra_count(self) -> int:
        """SHELXL counts a restraint for every two distances of a SADI card.

        That makes so many more than terms.
        """
        groups = [own.group[own.group >= _OWN_GROUPS] for own in self._measures]
        sizes = np.unique(np.concatenate([[], *groups]), return_counts=True)[1]
        return int(np.sum(sizes * (sizes - 1) // 2 - sizes))

    def variables(self, structure: Structure) -> dict[int, float]:
        """By number: the free variables that are the targets of distances or volumes."""
        found: dict[int, float] = {}
        for own in self._measures:
            best = own.group_values(own.values_and_slopes(structure)[0])[1]
            found |= dict(zip(own.group.tolist(), best.tolist(), strict=True))
        return {number: value for number, value in found.items() if 0 < number < _OWN_GROUPS}


def _images(restraint: Restraint) -> Images:
    images = Images.plain(restraint.atoms)
    for place, (rotation, translation) in restraint.images.items():
        images.rotation[place], images.translation[place] = rotation, translation
    return images


def _uniform(
    corners: Images, count: int, sigma: float, offset: float, factor: float, group: int
) -> _Measures:
    return _Measures(corners, *(np.full(count, value) for value in (sigma, offset, factor, group)))


def _held_to(restraint: Restraint, corners: int) -> _Measures:
    (target, sigma), count = restraint.numbers, len(restraint.atoms) // corners
    if abs(target) < LARGEST_PLAIN_TARGET:
        return _uniform(_images(restraint), count, sigma, target, 0.0, 0)
    number = round(target / 10)
    factor = target - 10 * number
    return _uniform(_images(restraint), count, sigma, -factor * (number < 0), factor, abs(number))


def _alike(restraint: Restraint, group: int) -> _Measures:
    """The σ of SADI is that of the difference between two distances. Each is held to the mean of them all."""
    sigma = restraint.numbers[0] / np.sqrt(2)
    return _uniform(_images(restraint), len(restraint.atoms) // 2, sigma, 0.0, 1.0, group)


def _kept_apart(structure: Structure) -> _Measures:
    expected = find_expected_distances(structure)
    rows = np.flatnonzero((expected.steps == 0) & (expected.pairs.first <= expected.pairs.second))
    pairs, nothing = expected.pairs.select(rows), np.zeros(len(rows), dtype=int)
    ends = Images.joined([Images.plain(pairs.first), Images.of(structure, pairs)])
    in_pairs = np.arange(2 * len(rows)).reshape(2, -1).T.ravel()
    return _Measures(ends.select(in_pairs), expected.sigma[rows], -expected.distance[rows], nothing, nothing)


def _flat(structure: Structure, restraint: Restraint) -> _Measures:
    """For each atom after the third, the volume that it spans with a triangle of near atoms before it."""
    images, corners = _images(restraint), list[int]()
    points = images.points(structure)
    for atom in range(3, len(points)):
        first, second, *others = np.argsort(
            np.linalg.norm(points[:atom] - points[atom], axis=1), kind="stable"
        )
        areas = np.linalg.norm(
            np.cross(points[others] - points[first], points[second] - points[first]), axis=1
        )
        corners += [atom, first, second, others[np.minimum(areas, _AMPLE_AREA).argmax()]]
    return _uniform(images.select(corners), len(points) - 3, restraint.numbers[0], 0.0, 0.0, 0)


def _joined(parts: list[_Measures]) -> _Measures:
    columns = ("sigma", "offset", "factor", "group")
    numbers = (np.concatenate([getattr(own, name) for own in parts]) for name in columns)
    return _Measures(Images.joined([own.corners for own in parts]), *numbers)


def _occupancy_sum(structure: Structure, restraint: Restraint) -> Restraints:
    (total, sigma, *factors), atoms = restraint.numbers, np.array([restraint.atoms])
    residual = (total - structure.occupancy[atoms] @ factors) / sigma
    return Restraints(np.full(atoms.shape, OCCUPANCY), atoms, np.array([factors]) / sigma, residual)
