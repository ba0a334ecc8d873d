"""The placer of molecules, on lines that overlap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ..._support.arrays import Array
from ..._support.parallel.work import Stopped
from ...crystal.cell import Cell
from ...crystal.molecule import Molecule
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from ...crystal.symmetry import SpaceGroup
from ...phasing.placing.amplitudes import atom_powers, padded_waves, waves_of
from ...phasing.placing.kernel import Amplitudes
from ...phasing.placing.placer import Placer
from .attempt import Attempt, score_of
from .hypotheses import Filling
from .intensities import Intensities

_STARTS = 5
"""Of one run. Overlap leaves many starts right in part, and the best of them repays a longer search."""
_USUAL_RESOLUTION = 1.8
"""Å: so far the lines of a molecular crystal are mostly apart, and there its atoms are weighed."""
_U_RANGE = (0.02, 0.08)
"""Å², at the start of the refinement."""


class _Overlapped:
    def __init__(self, intensities: Intensities, cell: Cell, group: SpaceGroup):
        self._intensities, self._cell, self._group = intensities, cell, group
        self.basis = cell.reduced_basis(group.centring)
        self.primitive = cell.transformed(self.basis), group.transformed(self.basis)
        self.innermost = cache(self._innermost)

    def __len__(self) -> int:
        return int(np.ceil(self._intensities.count))

    def _innermost(self, count: int) -> Amplitudes:
        """On the scale on which an unrelated model of a single crystal costs 1."""
        inner = self._intensities.innermost(count)
        reflections, overlap = inner.overlap(self._group)
        waves = padded_waves(waves_of(reflections.hkl @ self.basis, *self.primitive))
        scale = 1 / np.sqrt(2 * inner.observed @ inner.observed + 1e-12)
        overlap = np.pad(overlap * scale, ((0, 0), (0, waves.shape[2] - overlap.shape[1])))
        observed, factors = (scale * inner.observed).astype(np.float32), np.ones(waves.shape[2], np.float32)
        is_centric = self._group.has_centre_at_origin
        return Amplitudes(waves, observed, factors, is_centric, np.ascontiguousarray(overlap, np.float32))


class MoleculeSearch:
    def __init__(
        self,
        intensities: Intensities,
        cell: Cell,
        group: SpaceGroup,
        fillings: Sequence[Filling],
        scattering: Scattering,
        molecule: Molecule,
    ):
        self._intensities, self._cell, self._group, self._scattering = intensities, cell, group, scattering
        self._data, self._fillings = _Overlapped(intensities, cell, group), fillings
        powers = {own: atom_powers(own, scattering, _USUAL_RESOLUTION) for own in molecule.components}
        self._contents = [own.contents for own in fillings if own.contents is not None]
        self._placer = Placer(*self._data.primitive, molecule, self._contents[0], self._data, powers)
        self._reflections, self._overlap = intensities.overlap(group)

    def run(self, rng: np.random.Generator, stopped: Stopped) -> Attempt:
        placements = self._placer.run_with_variants(rng, stopped, _STARTS, self._contents[1:])
        scores = [
            score_of(own.cost, round(filling.size), self._intensities.count) + filling.cost
            for own, filling in zip(placements, self._fillings, strict=True)
        ]
        best, work = int(np.argmin(scores)), sum(own.work for own in placements)
        atoms = placements[best].atoms
        atoms = replace(atoms, cell=self._cell, group=self._group, sites=atoms.sites @ self._data.basis.T)
        atoms = replace(atoms, u_iso=np.full(len(atoms), np.clip(self._intensities.u_iso, *_U_RANGE)))
        freedom = round(self._fillings[best].size)
        return Attempt(atoms, best, 2 * placements[best].cost, freedom, self._predicted(atoms), work)

    def _predicted(self, atoms: Structure) -> Array:
        hkl, squares = self._reflections.hkl, self._intensities.inverse_d[self._reflections.line] ** 2
        at_rest = replace(atoms, u_iso=0 * atoms.u_iso).structure_factors(hkl, self._scattering)
        normalised = np.abs(at_rest) ** 2 / self._scattering.sum_of_squares(atoms.contents(), squares)
        sums = self._overlap @ normalised
        return np.asarray(sums * (sums @ self._intensities.observed) / (sums @ sums + 1e-30))
