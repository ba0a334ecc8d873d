"""How many hydrogen atoms each atom carries: by its bonds, the map, its hydrogen bonds and the charges."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.charges.balance import ChargeBalance
from ...chemistry.pieces import carried_hydrogens
from ...chemistry.prior.environment import Environment
from ...chemistry.prior.labels import IMPOSSIBLE, METAL, MOST_TYPES, LabelPrior, site_errors
from ...chemistry.prior.tables import tables
from ...crystal.structure import Structure
from ..naming.formula import FormulaPrior
from ..naming.search import LabelSearch
from ..score import DOUBT
from .hydrides import choose_hydrides
from .sites import HydrogenGroup, HydrogenSites

_HOPELESS = 11.0
"""No map makes up for a label that costs this much more than the best."""
_MOST_BALANCING = 6
"""Changes for the sake of the charges."""
_MOST_BALANCED = 40
"""The charges are worked out for so many of the cheapest changes."""
_LEAST_GAIN = 0.01


@record
class HydrogenChoice:
    """For one atom."""

    group: HydrogenGroup
    margins: dict[int, float]
    """By how much each other number of hydrogen atoms would raise the score."""

    @property
    def count(self) -> int:
        return len(self.group.offsets)

    @property
    def lead(self) -> float:
        return min(self.margins.values(), default=_HOPELESS)


def choose_hydrogens(
    structure: Structure,
    sites: HydrogenSites,
    formula: FormulaPrior,
    is_open: Array,
    favoured: Mapping[int, tuple[int, float]],
    has_voids: bool,
    seeks_hydrides: bool,
) -> dict[int, HydrogenChoice]:
    """For each atom that the mask marks. The structure may have hydrogen atoms, and their parents keep those.

    favoured has the numbers that a known molecule gives some atoms, each with its log odds.
    """
    chooser = _Chooser(structure, sites, formula, favoured)
    opened = np.flatnonzero(is_open[chooser.rows])
    is_polar = ~np.isin(structure.elements, ("B", "C"))[chooser.rows[opened]]
    # Carbon comes first. Then the others go together, and last one by one, so that no two point at each
    # other.
    for batch in (opened[~is_polar], opened[is_polar]):
        chooser.settle(batch.tolist())
        chooser.place(opened[~is_polar].tolist())
    polar = [atom for atom in opened[is_polar].tolist() if chooser.may_carry(atom)]
    margins = chooser.search.margins()
    for atom in sorted(polar, key=lambda atom: -chooser.choice_for(atom, margins[atom]).lead):
        chooser.settle([atom])
        chooser.place([atom])
    balance = ChargeBalance(structure.select(chooser.rows), has_voids)
    hydrides = (
        choose_hydrides(structure, sites, lambda own: chooser.cost_of_charges(balance, own))
        if seeks_hydrides
        else {}
    )
    chooser.add_hydrides({atom: len(group.offsets) for atom, (group, _) in hydrides.items()})
    margins = chooser.balanced(is_open[chooser.rows], balance)
    choices = {int(chooser.rows[atom]): chooser.choice_for(atom, margins[atom]) for atom in opened.tolist()}
    return choices | {atom: HydrogenChoice(*own) for atom, own in hydrides.items()}


class _Chooser:
    """Its atoms are numbered among those that are not hydrogen, and rows has their numbers in the
    structure."""

    def __init__(
        self,
        structure: Structure,
        sites: HydrogenSites,
        formula: FormulaPrior,
        favoured: Mapping[int, tuple[int, float]],
    ):
        self.rows, self._sites = np.flatnonzero(~structure.is_hydrogen), sites
        atoms = structure.select(self.rows)
        prior = LabelPrior(Environment(atoms), formula.palette, site_errors(atoms))
        labels = prior.labels(np.array([[formula.palette.index(name)] for name in atoms.elements]))
        self._types, self._counts = labels.atom_type, labels.hydrogens
        given = np.array([len(sites.placed.get(row, ())) or -1 for row in self.rows.tolist()])
        self._given = (
            np.where(given < 0, -1, carried_hydrogens(structure)[self.rows]) if sites.placed else given
        )
        wished, favour = np.array([favoured.get(row, (-1, 0)) for row in self.rows.tolist()]).T[..., None]
        self._costs = labels.cost - favour * (self._counts == wished)
        self._costs -= _HOPELESS * (self._counts == given[:, None])
        in_cell = atoms.occupancy * atoms.site_fraction * atoms.group.order
        amounts = np.broadcast_to(in_cell[:, None], labels.cost.shape)
        self.search = LabelSearch(prior, replace(labels, cost=self._costs.copy()), formula, amounts, True)
        self.search.start_among(self._costs < IMPOSSIBLE / 2)
        # Any atom has room for no hydrogen, which is its first label.
        self._is_hopeful = (self.search.margins() < _HOPELESS) | (np.arange(MOST_TYPES) == 0)
        self._groups: dict[tuple[int, int], HydrogenGroup] = {}
        self._set_classes()

    def may_carry(self, atom: int) -> bool:
        return bool(self._counts[atom, self._is_hopeful[atom]].any())

    def group_of(self, atom: int) -> HydrogenGroup:
        return self._groups[atom, int(self.search.choice[atom])]

    def settle(self, atoms: list[int]) -> None:
        """Finds the best sites for each hopeful label of these atoms, and then their best labels."""
        sites, types, options = self._sites, tables().types, {}
        for atom in atoms:
            sites.placed.pop(row := int(self.rows[atom]), None)
            for column in np.flatnonzero(self._is_hopeful[atom]).tolist():
                kind = types[self._types[atom, column]]
                if shape := sites.shape_of(row, kind):
                    options[atom, column] = row, shape, kind.hydrogens
        sites.look_ahead(options.values())
        costs = self.search.labels.cost
        costs[atoms] = IMPOSSIBLE
        for label, option in options.items():
            self._groups[label] = sites.group(*option)
            costs[label] = self._costs[label] + self._groups[label].cost
        self.search.run(np.isin(np.arange(len(self.rows)), atoms))
        self._set_classes()

    def cost_of_charges(self, balance: ChargeBalance, hydrides: Mapping[int, int]) -> float:
        """With so many hydrogen atoms on these metals, which go by their numbers in the structure."""
        carried = self._carried(self.search.choice)
        carried[np.searchsorted(self.rows, list(hydrides))] = list(hydrides.values())
        return balance.best(carried).cost

    def add_hydrides(self, hydrides: Mapping[int, int]) -> None:
        self._given[np.searchsorted(self.rows, list(hydrides))] = list(hydrides.values())

    def balanced(self, is_open: Array, balance: ChargeBalance) -> Array:
        """Moves, adds and removes hydrogen while closed shells and a neutral cell pay for that.

        Gives the (atoms, k) least cost of each other label.
        """
        search = self.search
        for rounds_left in reversed(range(_MOST_BALANCING)):
            gains, atoms, labels = search.options(is_open)
            strain = balance.best(self._carried(search.choice)).cost
            is_new = np.any(self._counts[atoms, labels] != self._counts[atoms, search.choice[atoms]], axis=0)
            hopeful = np.flatnonzero(is_new & (gains < strain + DOUBT))
            for row in hopeful[np.argsort(gains[hopeful], kind="stable")[:_MOST_BALANCED]].tolist():
                choice = search.choice.copy()
                choice[atoms[:, row]] = labels[:, row]
                gains[row] += balance.best(self._carried(choice)).cost - strain
            if not rounds_left or gains.min(initial=0) > -_LEAST_GAIN:
                break
            changed = atoms[:, gains.argmin()]
            search.choice[changed] = labels[:, gains.argmin()]
            for atom in changed.tolist():
                self._sites.placed.pop(int(self.rows[atom]), None)
            self.place(changed.tolist())
        margins = np.full(self._counts.shape, np.inf)
        np.minimum.at(margins, (atoms, labels), gains)
        return margins

    def _carried(self, choice: Array) -> Array:
        """(atoms,): their hydrogen under these labels."""
        shared = np.zeros(len(choice))
        for (atom, label), group in self._groups.items():
            shared[atom] += group.is_shared and choice[atom] == label
        return np.where(
            self._given < 0, self._counts[np.arange(len(choice)), choice] - shared / 2, self._given
        )

    def place(self, atoms: list[int]) -> None:
        for atom in atoms:
            if (group := self.group_of(atom)).is_located and len(group.offsets):
                self._sites.placed[int(self.rows[atom])] = group.offsets

    def choice_for(self, atom: int, margins: Array) -> HydrogenChoice:
        group, by_count = self.group_of(atom), dict[int, float]()
        for count, margin in zip(self._counts[atom].tolist(), margins.tolist(), strict=True):
            if count != len(group.offsets):
                by_count[count] = min(margin, by_count.get(count, _HOPELESS))
        return HydrogenChoice(group, by_count)

    def _set_classes(self) -> None:
        kinds = self._types[np.arange(len(self.rows)), self.search.choice]
        self._sites.classes[self.rows[kinds != METAL]] = tables().contact_classes[kinds[kinds != METAL]]
