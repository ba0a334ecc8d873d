"""Splitting a disordered group into two parts, and joining parts of which one has faded."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.bond_lengths import LIGHT_ELEMENTS
from ...chemistry.bonds import WHOLE
from ...crystal.composition import are_light, atomic_number
from ...crystal.density.peaks import noise_of, values_at
from ...crystal.structure import Structure
from ...refinement.maps import DifferenceMaps, PointMap, usual_u
from ...refinement.model import FreeOccupancy, FreeVariable, Model, Riding, RidingU
from ..disorder.copies import Copies
from ..disorder.cores import Core, find_cores, find_turned_copies
from ..disorder.flips import find_flipped_fragments, find_hinged_rings
from ..disorder.fragments import find_fragments, find_fragments_across_symmetry, with_one_of_two_ends
from ..disorder.local_density import LocalDensity
from ..disorder.parts import (
    as_loose_sites,
    as_one_part,
    first_parts,
    in_one_part,
    with_copies,
    with_near_copies_joined,
    with_parts_swapped,
)
from ..disorder.regions import Region, are_beside_peaks, are_crowded, find_regions, narrowed
from ..disorder.search import find_copies
from ..disorder.sites import are_needles, are_stretched
from ..disorder.ties import Counterparts, PartRestraint
from ..move import Move, Search
from ..score import DOUBT, partial_site_costs
from ..workspace import Workspace
from .elements import naming_of

_FAINT_PART = 0.1
"""A weaker part is hard to tell from bonding density, anharmonic motion and the errors of the data."""
_PEAK_SIGMAS = 5.0
"""A peak beside an atom marks it as suspect if it stands so far above the noise."""
_ABOVE_BONDING = 1.7
"""It must also be so many times as high as the peaks that most bonds leave."""
_HOPE_OF_A_SUSPECT = 12.0
"""What a split may gain for each suspect atom, beyond what the map shows: its ellipsoid hides the rest."""
_LEAST_HOPE = 36.0
"""A region that promises less hardly ever pays for the parameters of a split, and is not searched."""
_UNSOUND = 2 * DOUBT
"""An atom that costs more by the prior is in no sound molecule."""
_CORE_U = 1.5
"""Times the usual U. The map is blurred so, since the template is itself a mean of both parts."""
_PROBES = np.argwhere(np.sum((np.indices((9, 9, 9)) - 4) ** 2, axis=0) < 16) - 4
_PROBE_SPACING = 0.4
"""Å. The map is read at the probes about each atom of a region."""


def propose_splits(work: Workspace) -> Iterator[Search]:
    """One search for each region with long ellipsoids, crowded sites or peaks beside its atoms."""
    fit, model, composition = work.refined(), work.frame, work.task.dataset.composition
    merged = as_one_part(model)
    elements = {
        *merged.elements,
        *(composition.non_hydrogen if composition.elements_known else ()),
        *LIGHT_ELEMENTS,
    }
    density = work.maps.of_point_atoms(fit, usual_u(merged), elements)
    offered = {*merged.elements, *(composition.non_hydrogen if composition.elements_known else ())}
    if not work.task.is_users:
        yield from _regroupings(work, density, offered)
    is_suspect = _find_suspects(model, merged, density, work.maps)
    if not is_suspect.any():
        return
    if not work.task.is_users and work.radiation != "neutron":
        naming, heavy = naming_of(work), model.structure.without_hydrogen().labels()
        rows = np.flatnonzero(naming.leads > DOUBT).tolist()
        merged = _with_light_elements(merged, {heavy[row]: naming.elements[row] for row in rows})
    offered |= set(merged.elements)
    splitter = _Splitter(model, merged, density, None if work.task.is_users else offered)
    labels = np.array(model.structure.labels())
    is_split = np.isin(merged.labels(), labels[model.structure.part > 0]) & (merged.part == 0)
    is_barred = (merged.part != 0) | np.isin(merged.labels(), labels[_tied_by_the_user(model)])

    def searches(regions: list[Region]) -> Iterator[Search]:
        for region in regions:
            atoms = splitter.atoms_for(region.atoms)
            key = (
                region.is_hinged,
                frozenset(zip(atoms.labels(), atoms.elements, atoms.part.tolist(), strict=True)),
            )
            is_loose_site = len(atoms) == 1 and atoms.occupancy[0] < WHOLE
            if key in work.memory or is_loose_site or not is_suspect[list(region.atoms)].any():
                continue
            work.memory.add(key)
            fresh = np.sum((is_suspect & ~is_split)[list(region.atoms)])
            unexplained = _unexplained(density, merged.select(np.array(list(region.atoms))), len(fit.target))
            hope = unexplained / work.scorer.temperature(atoms.labels()) + _HOPE_OF_A_SUSPECT * fresh
            if hope + partial_site_costs(atoms).sum() < _LEAST_HOPE:
                continue
            is_plain = not atoms.part.any() and not region.is_hinged
            yield Search(
                partial(splitter.moves, region, False),
                [*searches(narrowed(merged, region))] if is_plain else (),
            )
            if is_plain and (merged.group.order > 1):
                yield Search(partial(splitter.moves, region, True))

    for core in find_cores(merged, is_suspect, is_barred | is_split):
        atoms = splitter.atoms_for(set(core.atoms.tolist()))
        if (key := ("core", frozenset(zip(atoms.labels(), atoms.elements, strict=True)))) not in work.memory:
            work.memory.add(key)
            emptied = work.maps.of_point_atoms(fit, _CORE_U * usual_u(merged), elements, atoms)
            yield Search(partial(splitter.turned_over, core, emptied))
    yield from searches(find_hinged_rings(merged, is_suspect, is_barred | is_split))
    yield from searches(find_regions(merged, is_suspect | is_split, is_barred))


def _regroupings(work: Workspace, density: PointMap, elements: Collection[str]) -> Iterator[Search]:
    """For each split group whose parts are unsound: its sites are dealt out to two parts afresh.

    The first split may have found the right sites, and joined them wrongly.
    """
    frame = work.frame
    labels, split = np.array(frame.structure.labels()), {tie.atoms[0] for tie in frame.ties_of(Counterparts)}
    is_unsound = np.isin(labels, labels[~frame.structure.is_hydrogen][work.atom_costs > _UNSOUND])
    for variable in frame.ties_of(FreeVariable):
        atoms = list(variable.atoms)
        if (key := ("regroup", frozenset(labels[atoms]))) in work.memory or atoms[0] not in split:
            continue
        if is_unsound[atoms].any():
            work.memory.add(key)
            loose = as_loose_sites(frame, variable)
            merged = as_one_part(loose)
            sites = frozenset(np.flatnonzero(np.isin(merged.labels(), labels[atoms])).tolist())
            splitter = _Splitter(loose, merged, density, elements)
            yield Search(partial(splitter.moves, Region(sites, sites), False))


def propose_joins(work: Workspace) -> Iterator[Move]:
    work.refined()
    frame = work.frame
    split = {tie.atoms[0] for tie in frame.ties_of(Counterparts)}
    for variable in frame.ties_of(FreeVariable):
        share = variable.value(frame.structure)
        if variable.atoms[0] in split and min(share, 1 - share) < _FAINT_PART:
            is_inside = np.isin(np.arange(len(frame.structure)), variable.atoms)
            model = with_parts_swapped(frame, variable) if share < 0.5 else frame
            yield Move(
                "join", tuple(frame.structure.select(is_inside).labels()), in_one_part(model, is_inside)
            )


@record
class _Splitter:
    """All that the search of a region needs."""

    model: Model
    merged: Structure
    """The model without hydrogen, and with each split atom as one. The regions number these atoms."""
    density: PointMap
    elements: Collection[str] | None
    """Those that a split atom may become. None if no atom may be dropped or renamed."""

    def atoms_for(self, numbers: Collection[int]) -> Structure:
        """The atoms of the model that these merged atoms stand for, with any second parts."""
        labels, wanted = (
            np.array(self.model.structure.labels()),
            np.array(self.merged.labels())[list(numbers)],
        )
        return self.model.structure.select(np.isin(labels[first_parts(self.model)], wanted))

    def moves(self, region: Region, is_across_symmetry: bool) -> list[Move]:
        """The best few ways to lay two copies of the group into its density, or one copy and its images."""
        atoms, model = self.atoms_for(region.atoms), self.model
        is_inside = np.isin(model.structure.labels(), atoms.labels())
        if any(len(set(is_inside[list(own.atoms)])) > 1 for own in model.ties_of(FreeVariable)):
            return []  # it cuts through a group that is split already
        random = np.random.default_rng(int(atoms.part.any()))
        if region.is_hinged:
            fragments = find_flipped_fragments(self.merged, region, self.elements or ())
        else:
            find = find_fragments_across_symmetry if is_across_symmetry else find_fragments
            fragments = find(self.merged, region, self.elements or (), random)
            fragments[:0] = with_one_of_two_ends(fragments[0], self.merged.occupancy) if fragments else []
            as_carbon = _with_partial_sites_as_carbon(self.merged)
            is_changed = np.array(as_carbon.elements) != self.merged.elements
            if "C" in (self.elements or ()) and is_changed[list(region.atoms)].any():
                fragments[1:1] = find(as_carbon, region, (), random)[:1]
        fragments = [own for own in fragments if self.elements or own.keeps_atoms_of(self.merged)]
        if not fragments:
            return []
        first = fragments[0]
        omitted = self.atoms_for([*first.sources[: first.count], *first.dropped])
        around = np.concatenate([own.structure.sites[: own.count] for own in fragments])
        density = LocalDensity(self.density, omitted, around @ omitted.cell.axes)
        return self._as_moves(atoms, find_copies(fragments, density, self.density.heights, random))

    def turned_over(self, core: Core, density: PointMap) -> list[Move]:
        """The density is a map without the core."""
        found = find_turned_copies(self.merged, core, density)
        found = [own for own in found if self.elements or own.fragment.keeps_atoms_of(self.merged)]
        return self._as_moves(self.atoms_for(set(core.atoms.tolist())), found)

    def _as_moves(self, atoms: Structure, found: list[Copies]) -> list[Move]:
        ordered = in_one_part(self.model, np.isin(self.model.structure.labels(), atoms.labels()))
        numbers = {name: atom for atom, name in enumerate(ordered.structure.labels())}
        rows = np.array([numbers.get(name, -1) for name in self.merged.labels()])
        return [
            Move(
                "split",
                tuple(atoms.labels()),
                with_copies(ordered, rows, own),
                simplified=_with_idle_copies_joined,
            )
            for own in found
        ]


def _unexplained(density: PointMap, atoms: Structure, measurements: int) -> float:
    """About how much of χ²/2 comes from the map around these atoms, beyond what noise would give."""
    nodes = np.rint(atoms.sites @ atoms.cell.axes / _PROBE_SPACING)[:, None] + _PROBES
    points = np.unique(nodes.reshape(-1, 3), axis=0) * _PROBE_SPACING
    values = values_at(density.density, points @ np.linalg.inv(atoms.cell.axes))
    share = len(points) * _PROBE_SPACING**3 * atoms.group.order / atoms.cell.volume
    return float(max(np.mean(values**2) / density.density.var() - 0.8, 0) * share * measurements / 2)


def _with_idle_copies_joined(model: Model, is_moving: Array) -> Model:
    for variable in [own for own in model.ties_of(FreeVariable) if is_moving[own.atoms[0]]]:
        model = with_near_copies_joined(model, variable)
    return model


def _find_suspects(model: Model, merged: Structure, point_map: PointMap, maps: DifferenceMaps) -> Array:
    """Marks those of the merged atoms that show disorder."""
    is_heavy, density = ~model.structure.is_hydrogen, point_map.density
    atoms, labels = model.structure.select(is_heavy), np.array(model.structure.labels())
    noise, half = noise_of(density), len(atoms) // 2
    sites, heights = maps.peaks(atoms, density, _PEAK_SIGMAS / _ABOVE_BONDING * noise, half + 1)
    bonding = heights[half] if len(heights) > half else 0.0
    # The ellipsoid of the major site takes up most of a minor one.
    least = _FAINT_PART / 3 * np.array([point_map.heights[name] for name in atoms.elements])
    least = np.maximum(least, max(_PEAK_SIGMAS * noise, _ABOVE_BONDING * bonding))
    is_odd = are_stretched(atoms) | are_needles(atoms) | are_crowded(atoms)
    is_odd |= are_beside_peaks(atoms, sites, heights, least)
    return np.isin(merged.labels(), labels[first_parts(model)[is_heavy][is_odd]])


def _with_partial_sites_as_carbon(structure: Structure) -> Structure:
    """Two partial carbon atoms that overlap pass for a heavier one."""
    is_changed = (structure.occupancy < WHOLE) & are_light(structure.elements)
    electrons = structure.occupancy * [atomic_number(name) for name in structure.elements]
    occupancy = np.where(is_changed, np.minimum(electrons / atomic_number("C"), 1), structure.occupancy)
    return replace(
        structure, elements=tuple(np.where(is_changed, "C", structure.elements).tolist()), occupancy=occupancy
    )


def _with_light_elements(structure: Structure, likeliest: Mapping[str, str]) -> Structure:
    others = [
        likeliest.get(name, own) for name, own in zip(structure.labels(), structure.elements, strict=True)
    ]
    is_taken = are_light(structure.elements) & are_light(others)
    return replace(structure, elements=tuple(np.where(is_taken, others, structure.elements).tolist()))


def _tied_by_the_user(model: Model) -> Array:
    """Marks the atoms in a constraint or a restraint of their geometry. Someone has dealt with those."""
    is_tied = np.zeros(len(model.structure), dtype=bool)
    for tie in model.ties:
        is_harmless = isinstance(tie, Riding | RidingU | FreeOccupancy | Counterparts | PartRestraint)
        is_harmless |= tie.outlives_an_atom or bool(model.structure.is_hydrogen[list(tie.atoms)].any())
        if not is_harmless:
            is_tied[list(tie.atoms)] = True
    is_tied[[atom for tie in model.ties_of(Counterparts) for atom in tie.atoms]] = False
    return is_tied
