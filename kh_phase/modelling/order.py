"""The order of a model's atoms, and which image of each is listed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..chemistry.molecules import assemble
from ..crystal.composition import atomic_number
from ..refinement.model import FreeVariable, Model
from .checks.alerts import peaks_beside_atoms
from .disorder.parts import first_parts
from .disorder.ties import Guest, with_part_restraints


def assembled(frame: Model) -> Model:
    """With whole molecules and the heaviest atoms first. No tie may name a symmetry image, but those of split
    atoms and guests."""
    if frame.structure.part.any() or frame.ties_of(Guest):
        return with_part_restraints(in_order(_with_strays_gathered(frame)))
    structure = assemble(frame.structure)
    numbers = {name: at for at, name in enumerate(frame.structure.labels())}
    return replace(
        frame.select(np.array([numbers[name] for name in structure.labels()])), structure=structure
    )


def in_order(frame: Model) -> Model:
    """The shared atoms, heaviest first, and then each split group part by part."""
    structure, groups = frame.structure, np.zeros(len(frame.structure), dtype=int)
    for number, variable in enumerate(frame.ties_of(FreeVariable), 1):
        groups[list(variable.atoms)] = number
    numbers = np.array([atomic_number(name) for name in structure.elements])
    return frame.select(
        np.lexsort((first_parts(frame), -numbers, np.abs(structure.part), groups, structure.part != 0))
    )


def _with_strays_gathered(frame: Model) -> Model:
    """Only new sites move to their nearest image, since the parts of a group must stay together."""
    structure = frame.structure
    is_stray = ~structure.is_anisotropic & (structure.part == 0) & (structure.occupancy < 1)
    if is_stray.all() or not is_stray.any():
        return frame
    placed = peaks_beside_atoms(
        structure.select(~is_stray), structure.sites[is_stray], structure.u_iso[is_stray]
    )
    sites = structure.sites.copy()
    sites[is_stray] = [own.site for own in placed]
    return replace(frame, structure=replace(structure, sites=sites))
