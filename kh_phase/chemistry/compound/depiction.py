"""The SMILES, the stereocentres and the structural formula of what was found. All of it needs RDKit."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from ...crystal.cell import Cell
from ...crystal.composition import is_metal
from ...crystal.structure import Structure
from ...crystal.symmetry import P1
from ..charges.balance import ChargeBalance, Charges
from ..charges.moieties import Compound, Moiety
from ..pieces import Piece
from .toolkit import rdkit_chem

_MOST_ATOMS = 250
_MOST_INORGANIC_ATOMS = 12
"""A larger cluster has no SMILES that anyone could read."""
_MOST_CIP_STEPS = 200_000
"""Cages can take without end."""
_BOND_PIXELS = 24


def with_smiles(compound: Compound) -> Compound:
    """With the smiles and the centres of its moieties. It stays as it is without RDKit."""
    if find_spec("rdkit") is None:
        return compound
    pairs = zip(compound.moieties, compound.examples, strict=True)
    return replace(compound, moieties=tuple(_described(compound, *own) for own in pairs))


def structural_formula(smiles: str) -> str | None:
    """As SVG, with R and S marked."""
    from rdkit.Chem import rdCIPLabeler, rdDepictor
    from rdkit.Chem.Draw import rdMolDraw2D

    with suppress(ValueError, RuntimeError):
        if (mol := rdkit_chem().MolFromSmiles(smiles)) is not None:
            rdDepictor.Compute2DCoords(mol, useRingTemplates=True)
            rdCIPLabeler.AssignCIPLabels(mol, maxRecursiveIterations=_MOST_CIP_STEPS)
            drawer = rdMolDraw2D.MolDraw2DSVG(-1, -1)
            drawer.drawOptions().addStereoAnnotation = True
            drawer.drawOptions().scalingFactor = _BOND_PIXELS
            rdMolDraw2D.PrepareAndDrawMolecule(drawer, mol)
            drawer.FinishDrawing()
            return str(drawer.GetDrawingText())
    return None


def _described(compound: Compound, moiety: Moiety, pieces: tuple[Piece, ...]) -> Moiety:
    """Independent molecules that differ, as in their hand, each add their SMILES."""
    if not pieces:
        return replace(moiety, smiles="[H+]")
    most = _MOST_ATOMS if "C" in compound.atoms.select(pieces[0].atoms).elements else _MOST_INORGANIC_ATOMS
    if moiety.is_polymer or len(pieces[0]) > most or "." in moiety.formula:
        return moiety
    chem, labels, smiles, centres = rdkit_chem(), compound.atoms.labels(), [], dict[str, str]()
    for piece in pieces if len(pieces[0]) > 3 else pieces[:1]:
        if (mol := _as_molecule(compound, piece, round(moiety.charge))) is not None:
            smiles.append(chem.MolToSmiles(mol))
            for atom in (own for own in mol.GetAtoms() if own.HasProp("_CIPCode")):
                centres.setdefault(labels[piece.atoms[atom.GetIdx()]], atom.GetProp("_CIPCode"))
    return replace(moiety, smiles=".".join(dict.fromkeys(smiles)) or None, centres=centres)


def _as_molecule(compound: Compound, piece: Piece, charge: int) -> Any:
    """None if RDKit takes it neither with its bonds to metals nor without."""
    from rdkit.Chem import rdCIPLabeler

    chem, ones = rdkit_chem(), np.ones(len(piece))
    box, elements = Cell(*np.ptp(piece.points, axis=0) + 10), compound.atoms.select(piece.atoms).elements
    alone = Structure(box, P1, elements, piece.points / box.lengths, ones, ones)
    charges = ChargeBalance(alone).best(compound.charges.hydrogens[piece.atoms], charge)
    for joins_metals in (True, False):
        with suppress(ValueError, RuntimeError):
            mol = _drawn(alone, piece, charges, joins_metals)
            chem.SanitizeMol(mol)
            chem.AssignStereochemistryFrom3D(mol)
            for atom in mol.GetAtoms():
                if is_metal(atom.GetSymbol()) or "TETRAHEDRAL_C" not in str(atom.GetChiralTag()):
                    atom.SetChiralTag(chem.ChiralType.CHI_UNSPECIFIED)
            rdCIPLabeler.AssignCIPLabels(mol, maxRecursiveIterations=_MOST_CIP_STEPS)
            return mol
    return None


def _drawn(alone: Structure, piece: Piece, charges: Charges, joins_metals: bool) -> Any:
    chem = rdkit_chem()
    mol, conformer = chem.RWMol(), chem.Conformer(len(alone))
    for number, (element, count) in enumerate(zip(alone.elements, charges.hydrogens.tolist(), strict=True)):
        atom = mol.GetAtomWithIdx(mol.AddAtom(chem.Atom(element)))
        atom.SetNoImplicit(True)
        atom.SetNumExplicitHs(count)
        conformer.SetAtomPosition(number, piece.points[number].tolist())
    mol.AddConformer(conformer)
    for number, state in charges.atom_states():
        atom = mol.GetAtomWithIdx(number)
        atom.SetFormalCharge(state.charge - atom.GetNumExplicitHs() * is_metal(atom.GetSymbol()))
        atom.SetNumRadicalElectrons(state.unpaired)
    for own, lewis in zip(charges.pieces, charges.structures, strict=True):
        orders = dict(lewis.multiples)
        for number, ends in enumerate(own.atoms[own.bonds].tolist()):
            mol.AddBond(*ends, chem.BondType.values[orders.get(number, 1)])
    for ends in piece.bonds.tolist() if joins_metals else ():
        donor, metal = map(mol.GetAtomWithIdx, sorted(ends, key=lambda own: is_metal(alone.elements[own])))
        if is_metal(metal.GetSymbol()):
            # An anion is drawn with a bond, as chemists do, and a neutral donor with an arrow.
            order = (
                max(-donor.GetFormalCharge(), 0)
                if np.sum(piece.bonds == donor.GetIdx()) < 2
                else int(donor.GetFormalCharge() < 0)
            )
            donor.SetFormalCharge(donor.GetFormalCharge() + order)
            metal.SetFormalCharge(metal.GetFormalCharge() - order)
            mol.AddBond(
                donor.GetIdx(), metal.GetIdx(), chem.BondType.values[order] if order else chem.BondType.DATIVE
            )
    return mol.GetMol()
