"""Atoms whose vectors show in the Patterson map, found one at a time.

A site is scored by the map's values at all the vectors that it would add: to its own images, and to the atoms
so far. That is the sum function (Buerger, Vector Space, 1959), which one transform gives for every site.
"""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.density.grid import Grid
from ...crystal.density.peaks import find_peaks, values_at
from ...crystal.expansion import unit_phasors
from ...crystal.symmetry import SpaceGroup

SHORTEST_VECTOR = 1.8
"""Å. Shorter ones are the bonds, which all sites share. A disulfide is longer."""
_CLASH = -1000.0
"""The score of such a vector, in σ of the map. A second atom on a site would repeat all its vectors."""
_VOLUME_PER_SAMPLE, _FEWEST_SAMPLES, _MOST_SAMPLES = 0.05, 5000, 300_000
"""Å³ of the asymmetric unit. A site's own vectors move twice as fast as it does, so a grid is too coarse."""
_KEPT_SAMPLES = 0.007
"""A sulfur atom among 5,000 light ones scores about as well as this share of all sites."""
_PEAK_SIGMAS, _PEAKS_PER_OPERATOR, _CLIMBED = 2.5, 400, 24
"""Peaks of the sum function that are looked at, and how many of them are moved to their tops."""
_CLIMBING_STEPS, _TRIES_PER_STEP = (0.12, 0.06), 12
"""Å: the spread of the random moves that do so."""
_MOST_TRIED = 3
"""Sites that a fragment tries in one step. Each costs a sum over all the reflections."""


@record
class Fragment:
    sites: Array
    """(n, 3), fractional."""
    factors: Array
    """Of equal points at those sites and their images, for each reflection of the grid."""


NO_ATOMS = Fragment(np.zeros((0, 3)), np.zeros(1, dtype=np.complex64))


class Patterson:
    def __init__(self, grid: Grid, excess: Array):
        """excess is |E|² less its mean for each reflection of the grid, and zero where it is unknown."""
        self._grid, self._hkl = grid, grid.hkl.astype(np.float32)
        density = grid.density(excess + 0j)
        sigma = float(density.std()) or 1.0
        self._map, self._excess = density / sigma, (excess / sigma).astype(np.float32)
        self._known = np.flatnonzero(excess)
        self._first_sites: dict[SpaceGroup, Array] = {}

    def first_sites(self, group: SpaceGroup) -> Array:
        """Those whose vectors to their own images score best (Harker, J. Chem. Phys. 4, 1936), best first."""
        if group not in self._first_sites:
            rng = np.random.default_rng(0)  # all trials share the list, whichever comes first
            wanted = self._grid.cell.volume / len(group) / _VOLUME_PER_SAMPLE
            sites = rng.random((int(np.clip(wanted, _FEWEST_SAMPLES, _MOST_SAMPLES)), 3))
            sites = sites[np.argsort(-self._own_score(group, sites))[: round(_KEPT_SAMPLES * len(sites))]]
            for _ in range(2):
                sites = self._climbed(group, sites, NO_ATOMS, rng)
            self._first_sites[group] = sites
        return self._first_sites[group]

    def next_sites(self, group: SpaceGroup, fragment: Fragment, rng: np.random.Generator) -> Array:
        """Where a further atom would score best, best first. There may be none."""
        sums = self._grid.density(self._excess * fragment.factors)
        sites, heights = find_peaks(sums, _PEAK_SIGMAS * sums.std(), _PEAKS_PER_OPERATOR * len(group))
        # The fragment's own atoms are peaks too, and the highest.
        best = np.argsort(-heights - self._own_score(group, sites))
        best = best[: _CLIMBED + len(group) * len(fragment.sites)]
        return self._climbed(group, sites[best], fragment, rng) if len(best) else sites

    def grown(self, group: SpaceGroup, fragment: Fragment, rng: np.random.Generator) -> Fragment:
        """With the best site that raises its agreement. One that only repeats its vectors scores well too."""
        before = self.agreement(fragment)
        for site in self.next_sites(group, fragment, rng)[:: len(group)][:_MOST_TRIED]:  # one of each orbit
            if self.agreement(larger := self.joined(group, fragment, site)) > before:
                return larger
        return fragment

    def joined(self, group: SpaceGroup, fragment: Fragment, site: Array) -> Fragment:
        images = group.images(site[None]).reshape(-1, 3).astype(np.float32)
        factors = sum((unit_phasors(self._hkl @ image) for image in images), start=fragment.factors)
        return Fragment(np.vstack([fragment.sites, site]), factors)

    def agreement(self, fragment: Fragment) -> float:
        """The correlation of its intensities with the data's. Vectors that repeat gain less than in a sum."""
        calculated, excess = np.abs(fragment.factors[self._known]) ** 2, self._excess[self._known]
        calculated -= calculated.mean()
        return float(calculated @ excess / (np.linalg.norm(calculated) * np.linalg.norm(excess) + 1e-30))

    def _climbed(
        self, group: SpaceGroup, sites: Array, fragment: Fragment, rng: np.random.Generator
    ) -> Array:
        """The sites moved to where they score better, best first."""
        others = group.images(fragment.sites).reshape(-1, 1, 3)
        to_fractional = np.linalg.inv(self._grid.cell.axes)
        for step in _CLIMBING_STEPS:
            moves = np.vstack([np.zeros(3), rng.normal(0, step, (_TRIES_PER_STEP, 3))]) @ to_fractional
            tried = (sites[:, None] + moves).reshape(-1, 3)
            scores = self._own_score(group, tried) + self._heights(others - tried).sum(axis=0)
            scores = scores.reshape(len(sites), len(moves))
            sites = sites + moves[scores.argmax(axis=1)]
        return np.asarray(sites[np.argsort(-scores.max(axis=1))])

    def _own_score(self, group: SpaceGroup, sites: Array) -> Array:
        """Halved, since each vector is met from both its ends."""
        total = np.zeros(len(sites))
        for rotation, translation in zip(group.rotations[1:], group.translations[1:], strict=True):
            total += self._heights(sites @ rotation.T + translation - sites)
        return total / 2

    def _heights(self, vectors: Array) -> Array:
        is_short = self._grid.cell.length(vectors - np.rint(vectors)) < SHORTEST_VECTOR
        return np.where(is_short, _CLASH, values_at(self._map, vectors))
