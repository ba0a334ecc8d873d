"""Sharing a twin's measurements among its domains with the help of a model."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..crystal.expansion import find_equivalents
from ..crystal.merging import merge
from ..crystal.scattering import Scattering
from ..crystal.structure import Structure
from ..crystal.twins import untwin
from ..model.target import Target
from ..prepared.reduced import ReducedData


def calculated_intensities(structure: Structure, hkl: Array, scattering: Scattering) -> Array:
    equivalents = find_equivalents(hkl, structure.group)
    unique = np.abs(structure.structure_factors(equivalents.unique, scattering)) ** 2
    return np.asarray((unique * ~structure.group.is_absent(equivalents.unique))[equivalents.row])


def detwinned(data: ReducedData, structure: Structure) -> Target:
    """The data once more, now shared as this structure (on the reduced axes) predicts."""
    observations, scattering = data.dataset.observations, data.dataset.scattering
    allowed = ~data.guess.group.is_off_lattice(observations.hkl)
    hkl = np.rint(observations.hkl @ data.basis).astype(np.int64)
    single = untwin(observations, calculated_intensities(structure, hkl, scattering) * allowed)
    merged = merge(single.select(allowed), data.guess.group.proper_rotations).transformed(
        data.basis, data.guessed_group.proper_rotations
    )
    within = data.cell.within(merged.hkl, data.d_min)
    return Target(
        data.cell,
        structure.group,
        merged.select(within & ~structure.group.is_absent(merged.hkl)),
        scattering,
    )
