"""Twins whose lattices coincide, so that each measurement sums one reflection of every domain (HKLF 4).

A twin law is a rotation of the lattice that is not in the Laue group. Domain k is turned by its k-th power,
as on a SHELX TWIN card.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .._support.records import frozen
from .cell import Cell
from .integer_algebra import is_integral
from .laue import lattice_rotations
from .merging import Merged, match_reflections
from .symmetry import IDENTITY, P1

TWIN_OBLIQUITY = 2.0
"""Degrees by which the lattice may miss the law. Beyond that, the domains' spots part even at low angle."""
MOST_DOMAINS = 6
_LEAST_CORRELATION, _CORRELATION_SIGMAS = 0.08, 3
"""Of E² across the law. A fraction α gives about 2α, so this passes twins from about 4 %."""
_FEWEST_PAIRS = 30
_HINT_TOLERANCE = 0.2
"""Of the metric: about 10 % in a length, or 6° in an angle."""
_LARGEST_E2 = 6.0
"""So that a few strong reflections do not make a correlation."""
_MOST_LAWS = 6
"""Each costs a set of structure factors for every model."""


@frozen
class Twinning:
    law: Array
    """(3, 3): the reflection measured at h holds h @ law of the second domain."""
    fractions: tuple[float, ...]
    """Of each domain. They add up to 1."""
    has_inverses: bool = False
    """Whether the second half of the domains are the mirror images of the first."""

    def __str__(self) -> str:
        return f"law {self.card}, fractions {' : '.join(f'{fraction:.2f}' for fraction in self.fractions)}"

    @property
    def is_by_inversion(self) -> bool:
        """Whether its two domains are the two hands, and no more."""
        return len(self.fractions) == 2 and (self.has_inverses or np.allclose(self.law, -IDENTITY))

    def transformed(self, basis: Array) -> Twinning:
        """On the axes that are the columns of basis."""
        return replace(self, law=(np.linalg.inv(basis) @ self.law @ basis).round(9) + 0.0)

    @property
    def card(self) -> str:
        """The matrix, row by row, as it follows the word TWIN."""
        return " ".join(f"{round(value, 5) + 0.0:g}" for value in self.law.T.ravel())

    def indices(self, hkl: Array) -> Array:
        """(domains, n, 3): the reflections that fall on each index."""
        signs = (1, -1) if self.has_inverses else (1,)
        powers = [np.linalg.matrix_power(self.law, k) for k in range(len(self.fractions) // len(signs))]
        return np.rint(hkl @ np.concatenate([sign * np.array(powers) for sign in signs])).astype(np.int64)

    def with_inverses(self, share: float) -> Twinning:
        """With this share of each domain in the other hand."""
        fractions = tuple(np.outer([1 - share, share], self.fractions).ravel().tolist())
        if len(self.fractions) == 1:
            return Twinning(-IDENTITY, fractions)
        return Twinning(self.law, fractions, has_inverses=True)

    def of_one_hand(self) -> Twinning:
        """With each domain's mirror image counted as the domain. The same object if it has none."""
        if self.has_inverses:
            return Twinning(self.law, tuple(np.reshape(self.fractions, (2, -1)).sum(axis=0).tolist()))
        return SINGLE_CRYSTAL if np.allclose(self.law, -IDENTITY) else self

    def keeps(self, rotations: Array) -> bool:
        """Whether the law turns each of these symmetry axes into one of them."""
        inverse = np.linalg.inv(self.law)
        return all(_is_among(inverse @ rotation @ self.law, rotations) for rotation in rotations)


SINGLE_CRYSTAL = Twinning(IDENTITY, (1.0,))


def twinning_from_card(numbers: list[float], basf: list[float]) -> Twinning | None:
    """From the numbers of SHELX's TWIN and BASF cards; None if they make no sense."""
    numbers = numbers or [-1.0, 0, 0, 0, -1, 0, 0, 0, -1]
    if len(numbers) not in (9, 10) or np.abs(numbers).max() > 50:
        return None
    matrix, count = np.reshape(numbers[:9], (3, 3)), round(numbers[9]) if len(numbers) == 10 else 2
    domains, has_inverses = abs(count), count < 0
    if abs(abs(np.linalg.det(matrix)) - 1) > 0.1 or not 1 <= domains / (1 + has_inverses) <= MOST_DOMAINS:
        return None
    if has_inverses and domains % 2:
        return None
    others = basf[: domains - 1]
    others = [max(own, 0.0) for own in others]  # SHELXL lets an absent domain refine to below zero
    if len(others) < domains - 1 or sum(others) >= 1:
        others = [1 / domains] * (domains - 1)
    return Twinning(matrix.T, (1 - sum(others), *others), has_inverses)


def suspect_twins(
    merged: Merged, e2: Array, cell: Cell, rotations: Array, hint: Twinning | None = None
) -> list[Twinning]:
    """The laws across which the intensities correlate, likeliest first, on primitive axes.

    Pseudo-symmetry correlates them too, so the fractions are only upper limits, and a model must decide.
    """
    suspects = []
    if hint is not None and len(hint.fractions) > 1 and _fits_lattice(hint.law, cell):
        suspects = [] if _is_among(hint.law, rotations) else [replace(hint, law=np.rint(hint.law))]
    scored = []
    seen = [_family(twin.law, rotations) for twin in suspects]
    # Twofold axes come first, since people know them best.
    for law in sorted(lattice_rotations(cell, P1.centring, TWIN_OBLIQUITY), key=np.trace):
        family = _family(law, rotations)
        if family and family not in seen:
            seen.append(family)
            correlation = _correlation(merged, e2, law, rotations)
            if correlation > 0:
                scored.append((correlation, Twinning(law, _fractions(correlation, len(family) + 1))))
    suspects += [twin for _, twin in sorted(scored, key=lambda pair: -pair[0])]
    return suspects[:_MOST_LAWS]


def _fits_lattice(law: Array, cell: Cell) -> bool:
    """More loosely than for a law of our own, since the user has seen the diffraction pattern."""
    change = (law.T @ cell.metric @ law - cell.metric) / np.outer(cell.lengths, cell.lengths)
    return bool(is_integral(law, 0.05).all() and np.abs(change).max() < _HINT_TOLERANCE)


def _is_among(matrix: Array, rotations: Array) -> bool:
    """Up to an inversion, which Friedel's law hides."""
    return bool((np.abs(rotations - matrix * np.sign(np.linalg.det(matrix))).max(axis=(1, 2)) < 0.02).any())


def _family(law: Array, rotations: Array) -> frozenset[bytes]:
    """A name for each further domain that the law's powers give. Equivalent laws give the same names."""
    names, power = set[bytes](), law
    while not _is_among(power, rotations) and len(names) < MOST_DOMAINS - 1:
        equivalents = np.rint(power @ rotations * np.sign(np.linalg.det(power))).astype(np.int64)
        names.add(min(matrix.tobytes() for matrix in equivalents))
        power = power @ law
    return frozenset(names)


def _correlation(merged: Merged, e2: Array, law: Array, rotations: Array) -> float:
    """Zero unless it is significant."""
    partner = match_reflections(merged.hkl @ law, merged.hkl, rotations)
    paired = partner.found & (partner.rows != np.arange(len(merged)))
    if paired.sum() < _FEWEST_PAIRS:
        return 0.0
    capped = np.minimum(e2, _LARGEST_E2)
    one, other = (values[paired] - values[paired].mean() for values in (capped, partner.take(capped)))
    correlation = float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-30))
    least = max(_LEAST_CORRELATION, _CORRELATION_SIGMAS / np.sqrt(paired.sum() / 2))
    return correlation if correlation > least else 0.0


def _fractions(correlation: float, domains: int) -> tuple[float, ...]:
    """One main domain and equal lesser ones, such that unrelated intensities would correlate so."""
    lesser = np.linspace(0, 1 / domains, 101)
    main = 1 - (domains - 1) * lesser
    expected = (2 * main * lesser + (domains - 2) * lesser**2) / (main**2 + (domains - 1) * lesser**2)
    fraction = float(np.interp(correlation, expected, lesser))
    return (1 - (domains - 1) * fraction, *[fraction] * (domains - 1))
