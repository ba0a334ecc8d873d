"""From the phases of a few reflections, or of none, to a first coefficient for every one."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from ..crystal.expansion import unit_phasors
from ..crystal.symmetry import SpaceGroup
from .density.recycling import RecyclingSettings
from .prepared.data import PreparedData

SPREADING = RecyclingSettings(threshold=1.3, ceiling=6.0, memory=0.0, feedback=0.0, extrapolation=0.5)
SPREADING_CYCLES = 3
"""Plain density modification, without the feedback that would shake off the start. Tuned."""
SYMMETRY_BREAKING = 0.3
"""Noise, as a share of each amplitude, that lets recycling leave the assumed group if that is wrong."""


def random_coefficients(data: PreparedData, rng: np.random.Generator) -> Array:
    return np.asarray(data.recycler.amplitudes * unit_phasors(rng.random(len(data.grid.hkl))))


def spread_phases(
    data: PreparedData,
    group: SpaceGroup,
    hkl: Array,
    phases: Array,
    rng: np.random.Generator,
    cycles: int = SPREADING_CYCLES,
) -> Array:
    """By density modification in the group. phases has a sign or unit phasor for each unique reflection."""
    recycler = data.recycler
    coefficients = data.symmetry.spread(group, hkl, phases) * recycler.amplitudes
    coefficients = recycler.run(coefficients, SPREADING, cycles, data.symmetry.symmetriser(group))
    noise = random_coefficients(data, rng)
    return np.asarray(recycler.with_amplitudes(coefficients) + SYMMETRY_BREAKING * noise)
