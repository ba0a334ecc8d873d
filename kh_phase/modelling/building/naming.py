"""The last word on the elements, from each atom's refined scattering, its surroundings and the formula.

The likeliest naming of all the atoms together is sought. Costs are negative log probabilities.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array, median
from ..._support.records import record
from ...chemistry.coordination import Coordination
from ...crystal.composition import Composition, atomic_number, estimate_composition
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from .elements import element_shares, is_placeholder
from .naming_search import NamingSearch

_CANDIDATES, _SHELLS = 5, 16
_WHOLE_FROM = 0.78
"""An occupancy above this, or within two σ of 1, is that of a whole atom which moves a good deal."""
_ERROR_PER_U = 0.3
"""Per Å²: an atom that moves much is no Gaussian, and its occupancy errs by this much more."""
_PARTIAL = 0.15
"""The prior density, per unit of log occupancy, of a partly occupied site whose U is the usual one."""
_HEAVY_ERROR = 0.025
"""Of the occupancy of an atom beyond neon, by absorption and its charge."""
_UNLISTED_RARITY = 0.1
"""Building is lenient with elements that a placeholder leaves out. A refined model needs no such help."""
_DYNAMICAL_TIE = 7.0
"""Log odds. Electrons scatter more than once, so they seem to tell C, N and O apart by this much
when they do not."""
_LISTED_LEAD = 8.0
"""An element of the formula stays a candidate at this further cost, which its surroundings may make up."""
_OVERFULL, _OVERFULL_FALL = 0.01, 9
"""The prior density of a site that scatters more than its element, since it shares it with a heavier one; and
the power of the excess by which that falls."""
_MOST_EXCESS, _RULED_OUT = 1.4, 100.0
"""No surroundings rename an atom as an element if it scatters so many times as much; and the cost."""
_AMMONIUM_POWER = 1.1
"""Over that of a bare nitrogen atom. With its hydrogen, ammonium scatters nearly as water does."""
_UNLISTED_SHARE = 1e-4
"""The prior of an element that the model has and the formula lacks."""
_LENGTH_ERRORS = 0.018, 0.3, 0.4
"""Å: an atom's share in the error of its bonds. It has a floor, a part per Å² of U, and a part per σ of the
occupancy."""


@record
class Powers:
    """The occupancies that least squares gives the atoms as they are named, each with a free U."""

    occupancy: Array
    sigma: Array
    error: float
    """What the model's own faults add to each sigma."""
    inverse_d_squared: Array
    """A few values, as is the next: how much the reflections near each count."""
    weight: Array

    @staticmethod
    def of(occupancy: Array, sigma: Array, error: float, inverse_d_squared: Array, weight: Array) -> Powers:
        """From the 1/d² of every reflection, and its weight in the least squares."""
        shell = (inverse_d_squared / inverse_d_squared.max() * _SHELLS).astype(int)
        total = np.bincount(shell, weight) + 1e-300
        return Powers(occupancy, sigma, error, np.bincount(shell, weight * inverse_d_squared) / total, total)

    def select(self, atoms: Array) -> Powers:
        return replace(self, occupancy=self.occupancy[atoms], sigma=self.sigma[atoms])


@record
class Naming:
    elements: tuple[str, ...]
    occupancy: Array
    """What least squares would give each atom as its element."""
    is_partial: Array
    alternatives: dict[int, str]
    """The next likeliest element of each atom that is in doubt."""
    assumed: tuple[int, ...] = ()
    """The atoms whose element a known molecule has decided."""

    def applied_to(self, structure: Structure) -> Structure:
        is_same = (np.array(self.elements) == structure.elements) & (structure.occupancy < 1)
        occupancy = np.minimum(np.where(is_same, structure.occupancy, self.occupancy), 1)
        return replace(structure, elements=self.elements, occupancy=np.where(self.is_partial, occupancy, 1.0))

    def doubts_about(self, structure: Structure) -> dict[str, str]:
        """By label: another element for each atom whose own is in doubt, or is not the likeliest."""
        pairs = enumerate(zip(self.elements, structure.elements, strict=True))
        others = self.alternatives | {atom: likeliest for atom, (likeliest, own) in pairs if likeliest != own}
        labels = structure.labels()
        return {labels[atom]: others[atom] for atom in sorted(others)}


def name_atoms(
    structure: Structure,
    powers: Powers,
    composition: Composition,
    scattering: Scattering,
    doubt: float,
    expected: Mapping[int, str] | None = None,
) -> Naming:
    """For a structure without hydrogen. An element is in doubt unless the next costs doubt more.

    expected has the elements that a known molecule gives some atoms. They count only where there is doubt.
    """
    if composition.is_of_molecule:  # its counts would argue for the molecule
        composition = estimate_composition([*composition.counts, "N", "O"], structure.cell.volume)
    unaided = _likeliest_naming(structure, powers, composition, scattering, doubt, {})
    if all(unaided.elements[atom] == name for atom, name in (expected or {}).items()):
        return unaided
    aided = _likeliest_naming(structure, powers, composition, scattering, doubt, expected or {})
    changed = {atom: own for atom, own in enumerate(unaided.elements) if own != aided.elements[atom]}
    assumed = tuple(atom for atom in changed if atom in (expected or {}))
    return replace(aided, alternatives=unaided.alternatives | changed, assumed=assumed)


def _likeliest_naming(
    structure: Structure,
    powers: Powers,
    composition: Composition,
    scattering: Scattering,
    doubt: float,
    expected: Mapping[int, str],
) -> Naming:
    rows, shares = np.arange(len(structure)), element_shares(composition, scattering)
    names_in_play = dict.fromkeys([*structure.elements, *shares, *expected.values()])
    palette = tuple(name for name in names_in_play if atomic_number(name) > 1)
    current = np.array([palette.index(name) for name in structure.elements])
    occupancy = _occupancies(structure, powers, palette, current, scattering)
    floor, per_u, per_sigma = _LENGTH_ERRORS
    error = np.hypot(floor + per_u * np.abs(structure.u_iso), per_sigma * np.minimum(powers.sigma, 0.3))
    coordination = Coordination(structure, palette, error)
    if "N" in palette:
        occupancy[coordination.is_lone, palette.index("N")] /= _AMMONIUM_POWER
    priors = _priors(structure, palette, shares, composition)
    costs = _data_costs(structure, powers, occupancy) - np.log(priors)
    for atom, name in expected.items():
        costs[atom, palette.index(name)] -= _DYNAMICAL_TIE if scattering.radiation == "electron" else doubt
    is_current = np.arange(len(palette)) == current[:, None]
    costs += _RULED_OUT * (~is_current & (occupancy > _MOST_EXCESS + 3 * powers.sigma[:, None]))
    is_listed = np.isin(palette, list(composition.counts)) & composition.elements_known
    candidates = np.argsort(np.where(is_current, -np.inf, costs - _LISTED_LEAD * is_listed), axis=1)[
        :, :_CANDIDATES
    ]
    costs, occupancy = costs[rows[:, None], candidates], occupancy[rows[:, None], candidates]

    search = NamingSearch(structure, coordination, candidates, composition)
    choice = search.run(costs, np.where(occupancy > _WHOLE_FROM, 1, occupancy))
    margins = search.margins()
    margins[rows, choice] = np.inf

    names, occupancy = np.array(palette)[candidates], occupancy[rows, choice]
    sigma = occupancy * powers.sigma / np.maximum(powers.occupancy, 0.02)
    # Where even the best element suits its surroundings badly, its lead over the others means less.
    doubted = np.flatnonzero(margins.min(axis=1) - search.strains() < doubt).tolist()
    return Naming(
        elements=tuple(names[rows, choice].tolist()),
        occupancy=occupancy,
        is_partial=occupancy < np.minimum(_WHOLE_FROM, 1 - 2 * sigma),
        alternatives={atom: str(names[atom, margins[atom].argmin()]) for atom in doubted},
    )


def _priors(
    structure: Structure, palette: tuple[str, ...], shares: dict[str, float], composition: Composition
) -> Array:
    """The share of each element. Without a formula, the model's own atoms say as much as any guess."""
    priors = np.array([shares.get(name, _UNLISTED_SHARE) for name in palette])
    if composition.counts_known or not composition.elements_known:
        return priors
    found = np.array([structure.contents().get(name, 0) for name in palette])
    is_listed = np.isin(palette, list(composition.counts))
    rarity = _UNLISTED_RARITY if is_placeholder(composition) else 1
    return np.where(is_listed, (priors + found / found.sum()) / 2, rarity * priors)


def _occupancies(
    structure: Structure, powers: Powers, palette: tuple[str, ...], current: Array, scattering: Scattering
) -> Array:
    """(atoms, palette): the occupancy that each atom would have as each element, with its U adapted."""
    s2 = powers.inverse_d_squared
    factors = np.array(
        [np.hypot(scattering.factor(name, s2), scattering.dispersion(name)[1]) for name in palette]
    )
    # Another element's factors differ by a constant and a slope in their logarithm, and U takes up the slope.
    weight = (
        powers.weight * factors[current] ** 2 * np.exp(-4 * np.pi**2 * np.outer(np.abs(structure.u_iso), s2))
    )
    weight /= weight.sum(axis=1, keepdims=True)
    mean = weight @ s2
    spread = np.sum(weight * (s2 - mean[:, None]) ** 2, axis=1) + 1e-12
    at_zero = weight * (1 - (mean / spread)[:, None] * (s2 - mean[:, None])) @ np.log(factors.T + 1e-9)
    ratio = np.exp(at_zero[np.arange(len(current)), current, None] - at_zero)
    logarithm = np.log(np.maximum(powers.occupancy, 0.02))
    # Absorption and bonding density shift the light atoms together against the heavy ones.
    is_light = np.array([atomic_number(name) <= atomic_number("Ne") for name in structure.elements])
    for is_alike in (is_light, ~is_light):
        known = logarithm[is_alike & (structure.occupancy > 0.99)]
        logarithm[is_alike] -= median([*known, 0, 0])
    return np.asarray(np.exp(logarithm)[:, None] * ratio)


def _data_costs(structure: Structure, powers: Powers, occupancy: Array) -> Array:
    """(atoms, palette): a heavy-tailed error about a full site, or else a partial site."""
    u_iso = np.abs(structure.u_iso)
    is_heavy = np.array([atomic_number(name) > atomic_number("Ne") for name in structure.elements])
    own = np.maximum(powers.error + _ERROR_PER_U * u_iso, _HEAVY_ERROR * is_heavy)
    spread = np.hypot(powers.sigma / np.maximum(powers.occupancy, 0.1), own)[:, None]
    error = np.log(occupancy)
    # Student's t with five degrees of freedom.
    full = 0.38 / spread * (1 + (error / spread) ** 2 / 5) ** -3
    looseness = np.clip(u_iso / median(u_iso), 0.5, 3)[:, None]
    stray = np.where(
        error < 0, _PARTIAL * occupancy**2, _OVERFULL / np.maximum(occupancy, 1) ** _OVERFULL_FALL
    )
    return np.asarray(-np.log(full + looseness * stray + 1e-12))
