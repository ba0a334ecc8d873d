"""Scoring moves by refining the atoms that they touch, beside a control that is refined alike."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._support.parallel.work import Stopped, Work
from ..crystal.structure import Structure
from ..refinement.driver import LEAST_DAMPING
from ..refinement.fit import Fit
from ..refinement.local import LocalRefiner
from ..refinement.model import Model
from .move import Move, Search
from .score import RESTRAINED_SHARE, Score, Scorer

_FIRST_CYCLES = 3
"""Every rival gets so many."""
_HOPELESS = 30.0
"""Later cycles do not make up for a tempered misfit that is this much worse than the prior is better."""
_LATER_CYCLES = 7
"""The best of them gets so many more, and so does the control."""
_WORTH_PATIENCE = 15.0
"""If the best rival loses, but would lower the prior by this much, the model in hand is no molecule."""
_PATIENT_CYCLES = 16
"""All the rivals then get so many more. Atoms that must pass each other to reach their sites are slow."""


class Trials(Work[int, list[Move]]):
    """Runs searches, and scores moves, from one fit. An item is the number of one of them."""

    def __init__(self, scorer: Scorer, frame: Model, waiting: Sequence[Move | Search]):
        """frame is the model that the moves were made from."""
        self._scorer, self._frame, self.waiting = scorer, frame, waiting

    def pack_for_processes(self) -> None:
        """Call it before any item runs here, since caches must not fill while they are being sent."""
        self._packed = pickle.dumps((self._scorer, self._frame, self.waiting))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (self._packed,)

    def run(self, item: int, stopped: Stopped) -> list[Move]:
        """The best of each set of rivals, refined and with its score."""
        with np.errstate(over="ignore", invalid="ignore"):  # a wild step is found out by its fit
            return self._results(self.waiting[item], stopped)

    def _results(self, own: Move | Search, stopped: Stopped) -> list[Move]:
        rivals = () if stopped() else [own] if isinstance(own, Move) else own.find()
        results = [self._best_of(rivals)] if rivals and not stopped() else []
        if isinstance(own, Move) or any(move.gain > 0 for move in results):
            return results
        return results + [move for fallback in own.fallbacks for move in self._results(fallback, stopped)]

    def _best_of(self, rivals: Sequence[Move]) -> Move:
        """The rivals all touch the same atoms."""
        move, frame = rivals[0], self._frame
        local = LocalRefiner(self._scorer.fit, (*move.atoms, *move.nearby))
        control = self._score(local.refined(frame, _LATER_CYCLES))
        temperature = self._scorer.temperature(move.atoms)

        def change(fit: Fit[Any]) -> Score:
            return self._score(fit).less(control, temperature)

        def leader(begun: list[tuple[Move, Fit[Any]]]) -> tuple[Score, Move, Fit[Any]]:
            misfits = np.array([self._scorer.misfit(fit) for _, fit in begun]) / temperature
            hopeful = [begun[row] for row in np.flatnonzero(~(misfits > misfits.min() + _HOPELESS))]
            return max(((change(fit), own, fit) for own, fit in hopeful), key=lambda row: row[0].gain)

        model = move.model or frame
        if len(rivals) > 1:
            begun = [(own, local.refined(own.model or frame, _FIRST_CYCLES)) for own in rivals]
            first, move, fit = leader(begun)
            if first.gain < 0 and first.prior < -_WORTH_PATIENCE:
                patient = [(own, local.refined(fit.model, _PATIENT_CYCLES)) for own, fit in begun]
                first, move, fit = leader(patient)
            if first.misfit / temperature > _HOPELESS - min(first.prior, 0):
                return replace(move, tested=first, simplified=None)
            model = fit.model
        fit = local.refined(model, _LATER_CYCLES)
        model = move.simplified(fit.model, local.are_moving(fit.structure)) if move.simplified else fit.model
        if not np.array_equal(model.structure.occupancy, fit.structure.occupancy):
            if _are_ordered_alike(local.moving(model), local.moving(frame)):
                return replace(move, tested=Score(), simplified=None)  # it has come back to the control
            fit = local.refined(model, _FIRST_CYCLES)
        return replace(move, model=fit.model, tested=change(fit), simplified=None)

    def _score(self, fit: Fit[Any]) -> Score:
        parameters = float(len(fit.residuals.overall))
        if fit.last_cycle is not None:
            by_data = sum(own.total_leverage(LEAST_DAMPING) for own in fit.cycle.blocks)
            parameters = by_data + RESTRAINED_SHARE * (fit.parameter_count - by_data)
        return Score(self._scorer.misfit(fit), parameters, self._scorer.prior(fit.model))


def _unpacked(packed: bytes) -> Trials:
    return Trials(*pickle.loads(packed))


def _are_ordered_alike(one: Structure, other: Structure) -> bool:
    is_ordered = not one.part.any() and not other.part.any()
    return is_ordered and one.elements == other.elements and np.array_equal(one.occupancy, other.occupancy)
