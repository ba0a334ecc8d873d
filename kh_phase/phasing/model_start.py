"""Starting phases from atoms that the user already has: heavy atoms, a fragment or an earlier attempt."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.arrays import Array, median
from .._support.parallel.work import Stopped
from .._support.records import record
from ..crystal.axes import onto_cell
from ..crystal.dataset import Dataset
from ..crystal.expansion import unit_phasors
from ..crystal.normalisation import expected_intensity
from ..crystal.structure import Structure
from ..crystal.symmetry import SpaceGroup
from ..errors import InputError
from .prepared.data import PreparedData
from .prepared.symmetry_guess import guess_symmetry
from .spreading import random_coefficients
from .starts import StartingPhases

FROM_MODEL = "given model"
_NOISE = 0.5
"""As a share of what the atoms cannot tell. It makes trials differ, and breaks a false inversion centre."""
_CHANCE_SIGMAS = 3
"""Random atoms pass this once in 700 times."""
_MOST_TRUSTED = 0.8
"""Of the scattering. A model that is complete by its count may still be wrong in part."""
_COMPARED = 2000
"""Reflections, which is plenty to tell one orientation of a model from another."""


@record
class ModelStart:
    model: Structure
    """On the input's axes."""

    def origin_for(self, data: PreparedData, group: SpaceGroup) -> Array | None:
        """Where this group's origin lies in the model, on the reduced axes; None if it has another group."""
        own = self.model.group
        if len(own.centring) != len(data.guess.group.centring):
            return None
        return own.transformed(data.basis).origin_matching(group)

    def explains(self, data: PreparedData) -> bool:
        """Whether the atoms' intensities correlate with the measured ones beyond chance."""
        hkl, group = data.merged.hkl, data.guessed_group
        calculated = np.abs(self._in_p1(data).structure_factors(hkl, data.dataset.scattering)) ** 2 + 1e-9
        used = ~group.is_absent(hkl) & (group.epsilon(hkl) == 1)
        modelled = calculated / expected_intensity(hkl, calculated, data.cell, group)
        one, other = (values[used] - values[used].mean() for values in (modelled, data.amplitudes.e**2))
        return bool(one @ other > _CHANCE_SIGMAS * np.linalg.norm(one * other) + 1e-3)

    def __call__(
        self, data: PreparedData, group: SpaceGroup, rng: np.random.Generator, stopped: Stopped
    ) -> StartingPhases:
        whole, origin = self._in_p1(data), self.origin_for(data, group)
        placed = whole if origin is None else replace(whole, sites=whole.sites - origin)
        factors = placed.structure_factors(data.grid.hkl, data.dataset.scattering)
        share = _share_of_scattering(self.model.without_hydrogen(), data)
        flattened = np.abs(factors) ** 2 / _falloff(placed, data)
        e_model = np.sqrt(flattened / (flattened.mean() + 1e-30))
        amplitudes = data.recycler.amplitudes
        e_measured = amplitudes / np.sqrt(np.mean(amplitudes[data.recycler.measured > 0] ** 2))
        # The expected cosine of the phase error of a centric reflection. It is near enough for the others.
        merit = np.tanh(np.sqrt(share) / (1 - share) * e_model * e_measured)
        known = merit * amplitudes * unit_phasors(np.angle(factors) / (2 * np.pi))
        noise = _NOISE * np.sqrt(1 - merit**2) * random_coefficients(data, rng)
        return StartingPhases(FROM_MODEL if self.explains(data) else "random", known + noise)

    def _in_p1(self, data: PreparedData) -> Structure:
        """On the reduced axes."""
        whole = self.model.without_hydrogen().in_p1()
        return replace(whole, cell=data.cell, sites=whole.sites @ np.linalg.inv(data.basis).T)


def on_axes_of(model: Structure, dataset: Dataset) -> Structure:
    """Where the lattice allows several ways, the one in which the model's intensities suit the data best."""
    if model.cell.is_like(dataset.cell):
        return model
    guess = guess_symmetry(dataset)[0]
    ways = list(onto_cell(model, dataset.cell, guess.group.centring))
    if not ways:
        raise InputError(
            f"the cells differ: {model.cell} and {dataset.cell}", "Give a model of the same lattice"
        )
    inner = guess.merged.select(np.argsort(dataset.cell.inverse_d_squared(guess.merged.hkl))[:_COMPARED])
    observed = np.sqrt(np.maximum(inner.intensity, 0))

    def likeness(way: Structure) -> float:
        calculated = np.abs(way.structure_factors(inner.hkl, dataset.scattering))
        return float(observed @ calculated / (np.linalg.norm(calculated) + 1e-30))

    return max(ways, key=likeness)


def _share_of_scattering(model: Structure, data: PreparedData) -> float:
    own, whole = (
        sum(count * data.dataset.scattering.power(name) ** 2 for name, count in counts.items())
        for counts in (model.contents(), data.dataset.composition.non_hydrogen)
    )
    return min(own / whole, _MOST_TRUSTED)


def _falloff(placed: Structure, data: PreparedData) -> Array:
    """The mean intensity of these atoms at each reflection of the grid, but for a factor."""
    s2 = data.grid.inverse_d_squared
    at_rest = data.dataset.scattering.sum_of_squares(placed.contents(), s2)
    return np.asarray(at_rest * np.exp(-4 * np.pi**2 * median(placed.u_iso) * s2) + 1e-30)
