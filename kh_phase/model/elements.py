"""Naming atoms from their refined scattering power, their bonds and the formula.

The power of an atom is known only up to the overall scale, so the scale is chosen too: the one on which
the atoms best match some element. Elements outside the formula are allowed, at a price.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..crystal.composition import HYDROGENS, Composition
from ..crystal.neighbours import Contacts
from ..crystal.scattering import Scattering
from ..crystal.structure import Structure
from .geometry import bond_costs, find_neighbours, light_bonds, site_costs

# Rough shares of the atoms in published structures, with a few stand-ins for each heavy row.
_COMMON = {"C": 0.6, "N": 0.1, "O": 0.2, "F": 0.015, "B": 0.002, "Na": 0.002, "Al": 0.001, "Si": 0.004}
_COMMON |= {
    "P": 0.008,
    "S": 0.015,
    "Cl": 0.015,
    "K": 0.002,
    "Ti": 0.001,
    "Fe": 0.003,
    "Cu": 0.004,
    "Br": 0.005,
}
_COMMON |= {"Mo": 0.002, "Pd": 0.002, "I": 0.003, "Gd": 0.001, "W": 0.002, "Au": 0.002, "U": 0.001}
_UNLISTED, _UNLISTED_IN_DUMMY = 0.02, 0.3
"""How much rarer an element is when the formula leaves it out."""
_PARTIAL = 0.04
"""The prior density, per unit of log power, of a site that is only partly occupied."""
_SCALES = np.exp(np.concatenate([np.arange(-40, 40) * 0.02, np.arange(20, 65) * 0.04]))
_SCALING_ATOMS = 120
_MOST_CROWDING = 2.5


class ElementChooser:
    def __init__(self, composition: Composition, scattering: Scattering):
        self._composition, self._scattering = composition, scattering
        self._listed = {
            name: max(count, 1e-3 * composition.atom_count)
            for name, count in composition.counts.items()
            if name not in HYDROGENS or scattering.radiation == "neutron"
        }
        others = _COMMON if scattering.radiation != "neutron" else {"C": 0.4, "N": 0.05, "O": 0.1, "H": 0.4}
        shares = {name: count / sum(self._listed.values()) for name, count in self._listed.items()}
        if not composition.elements_known:
            shares, rarity = {}, 1.0
        else:
            rarity = _UNLISTED if composition.counts_known else _UNLISTED_IN_DUMMY
        shares = {name: share * rarity for name, share in others.items()} | shares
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

    def from_heights(self, peaks: Structure, heights: Array) -> Structure:
        """Elements for peaks listed highest first, scaled so that they hold the formula's strongest atoms."""
        listed = sorted(
            (name for name in self._listed if self._scattering.power(name) > 0), key=self._scattering.power
        )
        listed = listed[::-1] or ["C"]
        filled = (
            np.cumsum(peaks.site_fraction * peaks.group.order) - 0.5 * peaks.site_fraction * peaks.group.order
        )
        slots = np.searchsorted(np.cumsum([self._listed.get(name, 1) for name in listed]), filled)
        expected = np.array([self._scattering.power(name) for name in listed])[
            np.minimum(slots, len(listed) - 1)
        ]
        power = heights * (expected**2).sum() / (expected * heights).sum()
        names = [
            listed[at]
            for at in np.abs(np.log(power[:, None] / [*map(self._scattering.power, listed)])).argmin(axis=1)
        ]
        return replace(peaks, elements=tuple(names), occupancy=power / [*map(self._scattering.power, names)])

    def choose(self, structure: Structure, occupancy_sigma: Array) -> Structure:
        """The same scatterers on the absolute scale, each as the likeliest element with an occupancy."""
        power = self.power(structure)
        spread = np.hypot(occupancy_sigma / structure.occupancy, 0.045)
        # A smeared atom's power is poorly told from its U, and it may well be disordered.
        spread = np.hypot(
            spread, 0.05 * np.maximum(structure.u_iso / np.median(structure.u_iso) - 1.3, 0).clip(0, 3)
        )
        solid = (power > 0) & (power > 0.6 * min(np.median(np.abs(power)), abs(self._scattering.power("C"))))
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
        ratio = np.log(np.abs(power))[..., None] - np.log(np.abs(self._powers))
        full = 0.38 / spread[:, None] / (1 + (ratio / spread[:, None]) ** 2 / 5) ** 3
        partial = _PARTIAL * np.exp(np.minimum(ratio, 0)) * (ratio < 0)
        return np.asarray(-np.log(full + partial + 1e-12) + 50 * (power[..., None] * self._powers < 0))

    def _best_scale(self, power: Array, spread: Array, priors: Array, multiplicity: Array) -> float:
        atoms = np.argsort(spread)[:_SCALING_ATOMS]
        costs = self._power_costs(np.outer(_SCALES, power[atoms]), spread[atoms]) + priors[atoms]
        total = -np.log(np.exp(-costs).sum(axis=2) + 1e-300).sum(axis=1)
        if self._composition.counts_known:
            # Σ power² follows from the formula, and the strong atoms that dominate it are found first.
            total += 2 * np.log1p(((self._surplus(power, multiplicity) + 2 * np.log(_SCALES)) / 0.2) ** 2)
        return float(_SCALES[total.argmin()])

    def _surplus(self, power: Array, multiplicity: Array) -> float:
        """log of the model's Σ power² over the formula's."""
        wanted = sum(count * self._scattering.power(name) ** 2 for name, count in self._listed.items())
        return float(np.log(multiplicity @ power**2 / wanted))

    def _settle(self, costs: Array, structure: Structure, bonds: Contacts, power: Array) -> Array:
        """Mean-field rounds in which atoms heed their neighbours, and overfull elements grow dearer."""
        pairs = bond_costs(bonds, self.palette)
        allowed = np.array([self._listed.get(name, np.inf) for name in self.palette])
        multiplicity = structure.site_fraction * structure.group.order
        fill = np.minimum(np.abs(power[:, None] / self._powers), 1) * multiplicity[:, None]
        # A formula that gets the total scattering wrong says little about the counts.
        limit = (
            _MOST_CROWDING
            * self._composition.counts_known
            / (1 + self._surplus(power, multiplicity) ** 4 / 0.3**4)
        )
        crowding, total = np.zeros(len(self.palette)), costs
        for _ in range(10):
            belief = np.exp(total.min(axis=1, keepdims=True) - total)
            belief /= belief.sum(axis=1, keepdims=True)
            excess = np.log(((belief * fill).sum(axis=0) + 1e-9) / np.minimum(allowed, 1e12))
            crowding = np.clip(crowding + 2 * excess.clip(-1, 1), -limit * self._is_listed, limit)
            heeded = costs + crowding
            np.add.at(heeded, bonds.first, np.einsum("bij,bj->bi", pairs, belief[bonds.second]))
            total = (total + heeded) / 2
        return np.asarray(total.argmin(axis=1))


def _ordinary_power(power: float, scattering: Scattering) -> float:
    """The power for finding the lightest element, passing over those too light or rare to expect in a map."""
    return power if power >= 0.95 * min(scattering.power("C"), scattering.power("O")) else 1e3 + abs(power)
