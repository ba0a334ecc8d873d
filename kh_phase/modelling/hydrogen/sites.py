"""The best sites for an atom's hydrogen atoms, by the map and by their contacts.

Costs are negative log-likelihoods, beside those of having no hydrogen there.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from ..._support.arrays import SIGMA_PER_MEDIAN, Array, median
from ..._support.records import record
from ...chemistry.bonds import find_bonds
from ...chemistry.hydrogen_sites import (
    AS_PLACED,
    CAGE,
    HYDROXYL,
    LINEAR,
    METHYL,
    PLANAR,
    SECONDARY,
    TERMINAL_PLANAR,
    TERTIARY,
    TETRAHEDRAL,
    Shape,
    hydrogen_directions,
    hydrogen_distance,
    on_cone,
)
from ...chemistry.prior.environment import contact_radius
from ...chemistry.prior.tables import HYDROGEN_CLASSES, HYDROGEN_GAPS, AtomType, nearest_bin, tables
from ...crystal.composition import are_light, is_metal
from ...crystal.dataset import Dataset
from ...crystal.density.peaks import noise_of, values_at
from ...crystal.structure import Structure
from ...refinement.fit import Fit
from ...refinement.maps import DifferenceMaps
from ...refinement.model import Model, Riding
from ...refinement.ties.connectivity import surroundings_of
from ...refinement.ties.riding import anchors

_USUAL_HEIGHT = 0.8
"""Of a whole atom: the parent's own parameters take up the rest of a missing hydrogen's peak."""
_BONDING_DENSITY = 0.2
"""In hydrogen atoms: what bonds and lone pairs add to the noise of the map beside an atom."""
_HYDROGEN_WIDTH = 0.04
"""Å²: the U that would give a point the width of a hydrogen atom at rest."""
_HEIGHT_RANGE = (-0.3, 1.3)
"""Of the expected height. A deeper hole or a higher peak has another cause, and is no further evidence."""
_SHORT_HYDROGEN_BOND = 2.65
"""Å. Like atoms come so near only with a proton between them."""
_ALONG_THE_BOND = 0.85
"""The cosine of the angle between that bond and its proton."""
_HYDRIDE_BOND = 1.55
"""Å, as X-rays show it for most metals."""
_HYDRIDE_ROOM = 2.0
"""Å from a hydride to any other atom."""
_MOST_HYDRIDES = 4
_STEPS = 36
"""Around a bond. A multiple of 3, so that a methyl group's sites are among them."""
_SHAPES = {(1, 3): METHYL, (2, 2): SECONDARY, (3, 1): TERTIARY, (4, 1): CAGE, (5, 1): CAGE}
"""By the parent's other bonds and its hydrogen atoms."""
_TRIGONAL_SHAPES = {(1, 1): LINEAR, (1, 2): TERMINAL_PLANAR, (2, 1): PLANAR}
_HYDROGEN_CLASS = HYDROGEN_CLASSES.index("H")
_METAL_CLASS = HYDROGEN_CLASSES.index("metal")
_FINE_GAPS = np.arange(HYDROGEN_GAPS[0], HYDROGEN_GAPS[-1] + 0.1, 0.01)


@record
class HydrogenGroup:
    shape: Shape
    offsets: Array
    """(hydrogens, 3): from the parent, Cartesian in Å."""
    cost: float = 0.0
    """Averaged over all the ways in which the group could lie."""
    best_cost: float = 0.0
    """Of the way in which it does."""
    support: float = 0.0
    """The log odds that the map gives the weakest of its atoms."""
    is_located: bool = True
    """False for an atom without bonds, such as water, if no sites for its hydrogen are better than none."""
    is_shared: bool = False
    """Whether its one atom lies in a short hydrogen bond to the parent's own image, which has half of it."""


_NO_HYDROGEN = HydrogenGroup(AS_PLACED, np.zeros((0, 3)))


class HydrogenSites:
    def __init__(
        self, frame: Model, map_for: Callable[[float], Array], radiation: str, temperature: float | None
    ):
        """map_for gives a difference map in hydrogen atoms of a certain U. The temperature is in °C."""
        self._structure = structure = frame.structure
        self.surroundings, self._radiation, self._temperature = surroundings_of(frame), radiation, temperature
        is_light = are_light(structure.elements)
        u_iso = 1.2 * median(structure.u_iso[is_light] if is_light.any() else structure.u_iso)
        self._density = map_for(u_iso)
        self._variance = noise_of(self._density) ** 2 + _BONDING_DENSITY**2
        sharpness = (u_iso + _HYDROGEN_WIDTH) / (
            (u_iso + 1.2 * np.abs(structure.u_iso)) / 2 + _HYDROGEN_WIDTH
        )
        self._heights = _USUAL_HEIGHT * np.minimum(structure.occupancy, 1) * np.minimum(sharpness, 1) ** 1.5
        self._to_fractional = np.linalg.inv(structure.cell.axes)
        self._turns = self._to_fractional @ structure.group.rotations.transpose(0, 2, 1) @ structure.cell.axes
        self._radii = np.array([*map(contact_radius, structure.elements)])
        self._arms = [*map(self._arms_of, range(len(structure)))]
        self._seen: dict[tuple[int, Shape, int], tuple[Array, Array, Array]] = {}
        self.classes = np.array([AtomType(name, 1).contact_class for name in structure.elements])
        """(n,): each atom's place in HYDROGEN_CLASSES. Set it as the types become known."""
        self.classes[[*map(is_metal, structure.elements)]] = _METAL_CLASS
        self.placed = _given_hydrogens(structure)
        """By parent, the offsets of the hydrogen atoms that others must keep clear of."""

    @staticmethod
    def in_map(
        fit: Fit, is_omitted: Array, frame: Model, maps: DifferenceMaps, dataset: Dataset
    ) -> HydrogenSites:
        """frame is the fit's model without the omitted atoms, which show in the map again."""
        return HydrogenSites(
            frame,
            lambda u_iso: maps.in_atoms(fit, "H", u_iso, fit.structure.select(is_omitted)),
            dataset.scattering.radiation,
            dataset.experiment.temperature,
        )

    def length_of(self, shape: Shape, parent: str) -> float:
        return hydrogen_distance(shape, parent, self._radiation, self._temperature)

    def shape_of(self, atom: int, kind: AtomType) -> Shape | None:
        """None if the atom's bonds leave no room for the hydrogen of this type."""
        key = bonds, count = len(self._arms[atom]), kind.hydrogens
        if bonds + count > 4 and count and key not in _SHAPES:
            return None
        is_trigonal = kind.is_trigonal or kind.element in ("B", "C")
        shape = _SHAPES.get(key) or (_TRIGONAL_SHAPES.get(key) if is_trigonal else None)
        return shape or (HYDROXYL if key == (1, 1) and kind.element in ("O", "S") else AS_PLACED)

    def look_ahead(self, groups: Iterable[tuple[int, Shape, int]]) -> None:
        """Reads the map for many groups at once. Each is a parent, a shape and a number of hydrogen atoms."""
        alike = defaultdict[tuple[Shape, int, int], list[int]](list)
        for atom, shape, count in groups:
            if count and (atom, shape, count) not in self._seen:
                alike[shape, count, len(self._arms[atom])].append(atom)
        for (shape, count, _), atoms in alike.items():
            directions, sets = self._placements(atoms, shape, count)
            lengths = np.array([self.length_of(shape, self._structure.elements[atom]) for atom in atoms])
            offsets = directions * lengths[:, None, None]
            for atom, own, support in zip(
                atoms, offsets, self._support(np.array(atoms), offsets), strict=True
            ):
                self._seen[atom, shape, count] = own, sets, support

    def group(self, atom: int, shape: Shape, count: int) -> HydrogenGroup:
        """The best way for so many hydrogen atoms to lie, beside those that are placed by now."""
        if not count:
            return _NO_HYDROGEN
        self.look_ahead([(atom, shape, count)])
        offsets, sets, support = self._seen[atom, shape, count]
        totals = (self._contact_costs(atom, offsets) - support)[sets].sum(axis=1)
        best, least = sets[totals.argmin()], float(totals.min())
        mean = least - math.log(np.exp(least - totals).sum() / len(totals))
        is_located = least < 0 or len(self._arms[atom]) > 0
        is_shared = count == 1 and self._points_at_own_image(atom, offsets[best[0]])
        return HydrogenGroup(
            shape, offsets[best], mean, least, float(support[best].min()), is_located, is_shared
        )

    def _points_at_own_image(self, atom: int, offset: Array) -> bool:
        own = self.surroundings[atom]
        images = own.vectors[(own.near.second == atom) & (own.near.distance < _SHORT_HYDROGEN_BOND)]
        return bool(
            np.any(
                images @ offset > _ALONG_THE_BOND * np.linalg.norm(images, axis=1) * np.linalg.norm(offset)
            )
        )

    def hydrides(self, metal: int) -> list[HydrogenGroup]:
        """The best groups of 0, 1, 2 and more atoms, while the map allows another in an open place."""
        own, directions = self.surroundings[metal], _on_sphere(1)[0]
        offsets = _HYDRIDE_BOND * directions
        heights = values_at(self._density, self._structure.sites[metal] + offsets @ self._to_fractional)
        # A heavy atom has ripples all around it, which the rest of the sphere shows.
        variance = max(self._variance, (SIGMA_PER_MEDIAN * median(np.abs(heights))) ** 2)
        support = self._support(np.array([metal]), offsets[None])[0] * self._variance / variance
        is_open = (
            np.linalg.norm(offsets[:, None] - own.vectors, axis=2).min(axis=1, initial=9) > _HYDRIDE_ROOM
        )
        groups, chosen = [_NO_HYDROGEN], list[int]()
        while len(chosen) < _MOST_HYDRIDES and np.any(is_open & (support > -len(chosen))):
            chosen.append(int(np.argmax(np.where(is_open, support, -np.inf))))
            cost = groups[-1].cost - math.log(np.mean(np.exp(support[is_open])))
            groups.append(
                HydrogenGroup(
                    AS_PLACED,
                    offsets[chosen],
                    cost,
                    -float(support[chosen].sum()),
                    float(support[chosen[-1]]),
                )
            )
            is_open &= np.linalg.norm(offsets - offsets[chosen[-1]], axis=1) > _HYDRIDE_ROOM
        return groups

    def cost_at(self, atom: int, offsets: Array) -> float:
        """Of hydrogen atoms at these (n, 3) offsets."""
        support = self._support(np.array([atom]), offsets[None])[0]
        return float(np.sum(self._contact_costs(atom, offsets) - support))

    def _support(self, atoms: Array, offsets: Array) -> Array:
        """(atoms, sites): the log odds that the map gives a hydrogen atom at each of (atoms, sites, 3)
        offsets."""
        heights = values_at(self._density, self._structure.sites[atoms, None] + offsets @ self._to_fractional)
        expected = self._heights[atoms, None]
        bounded = heights.clip(_HEIGHT_RANGE[0] * expected, _HEIGHT_RANGE[1] * expected)
        return np.asarray(expected * (bounded - expected / 2) / self._variance + 1e-3 * heights)

    def _arms_of(self, atom: int) -> Array:
        """(bonds, 3): unit vectors. A metal does not fix where the hydrogen of an oxygen atom goes."""
        own, elements = self.surroundings[atom], self._structure.elements
        if elements[atom] != "O":
            return own.arms
        return np.asarray(own.arms[[not is_metal(elements[other]) for other in own.near.second[own.bonded]]])

    def _placements(self, atoms: list[int], shape: Shape, count: int) -> tuple[Array, Array]:
        """(atoms, sites, 3) unit vectors, and (placements, hydrogens): the sets of them that a group could
        take."""
        arms = np.array([self._arms[atom] for atom in atoms])
        if not arms.shape[1]:
            directions, sets = _on_sphere(count)
            return np.broadcast_to(directions, (len(atoms), *directions.shape)), sets
        if shape is AS_PLACED and arms.shape[1] == 2:
            return hydrogen_directions(SECONDARY, arms, arms[:, 0]), np.array([[0], [1]])
        if shape in (METHYL, HYDROXYL, AS_PLACED):
            directions = on_cone(-arms[:, 0], arms[:, 0], TETRAHEDRAL, np.arange(_STEPS) / _STEPS)
            return directions, (np.arange(_STEPS)[:, None] + np.arange(count) * _STEPS // 3) % _STEPS
        guides = arms[:, 0].copy()
        for row, atom in enumerate(atoms if shape is TERMINAL_PLANAR else ()):
            if found := anchors(self._structure, self.surroundings, Riding((atom, atom), shape, 1.0)):
                guides[row] = -np.diff(found.points(self._structure), axis=0)[0]
        return hydrogen_directions(shape, arms, guides), np.arange(count)[None]

    def _contact_costs(self, atom: int, offsets: Array) -> Array | float:
        """For each offset: of its hydrogen bonds and its clashes. Hydrogen on carbon has none to speak of."""
        structure, own = self._structure, self.surroundings[atom]
        if structure.elements[atom] in ("B", "C"):
            return 0.0
        near = own.near
        is_there = structure.occupancy[near.second] >= structure.occupancy[atom] / 2
        riders = [
            own.vectors[row] + self.placed[other] @ self._turns[near.operator[row]]
            for row, other in enumerate(near.second.tolist())
            if other in self.placed and is_there[row]
        ]
        is_there[own.bonded] = self.classes[near.second[own.bonded]] == _METAL_CLASS
        points, others = np.concatenate([own.vectors[is_there], *riders]), near.second[is_there]
        radii, classes = np.full(len(points), contact_radius("H")), np.full(len(points), _HYDROGEN_CLASS)
        radii[: len(others)], classes[: len(others)] = self._radii[others], self.classes[others]
        squares = (offsets**2).sum(axis=1)[:, None] + (points**2).sum(axis=1) - 2 * offsets @ points.T
        costs = _fine_costs()[classes, nearest_bin(np.sqrt(np.abs(squares)) - radii, _FINE_GAPS)]
        return np.asarray(costs.sum(axis=1) + tables().scalars["hydrogen_site"])


@cache
def _fine_costs() -> Array:
    """(HYDROGEN_CLASSES, _FINE_GAPS). They fade to nothing beyond the fitted table."""
    gaps = np.append(HYDROGEN_GAPS, _FINE_GAPS[-1])
    return np.array([np.interp(_FINE_GAPS, gaps, [*row, 0]) for row in tables().hydrogen_costs])


def _given_hydrogens(structure: Structure) -> dict[int, Array]:
    """By parent, the Cartesian offsets of the hydrogen atoms that the structure has."""
    bonds = find_bonds(structure)
    bonds = bonds.select(structure.is_hydrogen[bonds.second])
    return {
        atom: bonds.offset[bonds.first == atom] @ structure.cell.axes for atom in set(bonds.first.tolist())
    }


@cache
def _on_sphere(count: int) -> tuple[Array, Array]:
    """Evenly spread directions, and the sets of so many that lie at about the tetrahedral angle to each
    other."""
    steps = np.arange(200) + 0.5
    height, turn = 1 - 2 * steps / len(steps), np.pi * (1 + 5**0.5) * steps
    directions = np.column_stack([*(np.sqrt(1 - height**2) * [np.cos(turn), np.sin(turn)]), height])
    if count == 1:
        return directions, np.arange(len(steps))[:, None]
    pairs = np.argwhere(
        np.triu(np.abs(np.degrees(np.arccos((directions @ directions.T).clip(-1, 1))) - 107) < 4)
    )
    if count == 2:
        return directions, pairs
    others = hydrogen_directions(SECONDARY, directions[pairs], directions[pairs[:, 0]])
    sets = np.column_stack([pairs, (others @ directions.T).argmax(axis=2)])
    return directions, sets if count == 4 else np.concatenate([sets[:, :3], sets[:, [0, 1, 3]]])
