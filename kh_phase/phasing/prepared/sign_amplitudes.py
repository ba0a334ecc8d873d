"""The amplitudes whose signs a growing KH matrix finds."""

from __future__ import annotations

import numpy as np

from ...crystal.dataset import Dataset
from ...crystal.normalisation import normalise
from ...crystal.statistics import usable_resolution
from ...crystal.symmetry import SpaceGroup
from ...errors import InputError
from ...kh.amplitudes import Amplitudes, effective_atom_count
from .reduced import WORKING_RESOLUTION
from .symmetry_guess import in_group


def sign_amplitudes(dataset: Dataset) -> tuple[Amplitudes, SpaceGroup]:
    """With the group, whose origin is then on an inversion centre."""
    group = dataset.space_group
    if group is None or not group.is_centrosymmetric:
        raise InputError(
            "signs need a centrosymmetric space group",
            "Name one with --space-group; kh-phase solve takes any group",
            dataset.path,
        )
    group = group.centred_on_inversion()
    merged = in_group(dataset, group).merged
    d_min = max(WORKING_RESOLUTION, usable_resolution(merged, dataset.cell))
    s2 = dataset.cell.inverse_d_squared(merged.hkl)
    merged = merged.select(~group.is_absent(merged.hkl) & (s2 <= max(d_min**-2, np.sort(s2)[:100][-1])))
    contents = dataset.composition.scaled(1 / len(group.centring)).non_hydrogen
    atoms = effective_atom_count(contents, dataset.scattering)
    return Amplitudes(
        merged.hkl, normalise(merged, dataset.cell, group), group.proper_rotations, atoms
    ), group
