"""The build loop: refine, name the atoms, drop the weak ones, and add what the difference map shows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._support.arrays import Array, median
from ..._support.records import record
from ...chemistry.bonds import WHOLE
from ...crystal.composition import VOLUME_PER_ATOM, Composition
from ...crystal.density.peaks import noise_of
from ...crystal.density.sites import clear_of, exclusion_radii, kept_apart, snap_to_special_positions
from ...crystal.structure import Structure
from ...refinement.amplitudes import AmplitudeTarget
from ...refinement.fit import Fit
from ...refinement.misfit import e_errors
from .elements import ElementChooser
from .maps import Maps
from .priors import IsotropicRefiner
from .settings import AMPLE, settings_for

MOST_ROUNDS = 12
LEAST_GAIN = 0.03
"""A round gains if it lowers the misfit by this share."""
_GROWING_BOND_SIGMA = 0.05
"""Å. In a coarse map, bonds that are held more firmly than they really vary draw new atoms into place."""
HOPELESS_MISFIT = 0.6
"""A model that fits worse gets no second round without a gain. That saves a quarter of the time."""
LOWEST_POWER = 0.4
"""Of the lightest element. An atom that refines to less is dropped, as hydrogen is."""
_NEW_U = 1.2
"""Times the U of the light atoms in hand. The atoms that are still missing are those that move most."""
_SPARSE_VOLUME = 32.0
"""Å³ per atom: a cell with little more than half of its atoms. They may be heavier than they are named."""


@record
class Draft:
    """A fit, with how surely each of its atoms is there."""

    fit: Fit[AmplitudeTarget]
    occupancy_sigma: Array
    significance: Array
    free_occupancy: Array | None = None
    """Once it is finished: what the occupancies were while they were free."""

    @staticmethod
    def of(fit: Fit[AmplitudeTarget]) -> Draft:
        """For a fit whose last cycle refined every occupancy. It forgets that cycle's large equations."""
        sigma, held_sigma = fit.cycle.occupancy_sigmas(len(fit.structure))
        return Draft(replace(fit, last_cycle=None), sigma, fit.structure.occupancy / held_sigma)

    @cached_property
    def errors(self) -> Array:
        """In |E|, for each measurement."""
        return e_errors(self.fit.prediction.amplitude, self.fit.target)

    @property
    def misfit(self) -> float:
        """Each atom brings three coordinates, and must earn them."""
        freedom = max(1 - 3 * self.fit.structure.site_fraction.sum() / len(self.errors), 0.1)
        return float(np.linalg.norm(self.errors) / freedom)


class Builder:
    def __init__(self, maps: Maps, composition: Composition, stopped: Callable[[], bool]):
        self._maps, self._composition, self._stopped = maps, composition, stopped
        self.target, self.settings = maps.target, settings_for(maps.target)
        self._room = (1 + self.settings.spare_share) * composition.atom_count
        scattering = self.target.scattering
        self._chooser = ElementChooser(composition, scattering, keeps_to_formula=self.settings.is_restrained)
        self._lightest_power = abs(scattering.power(self._chooser.lightest))
        self._unit = min(self._lightest_power, scattering.power("O"))
        self._most_peaks = max(composition.atom_count, self.target.cell.volume / VOLUME_PER_ATOM)

    def atoms_at_peaks(self, density: Array, u_iso: float) -> Structure | None:
        """As many as the formula has; None if the map is flat."""
        expected = self._composition.atom_count
        sites, heights = self._maps.peaks(density, 2 * density.std(), self._room)
        if not len(sites):
            return None
        peaks = self._atoms(sites, self._chooser.lightest, heights, u_iso)
        peaks = self._chooser.from_heights(peaks.select(_atoms_before(peaks) < expected))
        return self._separated(peaks, AMPLE.closest_new)

    def complete(self, structure: Structure) -> Draft:
        """The best of the rounds, with every occupancy still free."""
        best, idle = None, 0
        for number in range(MOST_ROUNDS):
            draft = self._sorted_out(structure, cycles=1 if number else 2)
            idle = 0 if best is None or draft.misfit < (1 - LEAST_GAIN) * best.misfit else idle + 1
            best = min(draft, best or draft, key=lambda own: own.misfit)
            is_hopeless = idle > 0 and draft.misfit > HOPELESS_MISFIT
            if idle == self.settings.idle_rounds or is_hopeless or self._stopped():
                break
            missing = self._missing_atoms(draft.fit)
            if number and not len(missing):
                break
            structure = draft.fit.structure.joined(missing)
        assert best is not None
        return best

    def finish(self, draft: Draft) -> Draft:
        """The model as a chemist wants it: full sites, except where the data insist otherwise."""
        structure = self._chooser.choose(draft.fit.structure, draft.occupancy_sigma)
        free_occupancy = structure.occupancy
        is_partial = structure.occupancy < np.minimum(WHOLE, 1 - 2 * draft.occupancy_sigma)
        structure = replace(structure, occupancy=np.where(is_partial, structure.occupancy, 1.0))
        refiner = IsotropicRefiner(self.target, self.settings.is_restrained, is_partial)
        fit = refiner.refined(structure, 0 if self._stopped() else 2)
        structure = replace(fit.structure, occupancy=np.minimum(fit.structure.occupancy, 1))
        return replace(draft, fit=refiner.refined(structure, 0), free_occupancy=free_occupancy)

    def _sorted_out(self, structure: Structure, cycles: int) -> Draft:
        refiner = IsotropicRefiner(
            self.target, self.settings.is_restrained, True, bond_sigma=_GROWING_BOND_SIGMA
        )
        draft = Draft.of(refiner.refined(structure, 1 if self._stopped() else cycles))
        if self._stopped():
            return draft
        structure = draft.fit.structure
        sites = snap_to_special_positions(structure.cell, structure.group, structure.sites)
        structure = replace(self._chooser.choose(structure, draft.occupancy_sigma), sites=sites)
        surest_first = np.argsort(-draft.significance / np.sqrt(structure.site_fraction))
        structure = self._separated(structure.select(surest_first), self.settings.closest_kept)
        return Draft.of(refiner.refined(self._pruned(structure), 1))

    def _missing_atoms(self, fit: Fit[AmplitudeTarget]) -> Structure:
        """Every high peak of the difference map, and lower ones while the formula lacks atoms."""
        structure, settings, negative = fit.structure, self.settings, self._chooser.negative
        power = np.abs(self._chooser.power(structure))
        u_iso = median(structure.u_iso[power <= median(power)]) * _NEW_U
        density = self._maps.difference(fit, self._chooser.lightest, u_iso)
        low, high = np.array(settings.peak_heights) * self._unit / self._lightest_power
        if structure.cell.volume > _SPARSE_VOLUME * _multiplicity(structure).sum():
            low = 0
        threshold = max(settings.peak_sigmas * noise_of(density), low)
        sites, heights = self._maps.peaks(density, threshold, self._most_peaks)
        found = self._atoms(sites, self._chooser.lightest, heights, u_iso)
        found = clear_of(structure, found, self.target.scattering.radiation, settings.closest_new)
        lacking = max(self._composition.atom_count - _multiplicity(structure.without_hydrogen()).sum(), 0)
        spare = self.settings.spare_share * self._composition.atom_count if settings.is_restrained else 0
        has_room = _atoms_before(found) + _multiplicity(found) / 2 < lacking + spare
        found = found.select((found.occupancy > high) | has_room)
        if negative is not None:
            sites, depths = self._maps.peaks(-density, max(threshold, 2 * density.std()), self._most_peaks)
            depths = depths * self._lightest_power / abs(self.target.scattering.power(negative))
            troughs = self._atoms(sites, negative, depths, u_iso)
            found = found.joined(clear_of(structure, troughs, "neutron", settings.closest_new))
        # A peak shows an atom at about half its height, so a low one starts as a half site.
        return replace(found, occupancy=np.maximum(found.occupancy, 0.5))

    def _atoms(self, sites: Array, element: str, occupancy: Array, u_iso: float) -> Structure:
        cell, group = self.target.cell, self.target.group
        return Structure(cell, group, (element,) * len(sites), sites, occupancy, np.full(len(sites), u_iso))

    def _pruned(self, structure: Structure) -> Structure:
        """Without weak atoms, nor those for which the formula has no room. The surest must come first."""
        signed = self._chooser.power(structure)
        is_strong = np.maximum(np.abs(signed) / self._unit, structure.occupancy) > LOWEST_POWER
        is_strong[0] = True
        room = self._room if self._composition.counts_known else 2 * self._room
        return structure.select(is_strong & ((_atoms_before(structure) < room) | (signed < 0)))

    def _separated(self, structure: Structure, closest: float) -> Structure:
        """Without the atoms that lie too near an earlier one."""
        radii = exclusion_radii(structure, self.target.scattering.radiation, closest)
        return structure.select(kept_apart(structure.cell, structure.group, structure.sites, 0.95 * radii))


def _multiplicity(structure: Structure) -> Array:
    return structure.site_fraction * structure.group.order


def _atoms_before(structure: Structure) -> Array:
    """For each atom, how many atoms of the whole cell are listed before it."""
    return np.asarray(np.cumsum(_multiplicity(structure)) - _multiplicity(structure))
