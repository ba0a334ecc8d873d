"""How many hydrogen atoms each atom carries, and where: from its geometry, the map, and its hydrogen bonds.

Costs are negative log-likelihoods.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.atom_types import AtomType, type_costs
from ...chemistry.hydrogen_bonds import ACCEPTORS, longest_hydrogen_bond
from ...chemistry.hydrogen_sites import (
    AS_PLACED,
    HYDROXYL,
    METHYL,
    SECONDARY,
    TERMINAL_PLANAR,
    TETRAHEDRAL,
    Shape,
    hydrogen_directions,
    on_cone,
    unit,
)
from ...chemistry.surroundings import Surroundings
from ...crystal.composition import is_metal
from ...crystal.density.peaks import values_at
from ...crystal.structure import Structure
from ...refinement.model import Riding
from ...refinement.ties.riding import anchors

_USUAL_HEIGHT = 0.8
"""Of a whole atom: the parent's own parameters take up the rest of a missing hydrogen's peak."""
_BONDING_DENSITY = 0.2
"""In hydrogen atoms: what bonds and lone pairs add to the noise of the map beside an atom."""
_HYDROGEN_WIDTH = 0.04
"""Å²: the U that would give a point the width of a hydrogen atom at rest."""
_SURE = 3.0
"""A choice whose cost is this far below the next, twenty to one, is no guess."""
_EXPECTED_LEAD, _CERTAIN_LEAD = 3.0, 50.0
"""The log odds of the count that a known molecule gives. A drawn formula often has a proton in another
place."""
_BOND_GAIN, _UNBONDED_COST, _BOND_BEND = 3.0, 0.7, np.radians(22)
"""A hydrogen on N or O nearly always points at an acceptor, to within about this angle."""
_CLOSEST_DONATION = 2.38
"""Å. A nearer acceptor shares a neighbour with the donor."""
_CLEARANCE = {"hydrogen": 1.9, "acceptor": 1.4, "metal": 2.3, "other": 2.1}
_CLASH_WIDTH = 0.17
"""Å: how near a hydrogen atom comes to another atom, and by how much more at a cost of 1."""
_STEPS = 36
"""Around a bond. A multiple of 3, so that a methyl group's sites are among them."""


@record
class HydrogenGroup:
    kind: AtomType
    offsets: Array
    """(hydrogens, 3): from the parent, Cartesian in Å."""
    cost: float
    support: float = 0.0
    """The log odds that the map gives the weakest of them."""
    is_borne_out: bool = True
    """Whether each has the map or a hydrogen bond in its favour."""
    lead: float = np.inf
    """How much more any other number of hydrogen atoms costs."""

    def is_guess(self, parent: str) -> bool:
        """Whether the count is in doubt or, away from carbon, the map does not show the atoms."""
        return self.lead < _SURE or (parent != "C" and self.kind.hydrogens > 0 and self.support < 1)


class HydrogenChooser:
    def __init__(
        self,
        structure: Structure,
        surroundings: list[Surroundings],
        density: Array,
        noise: float,
        u_iso: float,
        length_of: Callable[[Shape, str], float],
    ):
        """density and its noise are in hydrogen atoms with this U. length_of takes a shape and an element."""
        self._structure, self._surroundings, self._length_of = structure, surroundings, length_of
        self._density, self._variance = density, noise**2 + _BONDING_DENSITY**2
        sharpness = (u_iso + _HYDROGEN_WIDTH) / (
            (u_iso + 1.2 * np.abs(structure.u_iso)) / 2 + _HYDROGEN_WIDTH
        )
        self._heights = _USUAL_HEIGHT * np.minimum(structure.occupancy, 1) * np.minimum(sharpness, 1) ** 1.5
        self._to_fractional = np.linalg.inv(structure.cell.axes)
        self.expect({}, False, False)
        self.placed: dict[int, Array] = {}
        """The offsets of the hydrogen atoms that others must keep clear of, by parent."""

    def expect(self, counts: dict[int, int], is_certain: bool, is_faint: bool) -> None:
        """A known molecule's hydrogen atoms, by parent. A map may overrule them, the less so if it is
        faint."""
        self._expected = counts
        self._lead = _CERTAIN_LEAD if is_certain else _EXPECTED_LEAD * (1 + is_faint)

    def choose_all(self, atoms: list[int]) -> dict[int, HydrogenGroup]:
        """Carbon first, and then the others twice over, so that two donors do not point at each other."""
        elements, chosen = self._structure.elements, {}
        for atom in sorted(atoms, key=lambda atom: elements[atom] != "C"):
            chosen[atom] = self.choose(atom, elements[atom])
            if elements[atom] == "C":
                self.placed[atom] = chosen[atom].offsets
        polar = [atom for atom in atoms if elements[atom] != "C" and np.isfinite(chosen[atom].lead)]
        for atom in sorted(polar, key=lambda atom: -chosen[atom].lead) * 2:
            self.placed.pop(atom, None)
            chosen[atom] = self.choose(atom, elements[atom])
            if chosen[atom].is_borne_out:
                self.placed[atom] = chosen[atom].offsets
        return chosen

    def choose(self, atom: int, element: str) -> HydrogenGroup:
        costs = type_costs(self._structure, self._surroundings, atom, element)
        expected = self._expected.get(atom)
        groups = [
            self._best_of_type(atom, element, kind, cost - self._lead * (kind.hydrogens == expected))
            for kind, cost in costs.items()
        ]
        best = min(groups, key=lambda group: group.cost)
        is_borne_out = best.is_borne_out or best.kind.hydrogens == expected
        others = [group.cost for group in groups if group.kind.hydrogens != best.kind.hydrogens]
        lead = min(others, default=np.inf) - best.cost
        return HydrogenGroup(best.kind, best.offsets, best.cost, best.support, is_borne_out, lead)

    def like(self, atom: int, group: HydrogenGroup) -> HydrogenGroup:
        """The same group on another atom, whose own part is too faint to choose by."""
        offsets = self._best_of_type(atom, self._structure.elements[atom], group.kind, 0.0).offsets
        return replace(group, offsets=offsets)

    def turned(self, atom: int, hydrogens: int) -> Array:
        """The offsets of a methyl or hydroxyl group that the user has asked for, at its best torsion."""
        costs = type_costs(self._structure, self._surroundings, atom, self._structure.elements[atom])
        kind = replace(next(iter(costs)), shape=METHYL if hydrogens > 1 else HYDROXYL, hydrogens=hydrogens)
        self.placed[atom] = self._best_of_type(atom, self._structure.elements[atom], kind, 0.0).offsets
        return self.placed[atom]

    def _best_of_type(self, atom: int, element: str, kind: AtomType, cost: float) -> HydrogenGroup:
        if not kind.hydrogens:
            return HydrogenGroup(kind, np.zeros((0, 3)), cost)
        directions, sets = self._placements(atom, element, kind)
        offsets = directions * self._length_of(kind.shape, element)
        heights = values_at(self._density, self._structure.sites[atom] + offsets @ self._to_fractional)
        expected = self._heights[atom]
        # A peak far too high, or a deep hole, has another cause, and is no further evidence.
        support = (
            expected * (np.clip(heights, -0.3 * expected, 1.3 * expected) - expected / 2) / self._variance
        )
        costs, is_bonded = -support - 1e-3 * heights, np.ones(len(offsets), dtype=bool)
        if element != "C":
            bonding = self._bonding(atom, directions)
            costs += self._clashes(atom, offsets) + _UNBONDED_COST - _BOND_GAIN * bonding
            is_bonded = bonding > 0.4
        totals = costs[sets].sum(axis=1)
        best = sets[totals.argmin()]
        cost += totals.min() - np.log(np.mean(np.exp(totals.min() - totals)))
        is_borne_out = bool(np.all(is_bonded[best] | (support[best] > 1)))
        return HydrogenGroup(kind, offsets[best], float(cost), float(support[best].min()), is_borne_out)

    def _placements(self, atom: int, element: str, kind: AtomType) -> tuple[Array, Array]:
        """Unit vectors, and (placements, hydrogens): the sets of them that the group could take."""
        own, shape, count = self._surroundings[atom], kind.shape, kind.hydrogens
        arms = own.arms
        if element == "O":
            arms = arms[
                [not is_metal(self._structure.elements[other]) for other in own.near.second[own.bonded]]
            ]
        if not len(arms):
            return _on_sphere(count)
        if shape is AS_PLACED and len(arms) == 2:
            return hydrogen_directions(SECONDARY, arms[None], arms[:1])[0], np.array([[0], [1]])
        if shape in (METHYL, HYDROXYL, AS_PLACED):
            directions = on_cone(-arms[:1], arms[:1], TETRAHEDRAL, np.arange(_STEPS) / _STEPS)[0]
            return directions, (np.arange(_STEPS)[:, None] + np.arange(count) * _STEPS // 3) % _STEPS
        guide = arms[:1]
        if shape is TERMINAL_PLANAR:
            found = anchors(self._structure, self._surroundings, Riding((atom, atom), shape, 1.0))
            guide = guide if found is None else -np.diff(found.points(self._structure), axis=0)
        return hydrogen_directions(shape, arms[None], guide)[0], np.arange(count)[None]

    def _bonding(self, atom: int, directions: Array) -> Array:
        """For each direction, from 0 to 1: how well it points at an acceptor."""
        own, elements = self._surroundings[atom], self._structure.elements
        strengths = np.zeros(len(own.vectors))
        for row, (other, distance) in enumerate(
            zip(own.near.second.tolist(), own.near.distance.tolist(), strict=True)
        ):
            name = elements[other]
            if name in ACCEPTORS and distance > _CLOSEST_DONATION and not self._is_full(other):
                strengths[row] = np.clip((longest_hydrogen_bond(elements[atom], name) - distance) / 0.3, 0, 1)
        angles = np.arccos(np.clip(directions @ unit(own.vectors).T, -1, 1))
        return np.asarray(np.max(strengths * np.exp(-((angles / _BOND_BEND) ** 2) / 2), axis=1, initial=0))

    def _is_full(self, atom: int) -> bool:
        """Whether it is a nitrogen atom without a lone pair to offer."""
        bonds = len(self._surroundings[atom].bonded) + len(self.placed.get(atom, ()))
        return self._structure.elements[atom] == "N" and bonds > 2

    def _clashes(self, atom: int, offsets: Array) -> Array:
        own, structure = self._surroundings[atom], self._structure
        points, limits = [np.full((1, 3), 1e3)], [0.0]
        for row, other in enumerate(own.near.second.tolist()):
            name = structure.elements[other]
            if structure.occupancy[other] < 0.5 or (row in own.bonded and not is_metal(name)):
                continue
            kind = "metal" if is_metal(name) else "acceptor" if name in ACCEPTORS else "other"
            turn = (
                self._to_fractional
                @ structure.group.rotations[own.near.operator[row]].T
                @ structure.cell.axes
            )
            riders = self.placed.get(other, np.zeros((0, 3))) @ turn
            points += [own.vectors[row, None], own.vectors[row] + riders]
            limits += [_CLEARANCE[kind], *[_CLEARANCE["hydrogen"]] * len(riders)]
        distances = np.linalg.norm(offsets[:, None] - np.concatenate(points), axis=2)
        costs = (np.maximum(limits - distances, 0) / _CLASH_WIDTH) ** 2
        # The other hydrogen atom may be the one that is wrong.
        return np.asarray(
            np.minimum(costs, np.where(np.equal(limits, _CLEARANCE["hydrogen"]), _SURE, np.inf)).sum(axis=1)
        )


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
