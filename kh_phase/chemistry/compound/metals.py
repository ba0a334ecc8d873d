"""Bonds to metals, which chemists draw in many ways. They count for neither valence nor identity."""

from __future__ import annotations

from typing import Any

import gemmi

from .toolkit import rdkit_chem


def with_dative_bonds(mol: Any) -> Any:
    """An unsanitised molecule, in which an atom with too many bonds gives those to metals as dative ones."""
    chem = rdkit_chem()
    edited = chem.RWMol(mol)
    while True:
        problems = [
            own for own in chem.DetectChemistryProblems(edited) if own.GetType() == "AtomValenceException"
        ]
        bonds = [
            (atom, bond)
            for atom in (edited.GetAtomWithIdx(own.GetAtomIdx()) for own in problems)
            for bond in atom.GetBonds()
            if bond.GetBondType() != chem.BondType.DATIVE
            and (_is_metal(atom) or _is_metal(bond.GetOtherAtom(atom)))
        ]
        if not bonds:
            return edited.GetMol()
        ligand, metal = sorted((bonds[0][1].GetBeginAtom(), bonds[0][1].GetEndAtom()), key=_is_metal)
        ends = ligand.GetIdx(), metal.GetIdx()
        ligand.SetChiralTag(chem.ChiralType.CHI_UNSPECIFIED)
        edited.RemoveBond(*ends)
        edited.AddBond(*ends, chem.BondType.DATIVE)


def without_metal_bonds(mol: Any) -> Any | None:
    """The ligands, each with its hydrogen atoms as they were, and the bare metals.

    None if there is no such bond.
    """
    chem = rdkit_chem()
    bonds = [own for own in mol.GetBonds() if _is_metal(own.GetBeginAtom()) or _is_metal(own.GetEndAtom())]
    if not bonds:
        return None
    mol = chem.Mol(mol)
    chem.Kekulize(mol, clearAromaticFlags=True)  # a chelate ring may count as aromatic
    edited = chem.RWMol(mol)
    for bond in (mol.GetBondWithIdx(own.GetIdx()) for own in bonds):
        ends = bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()
        edited.RemoveBond(*ends)
        for end in ends:
            atom = edited.GetAtomWithIdx(end)
            atom.SetNoImplicit(True)
            atom.SetNumExplicitHs(0 if _is_metal(atom) else mol.GetAtomWithIdx(end).GetTotalNumHs())
            atom.SetChiralTag(chem.ChiralType.CHI_UNSPECIFIED)
            if _is_metal(atom):
                atom.SetFormalCharge(0)
            elif bond.GetBondType() == chem.BondType.SINGLE:  # the ligand takes the bond's electrons
                atom.SetFormalCharge(max(atom.GetFormalCharge() - 1, -1))
    chem.SanitizeMol(edited)
    return edited.GetMol()


def _is_metal(atom: Any) -> bool:
    return bool(gemmi.Element(atom.GetSymbol()).is_metal)
