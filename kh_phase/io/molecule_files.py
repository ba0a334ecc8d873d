"""Reading the molecule that the user names: SMILES, a sequence, or a file."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from .._support.text.decoding import read_text, single_line
from ..chemistry.compound.abbreviations import with_labels_expanded
from ..chemistry.compound.metals import with_dative_bonds
from ..chemistry.compound.perception import MOST_ATOMS, describe_molecule
from ..chemistry.compound.toolkit import rdkit_chem
from ..crystal.molecule import Molecule
from ..crystal.structure import Structure
from ..errors import InputError, located
from .file_names import MOLECULE_SUFFIXES, suffix_of
from .molecule_of_atoms import lone_atoms, molecules_of

_OF_ATOMS_ONLY = (".pdb", ".cif", ".res")
SUFFIXES = (*MOLECULE_SUFFIXES, ".sdf", *_OF_ATOMS_ONLY)
_AMINO_ACIDS = "ACDEFGHIKLMNPQRSTVWY"
_LONGEST_SMILES = 20 * MOST_ATOMS


def read_molecule(
    molecule: str | PathLike[str] | None, sequence: str | None, read_model: Callable[[Path], Structure]
) -> tuple[Molecule, Path | None]:
    """With the file that it came from. A peptide and a molecule together are parts of one crystal."""
    chem, parts, path = rdkit_chem(), [], None
    if sequence is not None:
        parts.append(_from_sequence(sequence))
    if isinstance(molecule, str) and suffix_of(Path(molecule[-30:])) not in SUFFIXES:
        parts.append(_from_smiles(molecule))
    elif molecule is not None:
        with located(path := Path(molecule)):
            parts.append(_from_file(path, read_model))
    is_guessed = path is not None and suffix_of(path) in _OF_ATOMS_ONLY
    with located(path):
        known = describe_molecule(parts[0] if len(parts) == 1 else chem.CombineMols(*parts), is_guessed)
    return replace(known, has_ratio=len(parts) == 1 and not is_guessed), path


def _from_smiles(text: str) -> Any:
    """A name may follow it. A second SMILES may not, since it has more likely lost its dot."""
    chem, (smiles, *name) = rdkit_chem(), text.split() or [""]
    is_readable = smiles.isascii() and 0 < len(smiles) < _LONGEST_SMILES
    mol = chem.MolFromSmiles(smiles, sanitize=False) if is_readable else None
    if mol is None:
        remedy = f"Check its brackets and ring numbers, or name a file that ends in {', '.join(SUFFIXES)}"
        raise InputError(f"{single_line(text, 60)!r} is no SMILES", remedy)
    if name and name[0].isascii() and chem.MolFromSmiles(name[0][:_LONGEST_SMILES]) is not None:
        raise InputError(f"{single_line(text, 60)!r} is no SMILES, but two", "Put a dot between the parts")
    return _sanitised(mol, chem.MolFromSmiles(smiles))


def _sanitised(raw: Any, plain: Any | None) -> Any:
    """raw was read without any checks, and plain with them. That is None if they failed."""
    if plain is not None:
        return plain
    chem, mol = rdkit_chem(), with_dative_bonds(raw)
    _check_valences(mol)
    chem.SanitizeMol(mol)
    chem.SetBondStereoFromDirections(mol)
    chem.AssignStereochemistry(mol, cleanIt=True, force=True)
    return mol


def _check_valences(mol: Any) -> None:
    for problem in rdkit_chem().DetectChemistryProblems(mol)[:1]:
        cause = "an aromatic ring cannot be written with double bonds"
        if problem.GetType() == "AtomValenceException":
            atom = mol.GetAtomWithIdx(problem.GetAtomIdx())
            cause = f"atom {atom.GetIdx() + 1} ({atom.GetSymbol()}) has too many bonds"
        raise InputError(f"in the molecule, {cause}", "Check its charges and hydrogens, as in [NH3+] or [nH]")


def _from_sequence(text: str) -> Any:
    letters = re.sub(r"[\s-]", "", text).upper()
    if not letters or set(letters) - set(_AMINO_ACIDS):
        raise InputError(
            f"{single_line(text, 60)!r} is no sequence",
            f"Give one letter of {_AMINO_ACIDS} for each L-amino acid",
        )
    if len(letters) > MOST_ATOMS / 4:
        raise InputError(f"a peptide of {len(letters)} residues is too large", "Solve it without --sequence")
    return rdkit_chem().MolFromSequence(letters)


def _from_file(path: Path, read_model: Callable[[Path], Structure]) -> Any:
    chem, suffix, text = rdkit_chem(), suffix_of(path), read_text(path)
    if suffix not in SUFFIXES:
        raise InputError(
            "this is no kind of file for a molecule", f"Give one that ends in {', '.join(SUFFIXES)}"
        )
    if suffix == ".smi":
        lines = [
            (number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()[:1] not in "#"
        ]
        if len(lines) != 1:
            raise InputError(
                f"there are {len(lines)} molecules", "Give one line, with dots between the parts"
            )
        with located(path, lines[0][0]):
            return _from_smiles(lines[0][1].split()[0])
    if suffix in (".mol", ".sdf"):
        blocks = [block for block in re.split(r"(?m)^\$\$\$\$.*\n?", text) if block.strip()]
        if len(blocks) != 1:
            raise InputError(
                f"there are {len(blocks)} records", "Give one, with all the parts of the crystal"
            )
        if (mol := chem.MolFromMolBlock(blocks[0], sanitize=False)) is None:
            raise InputError("this is no MDL molfile", "Save it again from your drawing program")
        expanded = with_labels_expanded(mol)
        is_plain = chem.MolToSmiles(expanded) == chem.MolToSmiles(mol)
        return _sanitised(expanded, chem.MolFromMolBlock(blocks[0]) if is_plain else None)
    return molecules_of(lone_atoms(text, suffix) or read_model(path))
