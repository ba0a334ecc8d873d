"""Naming atoms from their refined scattering power, their bonds and the formula.

The power of an atom is known only up to the overall scale, so the scale is chosen too: the one on which
the atoms best match some element. Elements outside the formula are allowed, at a price.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array, median
from ...chemistry.bonds import find_neighbours
from ...chemistry.valence import bond_costs, light_bonds, site_costs
from ...crystal.composition import HYDROGENS, Composition, atomic_number
from ...crystal.neighbours import Contacts
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure

# Costs are negative log probabilities. Numbers marked "tuned" were set on the routine benchmark.

_COMMON = {
    **{"C": 0.6, "N": 0.1, "O": 0.2, "F": 0.015, "B": 0.002, "Na": 0.002, "Al": 0.001, "Si": 0.004},
    **{"P": 0.008, "S": 0.015, "Cl": 0.015, "K": 0.002, "Ti": 0.001, "Fe": 0.003, "Cu": 0.004, "Br": 0.005},
    **{"Mo": 0.002, "Pd": 0.002, "I": 0.003, "Gd": 0.001, "W": 0.002, "Au": 0.002, "U": 0.001},
}
"""Our rough guess at the shares of the atoms in published structures, with stand-ins for each heavy row."""
_COMMON_FOR_NEUTRONS = {"C": 0.4, "N": 0.05, "O": 0.1, "H": 0.4}
"""Scattering lengths do not grow with atomic number, so no heavy element can stand in for its row."""
_UNLISTED, _UNLISTED_IN_DUMMY = 0.02, 0.3
"""How much rarer an element is when a real formula, or a placeholder, leaves it out. Tuned."""
_LEAST_SHARE = 1e-3
"""An element listed with a count of zero is still expected among this share of the atoms."""

_POWER_ERROR = 0.045
"""The relative error of a refined power that its σ does not show: a third of the step from C to N. Tuned."""
_TAIL_FREEDOM, _TAIL_HEIGHT = 5, 0.38
"""Errors follow Student's t with five degrees of freedom, whose density at zero is 0.38."""
_PARTIAL = 0.04
"""The prior density, per unit of log power, of a site that is only partly occupied. Tuned."""
_WRONG_SIGN_COST = 50
"""Forbids a positive scatterer at a negative peak, and the reverse."""
_SOLID_SHARE = 0.6
"""Of carbon's power or the median, whichever is less. Weaker peaks do not count as neighbours. Tuned."""

_SCALES = np.exp(np.concatenate([np.arange(-40, 40) * 0.02, np.arange(20, 65) * 0.04]))
"""From 0.45, in steps finer than the error of a power, to 13, for uranium that was taken for carbon."""
_SCALING_ATOMS = 120
"""So many atoms fix the scale; more would only cost time. They are spread evenly, since the best determined
are the oxygen atoms, which would then pass for carbon."""
_FORMULA_ERROR, _FORMULA_WEIGHT = 0.2, 2
"""The width, in log Σ power², and the weight of the heavy-tailed pull of the formula on the scale. Tuned."""

_MOST_CROWDING = 2.5
"""The highest cost of exceeding the formula's count, so that clear data can overrule it. Tuned."""
_SHARPNESS = 3
"""Costs count this many times where elements scatter alike, or half an atom each of Mg and Al would satisfy
the formula. Tuned."""
_ROUNDS = 10
"""Each round halves what is left of the starting costs, so ten leave a thousandth."""
_LIGHT_ENOUGH = 0.95
"""Of the power of C or O. Lighter elements, such as Li and B, are not expected in a first map."""


def element_shares(composition: Composition, scattering: Scattering) -> dict[str, float]:
    """The chance that an atom is of each element, before anything is known of it."""
    others = _COMMON if scattering.radiation != "neutron" else _COMMON_FOR_NEUTRONS
    if not composition.elements_known:
        return dict(others)
    listed = _listed_counts(composition, scattering)
    rarity = _UNLISTED_IN_DUMMY if is_placeholder(composition) else _UNLISTED
    shares = {name: count / sum(listed.values()) for name, count in listed.items()}
    return {name: share * rarity for name, share in others.items()} | shares


def is_placeholder(composition: Composition) -> bool:
    """Whether even the elements may be a mere default. Whoever names a heavy one has given them thought."""
    return not composition.counts_known and set(composition.counts) <= {"C", "H", "N", "O"}


def _listed_counts(composition: Composition, scattering: Scattering) -> dict[str, float]:
    return {
        name: max(count, _LEAST_SHARE * composition.atom_count)
        for name, count in composition.counts.items()
        if name not in HYDROGENS or scattering.radiation == "neutron"
    }


class ElementChooser:
    def __init__(self, composition: Composition, scattering: Scattering, keeps_to_formula: bool = False):
        """keeps_to_formula is for coarse maps, where two atoms in one peak would pass for a heavier one."""
        self._composition, self._scattering = composition, scattering
        self._listed = _listed_counts(composition, scattering)
        shares = element_shares(composition, scattering)
        if keeps_to_formula and composition.counts_known:
            shares = {name: shares[name] for name in self._listed}
        self.palette = list(shares)
        self._rarity = -np.log(list(shares.values()))
        self._powers = np.array([scattering.power(name) for name in self.palette])
        self._is_listed = np.array([name in self._listed for name in self.palette])
        self.lightest = min(
            self._listed, key=lambda name: _ordinary_power(scattering.power(name), scattering)
        )
        if scattering.power(self.lightest) > scattering.power("C") > 0 and not composition.counts_known:
            self.lightest = "C"
        self.negative = next((name for name in self.palette if scattering.power(name) < 0), None)

    def power(self, structure: Structure) -> Array:
        """Each atom's scattering power, with its occupancy."""
        return np.asarray(
            self._powers[[self.palette.index(name) for name in structure.elements]] * structure.occupancy
        )

    def from_heights(self, peaks: Structure) -> Structure:
        """Names peaks after the formula's strongest atoms. Their occupancies are heights, highest first."""
        heights = peaks.occupancy
        listed = sorted(
            (name for name in self._listed if self._scattering.power(name) > 0), key=self._scattering.power
        )
        listed = listed[::-1] or ["C"]
        listed_powers = np.array([self._scattering.power(name) for name in listed])
        multiplicity = peaks.site_fraction * peaks.group.order
        atoms_before = np.cumsum(multiplicity) - 0.5 * multiplicity
        slots = np.searchsorted(np.cumsum([self._listed.get(name, 1) for name in listed]), atoms_before)
        expected = listed_powers[np.minimum(slots, len(listed) - 1)]
        power = heights * (expected**2).sum() / (expected * heights).sum()
        nearest = np.abs(np.log(power[:, None] / listed_powers)).argmin(axis=1)
        elements = tuple(listed[at] for at in nearest)
        return replace(peaks, elements=elements, occupancy=power / listed_powers[nearest])

    def choose(self, structure: Structure, occupancy_sigma: Array) -> Structure:
        """The same scatterers on the absolute scale, each as the likeliest element with an occupancy."""
        power = self.power(structure)
        spread = np.hypot(occupancy_sigma / structure.occupancy, _POWER_ERROR)
        solid = power > _SOLID_SHARE * min(median(np.abs(power)), abs(self._scattering.power("C")))
        contacts = find_neighbours(structure)
        priors = site_costs(contacts, solid, self.palette) + self._rarity
        power = power * self._best_scale(
            power, spread, priors, structure.site_fraction * structure.group.order
        )
        costs = self._power_costs(power, spread) + priors
        choice = self._settle(costs, structure, light_bonds(contacts, solid), power)
        elements = tuple(self.palette[at] for at in choice)
        return replace(structure, elements=elements, occupancy=np.abs(power / self._powers[choice]))

    def _power_costs(self, power: Array, spread: Array) -> Array:
        """(..., atoms, palette): a heavy-tailed error in log power, or else a partial occupancy."""
        # Single precision, since this is done for every trial scale.
        logarithms = (
            np.log(np.abs(values)).astype(np.float32) for values in (power[..., None], self._powers)
        )
        ratio, width = np.subtract(*logarithms), spread[:, None].astype(np.float32)
        full = _TAIL_HEIGHT / width / (1 + (ratio / width) ** 2 / _TAIL_FREEDOM) ** ((_TAIL_FREEDOM + 1) // 2)
        partial = _PARTIAL * np.exp(np.minimum(ratio, 0)) * (ratio < 0)
        has_wrong_sign = (power < 0)[..., None] != (self._powers < 0)
        return np.where(has_wrong_sign, _WRONG_SIGN_COST, 0) - np.log(full + partial + 1e-12)

    def _best_scale(self, power: Array, spread: Array, priors: Array, multiplicity: Array) -> float:
        atoms = np.argsort(spread)[
            np.linspace(0, len(spread) - 1, min(len(spread), _SCALING_ATOMS)).round().astype(int)
        ]
        costs = self._power_costs(np.outer(_SCALES, power[atoms]), spread[atoms]) + priors[atoms]
        total = -np.log(np.exp(-costs).sum(axis=2) + 1e-300).sum(axis=1)
        if self._composition.counts_known:
            # Σ power² follows from the formula, and the strong atoms that dominate it are found first.
            surplus = self._surplus(power, multiplicity) + 2 * np.log(_SCALES)
            total += _FORMULA_WEIGHT * np.log1p((surplus / _FORMULA_ERROR) ** 2)
        return float(_SCALES[total.argmin()])

    def _surplus(self, power: Array, multiplicity: Array) -> float:
        """The log of Σ power² of the atoms over that of the formula."""
        wanted = sum(count * self._scattering.power(name) ** 2 for name, count in self._listed.items())
        return float(np.log(multiplicity @ power**2 / wanted))

    def _settle(self, costs: Array, structure: Structure, bonds: Contacts, power: Array) -> Array:
        """Mean-field rounds in which atoms heed their neighbours, and overfull elements grow dearer."""
        pairs = bond_costs(bonds, self.palette)
        allowed = np.array([self._listed.get(name, np.inf) for name in self.palette])
        multiplicity = structure.site_fraction * structure.group.order
        fill = np.minimum(np.abs(power[:, None] / self._powers), 1) * multiplicity[:, None]
        # A formula that gets the total scattering wrong says little about the counts.
        doubt = (self._surplus(power, multiplicity) / (2 * _FORMULA_ERROR)) ** 4
        limit = _MOST_CROWDING / (1 + doubt) if self._composition.counts_known else 0.0
        is_heavy = np.array([atomic_number(name) > atomic_number("Ne") for name in self.palette])
        is_like_others = is_heavy[costs.argmin(axis=1)] | (self._scattering.radiation == "electron")
        sharpness = np.where(is_like_others, _SHARPNESS, 1)[:, None]
        crowding, total = np.zeros(len(self.palette)), costs
        for _ in range(_ROUNDS):
            belief = np.exp(sharpness * (total.min(axis=1, keepdims=True) - total))
            belief /= belief.sum(axis=1, keepdims=True)
            excess = np.log(((belief * fill).sum(axis=0) + 1e-9) / np.minimum(allowed, 1e12))
            crowding = np.clip(crowding + 2 * excess.clip(-1, 1), -limit * self._is_listed, limit)
            heeded = costs + crowding
            np.add.at(heeded, bonds.first, np.einsum("bij,bj->bi", pairs, belief[bonds.second]))
            total = (total + heeded) / 2
        return np.asarray(total.argmin(axis=1))


def _ordinary_power(power: float, scattering: Scattering) -> tuple[bool, float]:
    """A key that sorts the lightest element first, but those too light to expect in a map last."""
    is_too_light = power < _LIGHT_ENOUGH * min(scattering.power("C"), scattering.power("O"))
    return is_too_light, abs(power)
