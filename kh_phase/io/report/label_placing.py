"""Placing the labels of a picture, so that none covers another and each is plainly its atom's. In Å."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record

FONT_SIZE = 0.36
_HALF_HEIGHT = 0.6 * FONT_SIZE
"""Of the line of text, with its ascenders and descenders."""
_ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
_GAPS = np.array([0.02, 0.15, 0.45, 0.8, 1.3, 2.0, 3.0])
"""Between an atom and its label."""
_LEADER_FROM = 0.3
"""A label that is further from its atom gets a line to it."""
_BOND_POINTS, _BOND_RADIUS = np.linspace(0.2, 0.8, 5), 0.05
_COVERING = 40.0
"""The cost of each Å by which a label reaches into an atom or a bond. A gap of 1 Å costs 3."""
_PER_GAP, _NEARER_ANOTHER = 3.0, 6.0
_ROUNDS = 3


@record
class Label:
    atom: int
    centre: Array
    """(2,)."""
    half_size: Array
    leader: Array | None
    """(2, 2): the ends of a line from the atom."""

    @property
    def corners(self) -> Array:
        return np.array([self.centre - self.half_size, self.centre + self.half_size])


def text_width(text: str) -> float:
    """No less than in Arial."""
    return FONT_SIZE * sum(
        0.95 if own in "MWm" else 0.58 if own.isdigit() or own.islower() else 0.78 for own in text
    )


def place_labels(points: Array, radii: Array, bonds: Array, widths: Mapping[int, float]) -> list[Label]:
    """For atoms at (n, 2) points with (m, 2) bonds. widths has those that are to be labelled.

    A label is left out only if no place within 3 Å is free of others.
    """
    along = points[bonds[:, 0]] + _BOND_POINTS[:, None, None] * (points[bonds[:, 1]] - points[bonds[:, 0]])
    obstacles = np.concatenate([points, along.reshape(-1, 2)])
    sizes = np.append(radii, np.full(len(obstacles) - len(points), _BOND_RADIUS))
    rays = np.tile(np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (len(_GAPS), 1))
    gaps, choices = _GAPS.repeat(len(_ANGLES)), {}
    for atom, width in widths.items():
        half = np.array([width / 2, _HALF_HEIGHT])
        to_edge = np.min(half / np.maximum(np.abs(rays), 1e-9), axis=1)
        centres = points[atom] + rays * (radii[atom] + gaps + to_edge)[:, None]
        near = np.flatnonzero(np.linalg.norm(obstacles - points[atom], axis=1) < _GAPS[-1] + width + 2)
        clear = (
            np.linalg.norm(np.maximum(np.abs(centres[:, None] - obstacles[near]) - half, 0), axis=2)
            - sizes[near]
        )
        costs = _PER_GAP * gaps + _COVERING * np.maximum(-clear, 0).sum(axis=1)
        is_rival = np.isin(near, list(widths)) & (near != atom)
        to_rival = clear[:, is_rival].min(axis=1, initial=np.inf)
        costs += _NEARER_ANOTHER * np.maximum(np.minimum(gaps, _LEADER_FROM) + 0.2 - to_rival, 0)
        choices[atom] = centres, half, costs
    placed: dict[int, int] = {}
    # The most hemmed in choose first.
    for atom in sorted(choices, key=lambda own: -np.sort(choices[own][2])[3]) * _ROUNDS:
        centres, half, costs = choices[atom]
        placed.pop(atom, None)
        others = np.reshape(
            [(choices[own][0][row], choices[own][1]) for own, row in placed.items()], (-1, 2, 2)
        )
        is_free = np.all(
            np.any(np.abs(centres[:, None] - others[:, 0]) >= half + others[:, 1], axis=2), axis=1
        )
        if is_free.any():
            placed[atom] = int(np.where(is_free, costs, np.inf).argmin())
    labels = []
    for atom, row in sorted(placed.items()):
        leader = points[atom] + np.outer([radii[atom], radii[atom] + gaps[row]], rays[row])
        labels.append(
            Label(atom, choices[atom][0][row], choices[atom][1], leader if gaps[row] > _LEADER_FROM else None)
        )
    return labels
