"""A case's prepared data beside the phases of its reference, for judging starts."""

import numpy as np

import kh_phase
from kh_phase.crystal.density.peaks import find_peaks
from kh_phase.crystal.expansion import unit_phasors
from kh_phase.phasing.density.recycling import ATOMIC, SETTLING
from kh_phase.phasing.prepared.space import make_space
from kh_phase.phasing.prepared.symmetry_guess import in_group
from kh_phase.search.options import Options

SOLVED_SHARE = 0.9
"""Of the agreement that is left when recycling starts from the true phases."""


class Case:
    def __init__(self, path, resolution=None):
        self.name, reference = path.parent.name, kh_phase.read_model(path)
        dataset = kh_phase.read(path.with_name(self.name))
        guess = in_group(dataset, dataset.space_group, is_given=True)
        self.data = data = make_space(dataset, guess, resolution, Options().admits).data
        self.group, equivalents = data.guessed_group, data.guessed_equivalents
        hkl = np.rint(equivalents.unique @ np.linalg.inv(data.basis))
        centre = reference.group.inversion_centre
        factors = reference.structure_factors(hkl, dataset.scattering)
        if centre is not None:
            factors *= np.exp(-2j * np.pi * hkl @ centre)
        self.unique_phases = np.exp(1j * np.angle(factors))
        self._true = equivalents.expand(self.unique_phases)
        self._weight = data.recycler.amplitudes**2
        self._fine_grid = data.grid.with_spacing(data.d_min / 4)
        self._attainable = self.agreement(self.recycle(self._true * data.recycler.amplitudes, ATOMIC, 10))

    def recycle(self, start, settings, cycles):
        recycler = self.data.recycler
        return recycler.run(recycler.with_amplitudes(recycler.run(start, settings, cycles)), SETTLING, 2)

    def agreement(self, coefficients):
        """The weighted mean cosine of the phase errors, on the best origin and hand."""
        phases = self._weight * np.exp(1j * np.angle(coefficients))
        best = 0.0
        for products in (phases * self._true, phases * self._true.conj()):
            density = self._fine_grid.density(products)
            for origin in find_peaks(density, 0.7 * density.max(), 8)[0]:
                best = max(best, (products @ unit_phasors(-self._fine_grid.hkl @ origin)).real)
        return best / self._weight.sum()

    def is_solved(self, coefficients):
        return self.agreement(coefficients) > SOLVED_SHARE * self._attainable
