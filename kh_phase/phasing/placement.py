"""Phases from placing the known molecule: as a method of its own, and as a start for the others."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.parallel.work import Stopped
from ..crystal.symmetry import SpaceGroup
from ..errors import InputError
from .method import Phases, Task
from .model_start import ModelStart
from .placing.contents import Contents, likely_contents
from .placing.placement import Placement
from .prepared.data import PreparedData
from .starts import StartingPhases

BY_PLACING, FROM_PLACING = "placing the molecule", "placed molecule"
MOST_FREEDOM = 60
"""Free values. The time of a search grows about tenfold with every ten."""
WORK_PER_CYCLE = 100_000
"""Terms of structure factors, added up over the descents: about 2 ms."""
_CYCLES_FOR_START = 200
_HOPEFUL_MISFIT = 0.56
"""Right placements stay below this, even with electrons. Most wrong ones do not."""


def contents_to_place(data: PreparedData, group: SpaceGroup) -> list[Contents]:
    molecule = data.dataset.molecule
    if molecule is None:
        return []
    found = likely_contents(molecule, group, data.cell.volume, data.composition)
    return [own for own in found if own.freedom(molecule) <= MOST_FREEDOM]


def check_placeable(data: PreparedData, groups: tuple[SpaceGroup, ...]) -> None:
    """For data that only the molecule is likely to solve."""
    molecule = data.dataset.molecule
    if molecule is None or any(contents_to_place(data, group) for group in groups):
        return
    found = likely_contents(molecule, groups[0], data.cell.volume, data.composition)
    if found:
        freedom = found[0].freedom(molecule)
        cause = f"the molecule is too large for the search: it has {freedom} free values, not {MOST_FREEDOM}"
        raise InputError(cause, "Give a rigid part of it, or solve without it")
    volume = sum(own.volume for own in molecule.components)
    room = data.cell.volume / len(groups[0])
    cause = f"the molecule is too large for the cell: it needs {volume:.0f} Å³, not {room:.0f}"
    raise InputError(cause, "Check the molecule, the cell and the space group")


def place_molecule(task: Task) -> Phases:
    """The best of as many runs as the cycles allow."""
    assert task.group is not None
    runs = _placements(task.data, task.group, task.cycles, task.rng, task.stopped)
    atoms, misfit = runs[0].atoms, runs[0].misfit
    calculated = atoms.structure_factors(task.data.grid.hkl, task.data.dataset.scattering)
    coefficients = task.data.recycler.amplitudes * np.exp(1j * np.angle(calculated))
    return Phases(coefficients, 1 - misfit, BY_PLACING, misfit < _HOPEFUL_MISFIT, runs)


def placed_start(
    data: PreparedData, group: SpaceGroup, rng: np.random.Generator, stopped: Stopped
) -> StartingPhases:
    """A placement that is right in part may be all that recycling or the rank engine needs."""
    given = data.atoms_on_input_axes(_placements(data, group, _CYCLES_FOR_START, rng, stopped)[0].atoms)
    return replace(ModelStart(given)(data, group, rng, stopped), source=FROM_PLACING)


def _placements(
    data: PreparedData, group: SpaceGroup, cycles: int, rng: np.random.Generator, stopped: Stopped
) -> tuple[Placement, ...]:
    from .placing.placer import Placer  # it loads the compiler

    assert data.dataset.molecule is not None
    choices = contents_to_place(data, group)
    odds = np.exp([choices[0].cost - own.cost for own in choices])
    placer = Placer.of_crystal(
        data, group, data.dataset.molecule, choices[rng.choice(len(choices), p=odds / odds.sum())]
    )
    runs = [placer.run(rng, stopped)]
    while sum(own.work for own in runs) < cycles * WORK_PER_CYCLE and not stopped():
        runs.append(placer.run(rng, stopped))
    return tuple(sorted(runs, key=lambda own: own.cost))
