"""What the formula says of a model. Costs are negative log probabilities."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..._support.arrays import Array
from ...chemistry.bonds import WHOLE
from ...crystal.composition import HYDROGENS, Composition, atomic_number, estimate_composition, is_metal
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure

# fmt: off
_COMMON = {
    "C": 0.6, "N": 0.1, "O": 0.2, "F": 0.015, "B": 0.002, "Na": 0.002, "Al": 0.001, "Si": 0.004,
    "P": 0.008, "S": 0.015, "Cl": 0.015, "K": 0.002, "Ti": 0.001, "Fe": 0.003, "Cu": 0.004, "Br": 0.005,
    "Mo": 0.002, "Pd": 0.002, "I": 0.003, "Gd": 0.001, "W": 0.002, "Au": 0.002, "U": 0.001,
}
# fmt: on
"""A rough guess at the shares of the atoms in published structures, with stand-ins for each heavy row."""
_COMMON_FOR_NEUTRONS = {"C": 0.4, "N": 0.05, "O": 0.1, "H": 0.4}
"""Scattering lengths do not grow with atomic number, so no heavy element can stand in for its row."""
_UNLISTED = 0.02
"""How much rarer an element is when a formula leaves it out. Tuned."""
_UNLISTED_IN_PLACEHOLDER = 0.3
"""The same for a list of C, H, N and O that may be a mere default, while the model is being built. Tuned."""
_LEAST_SHARE = 1e-3
"""An element listed with a count of zero is still expected among this share of the atoms."""
_UNKNOWN_SHARE = 1e-4
"""Of an element that is neither listed nor common."""
_LIKE_WEIGHT = 0.1
"""In the logarithm of the atomic number. Errors in the data can hide such a difference."""
_WEIGHT = 4.0
"""The cost of a count that misses the formula grows as this times its logarithm, so that a wrong formula soon
stops mattering. Not finding a listed element at all costs as much."""
MOST_PULL = 5.0
"""Of the formula on any one change, so that clear data overrule it."""


def element_shares(composition: Composition, scattering: Scattering) -> dict[str, float]:
    """The chance that an atom is of each element, before anything is known of it."""
    others = _COMMON if scattering.radiation != "neutron" else _COMMON_FOR_NEUTRONS
    if not composition.elements_known:
        return dict(others)
    listed = listed_counts(composition, scattering)
    rarity = _UNLISTED_IN_PLACEHOLDER if is_placeholder(composition) else _UNLISTED
    shares = {name: count / sum(listed.values()) for name, count in listed.items()}
    return {name: share * rarity for name, share in others.items()} | shares


def is_placeholder(composition: Composition) -> bool:
    """Whether even the elements may be a mere default. Whoever names a heavy one has given them thought."""
    return not composition.counts_known and set(composition.counts) <= {"C", "H", "N", "O"}


def are_foreign(elements: Sequence[str], composition: Composition) -> Array:
    """Marks the metals and heavy elements that are far in weight from any in the formula."""
    listed = np.array([*map(atomic_number, composition.counts)])
    gaps = np.abs(np.log(np.array([*map(atomic_number, elements)])[:, None] / listed)).min(axis=1)
    is_rare = np.array([is_metal(name) or atomic_number(name) > atomic_number("Ar") for name in elements])
    return np.asarray(is_rare & (gaps > _LIKE_WEIGHT) & composition.elements_known)


def listed_counts(composition: Composition, scattering: Scattering) -> dict[str, float]:
    """Atoms in the cell, for each element of the formula that this radiation shows well."""
    return {
        name: max(count, _LEAST_SHARE * composition.atom_count)
        for name, count in composition.counts.items()
        if name not in HYDROGENS or scattering.radiation == "neutron"
    }


class FormulaPrior:
    """For models like one structure, which has no hydrogen. The palette has every element that is in play."""

    def __init__(
        self,
        structure: Structure,
        composition: Composition,
        scattering: Scattering,
        others: Iterable[str] = (),
    ):
        if composition.is_of_molecule:  # its counts would argue for the molecule
            composition = estimate_composition([*composition.counts, "N", "O"], structure.cell.volume)
        shares = element_shares(composition, scattering)
        names = dict.fromkeys([*structure.elements, *shares, *others])
        self.palette = tuple(name for name in names if name not in HYDROGENS)
        hydrogen = sum(composition.counts.get(name, 0.0) for name in HYDROGENS)
        self._wanted = np.array([*(composition.counts.get(name, 0.0) for name in self.palette), hydrogen])
        self.is_listed = (self._wanted[:-1] > 0) & composition.elements_known
        self.is_foreign = are_foreign(self.palette, composition)
        self.rarity = -np.log(self._shares(structure, composition, shares))
        """(palette,): the cost of one atom of each element."""
        self._is_counted = np.append(self.is_listed, hydrogen > 0) & composition.counts_known
        # A count is met if it is within a fraction of a site. Partial sites make the counts less sure.
        multiplicity = structure.site_fraction * structure.group.order
        unsure = (
            multiplicity
            @ ((structure.occupancy < WHOLE) & (structure.part == 0))
            / max(self.is_listed.sum(), 1)
        )
        self._tolerance = (
            np.minimum(0.3 * structure.group.order, 0.2 * self._wanted + multiplicity.min()) + unsure
        )

    def cost(self, counts: Array) -> Array:
        """Of (..., palette + 1) counts in the cell.

        The last is that of hydrogen, or NaN if it is not known.
        """
        missed = np.log1p(np.nan_to_num(np.abs(counts - self._wanted)) / self._tolerance) * self._is_counted
        of_others, absent = (
            missed[..., :-1].sum(axis=-1),
            np.sum((counts[..., :-1] < 1e-6) & self.is_listed, axis=-1),
        )
        # A formula that is wrong in other elements says little about hydrogen.
        return np.asarray(_WEIGHT * (of_others + absent + missed[..., -1] * np.exp(-of_others)))

    def _shares(self, structure: Structure, composition: Composition, shares: dict[str, float]) -> Array:
        """Without counts, the model's own atoms say as much as any guess."""
        guessed = np.array([shares.get(name, _UNKNOWN_SHARE) for name in self.palette])
        if composition.counts_known or not composition.elements_known:
            return guessed
        contents = structure.contents()
        found = np.array([contents.get(name, 0) for name in self.palette])
        rarity = _UNLISTED / _UNLISTED_IN_PLACEHOLDER if is_placeholder(composition) else 1
        return np.where(self.is_listed, (guessed + found / found.sum()) / 2, rarity * guessed)
