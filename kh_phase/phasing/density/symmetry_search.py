"""Finding the space group and its origin in phases that were refined without symmetry.

For a rotation R, the map of F(h)·F*(hR) peaks at the translations that go with it (Palatinus and van der
Lee, J. Appl. Cryst. 41, 2008). Groups whose every operator has such a peak get a full search for the origin.
"""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.density.grid import Grid, fast_size
from ...crystal.density.peaks import find_peaks
from ...crystal.expansion import unit_phasors
from ...crystal.integer_algebra import is_integral, null_lattice
from ...crystal.merging import PACKING
from ...crystal.symmetry import IDENTITY, SpaceGroup

COARSE_REFLECTIONS = 3500
"""About this many reflections, those of lowest resolution, locate an origin; the strongest then judge it."""
JUDGING_REFLECTIONS = 2000
_ASSUMED_AGREEMENT = 0.85
"""About what a true operator reaches."""
WEAKEST_OPERATOR = 0.2
"""A group gets no search for its origin if one of its operators agrees less. Tuned."""
CLEAR_AGREEMENT = 0.88
"""A group that agrees this well ends the search for its subgroups. Tuned."""
MOST_SEARCHES, MOST_ORIGINS = 10, 4
"""Groups per set of phases, and origins per group. Each costs a Fourier transform or a fit."""


@record
class GroupMatch:
    group: SpaceGroup
    origin: Array
    agreement: float
    """The weighted mean cosine of the phase differences between equivalents: 1 at best, 0 by chance."""
    is_assumed: bool = False

    @staticmethod
    def assumed(group: SpaceGroup) -> GroupMatch:
        """For symmetry that the phases cannot fail to have: P1, or a group that was imposed on them."""
        return GroupMatch(group, np.zeros(3), _ASSUMED_AGREEMENT, is_assumed=True)


class SymmetrySearch:
    def __init__(self, grid: Grid, weights: Array, groups: list[SpaceGroup]):
        """weights are per reflection of the grid; the groups share one Laue class."""
        self._grid, self._weights, self._groups = grid, weights.astype(np.float32), groups
        d_min = max(grid.d_min, (2 * np.pi / 3 * grid.cell.volume / COARSE_REFLECTIONS) ** (1 / 3))
        self._coarse = Grid(grid.cell, d_min, d_min / 2.5)
        keys = grid.hkl @ PACKING
        self._order = np.argsort(np.abs(keys))
        self._keys = keys[self._order]
        self._coarse_rows = self._locate(self._coarse.hkl)[0]
        strong = np.argsort(-weights[self._coarse_rows])[: len(self._coarse_rows) // 2 + 1]
        self._locating = strong[: 6 * JUDGING_REFLECTIONS // len(groups[0].proper_rotations)]
        self._judging = np.argsort(-weights)[: min(JUDGING_REFLECTIONS, len(weights) // 2 + 1)]
        rotations = groups[0].laue_group().rotations[1:]
        self._rotations = {rotation.tobytes(): rotation for rotation in rotations}
        self._invariants = {key: null_lattice((r - IDENTITY).T) for key, r in self._rotations.items()}
        self._partners = {
            key: [self._locate(grid.hkl[rows] @ rotation) for rows in (self._coarse_rows, self._judging)]
            for key, rotation in self._rotations.items()
        }

    def _locate(self, hkl: Array) -> tuple[Array, Array]:
        """The grid's row for each index, and whether that row is its Friedel mate."""
        keys = hkl @ PACKING
        at = np.minimum(np.searchsorted(np.abs(self._keys), np.abs(keys)), len(self._keys) - 1)
        return self._order[at], self._keys[at] != keys

    def find(self, coefficients: Array, always: SpaceGroup, subgroups: bool = False) -> list[GroupMatch]:
        """The groups that the phases support, and the one that is always wanted.

        Without subgroups, a group that clearly holds ends the search for smaller ones.
        """
        phases = coefficients / (np.abs(coefficients) + 1e-30)
        coarse, judging = (self._products(phases, which) for which in range(2))
        matches = [self._place(always, coarse, judging)]

        def is_wanted(group: SpaceGroup) -> bool:
            held = (p for p in matches if p.agreement > CLEAR_AGREEMENT and len(p.group) > len(group))
            return group != always and (subgroups or next(held, None) is None)

        groups = list(filter(is_wanted, self._groups))
        peaks = {key: self._translations(products) for key, products in coarse.items()} if groups else {}
        support = np.array([self._support(group, peaks) for group in groups])
        chosen = [groups[at] for at in np.argsort(-support)[:MOST_SEARCHES] if support[at] > WEAKEST_OPERATOR]
        for group in sorted(chosen, key=len, reverse=True):
            if is_wanted(group):
                matches.append(self._place(group, coarse, judging))
        return matches

    def _products(self, phases: Array, which: int) -> dict[bytes, Array]:
        """Weighted F(h)·F*(hR) for each rotation, over the coarse (0) or the judging (1) reflections."""
        rows = (self._coarse_rows, self._judging)[which]
        weighted, products = self._weights[rows] * phases[rows], {}
        for key, partners in self._partners.items():
            other, mate = partners[which]
            products[key] = weighted * np.where(mate, phases[other], phases[other].conj())
        return products

    def _translations(self, products: Array) -> tuple[Array, Array]:
        density = self._coarse.density(products)
        sites, heights = find_peaks(density, 0.45 * density.max(), 8)
        return sites, heights * np.sqrt(density.size) / (2 * np.abs(products).sum() + 1e-30)

    def _support(self, group: SpaceGroup, peaks: dict[bytes, tuple[Array, Array]]) -> float:
        """The peak height of the group's worst operator, matched by the part that no origin shift changes."""
        worst = 1.0
        for rotation, translation in zip(group.rotations[1:], group.translations[1:], strict=True):
            sites, heights = peaks[rotation.tobytes()]
            matching = is_integral((sites - translation) @ self._invariants[rotation.tobytes()].T, 0.07)
            worst = min(worst, heights[matching.all(axis=1)].max(initial=0))
            if worst <= WEAKEST_OPERATOR:
                break
        return worst

    def _place(
        self, group: SpaceGroup, coarse: dict[bytes, Array], judging: dict[bytes, Array]
    ) -> GroupMatch:
        if len(group) == 1:
            return GroupMatch.assumed(group)
        rows = self._locating
        differences, terms = _terms(
            group, self._coarse.hkl[rows], {key: p[rows] for key, p in coarse.items()}
        )
        origins = [
            _refine_origin(differences, terms, origin)
            for origin in _likely_origins(group, differences, terms)
        ]
        origin = origins[0]
        if len(origins) > 1:
            # A pseudo-translation gives origins that only the weak reflections tell apart.
            differences, terms = _terms(group, self._coarse.hkl, coarse)
            terms /= np.abs(terms) ** 0.75 + 1e-30
            origin = max(origins, key=lambda origin: (terms @ unit_phasors(-differences @ origin)).real)
        differences, terms = _terms(group, self._grid.hkl[self._judging], judging)
        origin = _refine_origin(differences, terms, origin)
        # A reflection that an operator leaves in place agrees with itself, which says nothing.
        telling = differences.any(axis=1) | (terms.real < 0.5 * np.abs(terms))
        cosines = (terms * unit_phasors(-differences @ origin)).real
        return GroupMatch(
            group, origin, float(cosines[telling].sum() / (np.abs(terms[telling]).sum() + 1e-30))
        )


def _terms(group: SpaceGroup, hkl: Array, products: dict[bytes, Array]) -> tuple[Array, Array]:
    """k and c such that the agreement on origin s is Re Σ c·exp(-2πi k·s)."""
    indices = hkl.astype(float)
    differences = (indices - indices @ group.rotations[1:]).reshape(-1, 3)
    stacked = np.array([products[rotation.tobytes()] for rotation in group.rotations[1:]])
    return differences, (stacked * unit_phasors(-group.translations[1:] @ indices.T)).ravel()


def _likely_origins(group: SpaceGroup, differences: Array, terms: Array) -> list[Array]:
    """The highest points of the agreement that are not equivalent origins of the group."""
    indices = differences.astype(int)
    # Where all indices along an axis are even, half of that axis holds every distinct origin.
    common = np.maximum(np.gcd.reduce(indices, axis=0), 1)
    indices //= common
    flipped = indices[:, 2] < 0
    indices[flipped] *= -1
    values = np.where(flipped, terms, terms.conj()) * np.where(indices[:, 2] == 0, 2, 1)
    shape = tuple(fast_size(2.6 * reach + 1) for reach in np.abs(indices).max(axis=0))
    spectrum = np.zeros((*shape[:2], shape[2] // 2 + 1), dtype=np.complex64)
    np.add.at(spectrum, tuple(indices.T), values.astype(np.complex64))
    density = np.fft.irfftn(spectrum, shape, axes=(0, 1, 2), norm="ortho")
    sites, heights = find_peaks(density, 0.6 * density.max(), 48)
    if not len(sites):  # along an oblique polar axis the maximum is a ridge, which may have no single top
        return [np.divide(np.unravel_index(density.argmax(), shape), shape) / common]
    remaining, origins = sites[heights > 0.8 * heights[0]] / common, list[Array]()
    while len(remaining) and len(origins) < MOST_ORIGINS:
        origins.append(remaining[0])
        moved = (remaining - remaining[0]) @ (group.rotations - IDENTITY).transpose(0, 2, 1)
        remaining = remaining[~is_integral(moved, 0.1).all(axis=(0, 2))]
    return origins


def _refine_origin(differences: Array, terms: Array, origin: Array) -> Array:
    inverse = np.linalg.pinv((differences.T * np.abs(terms)) @ differences, rcond=1e-8, hermitian=True)
    for _ in range(3):
        origin = origin + 1.3 * inverse @ (
            (terms * unit_phasors(-differences @ origin)).imag @ differences
        ) / (2 * np.pi)
    return origin
