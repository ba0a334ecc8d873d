"""Giving a refined model its hydrogen atoms, afresh each time."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array, median
from ...chemistry.bonds import find_bonds
from ...chemistry.hydrogen_sites import Shape, hydrogen_distance
from ...chemistry.surroundings import Surroundings
from ...crystal.dataset import Dataset
from ...crystal.density.peaks import noise_of
from ...crystal.structure import Structure
from ...refinement.fit import Fit
from ...refinement.maps import DifferenceMaps
from ...refinement.model import FreeOccupancy, Model, Riding
from ...refinement.ties.connectivity import surroundings_of
from ..disorder.ties import Counterparts
from ..identity.answer import find_molecule
from .hydrogen_choice import HydrogenChooser, HydrogenGroup
from .hydrogens import with_hydrogens

_CARRIERS = ("B", "C", "N", "O", "S")
EMPTY = 0.02
"""An atom with no more occupancy than this is not there."""


class HydrogenPlacer:
    def __init__(self, dataset: Dataset, maps: DifferenceMaps, is_scarce: bool):
        self._dataset, self._maps, self._is_scarce = dataset, maps, is_scarce
        self._radiation = dataset.scattering.radiation

    def place(
        self, stage: Fit, is_trial: bool, owed: Collection[str]
    ) -> tuple[Model, dict[str, HydrogenGroup]]:
        """On every atom that came without, from a map in which those placed earlier show again.

        Gives the model, which is the stage's own if nothing changes, and what was decided for each parent.
        The parents named in owed had hydrogen from the user.
        """
        is_ours = are_ours(stage.structure)
        frame = stage.model.select(~is_ours)
        structure, may_carry = frame.structure, np.isin(frame.structure.elements, _CARRIERS)
        matching = find_molecule(structure, self._dataset.molecule)
        expected = {} if matching is None else matching.hydrogens(structure)
        may_carry &= structure.occupancy > EMPTY
        if self._is_scarce:  # only a known molecule can say where they are
            may_carry &= np.isin(np.arange(len(structure)), list(expected))
        if not may_carry.any():
            return stage.model, {}
        surroundings, labels = surroundings_of(frame), structure.labels()
        chooser = self._chooser(stage, is_ours, surroundings, may_carry)
        chooser.expect(expected, is_certain=self._is_scarce, is_faint=self._radiation == "electron")
        second_parts = {
            own.atoms[1]: own.atoms[0] for own in frame.ties_of(Counterparts) if len(own.atoms) > 1
        }
        barred = {*chooser.placed, *second_parts, *(tie.atoms[0] for tie in frame.ties_of(FreeOccupancy))}
        groups = chooser.choose_all(
            [atom for atom in np.flatnonzero(may_carry).tolist() if atom not in barred]
        )
        for atom, first in second_parts.items():
            if first in groups and len(surroundings[atom].bonded) == len(surroundings[first].bonded):
                groups[atom] = chooser.like(atom, groups[first])
        # A group that geometry places is tried first, since its parent's ellipsoid may be hiding it.
        placed = {
            atom: group
            for atom, group in groups.items()
            if group.kind.hydrogens and (group.is_borne_out or (is_trial and group.kind.shape.is_determined))
        }
        if structure.is_hydrogen.any():  # whoever placed those may have left others out on purpose
            placed = {
                atom: group
                for atom, group in placed.items()
                if not group.is_guess(structure.elements[atom])
                or labels[second_parts.get(atom, atom)] in owed
            }
        decided = {labels[atom]: group for atom, group in groups.items()}
        if not placed and not is_ours.any():
            return stage.model, decided
        return with_hydrogens(
            frame, surroundings, placed, self._length_of
        ).with_riders_after_parents(), decided

    def oriented(self, stage: Fit) -> Model:
        """Each group that waits for its torsion takes the one that the map and its hydrogen bonds favour.

        The stage's own model if there is none.
        """
        model = stage.model
        waiting = [tie for tie in model.ties_of(Riding) if not tie.is_oriented]
        if not waiting:
            return model
        is_waiting = np.isin(
            np.arange(len(model.structure)), [atom for tie in waiting for atom in tie.atoms[1:]]
        )
        frame, sites = model.select(~is_waiting), model.structure.sites.copy()
        chooser = self._chooser(stage, is_waiting, surroundings_of(frame), ~frame.structure.is_hydrogen)
        numbers, to_fractional = np.cumsum(~is_waiting) - 1, np.linalg.inv(model.structure.cell.axes)
        for parent, *atoms in (tie.atoms for tie in waiting):
            offsets = chooser.turned(int(numbers[parent]), min(len(atoms), 3))
            sites[atoms[: len(offsets)]] = sites[parent] + offsets @ to_fractional
            sites[atoms[len(offsets) :]] = sites[parent]  # they follow from the first
        model = model.without_ties(waiting).with_ties(replace(tie, is_oriented=True) for tie in waiting)
        return replace(model, structure=replace(model.structure, sites=sites))

    def _chooser(
        self, stage: Fit, is_omitted: Array, surroundings: list[Surroundings], may_carry: Array
    ) -> HydrogenChooser:
        """For the stage's atoms without the omitted ones, which show in its map again."""
        structure = stage.structure.select(~is_omitted)
        u_iso = 1.2 * median(structure.u_iso[may_carry])
        density = self._maps.in_atoms(stage, "H", u_iso, stage.structure.select(is_omitted))
        chooser = HydrogenChooser(structure, surroundings, density, noise_of(density), u_iso, self._length_of)
        chooser.placed = _given_hydrogens(structure)
        return chooser

    def _length_of(self, shape: Shape, parent: str) -> float:
        return hydrogen_distance(shape, parent, self._radiation, self._dataset.experiment.temperature)


def are_ours(structure: Structure) -> Array:
    """Marks the hydrogen atoms that this refinement placed. They get their names at its end."""
    return np.asarray(structure.is_hydrogen & (np.array(structure.labels()) == ""))


def _given_hydrogens(structure: Structure) -> dict[int, Array]:
    """The Cartesian offsets of those that each atom has already."""
    bonds = find_bonds(structure)
    bonds = bonds.select(structure.is_hydrogen[bonds.second])
    return {
        atom: bonds.offset[bonds.first == atom] @ structure.cell.axes for atom in set(bonds.first.tolist())
    }
