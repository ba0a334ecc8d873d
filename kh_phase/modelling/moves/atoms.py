"""Adding an atom at a peak of the difference map, and dropping one that may not be there."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._support.arrays import median
from ...chemistry.bond_lengths import LIGHT_BOND
from ...chemistry.bonds import WHOLE, find_neighbours
from ...crystal.composition import are_light
from ...crystal.density.peaks import noise_of
from ...crystal.density.sites import clear_of
from ...crystal.labels import made_unique
from ...crystal.structure import Structure
from ...refinement.model import FreeOccupancy
from ..disorder.parts import without_atoms
from ..disorder.ties import are_guests
from ..move import Move
from ..score import DOUBT
from ..workspace import Workspace
from .elements import powers_of

_LEAST_HEIGHT = 0.3
"""Of an oxygen atom. Hydrogen and bonding density give peaks of up to half as much."""
_LEAST_SIGMAS = 5.0
"""Above the noise of the map. A lower peak could not pay for its parameters."""
_MOST_PEAKS = 30
_NEW_U = 1.5
"""Times that of the light atoms in hand. The atoms that are still missing are those that move most."""
_NEAR = 1.3
"""Å. A neighbour this near shares its density with an atom, and is refined when that goes."""
_SAFE_GAIN = 60.0
"""No prior outweighs the data of an atom whose score test gives more."""


def propose_new_atoms(work: Workspace) -> Iterator[Move]:
    """Each starts as a partial oxygen atom, to be named later."""
    peaks, frame = peaks_of(work), work.frame
    for peak in range(len(peaks)):
        model = replace(frame, structure=frame.structure.joined(peaks.select(np.array([peak]))))
        model = model.with_ties([FreeOccupancy((len(frame.structure),))])
        yield Move("new atom", (), model, subject=peaks.sites[peak])


def peaks_of(work: Workspace) -> Structure:
    """Those of the difference map that could be atoms, as oxygen. They all have one name, which is new."""
    work.refined()
    return work.remembered("peaks", lambda: _find_peaks(work))


def _find_peaks(work: Workspace) -> Structure:
    fit, frame = work.fit, work.frame
    structure = frame.structure.without_hydrogen()
    is_light = are_light(structure.elements)
    u_iso = _NEW_U * median(structure.u_iso[is_light] if is_light.any() else structure.u_iso)
    density = work.maps.in_atoms(fit, "O", u_iso)
    sites, heights = work.maps.peaks(
        structure, density, max(_LEAST_HEIGHT, _LEAST_SIGMAS * noise_of(density)), _MOST_PEAKS
    )
    name = made_unique([*frame.structure.labels(), ""], [*frame.structure.elements, "O"])[-1]
    ones = np.ones(len(sites))
    peaks = Structure(
        structure.cell,
        structure.group,
        ("O",) * len(sites),
        sites,
        np.minimum(heights, 1),
        u_iso * ones,
        names=(name,) * len(sites),
    )
    # A peak nearer an atom than any bond is its ripple, or belongs to its disorder.
    return clear_of(structure, peaks, work.radiation, LIGHT_BOND[0])


def propose_dropped_atoms(work: Workspace) -> Iterator[Move]:
    """Those that the data hold only weakly, by the σ of their occupancy."""
    powers, frame, scorer = powers_of(work), work.frame, work.scorer
    rows = np.flatnonzero(~frame.structure.is_hydrogen)
    structure, labels = frame.structure.select(rows), np.array(frame.structure.labels())[rows]
    held = (
        (np.maximum(powers.occupancy, 0) / np.maximum(powers.sigma, 1e-9)) ** 2 / 2 / scorer.temperature(())
    )
    is_odd = (structure.occupancy < WHOLE) | (scorer.displacement_costs(structure) > DOUBT)
    is_odd &= ~are_guests(frame)[rows]
    near = find_neighbours(structure, _NEAR)
    for atom in np.flatnonzero(
        is_odd & (held < _SAFE_GAIN) & (structure.part == 0) & (len(rows) > 1)
    ).tolist():
        key = "drop", labels[atom], structure.elements[atom], round(structure.occupancy[atom] * 5)
        if key in work.memory:
            continue
        work.memory.add(key)
        others = near.second[
            (near.first == atom) & (near.second != atom) & (structure.part[near.second] == 0)
        ]
        model = without_atoms(frame, rows[[atom]])
        yield Move(
            "dropped atom",
            (str(labels[atom]),),
            model,
            tuple(labels[np.unique(others)].tolist()),
            subject=structure.sites[atom],
        )
