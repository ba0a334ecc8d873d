"""The symmetry to merge in: the given one, unless the data say otherwise."""

from __future__ import annotations

from ..._support.records import record
from ...crystal.cell_checks import CellCheck, check_cell
from ...crystal.dataset import Dataset
from ...crystal.group_names import name_group
from ...crystal.laue import contradicts, find_laue_group, lattice_rotations
from ...crystal.merging import Merged, merge
from ...crystal.symmetry import SpaceGroup
from ...crystal.twins import untwin
from ...errors import MIN_REFLECTIONS, InputError


@record
class SymmetryGuess:
    group: SpaceGroup
    is_given: bool
    """False if the group stands only for a Laue class and centring that were found from the data."""
    merged: Merged
    """On the input's axes, without the reflections that the centring forbids."""
    cell_check: CellCheck
    note: str | None = None


def guess_symmetry(dataset: Dataset) -> list[SymmetryGuess]:
    """One guess, or two where the data speak against the given Laue class or centring: theirs first."""
    given, observations, cell = dataset.space_group, untwin(dataset.observations), dataset.cell
    guesses, reason = [], "No symmetry is given"
    if given is not None:
        merged = merge(observations, given.proper_rotations)
        guesses = [in_group(dataset, given, merged, is_given=True)]
        # A triclinic group is what people write when they do not know.
        is_placeholder = len(given.proper_rotations) == 1 and len(lattice_rotations(cell, given.centring)) > 0
        if dataset.group_forced:
            return guesses
        if contradicts(merged, dataset.observations, cell, given):
            reason = "The data do not have the given symmetry"
        elif is_placeholder:
            reason = "The data may have more than the given symmetry"
        else:
            return guesses
    found = find_laue_group(observations, cell)
    if given is not None and found.origin_matching(given.laue_group()) is not None:
        return guesses
    if given is not None and not found.is_lattice_vector(given.centring).all():
        guesses = []  # it would ignore reflections that are plainly there
    note = f"{reason}: the cell and the intensities suggest the Laue group {name_group(found, cell)}."
    return [in_group(dataset, found, note=note), *guesses]


def in_group(
    dataset: Dataset,
    group: SpaceGroup,
    merged: Merged | None = None,
    is_given: bool = False,
    note: str | None = None,
) -> SymmetryGuess:
    if merged is None:
        merged = merge(untwin(dataset.observations), group.proper_rotations)
    merged = merged.select(~group.is_off_lattice(merged.hkl))
    if (~group.is_absent(merged.hkl)).sum() < MIN_REFLECTIONS // 2:
        raise InputError("too few reflections are allowed by the symmetry", "Check it", dataset.path)
    return SymmetryGuess(
        group, is_given, merged, check_cell(dataset.cell, group, merged, dataset.scattering.wavelength), note
    )
