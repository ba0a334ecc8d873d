"""The molecules of a file that has only atoms.

Bonds follow from the distances, and their orders are guesses.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import gemmi
import numpy as np

from .._support.arrays import Array
from ..chemistry.bonds import find_bonds
from ..chemistry.compound.perception import MOST_ATOMS
from ..chemistry.compound.toolkit import rdkit_chem
from ..chemistry.prior.labels import likeliest_hydrogens
from ..crystal.cell import Cell
from ..crystal.composition import is_metal
from ..crystal.structure import Structure
from ..crystal.symmetry import P1
from ..errors import InputError
from ..modelling.identity.fragments import Fragment, find_fragments

_CHARGES = (0, 1, -1, 2, -2, 3, -3)
_MOST_BOND_ORDERINGS = 100_000
_VALENCES = {"B": 2, "N": 2, "O": 3, "P": 2, "S": 4}
"""How many RDKit tries."""
_MOST_BONDS = {"B": 3, "C": 4, "N": 3, "O": 2, "F": 1}
"""Of a neutral atom."""


def lone_atoms(text: str, suffix: str) -> Structure | None:
    """Those of a PDB file, an mmCIF or a ligand's dictionary, in a box of their own.

    None for any other file.
    """
    models = None
    with suppress(RuntimeError, ValueError, IndexError):
        if suffix == ".pdb":
            models = gemmi.read_pdb_string(text)
        elif "_chem_comp_atom." in text and "_atom_site." not in text:
            models = gemmi.make_structure_from_chemcomp_block(gemmi.cif.read_string(text)[-1])
        elif "_atom_site.cartn_x" in text.lower():
            models = gemmi.make_structure_from_block(gemmi.cif.read_string(text)[0])
    if models is None or not len(models) or not models[0].count_atom_sites():
        return None
    models.remove_alternative_conformations()
    models.remove_waters()
    atoms = [own.atom for own in models[0].all()]
    elements, ones = tuple(own.element.name for own in atoms), np.ones(len(atoms))
    if not 0 < len(elements) <= 3 * MOST_ATOMS or "X" in elements:
        cause = "the file has no atoms, too many, or one of no element"
        raise InputError(cause, f"Give a molecule of up to {MOST_ATOMS} atoms")
    points = np.array([own.pos.tolist() for own in atoms])
    box = Cell(*np.minimum(np.ptp(points, axis=0) + 10, 1000))
    return Structure(box, P1, elements, points / box.lengths, ones, 0.03 * ones)


def molecules_of(structure: Structure) -> Any:
    """One of each kind, as a molecule of RDKit with its coordinates. Metals are taken as ions."""
    chem, hydrogens, fragments = rdkit_chem(), _hydrogen_counts(structure), find_fragments(structure, ())
    if not fragments or len(fragments[0]) > MOST_ATOMS:
        raise InputError(
            "the file has no whole molecule, or a polymer", f"Give a molecule of up to {MOST_ATOMS} atoms"
        )
    # A crystal may hold several copies of one molecule, which the search counts for itself.
    bare = [_with_single_bonds(structure, fragment, hydrogens) for fragment in fragments]
    kinds = {chem.MolToSmiles(piece): piece for piece in reversed(bare)}
    whole = chem.Mol()
    for piece in map(_with_bond_orders, reversed(kinds.values())):
        whole = chem.CombineMols(whole, piece) if whole.GetNumAtoms() else piece
    return whole


def _hydrogen_counts(structure: Structure) -> Array:
    """(n,): how many each atom carries. Without any in the file, its geometry says."""
    if not structure.is_hydrogen.any():
        return likeliest_hydrogens(structure)
    bonds = find_bonds(structure)
    bonds = bonds.select(structure.is_hydrogen[bonds.first])
    bonds = bonds.select(np.argsort(bonds.distance))
    bonds = bonds.select(np.unique(bonds.first, return_index=True)[1])  # a proton may lie between two atoms
    present = structure.occupancy * structure.site_fraction
    counts = np.bincount(bonds.second, present[bonds.first], len(structure)) / np.maximum(present, 1e-3)
    return np.where([*map(is_metal, structure.elements)], 0, np.rint(counts)).astype(int)


def _with_single_bonds(structure: Structure, fragment: Fragment, hydrogens: Array) -> Any:
    chem = rdkit_chem()
    mol, conformer = chem.RWMol(), chem.Conformer(len(fragment))
    points = fragment.images.points(structure)
    for number, atom in enumerate(fragment.images.atom.tolist()):
        mol.AddAtom(chem.Atom(structure.elements[atom]))
        mol.GetAtomWithIdx(number).SetNoImplicit(True)
        mol.GetAtomWithIdx(number).SetNumExplicitHs(int(hydrogens[atom]))
        conformer.SetAtomPosition(number, points[number].tolist())
    mol.AddConformer(conformer)
    for one, other in fragment.bonds.tolist():
        mol.AddBond(one, other, chem.BondType.SINGLE)
    mol.UpdatePropertyCache(strict=False)
    return mol.GetMol()


def _with_bond_orders(piece: Any) -> Any:
    """The first that suit some small charge.

    If none do, the bonds stay single, since only placing needs them.
    """
    chem = rdkit_chem()
    for charge in _CHARGES if piece.GetNumAtoms() > 1 else ():
        whole = chem.AddHs(piece, addCoords=False)
        with suppress(ValueError, RuntimeError):
            _find_bond_orders(whole, charge)
            bare = chem.RemoveAllHs(whole)
            chem.AssignStereochemistryFrom3D(bare)
            if chem.MolFromSmiles(chem.MolToSmiles(bare)) is not None:
                return bare
    for atom in piece.GetAtoms():
        excess = atom.GetDegree() + atom.GetNumExplicitHs() - _MOST_BONDS.get(atom.GetSymbol(), np.inf)
        if excess > 0:
            atom.SetFormalCharge(-1 if atom.GetSymbol() == "B" else 1)
    if chem.DetectChemistryProblems(piece):
        raise InputError(
            "some of its atoms have too many bonds", "Give the molecule as SMILES or as a .mol file"
        )
    chem.SanitizeMol(piece)
    chem.AssignStereochemistryFrom3D(piece)
    return piece


def _find_bond_orders(mol: Any, charge: int) -> None:
    """Raises ValueError or RuntimeError if there are none, or if the search would be too long."""
    from rdkit.Chem.rdDetermineBonds import DetermineBondOrders

    if "maxIterations" in (DetermineBondOrders.__doc__ or ""):
        DetermineBondOrders(mol, charge=charge, embedChiral=False, maxIterations=_MOST_BOND_ORDERINGS)
        return
    # RDKit 2024.9 has no such limit, and lists every choice of valences.
    if math.prod(_VALENCES.get(atom.GetSymbol(), 1) for atom in mol.GetAtoms()) > _MOST_BOND_ORDERINGS:
        raise ValueError
    DetermineBondOrders(mol, charge=charge, embedChiral=False)
