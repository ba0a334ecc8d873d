"""One trial on a pattern: a few runs under one hypothesis. It depends only on the data and on its number."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ..._support.parallel.work import Stopped, Work
from ..._support.records import record
from ...crystal.cell import Cell
from ...crystal.molecule import Molecule
from ...crystal.scattering import Scattering
from ...search.runner import MOST_TRIALS
from .attempt import Attempt
from .free_atoms import AtomSearch
from .hypotheses import Hypothesis
from .intensities import Intensities

_WORK_PER_TRIAL = 10_000_000
"""Terms of structure factors: about a fifth of a second."""
_MOST_RUNS = 4
"""Those of a tiny structure do hardly any of that work."""
_FLATNESS = 0.5
"""Each hypothesis gets trials by this power of its odds, and fewer the longer they take."""
_LEAST_SIZE = 15
"""Free values: what a run costs in any case."""
_TABLES_KEPT = 4


@record
class PatternTrial:
    hypothesis: int
    attempts: tuple[Attempt, ...]


class PatternTrials(Work[int, PatternTrial]):
    def __init__(
        self,
        intensities: Intensities,
        cell: Cell,
        hypotheses: list[Hypothesis],
        molecule: Molecule | None,
        scattering: Scattering,
        seed: int,
    ):
        self.intensities, self.hypotheses = intensities, hypotheses
        self._cell, self._molecule, self._scattering, self._seed = cell, molecule, scattering, seed
        shares = np.array(
            [np.exp(-_FLATNESS * own.cost) / (own.size + _LEAST_SIZE) ** 2 for own in hypotheses]
        )
        due = (np.arange(MOST_TRIALS)[:, None] + 0.3) / shares
        self._turns = np.argsort(due.ravel(), kind="stable")[:MOST_TRIALS] % len(hypotheses)
        self._search_for = lru_cache(_TABLES_KEPT if molecule is None else None)(self._make_search)

    def __reduce__(self) -> tuple[Any, ...]:
        given = self.intensities, self._cell, self.hypotheses, self._molecule, self._scattering, self._seed
        return PatternTrials, given

    def run(self, item: int, stopped: Stopped) -> PatternTrial:
        which, rng = int(self._turns[item]), np.random.default_rng([self._seed, item])
        search = self._search_for(which)
        runs = [search.run(rng, stopped)]
        while sum(own.work for own in runs) < _WORK_PER_TRIAL and len(runs) < _MOST_RUNS and not stopped():
            runs.append(search.run(rng, stopped))
        return PatternTrial(which, tuple(runs))

    def _make_search(self, which: int) -> Any:
        own, molecule = self.hypotheses[which], self._molecule
        given = self.intensities, self._cell, own.group, own.fillings, self._scattering
        if molecule is None:
            return AtomSearch(*given)
        from .placing import MoleculeSearch  # it loads the compiled placer

        return MoleculeSearch(*given, molecule)
