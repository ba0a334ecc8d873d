"""Putting in the atoms that a model lacks: on the peaks of a map, or where the intensities want them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from .atom_fit import TERMS_PER_CALL, AtomFit, AtomModel
from .site_table import SiteTable

_GRID_SLACK = 0.25
"""Å. A new atom may come so much nearer than others, since it lies on the grid."""
_TRIED = 24
"""Sites of each element whose gain is worked out exactly."""
_FROM_MAP = 0.8
"""Of the scattering power. Lighter atoms drown in the ripples of a recycled map."""
_PEAK_RADIUS = 1.0
"""Å."""


class AtomAdder:
    def __init__(self, fit: AtomFit):
        self._fit, self.table = fit, SiteTable(fit.cell, fit.group, fit.hkl)
        self._powers = (fit.factors**2).mean(axis=1)
        self._strongest_first = np.argsort(-fit.factors.mean(axis=1))

    def on_map(self, heights: Array, rng: np.random.Generator) -> AtomModel:
        """The strong atoms, for the filling that suits the map best. heights has one value for each site.

        The score is a rough one, by which only maps can be compared.
        """
        fit, table = self._fit, self.table
        peaks = self._peaks(heights, int(fit.counts.sum(axis=1).max()))
        choices = [self._on_peaks(peaks, counts) for counts in fit.counts]
        intensities = []
        for counts, (kinds, sites) in zip(fit.counts, choices, strict=True):
            real, imaginary = (own.sum(axis=0) for own in table.waves(sites, fit.factors[kinds]))
            lacking = counts - np.bincount(kinds, table.multiplicity[sites], len(counts))
            intensities.append(real**2 + imaginary**2 + fit.of_lacking(lacking))
        costs = 1 - self._agreement(np.array(intensities), 0.0) ** 2 / (fit.observed @ fit.observed)
        scores = fit.intensities.count / 2 * np.log(costs.clip(1e-6)) + fit.filling_costs
        filling = int(np.argmin(scores - rng.gumbel(size=len(scores))))  # each by its odds
        model = AtomModel.empty(filling)
        for kind, site in zip(*choices[filling], strict=True):
            if fit.lacking(model) @ self._powers > (1 - _FROM_MAP) * (fit.counts[filling] @ self._powers):
                model = self._with_atom(model, kind, site)
        return replace(model, score=float(scores[filling]))

    def support_of_atoms(self, model: AtomModel) -> Array:
        """(n,): how much worse the model agrees without each, but for a constant."""
        factors, cosines, sines = self._fit.waves(model)
        own = cosines.sum(axis=0) + (0 if self._fit.group.has_centre_at_origin else 1j * sines.sum(axis=0))
        return -self._agreement(np.abs(factors - own) ** 2, model.u_shift)

    def _peaks(self, heights: Array, atoms: int) -> list[int]:
        """The highest sites that lie apart, until they have so many atoms in the cell."""
        table, heights, peaks = self.table, heights.copy(), list[int]()
        heights[table.own_distance < _PEAK_RADIUS] = -np.inf
        while table.multiplicity[peaks].sum() < atoms and np.isfinite(heights[site := int(heights.argmax())]):
            peaks.append(site)
            heights[table.near(table.sites[site], _PEAK_RADIUS)] = heights[site] = -np.inf
        return peaks

    def _on_peaks(self, peaks: list[int], counts: Array) -> tuple[Array, Array]:
        """Kinds and sites. Each peak in turn gets the strongest element that has enough atoms left."""
        lacking, kinds, sites = counts.copy(), list[int](), list[int]()
        for site in peaks:
            multiplicity = self.table.multiplicity[site]
            kind = next((own for own in self._strongest_first if lacking[own] >= multiplicity), None)
            if kind is not None:
                lacking[kind] -= multiplicity
                kinds.append(kind)
                sites.append(site)
        return np.array(kinds, dtype=int), np.array(sites, dtype=int)

    def completed(self, model: AtomModel, rng: np.random.Generator, is_blind: bool = False) -> AtomModel:
        """With all the atoms that find room. If it is blind, the first goes nearly anywhere."""
        fit, table, lacking = self._fit, self.table, self._fit.lacking(model)
        is_open = table.own_distance > np.diag(fit.closest)[:, None] - _GRID_SLACK

        def block(kind: int, site: Array) -> None:
            for other in np.flatnonzero(lacking > 0):
                is_open[other, table.near(site, fit.closest[kind, other] - _GRID_SLACK)] = False

        for kind, site in zip(model.kinds, model.sites, strict=True):
            block(kind, site)
        factors = fit.waves(model)[0].astype(np.complex64)
        while (is_open := is_open & (table.multiplicity <= lacking[:, None])).any():
            gains = rng.random(is_open.shape) if is_blind else self._gains(model, factors, is_open)
            tried = _TRIED // 4 if is_blind else _TRIED
            kind, site = self._best_of(model, factors, np.where(is_open, gains, -np.inf), tried)
            real, imaginary = table.waves(site, fit.factors[kind])
            factors += real + 1j * imaginary
            model, is_blind = self._with_atom(model, kind, site), False
            lacking = fit.lacking(model)
            block(kind, table.sites[site])
        return model

    def _with_atom(self, model: AtomModel, kind: int, site: int) -> AtomModel:
        table = self.table
        return model.with_atom(kind, table.sites[site], table.multiplicity[site], table.projection(site))

    def _gains(self, model: AtomModel, factors: Array, is_open: Array) -> Array:
        """(elements, sites): a difference map that knows the overlaps. It takes each gain as linear."""
        fit, table, kinds = self._fit, self.table, np.flatnonzero(is_open.any(axis=1))
        overlap, observed = fit.overlap(model.u_shift), fit.observed
        sums = overlap @ (np.abs(factors) ** 2 + fit.of_lacking(fit.lacking(model)))
        pull = (observed - sums * (sums @ observed) / (sums @ sums + 1e-20)) @ overlap
        own, gains = fit.factors[kinds], np.zeros(is_open.shape, np.float32)
        gains[kinds] = (own**2 * pull) @ table.squares.T + table.map_of(2 * own * pull * factors)
        gains[kinds] -= np.outer(fit.at_random[kinds] @ pull, table.multiplicity)
        fit.work += len(kinds) * table.squares.size // 10 + TERMS_PER_CALL
        return np.asarray(gains / np.sqrt(table.multiplicity))

    def _best_of(self, model: AtomModel, factors: Array, gains: Array, tried: int) -> tuple[int, int]:
        """An element and a site for it, among so many with the highest gains for each element."""
        fit, table, tried = self._fit, self.table, min(tried, gains.shape[1])
        kinds = np.flatnonzero(np.isfinite(gains).any(axis=1))
        sites = np.argpartition(-gains[kinds], tried - 1, axis=1)[:, :tried].ravel()
        kinds = np.repeat(kinds, tried)
        is_open = np.isfinite(gains[kinds, sites])
        kinds, sites = kinds[is_open], sites[is_open]
        real, imaginary = table.waves(sites, fit.factors[kinds])
        of_placed = fit.at_random[kinds] * table.multiplicity[sites, None].astype(np.float32)
        intensities = (factors.real + real) ** 2 + (factors.imag + imaginary) ** 2
        intensities += fit.of_lacking(fit.lacking(model)) - of_placed
        best = np.argmax(self._agreement(intensities, model.u_shift))
        return int(kinds[best]), int(sites[best])

    def _agreement(self, intensities: Array, u_shift: float) -> Array:
        """For each row of (n, reflections), the part of the observed values that lies along its own."""
        sums = intensities @ self._fit.overlap(u_shift).T
        return np.asarray(sums @ self._fit.observed / np.sqrt(np.sum(sums**2, axis=1) + 1e-20))
