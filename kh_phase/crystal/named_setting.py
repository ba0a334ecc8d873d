"""Which setting of a space group the user means, where its symbol does not suit the axes of the data."""

from __future__ import annotations

import itertools

import numpy as np

from .._support.arrays import Array
from .axes import settings_of
from .cell import Cell
from .group_enumeration import close_rotations
from .laue import WORST_AGREEMENT, find_centring, lattice_rotations, rotation_misfits
from .merging import merge
from .normalisation import normalise
from .observations import Observations
from .symmetry import P1, SpaceGroup, rotation_keys
from .twins import untwin


def setting_for_data(group: SpaceGroup, observations: Observations, cell: Cell) -> SpaceGroup:
    """The group itself, unless the cell or the data contradict it and agree with another of its settings."""
    merged = merge(untwin(observations), P1.rotations)
    centring = find_centring(merged)
    merged = merged.select(~SpaceGroup(P1.rotations, P1.translations, centring).is_off_lattice(merged.hkl))
    strength = normalise(merged, cell, P1) ** 2 * (merged.intensity > 3 * merged.sigma)

    def absence_error(own: SpaceGroup) -> float:
        """The mean E² of what it forbids."""
        is_absent = own.is_absent(merged.hkl.astype(float))
        return float(strength[is_absent].sum() / max(is_absent.sum(), 1))

    def laue_error(rotations: Array) -> float:
        return float(np.nanmax(rotation_misfits(merged, cell, rotations[1:]), initial=0))

    given_error = absence_error(group) + laue_error(group.proper_rotations) if group.fits(cell) else np.inf
    if given_error < WORST_AGREEMENT:
        return group
    best, best_error = group, min(given_error / 2, 2 * WORST_AGREEMENT)
    for rotations in _subgroups_of_lattice(cell, centring, len(group.proper_rotations)):
        if (of_laue := laue_error(rotations)) < best_error:
            for setting in dict.fromkeys(settings_of(group, rotations, cell, centring)):
                if (error := of_laue + absence_error(setting)) < best_error:
                    best, best_error = setting, error
    return best


def _subgroups_of_lattice(cell: Cell, centring: Array, order: int) -> list[Array]:
    """Each group of so many proper rotations that the lattice has. Two rotations generate any."""
    pairs = itertools.combinations_with_replacement([*P1.rotations, *lattice_rotations(cell, centring)], 2)
    groups = {frozenset(rotation_keys(own).tolist()): own for own in map(close_rotations, pairs)}
    return [own for own in groups.values() if len(own) == order]
