"""Pairs of sites within a distance of each other, across cell boundaries, in linear time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .cell import Cell
from .symmetry import SpaceGroup


@dataclass(frozen=True, eq=False)
class Contacts:
    """Site second[k], moved by operator[k] and a lattice vector, lies at offset[k] from site first[k]."""

    first: Array
    second: Array
    operator: Array
    offset: Array
    distance: Array

    def select(self, rows: Array) -> Contacts:
        return Contacts(*(column[rows] for column in vars(self).values()))


def find_contacts(cell: Cell, group: SpaceGroup, centres: Array, others: Array, radius: float) -> Contacts:
    """Every image of others within radius Å of each centre. A site finds itself at distance zero."""
    images = (group.images(others) + group.centring[:, None, None]).reshape(-1, 3) % 1
    widths = np.diag(cell.reciprocal_metric) ** -0.5
    bins = np.maximum(widths // max(radius, 1.5), 1).astype(int)
    reach = np.ceil(radius * bins / widths).astype(int)
    steps = np.indices(tuple(2 * reach + 1)).reshape(3, -1).T - reach
    strides = np.array([bins[1] * bins[2], bins[2], 1])
    homes = np.minimum((images * bins).astype(int), bins - 1) @ strides
    order, population = np.argsort(homes), np.bincount(homes, minlength=bins.prod())
    cells, visited = np.divmod((np.floor(centres * bins).astype(int)[:, None] + steps).reshape(-1, 3), bins)
    visited = visited @ strides
    counts = population[visited]
    visit = np.repeat(np.arange(len(visited)), counts)
    image = order[np.arange(len(visit)) + (np.cumsum(population)[visited] - np.cumsum(counts))[visit]]
    first = visit // len(steps)
    offset = images[image] + cells[visit] - centres[first]
    operator, second = np.divmod(image, max(len(others), 1))
    distance = cell.length(offset)
    return Contacts(first, second, operator % len(group), offset, distance).select(distance <= radius)
