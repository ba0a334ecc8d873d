"""The density in the voids of a model, by the method of van der Sluis and Spek (Acta Cryst. A46, 194, 1990).

The difference map within the voids is transformed back, and added to the atoms' structure factors. That
improves the phases and so the map, round after round. The measured intensities stay as they are.
"""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from ..chemistry.voids import SMALLEST_VOID, find_voids
from ..crystal.density.peaks import find_peaks, noise_of
from ..crystal.structure import Structure
from .fit import Fit
from .maps import DifferenceMaps, single_crystal, usual_u
from .solvent_mask import SolventMask, Void

_MOST_ROUNDS = 20
_SETTLED = 0.003
"""The rounds end once the electrons change by less than this share."""
_ATOM_HEIGHT = 0.5
"""Of an ordinary carbon atom. A peak this high in a void is an atom that could be modelled."""
_ATOM_SIGMAS = 6.0
"""Such a peak also stands so far above the noise."""
_MOST_PEAKS = 2000


class Voids:
    """Those of one model, on the grid of its maps."""

    def __init__(self, structure: Structure, fit: Fit, maps: DifferenceMaps, spares_atoms: bool = True):
        """With spares_atoms, a void in which the fit's map shows a sharp atom is left open, to stay
        in sight."""
        self._maps, self._cell = maps, structure.cell
        numbers = find_voids(structure, maps.grid.shape).ravel()
        self._points = np.flatnonzero(numbers)
        self._numbers, self._point_volume = numbers[self._points] - 1, self._cell.volume / len(numbers)
        self._volumes = np.bincount(self._numbers) * self._point_volume
        self._holds_atom = np.zeros(len(self._volumes), dtype=bool)
        if self.has_room and spares_atoms:
            density = maps.of_point_atoms(fit, usual_u(fit.structure.without_hydrogen())).density
            sites, _ = find_peaks(density, max(_ATOM_HEIGHT, _ATOM_SIGMAS * noise_of(density)), _MOST_PEAKS)
            nearest = np.rint(sites * density.shape).astype(int)
            holding = numbers[np.ravel_multi_index(tuple(nearest.T), density.shape, mode="wrap")]
            self._holds_atom[holding[holding > 0] - 1] = True

    @property
    def has_room(self) -> bool:
        """Whether any void that may be masked could hold a molecule."""
        return bool(np.any(self._volumes[~self._holds_atom] > SMALLEST_VOID))

    def mask(self, fit: Fit) -> SolventMask:
        """The rounds start from any mask that the fit has. A void without a surplus of electrons is empty."""
        (merged, calculated), earlier = single_crystal(fit), fit.target.mask
        solvent = (
            np.zeros_like(calculated) if earlier is None else earlier.at(merged.hkl, fit.structure.group)
        )
        of_atoms, observed = calculated - solvent, np.sqrt(np.maximum(merged.intensity, 0))
        transform, electrons = self._maps.transform(merged.hkl), np.zeros(len(self._volumes))
        is_masked = ~self._holds_atom
        for _ in range(_MOST_ROUNDS):
            whole = of_atoms + solvent
            scale = np.abs(whole).sum() / observed.sum()
            difference = scale * observed * np.exp(1j * np.angle(whole)) - of_atoms
            within = transform.density(difference).ravel()[self._points]
            seen = np.bincount(self._numbers, within) * self._point_volume
            is_masked &= seen > 0
            before, (level, electrons) = electrons.sum(), self._with_level(seen, is_masked)
            density = np.zeros(self._maps.grid.shape, dtype=np.float32)
            density.ravel()[self._points] = (within + level) * is_masked[self._numbers]
            solvent = fit.structure.group.with_allowed_phases(merged.hkl, transform.factors(density))
            if abs(electrons.sum() - before) <= _SETTLED * before:
                break
        return SolventMask(merged.hkl, solvent, self._described(is_masked, electrons))

    def of_given(self, mask: SolventMask) -> tuple[Void, ...]:
        """The voids in which a mask from a file has its density."""
        within = self._maps.transform(mask.hkl).density(mask.factors).ravel()[self._points]
        seen = np.bincount(self._numbers, within, len(self._volumes)) * self._point_volume
        return self._described(seen > 0, self._with_level(seen, seen > 0)[1])

    def _with_level(self, seen: Array, is_masked: Array) -> tuple[float, Array]:
        """The mean density that a map lacks without F(000), and the electrons of each void with it.

        It follows from the rest of the cell, where the map should be zero.
        """
        level = float(seen[is_masked].sum() / (self._cell.volume - self._volumes[is_masked].sum()))
        return level, (seen + level * self._volumes) * is_masked

    def _described(self, is_masked: Array, electrons: Array) -> tuple[Void, ...]:
        order = np.flatnonzero(is_masked)[np.argsort(-self._volumes[is_masked].round(), kind="stable")]
        return tuple(
            Void(self._centre(own), float(self._volumes[own]), float(electrons[own])) for own in order
        )

    def _centre(self, void: int) -> tuple[float, ...]:
        """The mean of each coordinate on a circle, which holds across the edges of the cell."""
        shape = self._maps.grid.shape
        sites = np.array(np.unravel_index(self._points[self._numbers == void], shape)).T / shape
        means = np.exp(2j * np.pi * sites).mean(axis=0).round(4)
        return tuple(((np.angle(means) / (2 * np.pi)).round(3) % 1).tolist())
