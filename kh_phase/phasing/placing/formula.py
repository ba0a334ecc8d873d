"""A data set with the molecule that it is said to hold."""

from __future__ import annotations

from dataclasses import replace

from ...crystal.composition import Composition
from ...crystal.dataset import Dataset
from ...crystal.molecule import Molecule
from ...errors import InputError
from .contents import MOST_FILL, counts_in_cell, likely_contents

_NOTES_ON_GUESSES = ("No formula is given", "UNIT is zero or a dummy")


def with_molecule(dataset: Dataset, molecule: Molecule) -> Dataset:
    """The molecule supplies the formula, if there is none."""
    cell, group = dataset.cell, dataset.space_group
    centrings, volume = (
        1 if group is None else len(group.centring),
        sum(own.volume * own.count for own in molecule.components),
    )
    needed, room = molecule.components[0].volume, cell.volume / centrings
    if needed > MOST_FILL * room:
        cause = f"the molecule is too large for the cell: it needs {needed:.0f} Å³, not {room:.0f}"
        raise InputError(cause, "Check the molecule and the cell")
    if dataset.composition.counts_known:
        return replace(dataset, molecule=molecule)
    units = max(round(cell.volume / centrings / volume), 1) * centrings
    counts = counts_in_cell(molecule, tuple(own.count for own in molecule.components), units)
    if group is not None:
        primitive = group.transformed(cell.reduced_basis(group.centring))
        for contents in likely_contents(molecule, primitive, cell.volume / centrings, dataset.composition)[
            :1
        ]:
            counts = counts_in_cell(molecule, contents.copies, group.order)
    notes = tuple(own for own in dataset.notes if not own.startswith(_NOTES_ON_GUESSES))
    return replace(
        dataset, molecule=molecule, composition=Composition(counts, is_of_molecule=True), notes=notes
    )
