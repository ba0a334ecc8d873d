"""Splitting disordered groups into two parts, where left-out reflections bear that out."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array, median
from ...crystal.composition import are_light
from ...crystal.density.peaks import noise_of
from ...crystal.structure import Structure
from ...refinement.fit import Fit
from ...refinement.maps import DifferenceMaps, usual_u
from ...refinement.model import FreeOccupancy, FreeVariable, Model, Riding, RidingU
from ..disorder.copies import Copies
from ..disorder.flips import find_flipped_skeletons, find_hinged_rings
from ..disorder.local_density import LocalDensity
from ..disorder.parts import (
    as_one_part,
    first_parts,
    in_one_part,
    keeps_its_bonds,
    widest_split,
    with_copies,
    with_near_copies_joined,
)
from ..disorder.pool import NEARLY_WHOLE
from ..disorder.regions import Region, are_beside_peaks, are_crowded, find_regions, narrowed
from ..disorder.search import find_copies
from ..disorder.sites import LEAST_SEPARATION, are_needles, are_stretched
from ..disorder.skeletons import Skeleton, find_skeletons, find_skeletons_across_symmetry
from ..disorder.ties import Counterparts, PartRestraint
from .displacements import without_long_ellipsoids
from .left_out import SIGNIFICANT_LEAD, LeftOut
from .local_fit import LocalFit
from .task import RefinementTask

LEAST_MINOR = 0.1
"""A weaker part is not told from bonding density, anharmonic motion and the errors of the data."""
_PRICE = 0.01
"""Of χ², for each atom's worth of intricacy. A stray atom always finds something to fit."""
_SMEARED = 0.18
"""Å². Parts that are still so blurred are a picture of a smear, and no model."""
_PEAK_SIGMAS, _ABOVE_BONDING = 5.0, 1.7
"""A peak must stand so far above the noise, and so many times above those that most bonds leave."""
_LEAD_OVER_A_GROUP, _LEAD_OVER_A_SPLIT, _LEAD_OVER_LOOSE_SITES = 2.0, 1.0, -1.5
"""Standard errors. Sites that exclude each other, or a lone cigar, have as many parameters as a split and are
no structure, so a split may fit a little worse than they do."""
_FIRST_CYCLES, _LATER_CYCLES, _CONTROL_CYCLES = 3, 7, 4
"""Every start gets the first, and only the best the second."""


class Splitter:
    """Tries one region after another. Neither its map nor its fits see the reflections that judge them."""

    def __init__(self, start: Fit, maps: DifferenceMaps, task: RefinementTask, likeliest: Mapping[str, str]):
        """The fit may include riders that the model lacks. No atom of a user's is dropped or renamed.

        likeliest has, by name, the element that a light atom takes if it is split.
        """
        self._keeps_atoms, self._left_out = task.is_users, LeftOut(start)
        self.best = self._start = replace(self._left_out.without_them(start), model=start.model)
        self._frame = _with_light_elements(as_one_part(start.model), likeliest)
        """The regions number its atoms."""
        composition = task.dataset.composition
        present = {*start.model.structure.elements, *self._frame.elements}
        listed = composition.non_hydrogen if composition.elements_known else ()
        self._elements = set() if task.is_users else {*present, *listed}
        self._map = maps.of_point_atoms(self.best, usual_u(self._frame), {*present, *listed})
        self._is_suspect = self._find_suspects(maps)

    def run(self, tried: set[object], may_go_on: Callable[[], bool]) -> None:
        """tried remembers the regions, so that a later run passes over those that have not changed."""
        model, frame = self._start.model, self._frame
        labels = np.array(model.structure.labels())
        is_split = np.isin(frame.labels(), labels[model.structure.part > 0]) & (frame.part == 0)
        is_barred = (frame.part != 0) | np.isin(frame.labels(), labels[_tied_by_the_user(model)])
        waiting = find_hinged_rings(frame, self._is_suspect, is_barred | is_split)
        waiting += find_regions(frame, self._is_suspect | is_split, is_barred)
        while waiting and may_go_on():
            region = waiting.pop(0)
            atoms = self._atoms_for(region.atoms)
            key = (
                region.is_hinged,
                frozenset(zip(atoms.labels(), atoms.elements, atoms.part.tolist(), strict=True)),
            )
            is_loose_site = len(atoms) == 1 and atoms.occupancy[0] < NEARLY_WHOLE
            if key in tried or is_loose_site or not self._is_suspect[list(region.atoms)].any():
                continue
            tried.add(key)
            if not self._try(region, atoms) and not atoms.part.any() and not region.is_hinged:
                waiting += narrowed(frame, region)

    def _find_suspects(self, maps: DifferenceMaps) -> Array:
        model, density = self._start.model, self._map.density
        is_heavy = ~model.structure.is_hydrogen
        atoms, labels = model.structure.select(is_heavy), np.array(model.structure.labels())
        noise, half = noise_of(density), len(atoms) // 2
        sites, heights = maps.peaks(atoms, density, _PEAK_SIGMAS / _ABOVE_BONDING * noise, half + 1)
        bonding = heights[half] if len(heights) > half else 0.0
        # The ellipsoid of the major site takes up most of a minor one.
        least = LEAST_MINOR / 3 * np.array([self._map.heights[name] for name in atoms.elements])
        least = np.maximum(least, max(_PEAK_SIGMAS * noise, _ABOVE_BONDING * bonding))
        is_odd = (
            are_stretched(atoms)
            | are_needles(atoms)
            | are_crowded(atoms)
            | are_beside_peaks(atoms, sites, heights, least)
        )
        return np.isin(self._frame.labels(), labels[first_parts(model)[is_heavy][is_odd]])

    def _atoms_for(self, numbers: Collection[int]) -> Structure:
        """Those of the model that these atoms of the frame stand for, with any second parts."""
        model = self._start.model
        labels, wanted = np.array(model.structure.labels()), np.array(self._frame.labels())[list(numbers)]
        return model.structure.select(np.isin(labels[first_parts(model)], wanted))

    def _try(self, region: Region, atoms: Structure) -> bool:
        """Whether it is split, or split better than it was."""
        before = self.best
        is_inside = np.isin(before.model.structure.labels(), atoms.labels())
        if any(len(set(is_inside[list(own.atoms)])) > 1 for own in before.model.ties_of(FreeVariable)):
            return False  # it cuts through a group that is split already
        local, ordered = LocalFit(before, atoms.labels()), in_one_part(before.model, is_inside)
        numbers = {name: atom for atom, name in enumerate(ordered.structure.labels())}
        rows = np.array([numbers.get(name, -1) for name in self._frame.labels()])
        refined = [
            _best_refined(local, [(with_copies(ordered, rows, own), own) for own in found])
            for found in self._find_copies(region, is_split=bool(atoms.part.any()))
        ]
        # The same sites may be two symmetric groups, or one and its image. The simpler account comes first.
        for trial, skeleton in sorted(filter(None, refined), key=lambda pair: _economy(pair[1])):
            present = local.refined(before.model, _CONTROL_CYCLES)
            is_ordered = skeleton.images > 1 or not (skeleton.dropped or atoms.part.any())
            if self._is_borne_out(local, trial, present, is_ordered):
                self.best = trial
                return True
        return False

    def _find_copies(self, region: Region, is_split: bool) -> list[list[Copies]]:
        """The best with two copies, and the best across symmetry."""
        found, random = [], np.random.default_rng(int(is_split))
        for skeletons in self._find_skeletons(region, is_split, random):
            skeletons = [own for own in skeletons if not self._keeps_atoms or own.keeps_atoms_of(self._frame)]
            if skeletons:
                first = skeletons[0]
                omitted = self._atoms_for([*first.sources[: first.count], *first.dropped])
                around = np.concatenate([own.structure.sites[: own.count] for own in skeletons])
                density = LocalDensity(self._map, omitted, around @ omitted.cell.axes)
                found.append(find_copies(skeletons, density, self._map.heights, random))
        return found

    def _find_skeletons(
        self, region: Region, is_split: bool, random: np.random.Generator
    ) -> Iterator[list[Skeleton]]:
        if region.is_hinged:
            yield find_flipped_skeletons(self._frame, region)
            return
        yield find_skeletons(self._frame, region, self._elements, random)
        if not is_split:
            yield find_skeletons_across_symmetry(self._frame, region, self._elements, random)

    def _is_borne_out(self, local: LocalFit, trial: Fit, present: Fit, is_ordered: bool) -> bool:
        """The control is an ordered group: one occupancy, and ellipsoids that motion could give. Unless the
        present atoms are such a group, it is made from the first part. Across symmetry it is whole."""
        if self._left_out.lead(trial, present) < _least_lead(local.moving(present.model)):
            return False
        is_moving = local.are_moving(trial.model.structure)
        ordered = (
            present if is_ordered else local.refined(in_one_part(trial.model, is_moving), _CONTROL_CYCLES)
        )
        atoms = without_long_ellipsoids(local.moving(ordered.model))
        occupancy = atoms.occupancy.mean() if trial.model.structure.part[is_moving].min() >= 0 else 1.0
        control = local.evaluated(replace(atoms, occupancy=np.full(len(atoms), occupancy)))
        return self._left_out.lead(trial, control) > SIGNIFICANT_LEAD


def _with_light_elements(structure: Structure, likeliest: Mapping[str, str]) -> Structure:
    others = [
        likeliest.get(name, own) for name, own in zip(structure.labels(), structure.elements, strict=True)
    ]
    is_taken = are_light(structure.elements) & are_light(others)
    return replace(structure, elements=tuple(np.where(is_taken, others, structure.elements).tolist()))


def _least_lead(present: Structure) -> float:
    """Over the atoms as they stand."""
    if present.part.any():
        return _LEAD_OVER_A_SPLIT
    is_loose = len(present) == 1 or are_crowded(present).any()
    return _LEAD_OVER_LOOSE_SITES if is_loose else _LEAD_OVER_A_GROUP


def _economy(skeleton: Skeleton) -> tuple[int, int]:
    return len(skeleton.dropped), skeleton.count * (2 if skeleton.images == 1 else 1)


def _best_refined(local: LocalFit, starts: list[tuple[Model, Copies]]) -> tuple[Fit, Skeleton] | None:
    """None unless it is a sound split."""
    begun = [
        (local.refined(model, _FIRST_CYCLES), copies.skeleton)
        for model, copies in starts
        if _is_sound(local, model, copies.skeleton, LEAST_SEPARATION / 2)
    ]
    if not begun:
        return None
    best, skeleton = min(begun, key=lambda pair: pair[0].chi_squared * (1 + _PRICE * pair[1].intricacy))
    trial = _refined(local, best.model)
    return (trial, skeleton) if _is_sound(local, trial.model, skeleton, LEAST_SEPARATION) else None


def _refined(local: LocalFit, model: Model) -> Fit:
    trial = local.refined(model, _LATER_CYCLES)
    model, is_moving = trial.model, local.are_moving(model.structure)
    for variable in [own for own in model.ties_of(FreeVariable) if is_moving[own.atoms[0]]]:
        model = with_near_copies_joined(model, variable)
    is_unchanged = len(model.structure) == len(trial.model.structure)
    return trial if is_unchanged else local.refined(model, _FIRST_CYCLES)


def _is_sound(local: LocalFit, model: Model, skeleton: Skeleton, separation: float) -> bool:
    atoms = local.moving(model)
    if widest_split(atoms) < separation or np.any((atoms.part > 0) & (atoms.occupancy < LEAST_MINOR)):
        return False
    is_moving = local.are_moving(model.structure)
    return median(atoms.u_iso) < _SMEARED and keeps_its_bonds(model.structure, is_moving, skeleton)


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
