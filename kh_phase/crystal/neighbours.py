"""Pairs of sites within a distance of each other, across cell boundaries, in linear time."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from .cell import Cell
from .symmetry import SpaceGroup

_NARROWEST_BIN = 1.5
"""Å, about a bond. Narrower bins would be mostly empty, and only cost memory."""


@record
class Contacts:
    """Site second[k], moved by operator[k] and a lattice vector, lies at offset[k] from site first[k]."""

    first: Array
    second: Array
    operator: Array
    offset: Array
    distance: Array

    @staticmethod
    def joined(parts: list[Contacts]) -> Contacts:
        columns = zip(*(vars(own).values() for own in parts), strict=True)
        return Contacts(*map(np.concatenate, columns))

    def select(self, rows: Array | slice) -> Contacts:
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = np.flatnonzero(rows)  # numbers are quicker than a mask
        return Contacts(
            self.first[rows], self.second[rows], self.operator[rows], self.offset[rows], self.distance[rows]
        )


def find_contacts(cell: Cell, group: SpaceGroup, centres: Array, others: Array, radius: float) -> Contacts:
    """Every image of others within radius Å of each centre. A site finds itself at distance zero."""
    images = (group.images(others) + group.centring[:, None, None]).reshape(-1, 3) % 1
    bins, steps = _choose_bins(cell, radius)
    strides = np.array([bins[1] * bins[2], bins[2], 1])
    home_bin = np.minimum((images * bins).astype(int), bins - 1) @ strides
    # Each centre visits the bins around its own. A step out of the cell wraps round into the next cell.
    reached = np.floor(centres * bins).astype(int)[:, None] + steps
    lattice_shift, wrapped = np.divmod(reached.reshape(-1, 3), bins)
    visit, image = _occupants(wrapped @ strides, home_bin, int(bins.prod()))
    offset = images.take(image, axis=0) + (lattice_shift - centres.repeat(len(steps), axis=0)).take(
        visit, axis=0
    )
    distance = cell.length(offset)
    rows = np.flatnonzero(distance <= radius)
    operator, second = np.divmod(image[rows], max(len(others), 1))
    return Contacts(visit[rows] // len(steps), second, operator % len(group), offset[rows], distance[rows])


@lru_cache(maxsize=64)
def _choose_bins(cell: Cell, radius: float) -> tuple[Array, Array]:
    """The number of bins along each axis, and the (n, 3) steps between bins that can hold a contact."""
    widths = np.diag(cell.reciprocal_metric) ** -0.5
    bins = np.maximum(widths // max(radius, _NARROWEST_BIN), 1).astype(int)
    reach = np.ceil(radius * bins / widths).astype(int)
    return bins, np.indices(tuple(2 * reach + 1)).reshape(3, -1).T - reach


def _occupants(visited_bin: Array, home_bin: Array, bin_count: int) -> tuple[Array, Array]:
    """Every pair of a visit and an image that lives in the visited bin, as two arrays."""
    images_by_bin = np.argsort(home_bin)
    population = np.bincount(home_bin, minlength=bin_count)
    first_of_bin = np.cumsum(population) - population
    met = population[visited_bin]
    visit = np.repeat(np.arange(len(visited_bin)), met)
    first_of_visit = np.cumsum(met) - met
    place_in_bin = np.arange(len(visit)) - first_of_visit[visit]
    return visit, images_by_bin[first_of_bin[visited_bin[visit]] + place_in_bin]
