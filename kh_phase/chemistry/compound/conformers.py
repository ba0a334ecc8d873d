"""Shapes of a molecule, from RDKit's distance geometry and the MMFF force field."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._support.arrays import Array
from ...errors import InputError
from .toolkit import rdkit_chem

_RELAXING_STEPS = 150
"""Enough to settle bonds, angles and rings. The rotors are set afresh in any case."""


def make_conformers(smiles: str, count: int) -> Array:
    """(up to count, n, 3) in Å, without hydrogen. They are the same on every run."""
    chem = rdkit_chem()
    from rdkit.Chem import rdDistGeom, rdForceFieldHelpers
    from rdkit.ForceField import rdForceField  # noqa: F401 (RDKit 2024.9 needs its classes, and does not load them)

    bare = chem.MolFromSmiles(smiles)
    whole = chem.AddHs(bare)
    # The torsions for small rings cannot be met in some fused ones, such as a steroid's cyclopentene.
    for recipe in (rdDistGeom.srETKDGv3, rdDistGeom.ETKDGv3, rdDistGeom.KDG):
        for from_random_points in (False, True):
            settings: Any = recipe()
            settings.randomSeed, settings.useRandomCoords, settings.maxIterations = 1, from_random_points, 50
            if not whole.GetNumConformers():
                rdDistGeom.EmbedMultipleConfs(whole, count, settings)
    if not whole.GetNumConformers():
        raise InputError(f"no shape can be found for {smiles}", "Check its rings and stereocentres")
    properties = rdForceFieldHelpers.MMFFGetMoleculeProperties(whole, "MMFF94s")
    for number in (own.GetId() for own in whole.GetConformers()):
        if properties is not None:
            properties.SetMMFFEleTerm(False)  # in a crystal, charges are screened by the neighbours
            field = rdForceFieldHelpers.MMFFGetMoleculeForceField(whole, properties, confId=number)
            field.Minimize(maxIts=_RELAXING_STEPS)
        elif rdForceFieldHelpers.UFFHasAllMoleculeParams(whole):  # it knows more elements, less well
            rdForceFieldHelpers.UFFOptimizeMolecule(whole, _RELAXING_STEPS, confId=number)
    return np.array([own.GetPositions()[: bare.GetNumAtoms()] for own in whole.GetConformers()])
