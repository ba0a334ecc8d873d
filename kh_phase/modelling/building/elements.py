"""Naming atoms from their refined scattering power, their bonds and the formula.

The power of an atom is known only up to the overall scale, so the scale is chosen too: the one on which
the atoms best match some element. Elements outside the formula are allowed, at a price.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array, median
from ...chemistry.bond_lengths import LONGEST_LIGHT_BOND
from ...chemistry.bonds import find_neighbours
from ...chemistry.prior.elements import bond_costs, firm_bonds, site_costs
from ...chemistry.prior.labels import as_present, trust_in
from ...crystal.composition import Composition, atomic_number
from ...crystal.neighbours import Contacts
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from ..naming.formula import are_foreign, element_shares, listed_counts

# Costs are negative log probabilities. Numbers marked "tuned" were set on the routine benchmark.


_POWER_ERROR = 0.045
"""The relative error of a refined power that its σ does not show: a third of the step from C to N. Tuned."""
_TAIL_FREEDOM = 5
"""Errors follow Student's t with so many degrees of freedom."""
_TAIL_HEIGHT = 0.38
"""The density of that distribution at zero."""
_PARTIAL = 0.04
"""The prior density, per unit of log power, of a site that is only partly occupied. Tuned."""
_WRONG_SIGN = 1e-20
"""The likelihood of a positive scatterer at a negative peak, and the reverse."""
_SOLID_SHARE = 0.6
"""Of carbon's power or the median, whichever is less. Weaker peaks do not count as neighbours. Tuned."""

_SCALES = np.exp(np.concatenate([np.arange(-40, 40) * 0.02, np.arange(20, 65) * 0.04]))
"""From 0.45, in steps finer than the error of a power, to 13, for uranium that was taken for carbon."""
_SCALING_ATOMS = 120
"""So many atoms fix the scale; more would only cost time. They are spread evenly, since the best determined
are the oxygen atoms, which would then pass for carbon."""
_FORMULA_ERROR = 0.2
"""The width, in log Σ power², of the heavy-tailed pull of the formula on the scale. Tuned."""
_FORMULA_WEIGHT = 2
"""The weight of that pull. Tuned."""

_MOST_CROWDING = 2.5
"""The highest cost of exceeding the formula's count, so that clear data can overrule it. Tuned."""
_SHARPNESS = 3
"""Costs count this many times where elements scatter alike, or half an atom each of Mg and Al would satisfy
the formula. Tuned."""
_COARSE_TRUST = 0.5
"""In a coarse map the bonds count by this share, since the restraints have made them what they are."""
_ROUNDS = 10
"""Each round halves what is left of the starting costs, so ten leave a thousandth."""
_LIGHT_ENOUGH = 0.95
"""Of the power of C or O. Lighter elements, such as Li and B, are not expected in a first map."""


class ElementChooser:
    def __init__(self, composition: Composition, scattering: Scattering, keeps_to_formula: bool = False):
        """keeps_to_formula is for coarse maps, where two atoms in one peak would pass for a heavier one."""
        self._composition, self._scattering = composition, scattering
        self._trust = _COARSE_TRUST if keeps_to_formula else 1.0
        self._listed = listed_counts(composition, scattering)
        shares = element_shares(composition, scattering)
        if keeps_to_formula and composition.counts_known:
            shares = {name: shares[name] for name in self._listed}
        self.palette = tuple(shares)
        self._rarity = -np.log(list(shares.values()))
        self._powers = np.array([scattering.power(name) for name in self.palette])
        self._is_listed = np.array([name in self._listed for name in self.palette])
        self._partial = np.where(are_foreign(self.palette, composition), 0, _PARTIAL).astype(np.float32)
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
        bonds = firm_bonds(find_neighbours(structure, LONGEST_LIGHT_BOND), solid)
        of_sites = self._trust * site_costs(bonds, len(structure), self.palette)
        priors = of_sites + self._rarity
        power = power * self._best_scale(
            power, spread, priors, structure.site_fraction * structure.group.order
        )
        costs = of_sites * trust_in(np.abs(power[:, None] / self._powers)) + self._rarity
        costs -= np.log(self._power_likelihoods(power, spread))
        choice = self._settle(costs, structure, bonds, power)
        elements = tuple(self.palette[at] for at in choice)
        return replace(structure, elements=elements, occupancy=np.abs(power / self._powers[choice]))

    def _power_likelihoods(self, power: Array, spread: Array) -> Array:
        """(..., atoms, palette): a heavy-tailed error in log power, or else a partial occupancy."""
        # Single precision, since this is done for every trial scale.
        power, usual = power.astype(np.float32)[..., None], self._powers.astype(np.float32)
        width, share = spread[:, None].astype(np.float32), power / usual
        tail = 1 + ((np.log(np.abs(power)) - np.log(np.abs(usual))) / width) ** 2 / _TAIL_FREEDOM
        likelihoods = _TAIL_HEIGHT / width / (tail * tail * tail) + self._partial * share * (share < 1)
        return np.asarray(likelihoods * (share > 0) + _WRONG_SIGN)

    def _best_scale(self, power: Array, spread: Array, priors: Array, multiplicity: Array) -> float:
        places = np.linspace(0, len(spread) - 1, min(len(spread), _SCALING_ATOMS)).round().astype(int)
        atoms = np.argsort(spread)[places]
        likelihoods = self._power_likelihoods(np.outer(_SCALES, power[atoms]), spread[atoms])
        chances = np.einsum("sae,ae->sa", likelihoods, np.exp(-priors[atoms]).astype(np.float32))
        total = -np.log(chances + 1e-37).sum(axis=1)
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
        occupancy = as_present(np.abs(power[:, None] / self._powers))
        together = np.maximum(occupancy[bonds.first, :, None] + occupancy[bonds.second, None] - 1, 0)
        pairs = self._trust * together * bond_costs(bonds, self.palette)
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
        cells = (bonds.first[:, None] * len(self.palette) + np.arange(len(self.palette))).ravel()
        for _ in range(_ROUNDS):
            belief = np.exp(sharpness * (total.min(axis=1, keepdims=True) - total))
            belief /= belief.sum(axis=1, keepdims=True)
            excess = np.log(((belief * fill).sum(axis=0) + 1e-9) / np.minimum(allowed, 1e12))
            crowding = np.clip(crowding + 2 * excess.clip(-1, 1), -limit * self._is_listed, limit)
            from_neighbours = (pairs @ belief[bonds.second, :, None])[..., 0]
            heeded = (
                costs
                + crowding
                + np.bincount(cells, from_neighbours.ravel(), costs.size).reshape(costs.shape)
            )
            total = (total + heeded) / 2
        return np.asarray(total.argmin(axis=1))


def _ordinary_power(power: float, scattering: Scattering) -> tuple[bool, float]:
    """A key that sorts the lightest element first, but those too light to expect in a map last."""
    is_too_light = power < _LIGHT_ENOUGH * min(scattering.power("C"), scattering.power("O"))
    return is_too_light, abs(power)
