"""Renaming, dropping and adding atoms by what a refined model shows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array, median
from ..._support.records import record
from ...chemistry.bonds import find_neighbours
from ...chemistry.molecules import assemble
from ...crystal.composition import atomic_number, covalent_radius
from ...crystal.dataset import Dataset
from ...crystal.density.peaks import noise_of
from ...crystal.labels import made_unique
from ...crystal.neighbours import find_contacts
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from ...refinement.fit import Fit
from ...refinement.maps import DifferenceMaps
from ...refinement.model import FreeOccupancy, FreeVariable, Model
from ..building.naming import Naming, Powers, name_atoms
from ..checks.alerts import peaks_beside_atoms
from ..disorder.parts import first_parts
from ..disorder.ties import Counterparts, with_part_restraints
from ..identity.answer import find_molecule
from .powers import measure_powers
from .stage import Cycles

_LEAST_POWER, _LEAST_SIGMAS, LARGEST_U = 0.25, 3.0, 0.35
"""An atom goes if it scatters less than this share of carbon, is not that significant, or has such a U in
Å²."""
_NEW_HEIGHT, _NEW_SIGMAS = 0.35, 5.0
"""A peak is tried if it is that share of an oxygen atom, and that far above the noise."""
_CLOSEST_SHARE = 0.78
"""Of the sum of the covalent radii. A peak nearer an atom is its ripple, or belongs to its disorder."""
_LARGEST_RADIUS = 1.6
"""Å. Larger metals have multiple bonds that are far shorter than their covalent radii say."""
_BARE_IONS, _REACH = ("K", "Rb", "Cs", "Sr", "Ba"), 2.6
"""These have none, and are often spread over several sites. The second is the furthest that they keep others,
in Å."""
_MOST_NEW = 30
_DOUBT = 3.0
"""Log odds, twenty to one. That marks about one right element in twenty."""


@record
class Review:
    """What the data say of the elements of a model's atoms."""

    frame: Model
    """The model without hydrogen."""
    naming: Naming
    sigma: Array
    """Of each occupancy, as a share of it."""
    powers: dict[str, float]
    """By name: how strongly each atom scatters beside a whole one, on the scale of most atoms."""

    @staticmethod
    def of(stage: Fit, cycles: Cycles, dataset: Dataset) -> Review:
        is_kept = ~stage.structure.is_hydrogen
        frame, powers = stage.model.select(is_kept), measure_powers(stage, cycles).select(is_kept)
        naming = _name_model(frame, powers, dataset, stage.target.scattering)
        relative = powers.occupancy / median([*powers.occupancy[frame.structure.occupancy >= 1], 1])
        by_name = dict(zip(frame.structure.labels(), relative.tolist(), strict=True))
        return Review(frame, naming, powers.sigma / np.maximum(np.abs(powers.occupancy), 1e-9), by_name)


def _name_model(frame: Model, powers: Powers, dataset: Dataset, scattering: Scattering) -> Naming:
    """For a model without hydrogen. Split atoms are named by their first part, as if it were the only one."""
    firsts, structure = first_parts(frame), frame.structure
    is_first = firsts == np.arange(len(structure))
    is_split = np.isin(np.arange(len(structure)), [tie.atoms[0] for tie in frame.ties_of(Counterparts)])
    main = structure.select(is_first)
    main = replace(main, occupancy=np.where((is_split & (structure.part > 0))[is_first], 1, main.occupancy))
    matching = find_molecule(main, dataset.molecule)
    expected = None if matching is None else matching.elements()
    naming = name_atoms(main, powers.select(is_first), dataset.composition, scattering, _DOUBT, expected)
    rows = (np.cumsum(is_first) - 1)[firsts]
    return Naming(
        elements=tuple(naming.elements[row] for row in rows),
        occupancy=naming.occupancy[rows],
        is_partial=naming.is_partial[rows] & ~is_split[firsts],
        alternatives={
            at: naming.alternatives[row] for at, row in enumerate(rows) if row in naming.alternatives
        },
        assumed=tuple(np.flatnonzero(np.isin(rows, naming.assumed)).tolist()),
    )


def revised(frame: Model, naming: Naming, sigma: Array, scattering: Scattering) -> Model:
    """With the naming's elements, and without the atoms that are not there. The same object if nothing
    changes.

    sigma is that of each occupancy, as a share of it.
    """
    structure, occupancy = frame.structure, naming.occupancy
    was_partial = np.isin(np.arange(len(structure)), [tie.atoms[0] for tie in frame.ties_of(FreeOccupancy)])
    named, is_partial, is_split = naming.applied_to(structure), naming.is_partial, structure.part != 0
    named = replace(named, occupancy=np.where(is_split, structure.occupancy, named.occupancy))
    power = np.array([abs(scattering.power(name)) for name in naming.elements]) * occupancy
    is_there = (power > _LEAST_POWER * abs(scattering.power("C"))) & (sigma < 1 / _LEAST_SIGMAS)
    is_there &= (structure.u_iso < LARGEST_U) & ~_are_ripples(named, power) & ~_are_ripples(structure, power)
    is_there[power.argmax()] = True
    is_there |= is_split
    if is_there.all() and named.elements == structure.elements and (is_partial == was_partial).all():
        return frame
    freed = [FreeOccupancy((atom,)) for atom in np.flatnonzero(is_partial).tolist()]
    model = replace(frame.without_ties(frame.ties_of(FreeOccupancy)), structure=named).with_ties(freed)
    return model.select(is_there)


def with_whole_atoms_renamed(frame: Model, naming: Naming) -> Model:
    """Only those that are whole both before and after. The same object if none changes."""
    structure = frame.structure
    is_whole = ((structure.occupancy >= 1) | (structure.part != 0)) & ~naming.is_partial
    elements = tuple(np.where(is_whole, naming.elements, structure.elements).tolist())
    if elements == structure.elements:
        return frame
    return replace(frame, structure=replace(structure, elements=elements))


def with_missing_atoms(frame: Model, stage: Fit, maps: DifferenceMaps) -> Model:
    """Each starts as a partial oxygen atom, for the next review to name. The same object if there is none."""
    structure = frame.structure
    is_light = np.array([atomic_number(name) <= atomic_number("F") for name in structure.elements])
    u_iso = 1.5 * median(structure.u_iso[is_light] if is_light.any() else structure.u_iso)
    density = maps.in_atoms(stage, "O", u_iso)
    sites, heights = maps.peaks(
        structure, density, max(_NEW_HEIGHT, _NEW_SIGMAS * noise_of(density)), _MOST_NEW
    )
    near = find_contacts(structure.cell, structure.group, sites, structure.sites, _REACH)
    is_crowded = near.distance < _closest(np.array(structure.elements)[near.second], "O")
    is_clear = np.bincount(near.first, is_crowded, len(sites)) == 0
    if not (count := int(is_clear.sum())):
        return frame
    names = made_unique([*stage.structure.labels(), *[""] * count], ["O"] * (len(stage.structure) + count))[
        -count:
    ]
    found = Structure(
        structure.cell,
        structure.group,
        ("O",) * count,
        sites[is_clear],
        np.minimum(heights[is_clear], 1),
        np.full(count, u_iso),
        names=tuple(names),
    )
    freed = [FreeOccupancy((len(structure) + number,)) for number in range(count)]
    return replace(frame, structure=structure.joined(found)).with_ties(freed)


def with_sound_occupancies(model: Model) -> Model:
    """A free occupancy that has passed 1 is held there. The same object if none has."""
    structure = model.structure
    overfull = [tie for tie in model.ties_of(FreeOccupancy) if structure.occupancy[tie.atoms[0]] > 1]
    if not overfull:
        return model
    return replace(
        model.without_ties(overfull),
        structure=replace(structure, occupancy=np.minimum(structure.occupancy, 1)),
    )


def assembled(frame: Model) -> Model:
    """With whole molecules and the heaviest atoms first. No tie may name a symmetry image, but those of split
    atoms."""
    if frame.structure.part.any():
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
        np.lexsort((first_parts(frame), -numbers, structure.part, groups, structure.part != 0))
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


def _closest(elements: Array, other: str | Array) -> Array:
    radii = np.vectorize(_radius, otypes=[float])
    return np.asarray(_CLOSEST_SHARE * (radii(elements) + radii(other)))


def _radius(element: str) -> float:
    return (
        covalent_radius(element) if element in _BARE_IONS else min(covalent_radius(element), _LARGEST_RADIUS)
    )


def _are_ripples(structure: Structure, power: Array) -> Array:
    """Light sites too near an atom that scatters several times as much."""
    near, elements = find_neighbours(structure), np.array(structure.elements)
    is_dwarfed = power[near.second] > 4 * power[near.first]
    is_near = near.distance < 0.9 * _closest(elements[near.first], elements[near.second])
    return np.bincount(near.first, is_dwarfed & is_near, len(structure)) > 0
