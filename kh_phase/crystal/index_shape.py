"""The shape of the measured indices, as a check on the cell.

Data end at one resolution, so on their own cell they end on a sphere. On another cell they end on an
ellipsoid. A missing cone or wedge also leaves a long shape, but one whose rim is still the sphere's.
"""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from ..errors import InputError
from .cell import Cell
from .symmetry import SpaceGroup

_FEWEST_INDICES = 300
"""In the whole sphere. Fewer make too rough an outline."""
MOST_STRETCH = 1.06
"""The longest axis of the ellipsoid over its shortest. Refining a cell again changes it far less."""
# Set so that none of the measured data sets of the benchmarks is doubted on its own cell.
ELLIPSOID_FILL, THINNER_RIM = 0.85, 0.9
"""Indices that fill this share of an ellipsoid count if its rim is this much thinner than the sphere's."""
SHARP_RIM, THINNER_ENCLOSING_RIM = 0.2, 0.85
"""Unless the sphere's rim is sharp, they also count if the enclosing ellipsoid's is this much thinner."""
WIDE_RIM, MUCH_THINNER_RIM = 0.5, 0.4
"""Others count only if the sphere's rim is wide (a full one has 0.19), and the ellipsoid's far thinner."""
_ENCLOSING_STEPS, _MOST_ENCLOSED, _TRIPLES = 40, 3000, 100


def cell_of_indices(cell: Cell, group: SpaceGroup, hkl: Array) -> tuple[Cell | None, float]:
    """If the indices end on a long ellipsoid: the cell that makes it a sphere, and its length over its width.

    hkl is unique in the group's Laue class. The other cell has the volume of this one.
    """
    metric = _rim_metric(cell, group, hkl.astype(float))
    if metric is None:
        return None, 1.0
    stretch = stretch_between(cell, metric)
    if stretch < MOST_STRETCH:
        return None, 1.0
    try:
        return Cell.from_metric(metric * (cell.volume**2 / np.linalg.det(metric)) ** (1 / 3)), stretch
    except InputError:  # too flat for any cell: the data are a few layers
        return None, 1.0


def stretch_between(cell: Cell, metric: Array) -> float:
    """The most that a length grows from the cell to one with this metric, over the least."""
    inverse_axes = np.linalg.inv(cell.axes)
    squares = np.linalg.eigvalsh(inverse_axes @ metric @ inverse_axes.T)
    return float(np.sqrt(squares[-1] / squares[0]))


def _rim_metric(cell: Cell, group: SpaceGroup, hkl: Array) -> Array | None:
    """A metric, up to its scale, on which the indices end more sharply than on the cell's."""
    rotations = group.proper_rotations
    copies = 2 * len(rotations) / group.laue_group().epsilon(hkl)
    moments = _moments(hkl, copies, rotations)
    # A solid ellipsoid has the semi-axes √(5λ), for the eigenvalues λ of its second moments.
    room = 4 / 3 * np.pi * np.sqrt(max(np.linalg.det(5 * moments), 0)) / _sparseness(hkl)
    if min(room, copies.sum()) < _FEWEST_INDICES:
        return None
    rim = _rim_width(hkl, cell.metric)
    is_filled = copies.sum() > ELLIPSOID_FILL * room
    if is_filled and _rim_width(hkl, moments) < THINNER_RIM * rim:
        return moments
    if rim < (SHARP_RIM if is_filled else WIDE_RIM):
        return None
    # Gaps in the data bend their moments, but not the ellipsoid that encloses them.
    enclosing = _smallest_enclosing(hkl[:: 1 + len(hkl) // _MOST_ENCLOSED], rotations)
    thinner = THINNER_ENCLOSING_RIM if is_filled else MUCH_THINNER_RIM
    return enclosing if _rim_width(hkl, enclosing) < thinner * rim else None


def _sparseness(hkl: Array) -> int:
    """One index in so many lies on the lattice that these span: 2 for C centring, whatever group is given."""
    triples = hkl[np.random.default_rng(0).integers(len(hkl), size=(_TRIPLES, 3))]
    return max(int(np.gcd.reduce(np.rint(np.linalg.det(triples)).astype(int))), 1)


def _moments(hkl: Array, weights: Array, rotations: Array) -> Array:
    """(3, 3), over the indices and all their equivalents."""
    own = (hkl.T * weights) @ hkl / weights.sum()
    return np.asarray(np.mean(rotations.transpose(0, 2, 1) @ own @ rotations, axis=0))


def _smallest_enclosing(hkl: Array, rotations: Array) -> Array:
    """Each index is weighted again and again by how far out it lies, until only the rim has any weight."""
    weights = np.ones(len(hkl))
    for _ in range(_ENCLOSING_STEPS):
        moments = _moments(hkl, weights, rotations)
        weights *= _squared_lengths(hkl, moments) / 3
    return moments


def _rim_width(hkl: Array, metric: Array) -> float:
    """The log of the ratio in 1/d² across the shell that holds the outer quarter, without strays."""
    squares = np.sort(_squared_lengths(hkl, metric))
    return float(np.log(squares[int(0.99 * len(squares))] / squares[int(0.75 * len(squares))]))


def _squared_lengths(hkl: Array, metric: Array) -> Array:
    return np.asarray(np.einsum("ni,ni->n", hkl @ np.linalg.pinv(metric, hermitian=True), hkl))
