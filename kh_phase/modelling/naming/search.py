"""The search for the labels of all atoms that cost least together. Costs are negative log probabilities."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ...chemistry.prior.labels import IMPOSSIBLE, LabelPrior, Labels, settled_choice
from .formula import MOST_PULL, FormulaPrior

_MOST_CHANGES = 3
"""For each atom. Partial neighbours count from one side only, so the changes could go round in a circle."""
_MOST_SHAKES = 4
_MOST_PAIRED = 12
_CHEAP = 1.5
_HOPELESS = 12.0
"""No second change makes up for one that costs this much."""


class LabelSearch:
    """Changes one atom or two at a time, while that lowers the cost.

    Each atom has k labels to choose from.
    """

    def __init__(
        self, prior: LabelPrior, labels: Labels, formula: FormulaPrior, amounts: Array, counts_hydrogen: bool
    ):
        """amounts is (atoms, k): how many atoms each label would put into the cell."""
        self.labels, self._formula, self._near = labels, formula, prior.environment.near
        self._pairs, self._environment = prior.pair_costs(labels), prior.environment
        self._rows, self._contacts = np.arange(len(amounts)), np.arange(len(self._near.first))
        self._counts = np.zeros((*amounts.shape, len(formula.palette) + 1))
        np.put_along_axis(self._counts, labels.element[..., None], amounts[..., None], axis=2)
        self._counts[..., -1] = amounts * labels.hydrogens
        self._unknown = np.append(np.zeros(len(formula.palette)), 0 if counts_hydrogen else np.nan)
        self.choice = np.zeros(len(amounts), dtype=int)

    def start_among(self, is_allowed: Array) -> None:
        """Each atom takes the best of the labels that this (atoms, k) mask allows, as its neighbours do."""
        costs = self.labels.cost + IMPOSSIBLE * ~is_allowed
        self.choice = settled_choice(self._environment, costs, self._pairs)

    def run(self, may_change: Array | bool = True) -> None:
        changes_left = np.full(len(self._rows), _MOST_CHANGES) * may_change
        while True:
            local = self._local_changes()
            gains, atoms, choices = self._changes(local, changes_left > 0)
            if gains.min(initial=0) > -1e-6:
                return
            changed = atoms[:, gains.argmin()]
            self.choice[changed] = choices[:, gains.argmin()]
            changes_left[changed] -= 1

    def shake(self) -> None:
        """Forces a few cheap changes of element, each followed by a run, and keeps those that end lower.

        Three wrong atoms that add up to the formula hold each other against any change of one or two.
        """
        local, elements = self._local_changes(), self.labels.element
        local[elements == elements[self._rows, self.choice, None]] = np.inf
        for atom in np.argsort(local.min(axis=1))[:_MOST_SHAKES].tolist():
            if local[atom].min() > _CHEAP:
                return
            before, total = self.choice.copy(), self._total()
            self.choice[atom] = local[atom].argmin()
            self.run(self._rows != atom)
            self.run()
            if self._total() > total - 1e-6:
                self.choice = before

    def _total(self) -> float:
        return float(self.atom_costs().sum()) + self.formula_cost()

    def margins(self) -> Array:
        """(atoms, k): the least that it would cost to give an atom each of its labels."""
        local = self._local_changes()
        margins = local.copy()
        gains, atoms, choices = self._changes(local, np.ones(len(local), dtype=bool))
        margins[atoms, choices] = np.inf
        np.minimum.at(margins, (atoms, choices), gains)
        return margins

    def options(self, may_change: Array) -> tuple[Array, Array, Array]:
        """The cost of each change that has a hope, and its (2, n) atoms and labels.

        The cheapest changes of single atoms come in pairs too, wherever those atoms lie.
        """
        local = self._local_changes()
        return self._changes(local, may_change, pairs_any=True)

    def atom_costs(self) -> Array:
        """(atoms,): the cost of each atom's label with half that of its contacts.

        It leaves out the formula.
        """
        return np.asarray((self._costs() + self.labels.cost)[self._rows, self.choice] / 2)

    def formula_cost(self) -> float:
        return float(self._formula.cost(self._cell_counts()))

    def _costs(self) -> Array:
        """(atoms, k): of each label, with the other atoms as they are."""
        return np.asarray(
            self.labels.cost
            + self._environment.summed(self._pairs[self._contacts, :, self.choice[self._near.second]])
        )

    def _local_changes(self) -> Array:
        costs = self._costs()
        return np.asarray(costs - costs[self._rows, self.choice, None])

    def _changes(
        self, local: Array, may_change: Array, pairs_any: bool = False
    ) -> tuple[Array, Array, Array]:
        """The cost of each change that has a hope, and its (2, n) atoms and labels.

        A change is of one atom, which is then listed twice; or of neighbours; or an exchange of elements.
        """
        is_open = (
            (local < _HOPELESS) & (np.arange(local.shape[1]) != self.choice[:, None]) & may_change[:, None]
        )
        singles = np.array(np.nonzero(is_open))[:, None].repeat(2, axis=1)
        joint, *neighbours = self._changes_of_neighbours(is_open)
        distant = self._cheapest_pairs(local, is_open) if pairs_any else self._exchanges(local, is_open)
        atoms, choices = np.concatenate([neighbours, singles, distant], axis=2)
        share = np.where(atoms[0] == atoms[1], 0.5, 1)
        gains = local[atoms, choices].sum(axis=0) * share
        gains[: len(joint)] += joint
        counts = self._cell_counts()
        added = np.sum(self._counts[atoms, choices] - self._counts[atoms, self.choice[atoms]], axis=0)
        pull = self._formula.cost(counts + added * share[:, None]) - self._formula.cost(counts)
        return gains + pull.clip(-MOST_PULL, MOST_PULL), atoms, choices

    def _changes_of_neighbours(self, is_open: Array) -> tuple[Array, Array, Array]:
        """What their contact adds to the two single changes, and their atoms and labels."""
        near, pairs = self._near, self._pairs
        is_pair = (
            is_open[near.first, :, None]
            & is_open[near.second, None]
            & (near.first < near.second)[:, None, None]
        )
        contact, one, other = np.nonzero(is_pair)
        atoms = np.array([near.first[contact], near.second[contact]])
        # Each single change has counted their contact with the other atom as it was.
        was, other_was = self.choice[atoms]
        counted = pairs[contact, one, other_was] + pairs[contact, was, other] - pairs[contact, was, other_was]
        return pairs[contact, one, other] - counted, atoms, np.array([one, other])

    def _exchanges(self, local: Array, is_open: Array) -> Array:
        """Each change of element with the cheapest that gives it back, unless the two are neighbours."""
        elements = self.labels.element
        atom, option = np.nonzero(is_open & (elements != elements[self._rows, self.choice, None]))
        old, new = elements[atom, self.choice[atom]], elements[atom, option]
        cheapest = np.full((len(self._formula.palette),) * 2, -1)
        dearest_first = np.argsort(-local[atom, option])
        cheapest[old[dearest_first], new[dearest_first]] = dearest_first
        partner = cheapest[new, old]
        one, other = np.flatnonzero(partner >= 0), partner[partner >= 0]
        return self._unless_neighbours(atom, option, np.array([one, other]))

    def _cheapest_pairs(self, local: Array, is_open: Array) -> Array:
        atom, option = np.nonzero(is_open)
        cheapest = np.argsort(local[atom, option], kind="stable")[:_MOST_PAIRED]
        pairs = cheapest[np.array(np.triu_indices(len(cheapest), 1))]
        return self._unless_neighbours(atom, option, pairs[:, atom[pairs[0]] != atom[pairs[1]]])

    def _unless_neighbours(self, atom: Array, option: Array, pairs: Array) -> Array:
        """(2, 2, n): the atoms and the labels of these (2, n) pairs of single changes."""
        count, near = len(self._rows), self._near
        is_near = np.isin(
            atom[pairs[0]] * count + atom[pairs[1]], near.first * count + near.second, kind="table"
        )
        return np.array([atom[pairs[:, ~is_near]], option[pairs[:, ~is_near]]])

    def _cell_counts(self) -> Array:
        return np.asarray(self._counts[self._rows, self.choice].sum(axis=0) + self._unknown)
