"""Scoring a model against a reference, over every origin and both hands."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..._support.records import frozen_value
from ...crystal.cell import Cell
from ...crystal.density.grid import Grid
from ...crystal.density.peaks import find_peaks
from ...crystal.neighbours import find_contacts
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from ...crystal.symmetry import P1
from ...errors import InputError

MATCH_DISTANCE = 0.5
MAJOR_OCCUPANCY = 0.6
SOLVED_SHARE = 0.8
COMPLETE_SHARE = 0.95
MOST_ATOMS_PER_SITE = 1.5
_SHIFTS_TRIED = 12


@frozen_value
class Comparison:
    major_atoms: int
    """Non-hydrogen atoms of the reference's whole cell with an occupancy of 0.6 or more."""
    matched_atoms: int
    """Those of them with a model atom within 0.5 Å."""
    typed: float
    """The share of the matched atoms whose nearest model atom is the right element."""
    rms_distance: float
    atoms_per_site: float
    """Non-hydrogen atoms of the model per non-hydrogen site of the reference."""
    inverted: bool
    shift: tuple[float, ...]
    """Added to the model's coordinates, after any inversion."""

    @property
    def matched(self) -> float:
        return self.matched_atoms / max(self.major_atoms, 1)

    @property
    def solved(self) -> bool:
        return self.matched >= SOLVED_SHARE and self.atoms_per_site <= MOST_ATOMS_PER_SITE

    @property
    def complete(self) -> bool:
        return self.solved and self.matched >= COMPLETE_SHARE


def compare_structures(model: Structure, reference: Structure, reach: float = MATCH_DISTANCE) -> Comparison:
    cell = reference.cell
    check_same_cell(model.cell, cell)
    model, reference = model.without_hydrogen(), reference.without_hydrogen()
    model = model.select(
        np.argsort(-model.occupancy, kind="stable")
    )  # the major of two that share a site wins
    major = reference.select(reference.occupancy >= MAJOR_OCCUPANCY - 1e-6)
    (sites, atom), (wanted, wanted_atom) = model.expanded(), major.expanded()
    crowding = len(sites) / max(len(reference.expanded()[0]), 1)
    best = Comparison(len(wanted), 0, 0.0, 0.0, crowding, False, (0.0, 0.0, 0.0))
    if not len(sites) or not len(wanted):
        return best
    elements, wanted_elements = np.array(model.elements)[atom], np.array(major.elements)[wanted_atom]
    for hand in (1, -1):
        for shift in _likely_shifts(cell, hand * sites, wanted):
            for radius in (0.7, reach):
                _, _, offsets = _nearest(cell, wanted, hand * sites + shift, radius)
                shift = shift - offsets.sum(axis=0) / max(len(offsets), 1)
            found, partner, offsets = _nearest(cell, wanted, hand * sites + shift, reach)
            if len(found):
                typed = float(np.mean(elements[partner] == wanted_elements[found]))
                rms = float(np.sqrt(np.mean(cell.length(offsets) ** 2)))
                trial = Comparison(
                    len(wanted), len(found), typed, rms, crowding, hand < 0, tuple((shift % 1).tolist())
                )
                best = max(
                    best, trial, key=lambda c: (c.matched_atoms, round(c.typed, 6), -round(c.rms_distance, 3))
                )
    return best


def true_signs(hkl: Array, reference: Structure, cell: Cell, scattering: Scattering) -> Array:
    """The signs of these reflections, with the origin on an inversion centre of the reference."""
    check_same_cell(cell, reference.cell)
    centre = reference.group.inversion_centre
    if centre is None:
        raise InputError("the reference has no inversion centre", "Give a model in the data's space group")
    return np.asarray(
        np.sign((reference.structure_factors(hkl, scattering) * np.exp(-2j * np.pi * hkl @ centre)).real)
    )


def check_same_cell(one: Cell, other: Cell) -> None:
    if not one.is_like(other):
        raise InputError(f"the cells differ: {one} and {other}", "Give a model on the same axes")


def _nearest(cell: Cell, wanted: Array, sites: Array, radius: float) -> tuple[Array, Array, Array]:
    contacts = find_contacts(cell, P1, wanted, sites, radius)
    contacts = contacts.select(np.lexsort((contacts.second, contacts.distance.round(6))))
    contacts = contacts.select(np.unique(contacts.first, return_index=True)[1])
    return contacts.first, contacts.second, contacts.offset


def _likely_shifts(cell: Cell, sites: Array, wanted: Array) -> Array:
    """The highest peaks of the correlation between the two sets of points."""
    grid = Grid(cell, 0.9, 0.35)
    transforms = []
    for points in (wanted, sites):
        density = np.zeros(grid.shape, dtype=np.float32)
        np.add.at(density, tuple((np.rint(points * grid.shape).astype(int) % grid.shape).T), 1)
        transforms.append(grid.coefficients(density))
    correlation = grid.density(transforms[0] * transforms[1].conj() * np.exp(-1.5 * grid.inverse_d_squared))
    return find_peaks(correlation, 0.6 * correlation.max(), _SHIFTS_TRIED)[0]
