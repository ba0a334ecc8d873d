"""The prior of every label that the atoms of a structure might have: an element with its hydrogen atoms.

Each atom pays for its type and its bend, and each contact for its length between the two labels.
"""

from __future__ import annotations

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.composition import atomic_number, is_metal
from ...crystal.structure import Structure
from ..bond_lengths import LONGEST_LIGHT_BOND
from .environment import MOST_BONDS, VALENCE_EDGES, Environment, contact_radius, covalent_limits
from .metals import metal_contact_costs, valence_costs
from .tables import BENDS, GAPS, LENGTHS, element_lengths, nearest_bin, tables

METAL = -1
"""The type of a metal, which the tables do not hold."""
IMPOSSIBLE = 1e3
MOST_TYPES = 5
"""Of one element with one number of bonds."""
_BORROWED = 3.0
"""A rare type or pair of types borrows so many counts from all those like it."""
_FEW_BONDS = 60.0
"""With so many published bonds between two elements, their types count by half."""
_FEWEST_PARTNERS = 0.5
"""An element that likes none of the atoms at hand will rather stay unbonded."""
_STRAY = 0.01
"""The share of bonds and bends that match nothing, since disorder or a missing atom has spoilt them."""
_LEAST_ERROR = 0.012
"""Å, of an isotropic atom."""
_ERROR_PER_U = 0.25
"""Å per Å². An atom that swings seems nearer to its neighbour than it is."""
_ERROR_PER_SIGMA = 0.4
"""Å for each unit in the σ of the occupancy."""
_ERROR_IN_PART = 0.01
"""Å, over the occupancy of an atom that overlaps another part."""
_LEAST_PART = 0.4
_PARTIAL_TRUST = 0.35
_PLAINLY_PARTIAL = (0.55, 0.7)
"""Between these occupancies, a site goes from partial to one that may be whole and misnamed."""
_BEND_ERROR = 2.0
"""Radians for each Å in the error of the worst of its sites."""
_USUAL_CONTACT = 2.0
"""The tables' cost of an ordinary contact, which is taken off."""
_CONTACT_SLACK = 2.0
"""So much more is forgiven, since the sites of a growing model are less exact than published ones."""
_BONUS_SHARE = 0.5
"""Hydrogen bonds earn this share of what the tables give them. Their direction earns the rest."""
_MOST_COST = 6.0
"""Of one bond or contact. Disorder explains any length about once in 400 times."""


@record
class Labels:
    """k labels for each of n atoms. All the arrays are (n, k)."""

    element: Array
    """Its place in the palette."""
    atom_type: Array
    """Its number in the tables."""
    cost: Array
    """Of the atom on its own."""
    occupancy: Array
    """What it would have under this label."""

    def select(self, columns: Array) -> Labels:
        """Those in these (n, j) columns."""
        return Labels(*(np.take_along_axis(own, columns, axis=1) for own in vars(self).values()))

    @property
    def hydrogens(self) -> Array:
        return np.asarray(_hydrogens_by_type()[self.atom_type])


class LabelPrior:
    def __init__(
        self,
        environment: Environment,
        palette: tuple[str, ...],
        site_error: Array,
        rarity: Array | None = None,
    ):
        """site_error is each atom's share in the error of its bonds, in Å.

        rarity is the cost of one atom of each element, if the formula is known.
        """
        self._partners = (
            np.ones(len(palette)) if rarity is None else _partners_at_hand(palette, np.exp(-rarity))
        )
        self.environment, self.palette, self._site_error = environment, palette, site_error
        self._is_metal = np.array([*map(is_metal, palette)])

    def labels(self, elements: Array, occupancy: Array | None = None) -> Labels:
        """Every type that each atom could have as any of its elements, which are (n, e) places in the
        palette.

        occupancy is what it would have as each, if not its own. Those of each element come together, and
        spare columns are impossible.
        """
        environment, fitted = self.environment, tables()
        occupancy = np.broadcast_to(
            environment.occupancy[:, None] if occupancy is None else occupancy, elements.shape
        )
        bonds, bends = environment.bonds_and_bends(self.palette, elements)
        valences = environment.valences(self.palette, elements)
        types = np.array([*map(_types_by_bonds, self.palette)])[elements, bonds]
        valence_bin = np.digitize(environment.summed(valences), VALENCE_EDGES)[..., None]
        costs = fitted.type_costs[types, valence_bin] - fitted.scalars["type_entropy"]
        costs += self._bend_costs(types, bends)
        costs *= (types != METAL) * trust_in(occupancy)[..., None]
        costs += valence_costs(environment, self.palette, elements, valences, _hydrogens_by_type()[types])
        costs[np.diff(types, axis=2, prepend=METAL - 1) == 0] = IMPOSSIBLE
        element, occupancy = (np.repeat(own, MOST_TYPES, axis=1) for own in (elements, occupancy))
        return Labels(element, types.reshape(element.shape), costs.reshape(element.shape), occupancy)

    def pair_costs(self, labels: Labels) -> Array:
        """(contacts, k, k): for each label of each contact's first atom, with each of its second."""
        environment, near = self.environment, self.environment.near
        one, other = labels.element[near.first, :, None], labels.element[near.second, None]
        types = labels.atom_type[near.first, :, None], labels.atom_type[near.second, None]
        distance = near.distance[:, None, None]
        costs = self._contact_costs(one, other, types)
        if self._is_metal[labels.element].any():
            of_metals = np.minimum(metal_contact_costs(self.palette, one, other, distance), 2 * _MOST_COST)
            costs = np.where(self._is_metal[one] | self._is_metal[other], of_metals, costs)
        is_heavy = (
            np.array([atomic_number(name) > atomic_number("Ne") for name in self.palette]) | self._is_metal
        )
        costs *= ~(environment.is_side_on[:, None, None] & (is_heavy[one] | is_heavy[other]))
        is_bond = distance < covalent_limits(self.palette, self.palette)[one, other]
        rows = np.flatnonzero(is_bond.any(axis=(1, 2)))
        if len(rows):
            of_bonds = self._bond_costs(rows, (one[rows], other[rows]), (types[0][rows], types[1][rows]))
            costs[rows] = np.where(is_bond[rows], of_bonds, costs[rows])
        occupancy = as_present(labels.occupancy)
        # Partial sites may take turns, so a contact counts only by the share of the cells that must hold
        # both.
        # But a faint metal is no excuse for a clash, or any weak site could pass for one.
        own, others = occupancy[near.first, :, None], occupancy[near.second, None]
        is_mixed = self._is_metal[one] != self._is_metal[other]
        shares = np.where(
            is_mixed, np.where(self._is_metal[one], others, own), np.maximum(own + others - 1, 0)
        )
        return np.asarray(costs * shares)

    def _bend_costs(self, types: Array, bends: Array) -> Array:
        """types is (n, e, MOST_TYPES), and bends (n, e)."""
        near, worst = self.environment.near, self._site_error.copy()
        is_bond = near.distance < LONGEST_LIGHT_BOND
        np.maximum.at(worst, near.first[is_bond], self._site_error[near.second[is_bond]])
        shares = bin_shares(
            BENDS, np.nan_to_num(bends)[..., None], np.degrees(_BEND_ERROR * worst)[:, None, None]
        )
        likelihoods = (_bend_shares()[types] @ shares[..., None])[..., 0] / tables().scalars["bend_scale"]
        return np.where(np.isnan(bends)[..., None], 0, -np.log(likelihoods + _STRAY))

    def _bond_costs(self, rows: Array, elements: tuple[Array, Array], types: tuple[Array, Array]) -> Array:
        """By how much more often than by chance these two types are bonded, and at this length."""
        fitted, near = tables(), self.environment.near.select(rows)
        error = np.hypot(self._site_error[near.first], self._site_error[near.second])
        nearness = (
            bin_shares(LENGTHS, self.environment.bond_lengths[rows, None], error[:, None])
            + _STRAY * fitted.scalars["bond_scale"] / 10
        )
        bond, ends = np.arange(len(rows))[:, None, None], fitted.bond_ends
        of_elements = (nearness @ element_odds(self.palette))[
            bond, elements[0] * len(self.palette) + elements[1]
        ]
        counts = (nearness @ fitted.lengths.T)[bond, fitted.bond_rows[types]]
        by_chance = ends[types[0]] * ends[types[1]] / ends.sum()
        odds = (counts + _BORROWED * of_elements) / (by_chance + _BORROWED)
        odds += (of_elements - odds) * _shares_of_unseen_types(self.palette)[elements]
        odds /= np.sqrt(self._partners[elements[0]] * self._partners[elements[1]])
        return np.asarray(-np.log(odds / fitted.scalars["bond_scale"] + np.exp(-_MOST_COST)))

    def _contact_costs(self, one: Array, other: Array, types: tuple[Array, Array]) -> Array:
        fitted, environment = tables(), self.environment
        radii = np.array([*map(contact_radius, self.palette)])
        gap = nearest_bin(environment.near.distance[:, None, None] - radii[one] - radii[other], GAPS)
        is_outward = environment.is_outward[:, None, None].astype(int)
        classes = fitted.contact_classes[types[0]], fitted.contact_classes[types[1]]
        return np.asarray(_contact_table()[is_outward, *classes, gap])


def as_present(occupancy: Array) -> Array:
    """The occupancy as the prior counts it. One that is not plainly partial earns no allowance."""
    return np.asarray(np.interp(occupancy, [0, *_PLAINLY_PARTIAL], [0, _PLAINLY_PARTIAL[0], 1]))


def trust_in(occupancy: Array) -> Array:
    """By what share the type of a site counts. The neighbours of a partial one may well be missing."""
    return np.asarray(np.interp(occupancy, _PLAINLY_PARTIAL, [_PARTIAL_TRUST, 1]))


def site_errors(structure: Structure, occupancy_sigma: Array | float = 0.0) -> Array:
    """(n,) in Å: each atom's share in the error of its bonds. It grows with U, and as the data say less."""
    floor = np.where(structure.is_anisotropic, _LEAST_ERROR / 2, _LEAST_ERROR)
    in_part = (structure.part != 0) / np.maximum(structure.occupancy, _LEAST_PART)
    by_motion = _ERROR_PER_U * np.abs(structure.u_iso) * np.maximum(in_part, 1)
    by_data = _ERROR_PER_SIGMA * np.minimum(occupancy_sigma, 0.3)
    return np.asarray(np.hypot(floor + _ERROR_IN_PART * in_part + by_motion, by_data))


def likeliest_hydrogens(structure: Structure) -> Array:
    """(n,): how many hydrogen atoms its geometry alone gives each atom of a structure that has none."""
    palette, elements = np.unique(structure.elements, return_inverse=True)
    prior = LabelPrior(Environment(structure), tuple(palette.tolist()), site_errors(structure))
    labels = prior.labels(elements[:, None])
    choice = settled_choice(prior.environment, labels.cost, prior.pair_costs(labels))
    return np.asarray(labels.hydrogens[np.arange(len(structure)), choice])


def settled_choice(environment: Environment, costs: Array, pairs: Array) -> Array:
    """(n,): each atom's best label, first if its neighbours suit it as well as they can, and then as they
    chose.

    costs is (n, k), and pairs (contacts, k, k).
    """
    second = environment.near.second
    kindest = (pairs + (costs - costs.min(axis=1, keepdims=True))[second, None]).min(axis=2)
    choice = (costs + environment.summed(kindest)).argmin(axis=1)
    return np.asarray(
        (costs + environment.summed(pairs[np.arange(len(second)), :, choice[second]])).argmin(axis=1)
    )


def bin_shares(middles: Array, values: Array, error: Array) -> Array:
    """The share of each bin that a value with this error stands for."""
    step = middles[1] - middles[0]
    spread = np.hypot(error, step / 2)
    return np.asarray(
        np.exp(-np.minimum(((values - middles) / spread) ** 2, 50) / 2) * step / (np.sqrt(2 * np.pi) * spread)
    )


@cache
def _hydrogens_by_type() -> Array:
    """The last is for a metal."""
    return np.array([*(own.hydrogens for own in tables().types), 0])


@cache
def _types_by_bonds(element: str) -> Array:
    """(MOST_BONDS + 1, MOST_TYPES): the element's types for each number of bonds. The last is repeated."""
    fitted, table = tables(), np.full((MOST_BONDS + 1, MOST_TYPES), METAL)
    for number in fitted.types_of(element).tolist():
        row = table[fitted.types[number].bonds]
        row[len({*row.tolist()} - {METAL}) :] = number
    return table


@cache
def _bend_shares() -> Array:
    """(types, BENDS): the distribution of each type's bend."""
    fitted = tables()
    bonds = np.array([own.bonds for own in fitted.types])
    shares = fitted.bends / (fitted.bends.sum(axis=1, keepdims=True) + _BORROWED)
    alike = (bonds[:, None] == bonds) @ shares + 1 / len(BENDS)
    return np.asarray(
        shares + (1 - shares.sum(axis=1, keepdims=True)) * alike / alike.sum(axis=1, keepdims=True)
    )


@cache
def element_odds(palette: tuple[str, ...]) -> Array:
    """(LENGTHS, pairs of the palette): their bonds of each length, over all that chance would give them."""
    fitted = tables()
    ends = np.array([fitted.bond_ends[fitted.types_of(name)].sum() for name in palette])
    odds = np.zeros((len(LENGTHS), len(palette), len(palette)))
    covalent = [place for place, name in enumerate(palette) if not is_metal(name)]
    for one, other in combinations_with_replacement(covalent, 2):
        by_chance = ends[one] * ends[other] / fitted.bond_ends.sum() + _BORROWED
        odds[:, one, other] = odds[:, other, one] = (
            element_lengths(*sorted((palette[one], palette[other]))) / by_chance
        )
    return odds.reshape(len(LENGTHS), -1)


def _partners_at_hand(palette: tuple[str, ...], shares: Array) -> Array:
    """(palette,): how much more readily each element finds a partner among these atoms than in the fitted
    models.

    Those models are nearly all organic. Where there is only oxygen to bond to, a liking for it says nothing.
    """
    shares = shares * ~np.array([*map(is_metal, palette)])
    odds = element_odds(palette).sum(axis=0).reshape(len(palette), -1)
    return np.asarray(np.maximum(odds @ shares / (shares.sum() + 1e-30), _FEWEST_PARTNERS))


@cache
def _shares_of_unseen_types(palette: tuple[str, ...]) -> Array:
    """(palette, palette). Elements that the published models seldom bond may well bond in other ways."""
    counts = [
        [
            0 if is_metal(one) or is_metal(other) else element_lengths(*sorted((one, other))).sum()
            for one in palette
        ]
        for other in palette
    ]
    return np.asarray(_FEW_BONDS / (_FEW_BONDS + np.array(counts)))


@cache
def _contact_table() -> Array:
    costs = tables().contact_costs - _USUAL_CONTACT
    clashes = np.clip(costs - _CONTACT_SLACK, 0, _MOST_COST) * (
        GAPS < 0
    )  # atoms that do not touch cannot clash
    return np.asarray(clashes + _BONUS_SHARE * np.minimum(costs, 0))
