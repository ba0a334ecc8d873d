"""The ordinary slips of a model. Each is mended with a note, or refused with the names of its atoms."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array, median
from ..._support.text.listing import listed
from ...chemistry.bonds import is_image
from ...crystal.atoms import u_cartesian
from ...crystal.neighbours import Contacts, find_contacts
from ...crystal.special_positions import SPECIAL_REACH, on_special_positions
from ...crystal.structure import Structure
from ...crystal.structure_factors import U_ISO
from ...errors import InputError
from ...modelling.finishing.notes import OVERFULL
from ...refinement.model import Held, Model, SharedSite, SharedU, Tie

_ROUNDING = 0.01
"""Å. Coordinates with three decimals may miss their site by this much."""
_COINCIDING = 0.5
"""Å. No two atoms that are there together lie this near."""
_U_RANGE = (-0.002, 2.0)
"""Å². SHELXL keeps every principal value above -0.001, and an atom beyond the second no longer scatters."""
_USUAL_U = 0.05


def snapped(structure: Structure, reach: Array | float = SPECIAL_REACH) -> tuple[Structure, tuple[str, ...]]:
    """With the atoms beside a special position put on it, and a note on those that moved."""
    moved = on_special_positions(structure, reach)
    distances = structure.cell.length(moved.sites - structure.sites)
    names = [
        f"{structure.labels()[atom]} ({distances[atom]:.2f} Å)"
        for atom in np.flatnonzero(distances > _ROUNDING)
    ]
    return moved, _note("These atoms lay beside a special position, and are put on it: {}.", names)


def mended(model: Model) -> tuple[Model, tuple[str, ...]]:
    structure, notes = model.structure, tuple[str, ...]()
    if not np.any(structure.occupancy[~structure.is_hydrogen] > 0):
        raise InputError("every atom has an occupancy of 0", "Give 1 for a whole atom, or 11 in a .res file")
    for mend in (_without_copies, _with_shared_sites, _with_sound_displacements):
        model, more = mend(model)
        notes += more
    return model, notes


def _without_copies(model: Model) -> tuple[Model, tuple[str, ...]]:
    """An atom that is listed twice, perhaps as its own symmetry image, is kept once."""
    structure, labels = model.structure, model.structure.labels()
    near = _coinciding(structure, _COINCIDING)
    one, other = structure.part[near.first], structure.part[near.second]
    are_together = (one == 0) | (other == 0) | ((one == other) & ((one > 0) | ~is_image(structure, near)))
    near = near.select(
        are_together & (structure.occupancy[near.first] + structure.occupancy[near.second] > OVERFULL)
    )
    originals = dict(zip(near.second[::-1].tolist(), near.first[::-1].tolist(), strict=True))
    shared = {atom for tie in model.ties_of(SharedSite) for atom in tie.atoms}
    is_rider = model.parents >= 0
    originals = {
        copy: atom
        for copy, atom in sorted(originals.items())
        if copy not in shared and min(structure.occupancy[[copy, atom]]) > 0.5
        if not (is_rider[copy] and structure.is_hydrogen[copy])
    }
    for copy, atom in originals.items():
        if structure.elements[copy] != structure.elements[atom]:
            pair = f"{labels[atom]} and {labels[copy]}"
            cause = f"{pair} lie on one spot, and their occupancies add up to more than 1"
            raise InputError(cause, "Remove one of them, or lower their occupancies")
    names = [f"{labels[copy]} (on {labels[atom]})" for copy, atom in originals.items()]
    is_copy = np.isin(np.arange(len(structure)), list(originals)) | np.isin(model.parents, list(originals))
    note = _note("These atoms coincide with another or with its symmetry image, and are left out: {}.", names)
    return model.select(~is_copy) if names else model, note


def _with_shared_sites(model: Model) -> tuple[Model, tuple[str, ...]]:
    """Partial atoms with the same coordinates cannot be refined apart."""
    structure, near = model.structure, _coinciding(model.structure, _ROUNDING)
    is_tied = (model.parents >= 0) | structure.is_hydrogen
    for tie in (*model.ties_of(SharedSite), *model.ties_of(Held)):
        is_tied[list(tie.atoms)] = True
    near = near.select(~is_tied[near.first] & ~is_tied[near.second])
    near = near.select(
        structure.cell.length(structure.sites[near.first] - structure.sites[near.second]) < _ROUNDING
    )
    leaders = np.setdiff1d(near.first, near.second).tolist()
    groups = [(leader, *np.unique(near.second[near.first == leader]).tolist()) for leader in leaders]
    has_shared_u = {atom for tie in model.ties_of(SharedU) for atom in tie.atoms}
    ties: list[Tie] = [SharedSite(atoms) for atoms in groups]
    ties += [SharedU(atoms) for atoms in groups if not has_shared_u & set(atoms)]
    names = [" with ".join(structure.labels()[atom] for atom in atoms) for atoms in groups]
    return model.with_ties(ties), _note(
        "These atoms share a site, so they get one position and one U: {}.", names
    )


def _with_sound_displacements(model: Model) -> tuple[Model, tuple[str, ...]]:
    structure = model.structure
    values = np.linalg.eigvalsh(u_cartesian(structure.tensors, structure.cell))
    is_bad = ((values[:, 0] < _U_RANGE[0]) | (values[:, 2] > _U_RANGE[1])) & (model.parents < 0)
    for held in model.ties_of(Held):
        is_bad[held.atoms[0]] &= max(held.kinds) < U_ISO
    if not is_bad.any():
        return model, ()
    is_sound = ~is_bad & ~structure.is_hydrogen
    usual = median(structure.u_iso[is_sound]) if is_sound.any() else _USUAL_U
    reset = replace(structure, u_iso=np.where(is_bad, usual, structure.u_iso))
    reset = reset.made_anisotropic(structure.is_anisotropic & ~is_bad).made_anisotropic(
        structure.is_anisotropic
    )
    names = np.array(structure.labels())[is_bad].tolist()
    return replace(model, structure=reset), _note(
        f"The U of {{}} was impossible, and is reset to {usual:.3f} Å².", names
    )


def _coinciding(structure: Structure, reach: float) -> Contacts:
    """From each atom to the images of later ones."""
    near = find_contacts(structure.cell, structure.group, structure.sites, structure.sites, reach)
    return near.select(near.first < near.second)


def _note(sentence: str, names: list[str]) -> tuple[str, ...]:
    return (sentence.format(listed(names)),) if names else ()
