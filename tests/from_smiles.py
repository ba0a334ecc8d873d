"""Simulated crystals of molecules that RDKit has shaped, so that their chemistry is known independently."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from kh_phase.crystal.cell import Cell
from kh_phase.crystal.group_names import parse_space_group
from kh_phase.crystal.structure import Structure

RIDING_LENGTHS = {"C": 0.96, "N": 0.88, "O": 0.84}


def shaped(smiles, seed=1):
    """The elements and the points in Å of one molecule, with hydrogen where X-rays would see it."""
    chem = pytest.importorskip("rdkit.Chem.AllChem")
    mol = chem.AddHs(chem.MolFromSmiles(smiles))
    assert chem.EmbedMolecule(mol, randomSeed=seed) == 0
    if chem.MMFFHasAllMoleculeParams(mol):
        chem.MMFFOptimizeMolecule(mol, maxIters=2000)
    points = mol.GetConformer().GetPositions()
    for atom in (own for own in mol.GetAtoms() if own.GetSymbol() == "H"):
        (parent,) = atom.GetNeighbors()
        bond = points[atom.GetIdx()] - points[parent.GetIdx()]
        length = RIDING_LENGTHS.get(parent.GetSymbol(), 1.2)
        points[atom.GetIdx()] = points[parent.GetIdx()] + length * bond / np.linalg.norm(bond)
    return [own.GetSymbol() for own in mol.GetAtoms()], points - points.mean(axis=0)


def far_apart(smiles, symbol="P1", seed=1):
    """Each molecule of the SMILES on a general position, out of touch with all the others."""
    parts = [shaped(own, seed) for own in smiles.split(".")]
    turn, cell = Rotation.random(random_state=seed), Cell(40 * len(parts), 40, 40)
    elements = tuple(name for names, _ in parts for name in names)
    points = np.vstack([turn.apply(own) + [10 + 20 * k, 10, 10] for k, (_, own) in enumerate(parts)])
    count = len(elements)
    return Structure(
        cell, parse_space_group(symbol), elements, points / cell.lengths, np.ones(count), np.full(count, 0.03)
    )
