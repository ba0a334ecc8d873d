"""The placer of molecules, on lines that overlap."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from ..._support.parallel.work import Stopped
from ...crystal.cell import Cell
from ...crystal.molecule import Molecule
from ...crystal.scattering import Scattering
from ...crystal.symmetry import SpaceGroup
from ...phasing.placing.amplitudes import atom_powers, padded_waves, waves_of
from ...phasing.placing.contents import Contents
from ...phasing.placing.kernel import Amplitudes
from ...phasing.placing.placer import Placer
from .attempt import Attempt
from .intensities import Intensities

_STARTS = 5
"""Of one run. Overlap leaves many starts right in part, and the best of them repays a longer search."""
_USUAL_RESOLUTION = 1.8
"""Å: so far the lines of a molecular crystal are mostly apart, and there its atoms are weighed."""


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
        molecule: Molecule,
        contents: Contents,
        scattering: Scattering,
    ):
        self._intensities, self._cell, self._group, self._scattering = intensities, cell, group, scattering
        self._data, self._freedom = _Overlapped(intensities, cell, group), contents.freedom(molecule)
        powers = {own: atom_powers(own, scattering, _USUAL_RESOLUTION) for own in molecule.components}
        self._placer = Placer(*self._data.primitive, molecule, contents, self._data, powers)
        self._reflections, self._overlap = intensities.overlap(group)

    def run(self, rng: np.random.Generator, stopped: Stopped) -> Attempt:
        placed, observed = self._placer.run(rng, stopped, _STARTS), self._intensities.observed
        atoms = replace(
            placed.atoms, cell=self._cell, group=self._group, sites=placed.atoms.sites @ self._data.basis.T
        )
        hkl, squares = self._reflections.hkl, self._intensities.inverse_d[self._reflections.line] ** 2
        at_rest = replace(atoms, u_iso=0 * atoms.u_iso).structure_factors(hkl, self._scattering)
        predicted = self._overlap @ (
            np.abs(at_rest) ** 2 / self._scattering.sum_of_squares(atoms.contents(), squares)
        )
        predicted *= predicted @ observed / (predicted @ predicted + 1e-30)
        atoms = replace(atoms, u_iso=np.full(len(atoms), np.clip(self._intensities.u_iso, 0.02, 0.08)))
        return Attempt(atoms, 2 * placed.cost, self._freedom, predicted, placed.work)
