"""Is it what the chemist made? The rest of this package is imported only if a molecule was given."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

from ..._support.records import frozen_value
from ...crystal.dataset import Dataset
from ...crystal.molecule import Molecule
from ...crystal.structure import Structure
from ..checks.hand import Hand
from ..checks.verdict import Verdict

if TYPE_CHECKING:
    from .matching import Matching

_MOST_LISTED = 8


@frozen_value
class Identity:
    """How a model compares with the molecule that was given.

    Attributes:
        smiles: That molecule.
        outcome: "same", "different", "assumed" if the data are too coarse to test it or leave some elements
            open, or "unknown" if coarse data gave a model that cannot be compared.
        differences: Each in a sentence: an atom, a bond or a stereocentre.
        remarks: What is no difference, such as solvent or the other hand of a racemate.
        assumed_atoms: The labels of those that have their element from the molecule, and not from the data.
    """

    smiles: str
    outcome: str
    differences: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    assumed_atoms: tuple[str, ...] = ()

    def __str__(self) -> str:
        opening = {
            "same": "The structure is the molecule that you gave.",
            "different": "The structure is NOT the molecule that you gave.",
            "assumed": "The molecule was assumed: these data are too coarse to tell it from a close isomer.",
            "unknown": "The model lacks the bonds of your molecule, but these data cannot rule it out.",
        }[self.outcome]
        if self.outcome == "assumed" and self.assumed_atoms:
            atoms = ", ".join(self.assumed_atoms)
            opening = f"The molecule was assumed for the elements of {atoms}, which these data leave open."
        more = len(self.differences) - _MOST_LISTED
        listed = [*self.differences[:_MOST_LISTED], *[f"There are {more} more differences."] * (more > 0)]
        return " ".join([opening, *listed, *self.remarks])


def find_molecule(structure: Structure, molecule: Molecule | None) -> Matching | None:
    """None unless some part of the structure has the skeleton of a part of the molecule."""
    if molecule is None:
        return None
    from .matching import match_molecule

    matching = match_molecule(structure, molecule)
    if molecule.ligands and molecule.components[0] not in (own.component for own in matching.matches):
        matching = match_molecule(structure, molecule.without_metal_bonds)
    return matching if matching.matches else None


def identify(
    structure: Structure, dataset: Dataset, hand: Hand | None, verdict: Verdict, assumed: Collection[str] = ()
) -> Identity | None:
    """assumed has the labels of the atoms whose element the molecule has decided."""
    molecule, is_coarse = dataset.molecule, verdict.is_restrained
    if molecule is None or not verdict.solved:
        return None
    from .differences import find_differences

    found = find_differences(
        structure, molecule.without_metal_bonds, hand, dataset.scattering.radiation, is_coarse
    )
    if found is None:
        return Identity(molecule.smiles, "unknown")
    atoms = tuple(label for label in structure.labels() if label in assumed)
    outcome = "different" if found[0] else "assumed" if is_coarse or atoms else "same"
    return Identity(molecule.smiles, outcome, tuple(found[0]), found[1], atoms)
