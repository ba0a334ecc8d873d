"""The search for the naming of all atoms that costs least. Costs are negative log probabilities."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ...chemistry.coordination import Coordination
from ...crystal.composition import Composition
from ...crystal.structure import Structure

_FORMULA_WEIGHT = 4.0
"""The cost of a count that misses the formula grows as its logarithm, so that a wrong formula soon stops
mattering."""
_MOST_PULL = 5.0
"""Of the formula on any one change, so that clear data overrule it."""
_ABSENCE_COST = 4.0
"""Of not finding one of the given elements at all."""
_MOST_CHANGES = 2
"""For each atom. Its valence depends on its neighbours, so the changes could go round in a circle."""
_HOPELESS = 12.0
"""No second change makes up for one that costs this much."""


class NamingSearch:
    """Changes one atom or two at a time, while that lowers the cost.

    Each atom has k candidate elements, given as (atoms, k) places in the palette. It starts as the first.
    """

    def __init__(
        self, structure: Structure, coordination: Coordination, candidates: Array, composition: Composition
    ):
        self._coordination, self._candidates, self._near = coordination, candidates, coordination.near
        self._pairs, self._rows = coordination.pair_costs(candidates), np.arange(len(structure))
        self._multiplicity = structure.site_fraction * structure.group.order
        self._wanted = np.array([composition.counts.get(name, 0.0) for name in coordination.palette])
        self._is_listed = (self._wanted > 0) & composition.elements_known
        self._weight = _FORMULA_WEIGHT * composition.counts_known
        # A count is met if it is within a fraction of a site. Partial sites make the counts less sure.
        unsure = self._multiplicity @ (structure.occupancy < 0.99) / max(self._is_listed.sum(), 1)
        fraction = np.minimum(0.3 * structure.group.order, 0.2 * self._wanted + self._multiplicity.min())
        self._tolerance = fraction + unsure
        self._choice = np.zeros(len(structure), dtype=int)

    def run(self, costs: Array, occupancy: Array) -> Array:
        """Both are (atoms, k): what the data say of each candidate. Gives each atom's best one."""
        self._costs, self._amounts = costs, occupancy * self._multiplicity[:, None]
        changes_left = np.full(len(self._rows), _MOST_CHANGES)
        while True:
            local = self._local_changes()
            single, (double, atoms, choices) = self._single_changes(local), self._double_changes(local)
            single[changes_left == 0] = np.inf
            double[(changes_left[atoms] == 0).any(axis=0)] = np.inf
            if min(single.min(), double.min(initial=0)) > -1e-6:
                return self._choice
            if single.min() <= double.min(initial=0):
                changed, choice = np.divmod([single.argmin()], single.shape[1])
            else:
                changed, choice = atoms[:, double.argmin()], choices[:, double.argmin()]
            self._choice[changed] = choice
            changes_left[changed] -= 1

    def margins(self) -> Array:
        """(atoms, k): the least that it would cost to give an atom each of its candidates."""
        local = self._local_changes()
        margins, (double, atoms, choices) = self._single_changes(local), self._double_changes(local)
        np.minimum.at(margins, (atoms, choices), double)
        return margins

    def strains(self) -> Array:
        """(atoms,): what each atom's bonds, contacts and valence still cost, beyond the usual."""
        choice, near, rows = self._choice, self._near, self._rows
        costs = self._coordination.site_costs(self._candidates, self._candidates[rows, choice])[rows, choice]
        of_contacts = self._pairs[np.arange(len(near.first)), choice[near.first], choice[near.second]]
        return np.asarray(np.maximum(costs + np.bincount(near.first, of_contacts, len(rows)), 0))

    def _local_changes(self) -> Array:
        """(atoms, k): the cost of each single change, apart from the formula."""
        choice, near, rows = self._choice, self._near, self._rows
        costs = self._costs + self._coordination.site_costs(self._candidates, self._candidates[rows, choice])
        np.add.at(costs, near.first, self._pairs[np.arange(len(near.first)), :, choice[near.second]])
        return np.asarray(costs - costs[rows, choice, None])

    def _single_changes(self, local: Array) -> Array:
        atoms, choices = np.indices(local.shape).reshape(2, 1, -1)
        return np.asarray(local + self._formula_changes(atoms, choices).reshape(local.shape))

    def _double_changes(self, local: Array) -> tuple[Array, Array, Array]:
        """Those of neighbours, and exchanges of elements: their costs, and (2, n) atoms and choices."""
        near, pairs = self._near, self._pairs
        is_open = (local < _HOPELESS) & (np.arange(local.shape[1]) != self._choice[:, None])
        contact, one, other = np.nonzero(is_open[near.first, :, None] & is_open[near.second, None])
        atoms, choices = np.array([near.first[contact], near.second[contact]]), np.array([one, other])
        # Each single change has counted their contact with the other atom as it was.
        was, other_was = self._choice[atoms]
        counted = pairs[contact, one, other_was] + pairs[contact, was, other] - pairs[contact, was, other_was]
        joint = pairs[contact, one, other] - counted
        far_atoms, far_choices = self._exchanges(local, is_open)
        atoms, choices = np.hstack([atoms, far_atoms]), np.hstack([choices, far_choices])
        changes = local[atoms, choices].sum(axis=0) + self._formula_changes(atoms, choices)
        changes[: len(joint)] += joint
        return np.where(atoms[0] == atoms[1], np.inf, changes), atoms, choices

    def _exchanges(self, local: Array, is_open: Array) -> tuple[Array, Array]:
        """Each open change with the cheapest that gives back its element, unless they are neighbours."""
        atom, option = np.nonzero(is_open)
        old, new = self._candidates[atom, self._choice[atom]], self._candidates[atom, option]
        cheapest, dearest_first = np.full((len(self._wanted),) * 2, -1), np.argsort(-local[atom, option])
        cheapest[old[dearest_first], new[dearest_first]] = dearest_first
        partner = cheapest[new, old]
        one, other = np.flatnonzero(partner >= 0), partner[partner >= 0]
        count, near = len(self._rows), self._near
        is_apart = ~np.isin(atom[one] * count + atom[other], near.first * count + near.second, kind="table")
        exchanges = np.array([one[is_apart], other[is_apart]])
        return atom[exchanges], option[exchanges]

    def _formula_changes(self, atoms: Array, choices: Array) -> Array:
        """For each column of these (1 or 2, n) changes."""
        now = self._rows, self._choice
        counts = np.bincount(self._candidates[now], self._amounts[now], len(self._wanted))
        changed, columns = np.tile(counts, (atoms.shape[1], 1)), np.arange(atoms.shape[1])
        for atom, choice in zip(atoms, choices, strict=True):
            old, new = (atom, self._choice[atom]), (atom, choice)
            changed[columns, self._candidates[old]] -= self._amounts[old]
            changed[columns, self._candidates[new]] += self._amounts[new]
        return np.asarray(
            np.clip(self._formula_cost(changed) - self._formula_cost(counts), -_MOST_PULL, _MOST_PULL)
        )

    def _formula_cost(self, counts: Array) -> Array:
        missed = self._weight * np.log1p(np.abs(counts - self._wanted) / self._tolerance)
        return np.asarray(np.sum(self._is_listed * (missed + _ABSENCE_COST * (counts < 1e-6)), axis=-1))
