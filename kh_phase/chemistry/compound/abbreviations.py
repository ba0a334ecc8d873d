"""The labels of a drawing that stand for whole groups, such as OEt."""

from __future__ import annotations

import re
from typing import Any

from ..._support.text.decoding import single_line
from ...errors import InputError
from .toolkit import rdkit_chem

_GROUPS = {
    "Me CH3 H3C": "C",
    "Et C2H5": "CC",
    "Pr nPr": "CCC",
    "iPr": "C(C)C",
    "Bu nBu": "CCCC",
    "iBu": "CC(C)C",
    "sBu": "C(C)CC",
    "tBu": "C(C)(C)C",
    "Cy": "C1CCCCC1",
    "Ph C6H5": "c1ccccc1",
    "Bn": "Cc1ccccc1",
    "Mes": "c1c(C)cc(C)cc1C",
    "Ac": "C(C)=O",
    "Bz": "C(=O)c1ccccc1",
    "Boc": "C(=O)OC(C)(C)C",
    "Cbz": "C(=O)OCc1ccccc1",
    "Ms": "S(C)(=O)=O",
    "Ts Tos": "S(=O)(=O)c1ccc(C)cc1",
    "Tf": "S(=O)(=O)C(F)(F)F",
    "TMS SiMe3 Me3Si": "[Si](C)(C)C",
    "TBS TBDMS": "[Si](C)(C)C(C)(C)C",
    "CF3 F3C": "C(F)(F)F",
    "CCl3 Cl3C": "C(Cl)(Cl)Cl",
    "CN NC": "C#N",
    "CHO OHC": "C=O",
    "COOH CO2H HOOC HO2C": "C(=O)O",
    "NO2 O2N": "[N+](=O)[O-]",
    "N3": "N=[N+]=[N-]",
    "NH2 H2N": "N",
    "NMe2 Me2N": "N(C)C",
    "NEt2 Et2N": "N(CC)CC",
    "OH HO": "O",
    "SH HS": "S",
    "SO3H HO3S": "S(=O)(=O)O",
}
"""Their spellings, and a SMILES that begins at the atom that is bonded."""
_LINKS = {
    ("O", "O"): "O",
    ("S", "S"): "S",
    ("NH", "HN"): "N",
    ("CO2", "O2C"): "C(=O)O",
    ("COO", "OOC"): "C(=O)O",
}
"""What may stand between such a group and the molecule: as it is written before the group, and after it."""
_SMILES = {label: smiles for labels, smiles in _GROUPS.items() for label in labels.split()}
_SMILES = {
    label: link + smiles
    for (before, after), link in _LINKS.items()
    for group, smiles in _SMILES.items()
    for label in (before + group, group + after)
} | _SMILES


def with_labels_expanded(mol: Any) -> Any:
    """For a molecule from a molfile. Raises InputError for a label that is no known group."""
    chem = rdkit_chem()
    edited = chem.RWMol(mol)
    for atom in mol.GetAtoms():
        label = next(
            (atom.GetProp(name) for name in ("molFileAlias", "dummyLabel") if atom.HasProp(name)), ""
        )
        plain = re.sub(r"\\[a-zA-Z]|[-^_\s]", "", label)  # without the marks for italics and subscripts
        if plain not in _SMILES and re.fullmatch(
            rf"({atom.GetSymbol()}(\(?\d+\)?[A-Za-z']?)?)?", plain.replace("*", "")
        ):
            continue  # it only numbers the atom
        if plain not in _SMILES or atom.GetDegree() != 1:
            cause = f"the label {single_line(label, 30)!r} of atom {atom.GetIdx() + 1} is no known end group"
            raise InputError(cause, "Expand it in your drawing program, or give the molecule as SMILES")
        group, numbers = chem.MolFromSmiles(f"*{_SMILES[plain]}"), {1: atom.GetIdx()}
        chem.Kekulize(group, clearAromaticFlags=True)
        edited.ReplaceAtom(atom.GetIdx(), group.GetAtomWithIdx(1))
        numbers |= {at: edited.AddAtom(group.GetAtomWithIdx(at)) for at in range(2, group.GetNumAtoms())}
        for bond in list(group.GetBonds())[1:]:
            edited.AddBond(numbers[bond.GetBeginAtomIdx()], numbers[bond.GetEndAtomIdx()], bond.GetBondType())
    if edited.GetNumAtoms() > mol.GetNumAtoms():
        edited.GetConformer().Set3D(False)  # the new atoms have no places
    return edited.GetMol()
