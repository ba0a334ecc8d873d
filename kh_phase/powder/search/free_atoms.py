"""The search for the atoms of a compound without molecules.

Recycled maps give the starts. The best then hops: it loses some atoms, gets what its formula lacks, and
descends. A hop may also change the number of formula units, which the volume leaves open.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._support.parallel.work import Stopped
from ...crystal.cell import Cell
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from ...crystal.symmetry import SpaceGroup
from .adding import AtomAdder
from .atom_fit import LEAST_GAIN, MISSING_COST, AtomFit, AtomModel
from .attempt import Attempt, score_of
from .hypotheses import Filling
from .intensities import Intensities
from .recycling import OverlapRecycler

_MAPS_PER_ATOM, _PATIENCE = 2.0, 2.5
"""For each atom of the model: the starts, and the idle hops that end a run. Tuned."""
_COMPLETED_SHARE = 0.35
"""Of the maps."""
_WARMTH = 2.0
"""In log probability: the loss that a hop may keep on average."""
_SWAP_SHARE, _REFILL_SHARE, _BLIND_SHARE = 0.2, 0.2, 0.15
"""Of the hops: those that exchange two elements, that take another filling, and that put their first atom
anywhere."""
_MEAN_LOSS, _MOST_LOSS = 0.2, 0.7
"""The share of its atoms that a model loses in a hop."""
_TERMS_PER_MAP = 1_500_000
"""What the recycling of one map is worth, in terms of structure factors."""
_U_RANGE = (0.005, 0.05)
"""Å², at the start of the refinement."""


class AtomSearch:
    def __init__(
        self,
        intensities: Intensities,
        cell: Cell,
        group: SpaceGroup,
        fillings: Sequence[Filling],
        scattering: Scattering,
    ):
        self._fit = AtomFit(intensities, cell, group, fillings, scattering)
        self._adder, self._recycler = AtomAdder(self._fit), OverlapRecycler(intensities, cell, group)

    def run(self, rng: np.random.Generator, stopped: Stopped) -> Attempt:
        fit = self._fit
        fit.work = 0
        best = self._best_start(rng, stopped)
        current, idle = best, 0
        while idle < _PATIENCE * len(best) and not stopped():
            to_beat = current.score + _WARMTH * rng.exponential()
            trial = fit.descended(self._hopped(current, rng), to_beat)
            idle = 0 if trial.score < best.score - LEAST_GAIN else idle + 1
            current = trial if trial.score < to_beat else current
            best = min(best, trial, key=lambda own: own.score)
        return self._attempt(best)

    def _best_start(self, rng: np.random.Generator, stopped: Stopped) -> AtomModel:
        """From maps, until one model has come twice. Only the more promising maps get their light atoms."""
        fit, adder, promises = self._fit, self._adder, list[float]()
        best = fit.descended(adder.completed(AtomModel.empty(0), rng, is_blind=True))
        while len(promises) < _MAPS_PER_ATOM * len(best) and not stopped():
            coefficients = self._recycler.phased(rng, len(promises) % 2 == 1, stopped)
            start = adder.on_map(self._recycler.heights(coefficients, adder.table.sites), rng)
            promises.append(start.score)
            fit.work += _TERMS_PER_MAP
            if start.score <= np.quantile(promises, _COMPLETED_SHARE) + _WARMTH:
                trial = fit.descended(adder.completed(start, rng), best.score + LEAST_GAIN)
                if abs(trial.score - best.score) < LEAST_GAIN:
                    break
                best = min(best, trial, key=lambda own: own.score)
        return best

    def _attempt(self, model: AtomModel) -> Attempt:
        fit, ones = self._fit, np.ones(len(model))
        elements = tuple(fit.elements[kind] for kind in model.kinds)
        u_iso = np.clip(fit.intensities.u_iso + model.u_shift, *_U_RANGE)
        atoms = Structure(fit.cell, fit.group, elements, model.sites % 1, ones, u_iso * ones)
        count = fit.intensities.count
        of_fit = model.score - score_of(1, model.freedom, count) - fit.filling_costs[model.filling]
        assert model.predicted is not None
        cost = float(np.exp(2 * of_fit / count))
        return Attempt(atoms, model.filling, cost, model.freedom, model.predicted, fit.work)

    def _hopped(self, model: AtomModel, rng: np.random.Generator) -> AtomModel:
        move, one = rng.random(), int(rng.integers(len(model)))
        if move < _SWAP_SHARE and len(others := np.flatnonzero(model.kinds != model.kinds[one])):
            kinds, pair = model.kinds.copy(), [one, int(rng.choice(others))]
            kinds[pair] = kinds[pair[::-1]]
            order = [own for own in rng.permutation(len(model)) if own not in pair]
            return self._adder.completed(self._without_excess(replace(model, kinds=kinds), order), rng)
        if move < _SWAP_SHARE + _REFILL_SHARE and len(self._fit.counts) > 1:
            return self._adder.completed(self._refilled(model, rng), rng)
        is_kept = rng.random(len(model)) > min(rng.exponential(_MEAN_LOSS), _MOST_LOSS)
        is_kept[one] = False
        return self._adder.completed(model.select(is_kept), rng, move > 1 - _BLIND_SHARE)

    def _refilled(self, model: AtomModel, rng: np.random.Generator) -> AtomModel:
        """With another filling: one that is near what is left without the weakest atoms."""
        fit, weakest_first = self._fit, np.argsort(self._adder.support_of_atoms(model)).tolist()
        kept = model.select(np.array(weakest_first[rng.integers(len(model) // 2 + 1) :]))
        present = fit.counts[model.filling] - fit.lacking(kept)
        gaps = np.sqrt(np.abs(fit.counts - present) / fit.group.order).sum(axis=1)
        costs = MISSING_COST * gaps + fit.filling_costs - rng.gumbel(size=len(gaps))
        costs[model.filling] = np.inf
        return self._without_excess(replace(kept, filling=int(costs.argmin())), range(len(kept)))

    def _without_excess(self, model: AtomModel, order: Sequence[int]) -> AtomModel:
        """Atoms are dropped in this order, as long as there are too many of their element."""
        lacking, is_kept = self._fit.lacking(model), np.ones(len(model), dtype=bool)
        for atom in order:
            if lacking[model.kinds[atom]] < 0:
                lacking[model.kinds[atom]] += model.multiplicity[atom]
                is_kept[atom] = False
        return model.select(is_kept)
