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
from .setting import Setting


def calculated_intensities(structure: Structure, hkl: Array, scattering: Scattering) -> Array:
    equivalents = find_equivalents(hkl, structure.group)
    unique = np.abs(structure.structure_factors(equivalents.unique, scattering)) ** 2
    return np.asarray((unique * ~structure.group.is_absent(equivalents.unique))[equivalents.row])


def detwinned(setting: Setting, structure: Structure) -> Target:
    """The setting's data once more, now shared as this structure (on the setting's axes) predicts."""
    observations, scattering = setting.dataset.observations, setting.dataset.scattering
    allowed = ~setting.guess.group.is_off_lattice(observations.hkl)
    hkl = np.rint(observations.hkl @ setting.basis).astype(np.int64)
    single = untwin(observations, calculated_intensities(structure, hkl, scattering) * allowed)
    merged = merge(single.select(allowed), setting.guess.group.proper_rotations).transformed(
        setting.basis, setting.rotations
    )
    within = setting.cell.inverse_d_squared(merged.hkl) <= (1 + 1e-9) / setting.d_min**2
    return Target(
        setting.cell,
        structure.group,
        merged.select(within & ~structure.group.is_absent(merged.hkl)),
        scattering,
    )
