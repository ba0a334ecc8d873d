"""How many copies of each component the cell holds, from its volume and any formula."""

from __future__ import annotations

import itertools
from collections import Counter

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.composition import Composition
from ...crystal.molecule import Component, Molecule
from ...crystal.symmetry import SpaceGroup

_USUAL_FILL, _FILL_SPREAD = 1.02, 0.045
"""Of the cell, by the tabulated volumes. Most crystals are measured cold."""
MOST_FILL = _USUAL_FILL + 6 * _FILL_SPREAD
"""High pressure squeezes a crystal this far."""
_SOLVENT_COST, _SOLVENT_SHARE = 2.0, 0.12
"""Of solvent that was not named: the cost of there being any, and the share of the cell that costs one
more."""
_OTHER_RATIO_COST, _SPECIAL_COST = 2.0, 0.5
_FORMULA_WEIGHT = 3.0
_MOST_COST_GAP = 2.5


@record
class Contents:
    """Of the asymmetric unit."""

    copies: tuple[float, ...]
    """Of each component. A fraction 1/m is a molecule on a symmetry element of order m."""
    cost: float

    def freedom(self, molecule: Molecule) -> int:
        """How many values place them all."""
        pairs = zip(molecule.components, self.copies, strict=True)
        return round(sum(copies * (min(3 * len(own), 6) + len(own.rotors)) for own, copies in pairs))


def symmetry_elements(group: SpaceGroup, order: int) -> list[int]:
    """The operators of a primitive group that leave some point in place, and have this order."""
    found = []
    for number, (rotation, translation) in enumerate(zip(group.rotations, group.translations, strict=True)):
        powers = [np.linalg.matrix_power(rotation, k) for k in range(1, order + 1)]
        if [bool((own == np.eye(3)).all()) for own in powers] == [False] * (order - 1) + [True]:
            shifts = translation + np.indices((3, 3, 3)).reshape(3, -1).T - 1
            if np.abs(shifts @ np.sum(powers, axis=0).T).max(axis=1).min() < 1e-3:
                found.append(number)
    return found


def permutations_for(component: Component, rotation: Array, order: int) -> Array:
    """(k, n): the component's symmetries that this operator could bring about."""
    power = symmetries = component.symmetries
    for _ in range(order - 1):
        power = np.take_along_axis(symmetries, power, axis=1)
    is_fixed = symmetries == np.arange(len(component))
    fixed_dimensions = 3 - np.linalg.matrix_rank(rotation - np.eye(3))
    degrees = np.array([*map(len, component.neighbours)])
    fixed_neighbours = is_fixed.astype(int) @ (component.steps == 1)
    if fixed_dimensions == 0:  # a point
        is_possible = is_fixed.sum(axis=1) <= 1
    elif fixed_dimensions == 1:  # a line, which a chain cannot follow
        is_possible = (is_fixed * (fixed_neighbours + (degrees == 2)) <= 2).all(axis=1)
    else:  # a plane, which holds two bonds of a tetrahedral atom at most
        is_possible = (is_fixed * ~component.is_flat * fixed_neighbours <= 2).all(axis=1)
    return np.asarray(symmetries[is_possible & (power == np.arange(len(component))).all(axis=1)])


def likely_contents(
    molecule: Molecule, group: SpaceGroup, volume: float, composition: Composition
) -> list[Contents]:
    """Likeliest first, for a primitive group and its cell. Empty if the molecule is too large for it."""
    room, options = volume / len(group), []
    for component in molecule.components:
        shares = [
            1 / order
            for order in (2, 3, 4, 6)
            if any(
                len(permutations_for(component, group.rotations[at], order))
                for at in symmetry_elements(group, order)
            )
        ]
        most = min(int(MOST_FILL * room / component.volume), 12 // len(molecule.components) + 2)
        options.append(
            [whole + share for whole in range(most + 1) for share in (0, *shares) if whole + share]
        )
    found = [
        Contents(own, _cost(molecule, own, room, composition, len(group)))
        for own in itertools.product(*options)
    ]
    found = sorted((own for own in found if np.isfinite(own.cost)), key=lambda own: own.cost)
    return [own for own in found[:3] if own.cost < found[0].cost + _MOST_COST_GAP]


def counts_in_cell(molecule: Molecule, copies: tuple[float, ...], order: int) -> dict[str, float]:
    counts = Counter[str]()
    for component, number in zip(molecule.components, copies, strict=True):
        counts.update({name: round(count * number * order) for name, count in component.formula.items()})
    return dict(counts)


def _cost(
    molecule: Molecule, copies: tuple[float, ...], room: float, composition: Composition, order: int
) -> float:
    fill = sum(own.volume * number for own, number in zip(molecule.components, copies, strict=True)) / room
    if fill > MOST_FILL:
        return np.inf
    cost = ((fill - _USUAL_FILL) / _FILL_SPREAD) ** 2 / 2
    if fill < _USUAL_FILL:
        cost = min(cost, _SOLVENT_COST + (_USUAL_FILL - fill) / _SOLVENT_SHARE)
    ratios = np.array(copies) / [own.count for own in molecule.components]
    cost += _OTHER_RATIO_COST * np.abs(np.log2(ratios / ratios[0])).sum() + _SPECIAL_COST * (
        copies[0] % 1 > 0
    )
    if composition.counts_known:
        counts, given = counts_in_cell(molecule, copies, order), composition.non_hydrogen
        missed = (
            sum(abs(counts.get(name, 0) - count) for name, count in given.items()) / composition.atom_count
        )
        cost += _FORMULA_WEIGHT * min(10 * missed, 1)
    return float(cost)
