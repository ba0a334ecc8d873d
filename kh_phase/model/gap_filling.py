"""Places for missing atoms that the geometry offers: one bond from an atom, and clear of the rest.

In a coarse difference map a missing atom is seldom a peak of its own. It is a shoulder of its neighbour.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..crystal.structure import Structure
from ..density.peaks import values_at
from .geometry import find_neighbours
from .restraints import is_restrained

_BOND = 1.42
"""Å."""
_BONDED, _CLOSEST_UNBONDED = (1.15, 1.7), 2.1
"""Å. A place may close a ring, but may lie at no other distance below the last."""
_DIRECTIONS = 80
"""They lie 0.55 Å apart at the end of a bond, so one is within reach of the refinement."""


def find_gaps(structure: Structure, difference: Array, most: int) -> tuple[Array, Array]:
    """(n, 3) sites where the difference map is highest and positive, and its height. They may overlap."""
    arms, axes = _BOND * _even_directions(_DIRECTIONS), structure.cell.axes
    near = find_neighbours(structure, _BOND + _CLOSEST_UNBONDED)
    distances = np.linalg.norm((near.offset @ axes)[:, None] - arms, axis=2)  # (neighbours, directions)
    is_odd = (distances < _BONDED[0]) | ((distances > _BONDED[1]) & (distances < _CLOSEST_UNBONDED))
    is_clear = np.repeat(is_restrained(structure)[:, None], len(arms), axis=1)
    neighbour, direction = np.nonzero(is_odd)
    is_clear[near.first[neighbour], direction] = False
    sites = (structure.sites[:, None] + arms @ np.linalg.inv(axes))[is_clear]
    heights = values_at(difference, sites)
    highest = np.argsort(-heights)[: min(most, np.count_nonzero(heights > 0))]
    return sites[highest], heights[highest]


def _even_directions(count: int) -> Array:
    """(count, 3) unit vectors on a Fibonacci spiral."""
    steps = np.arange(count) + 0.5
    z, turn = 1 - 2 * steps / count, steps * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - z**2)
    return np.column_stack([radius * np.cos(turn), radius * np.sin(turn), z])
