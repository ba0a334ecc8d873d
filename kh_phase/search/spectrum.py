"""The eigenvalues of a large KH matrix with a model's phases. Right ones give a step near the atom count."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .._support.records import frozen
from ..crystal.expansion import unit_phasors
from .judged_model import JudgedModel


@frozen
class Spectrum:
    eigenvalues: Array
    """(order,), largest first, in units of what a lone atom of average weight gives."""
    of_random_phases: Array
    """The same for the same amplitudes with random phases."""
    atoms: int
    """In the primitive cell, by the formula. Hydrogen counts for neutrons only."""


def find_spectrum(model: JudgedModel) -> Spectrum:
    """Measured cells keep their amplitudes. The others, beyond the data's edge, come from the model."""
    from ..phasing.rank import Measured, ball_of  # needs scipy, which routine data never wait for

    data, group = model.space.data, model.structure.group
    ball, weights = ball_of(data, group), data.point_atoms.weights
    measured = Measured.of(data, ball, group, data.point_atoms.u_iso)
    calculated = model.point_factors(ball.equivalents.unique)
    size = np.where(measured.is_known, measured.size, np.abs(calculated))
    random = np.random.default_rng(0).random(len(size))
    random = np.where(group.is_centric(ball.equivalents.unique), np.floor(2 * random) / 2, random)
    unit = len(ball.rows) * np.abs(weights).mean()
    own, of_random = (
        ball.family.eigenvalues(ball.variables(measured.diagonal, size * np.exp(1j * np.angle(values))))
        / unit
        for values in (calculated, calculated * unit_phasors(random))
    )
    return Spectrum(own, of_random, len(weights))
