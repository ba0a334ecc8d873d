"""The search for the atoms of a compound without molecules, on general and special positions alike.

A hop takes some atoms out. It then puts in what the formula lacks, each atom where a difference map that
knows the overlaps wants it, and descends. The missing atoms scatter meanwhile as if they lay at random.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..._support.parallel.work import Stopped
from ..._support.records import record
from ...crystal.cell import Cell
from ...crystal.composition import HYDROGENS, covalent_radius
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from ...crystal.symmetry import SpaceGroup
from .attempt import Attempt
from .intensities import Intensities
from .site_table import SiteTable

_PRICE = 1.0
"""Of each free value, in log probability. It is low, so that it does not hold atoms on special positions."""
_CLOSEST, _CLOSEST_ANIONS = 0.8, 2.05
"""Of the sum of two covalent radii; and in Å, between atoms of O and F, as in a nitrate less its error."""
_GRID_SLACK = 0.25
"""Å. A new atom may come so much nearer, since it lies on the grid."""
_CLASH_SPREAD = 0.12
"""Å."""
_MISSING_COST = 8.0
"""For each site's worth of atoms that found no room."""
_TRIED = 24
"""Sites of each element whose gain is worked out exactly."""
_STEPS, _LONGEST_STEP = 6, 0.4
"""Of a descent; Å."""
_U_SPREAD = 0.015
"""Å², about the U of Wilson's fit."""
_WARMTH, _LEAST_GAIN = 2.0, 0.5
"""In log probability: the loss that a hop may keep on average, and the least that counts as a gain."""
_PATIENCE = 6
"""Idle hops for each atom that end a run."""
_SWAP_SHARE, _BLIND_SHARE = 0.2, 0.15
"""Of the hops: those that exchange two elements, and those that put their first atom anywhere."""
_TERMS_PER_CALL = 100_000
"""What the interpreter's own time is worth in each step."""


@record
class _Model:
    kinds: Array
    """(n,): places in the list of elements."""
    sites: Array
    multiplicity: Array
    projections: Array
    """(n, 3, 3): onto the shifts that keep each atom on its special position."""
    u_shift: float = 0.0
    score: float = np.inf
    predicted: Array | None = None

    def select(self, rows: Array) -> _Model:
        return _Model(
            self.kinds[rows], self.sites[rows], self.multiplicity[rows], self.projections[rows], self.u_shift
        )

    @property
    def freedom(self) -> int:
        return round(float(np.einsum("aii", self.projections).sum()))


def closest_approach(elements: list[str]) -> Array:
    """(k, k) in Å."""
    radii, is_anion = np.array([*map(covalent_radius, elements)]), np.isin(elements, ("O", "F"))
    closest = np.where(np.outer(is_anion, is_anion), _CLOSEST_ANIONS, _CLOSEST * (radii[:, None] + radii))
    is_hydrogen = np.isin(elements, HYDROGENS)
    return np.where(np.outer(is_hydrogen, is_hydrogen), 1.4, closest)


class AtomSearch:
    def __init__(
        self,
        intensities: Intensities,
        cell: Cell,
        group: SpaceGroup,
        counts: Mapping[str, int],
        scattering: Scattering,
    ):
        """counts are those of the whole cell."""
        self._intensities, self._cell, self._group = intensities, cell, group
        self._elements, self._counts = list(counts), np.array(list(counts.values()))
        reflections, overlap = intensities.overlap(group)
        hkl, squares = reflections.hkl, intensities.inverse_d[reflections.line] ** 2
        self._overlap, self._observed = overlap.astype(np.float32), intensities.observed.astype(np.float32)
        factors = np.array([scattering.factor(name, squares) for name in counts])
        self._factors = (factors / np.sqrt(self._counts @ factors**2)).astype(np.float32)
        self._at_random = (self._factors**2 * group.epsilon(hkl) * len(group.centring)).astype(np.float32)
        """(elements, reflections): the mean intensity of one atom."""
        self._falloff = (-4 * np.pi**2 * squares).astype(np.float32)
        self._table, self._closest = SiteTable(cell, group, hkl), closest_approach(self._elements)
        self._is_listed = (np.linalg.det(group.rotations) > 0) | (not group.has_centre_at_origin)
        self._hkl = (2 * np.pi * hkl.T).astype(np.float32)
        self._turned = (2 * np.pi * hkl @ group.rotations[self._is_listed]).astype(np.float32)
        self._to_fractional, self._work = np.linalg.inv(cell.axes), 0

    def run(self, rng: np.random.Generator, stopped: Stopped) -> Attempt:
        empty, self._work = (
            _Model(np.zeros(0, int), np.zeros((0, 3)), np.zeros(0, int), np.zeros((0, 3, 3))),
            0,
        )
        best = current = self._descended(self._filled(empty, rng, is_blind=True))
        idle = 0
        while idle < _PATIENCE * len(best.kinds) and not stopped():
            to_beat = current.score + _WARMTH * rng.exponential()
            trial = self._descended(self._hopped(current, rng), to_beat)
            idle = 0 if trial.score < best.score - _LEAST_GAIN else idle + 1
            current = trial if trial.score < to_beat else current
            best = min(best, trial, key=lambda own: own.score)
        ones, elements = np.ones(len(best.kinds)), tuple(self._elements[kind] for kind in best.kinds)
        u_iso = np.clip(self._intensities.u_iso + best.u_shift, 0.005, 0.05)
        atoms = Structure(self._cell, self._group, elements, best.sites % 1, ones, u_iso * ones)
        cost = float(np.exp(2 * (best.score - _PRICE * best.freedom) / self._intensities.count))
        assert best.predicted is not None
        return Attempt(atoms, cost, best.freedom, best.predicted, self._work)

    def _hopped(self, model: _Model, rng: np.random.Generator) -> _Model:
        count, move = len(model.kinds), rng.random()
        one = rng.integers(count)
        if move < _SWAP_SHARE and len(others := np.flatnonzero(model.kinds != model.kinds[one])):
            kinds, other = model.kinds.copy(), rng.choice(others)
            kinds[[one, other]] = kinds[[other, one]]
            model, is_kept = replace(model, kinds=kinds), np.ones(count, dtype=bool)
            for atom in rng.permutation(count):  # until no element is in excess
                is_kept[atom] = atom in (one, other) or self._lacking(model.select(is_kept))[kinds[atom]] >= 0
            return self._filled(model.select(is_kept), rng, False)
        is_kept = rng.random(count) > min(rng.exponential(0.2), 0.7)
        is_kept[one] = False
        return self._filled(model.select(is_kept), rng, move > 1 - _BLIND_SHARE)

    def _lacking(self, model: _Model) -> Array:
        return np.asarray(self._counts - np.bincount(model.kinds, model.multiplicity, len(self._counts)))

    def _filled(self, model: _Model, rng: np.random.Generator, is_blind: bool) -> _Model:
        table, lacking = self._table, self._lacking(model)
        is_open = table.own_distance > np.diag(self._closest)[:, None] - _GRID_SLACK

        def block(kind: int, site: Array) -> None:
            for other in np.flatnonzero(lacking > 0):
                is_open[other, table.near(site, self._closest[kind, other] - _GRID_SLACK)] = False

        for kind, site in zip(model.kinds, model.sites, strict=True):
            block(kind, site)
        factors = self._waves(model)[0].sum(axis=0)
        while (is_open := is_open & (table.multiplicity <= lacking[:, None])).any():
            kind, site = self._best_site(factors, lacking, model.u_shift, is_open, rng, is_blind)
            factors = factors + self._factors[kind] * (table.cosines[site] + 1j * table.sines[site])
            gaps = table.rotations @ table.sites[site] + table.translations - table.sites[site]
            projection = table.rotations[np.abs(gaps - np.rint(gaps)).max(axis=1) < 1e-6].mean(axis=0)
            added = kind, table.sites[site], table.multiplicity[site], projection
            parts = model.kinds, model.sites, model.multiplicity, model.projections
            kinds, sites, multiplicity, projections = (
                np.concatenate([a, [b]]) for a, b in zip(parts, added, strict=True)
            )
            model, is_blind = _Model(kinds, sites, multiplicity, projections, model.u_shift), False
            lacking = self._lacking(model)
            block(kind, table.sites[site])
        return model

    def _best_site(
        self,
        factors: Array,
        lacking: Array,
        u_shift: float,
        is_open: Array,
        rng: np.random.Generator,
        is_blind: bool,
    ) -> tuple[int, int]:
        """An element and a site for it. The gain is first taken as linear, for all sites at once."""
        table, kinds = self._table, np.flatnonzero(is_open.any(axis=1))
        overlap = self._overlap * np.exp(self._falloff * np.float32(u_shift))
        of_missing = lacking.clip(0).astype(np.float32) @ self._at_random
        sums = overlap @ (np.abs(factors) ** 2 + of_missing).astype(np.float32)
        pull = (self._observed - sums * (sums @ self._observed) / (sums @ sums)) @ overlap
        own, at_random = self._factors[kinds], self._at_random[kinds]
        gains = (own**2 * pull) @ table.squares.T - np.outer(at_random @ pull, table.multiplicity)
        gains += (2 * own * pull * factors.real).astype(np.float32) @ table.cosines.T
        if not self._group.has_centre_at_origin:
            gains += (2 * own * pull * factors.imag).astype(np.float32) @ table.sines.T
        self._work += gains.size * len(pull) // 10 + _TERMS_PER_CALL
        gains = rng.random(gains.shape) if is_blind else gains / np.sqrt(table.multiplicity)
        gains[~is_open[kinds]] = -np.inf
        tried = min(_TRIED // 4 if is_blind else _TRIED, gains.shape[1])
        sites = np.argpartition(-gains, tried - 1, axis=1)[:, :tried].ravel()
        kinds = np.repeat(kinds, tried)
        kinds, sites = (own[is_open[kinds, sites]] for own in (kinds, sites))
        real = factors.real.astype(np.float32) + self._factors[kinds] * table.cosines[sites]
        imaginary = factors.imag.astype(np.float32) + self._factors[kinds] * table.sines[sites]
        left = of_missing - self._at_random[kinds] * table.multiplicity[sites, None].astype(np.float32)
        sums = (real**2 + imaginary**2 + left) @ overlap.T
        best = np.argmax(sums @ self._observed / np.sqrt(np.sum(sums**2, axis=1) + 1e-20))
        return int(kinds[best]), int(sites[best])

    def _waves(self, model: _Model) -> tuple[Array, Array, Array]:
        """(atoms, reflections): each one's structure factor; and the (operators, atoms, reflections) cosines
        and sines that it is the sum of."""
        images = (self._group.images(model.sites)[self._is_listed] % 1).astype(np.float32)
        angles = (images.reshape(-1, 3) @ self._hkl).reshape(*images.shape[:2], self._hkl.shape[1])
        sizes = self._factors[model.kinds] * (model.multiplicity / len(images)).astype(np.float32)[:, None]
        cosines, sines = np.cos(angles) * sizes, np.sin(angles) * sizes
        self._work += angles.size + _TERMS_PER_CALL
        is_real = self._group.has_centre_at_origin
        return cosines.sum(axis=0) + (0 if is_real else 1j * sines.sum(axis=0)), cosines, sines

    def _descended(self, model: _Model, to_beat: float = np.inf) -> _Model:
        """By damped Gauss-Newton steps in the sites and one U. Gives up on a model that stays far behind."""
        lacking, observed, count = self._lacking(model), self._observed, self._intensities.count
        of_missing = lacking.clip(0).astype(np.float32) @ self._at_random
        fixed = _PRICE * model.freedom + _MISSING_COST * np.sum(np.sqrt(np.abs(lacking) / self._group.order))
        moves = (self._to_fractional @ model.projections.swapaxes(1, 2)).astype(np.float32)
        total = float(observed @ observed)
        best = replace(model, score=np.inf)
        for step in range(_STEPS + 1):
            of_atoms, cosines, sines = self._waves(model)
            factors = of_atoms.sum(axis=0)
            overlap = self._overlap * np.exp(self._falloff * np.float32(model.u_shift))
            intensity = (np.abs(factors) ** 2 + of_missing).astype(np.float32)
            sums = overlap @ intensity
            scale = max(float(sums @ observed / (sums @ sums + 1e-20)), 1e-9)
            errors = observed - scale * sums
            squares = float(errors @ errors) + 1e-6 * total
            score = count / 2 * np.log(squares / total) + fixed + (model.u_shift / _U_SPREAD) ** 2 / 2
            gain = best.score - score
            best = replace(model, score=score, predicted=scale * sums) if gain > 0 else best
            if step == _STEPS or gain < _LEAST_GAIN / 2 or (step > 1 and score - 3 * gain > to_beat):
                break
            across = (
                cosines * factors.imag - sines * factors.real
                if factors.dtype.kind == "c"
                else sines * -factors
            )
            by_sites = 2 * across.transpose(2, 1, 0) @ self._turned.swapaxes(0, 1)
            by_moves = (moves @ by_sites.transpose(1, 2, 0)).reshape(-1, len(intensity))
            slopes = (np.vstack([by_moves, intensity * self._falloff, intensity]) @ overlap.T).astype(
                float
            ) * scale
            variance = squares / count
            stiffness = variance * np.append(
                np.full(len(by_moves), (_LONGEST_STEP / 2) ** -2), [_U_SPREAD**-2, 1e-6]
            )
            gradient = slopes @ errors
            gradient[-2] -= stiffness[-2] * model.u_shift
            matrix = slopes @ slopes.T
            shifts = np.linalg.solve(matrix + np.diag(stiffness + 0.02 * np.diag(matrix)), gradient)
            steps = shifts[:-2].reshape(-1, 1, 3).clip(-_LONGEST_STEP, _LONGEST_STEP)
            exact = (steps @ self._to_fractional @ model.projections.swapaxes(1, 2))[:, 0]
            model = replace(model, sites=model.sites + exact, u_shift=model.u_shift + float(shifts[-2]))
        return replace(best, score=best.score + self._clashes(best)) if best.score < to_beat else best

    def _clashes(self, model: _Model) -> float:
        table = self._table
        images = model.sites @ table.rotations.swapaxes(1, 2) + table.translations[:, None]
        gaps = images[:, None] - model.sites[:, None]
        distances = self._cell.length(gaps - np.rint(gaps))
        is_itself = (distances < 1e-3) & np.eye(len(model.kinds), dtype=bool)
        depth = np.maximum(self._closest[np.ix_(model.kinds, model.kinds)] - distances, 0) * ~is_itself
        return float(
            np.sum((depth / _CLASH_SPREAD) ** 2 * np.outer(model.multiplicity, model.multiplicity))
            / 4
            / len(images) ** 2
        )
