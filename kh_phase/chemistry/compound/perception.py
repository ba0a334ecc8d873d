"""From a molecule of RDKit to what placing and matching need to know of it."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

import numpy as np

from ...crystal.molecule import Component, Molecule, Rotor
from ...errors import InputError
from .conformers import make_conformers
from .metals import without_metal_bonds
from .toolkit import rdkit_chem

MOST_ATOMS = 400
"""Without hydrogen. RDKit takes minutes to find a shape for a larger molecule."""
_MOST_SYMMETRIES = 400
_SHAPES_PER_FREEDOM, _MOST_SHAPES = 10, 30
_SHAPING_WORK = 30_000
"""Conformers times the square of their atoms: a few seconds."""
_ROTOR_KINDS = {
    "amide": "[O,S]=[CX3]-!@[NX3H1]-[#6]",
    "ester": "O=[CX3]-!@[OX2]-[#6]",
    "tertiary amide": "[O,S]=[CX3]-!@[NX3H0]-[#6]",
    "phi": "[CX3](=O)[NX3H1]-!@[CX4;$(C[CX3]=O)]-[CX3]=O",
    "psi": "[NX3,NX4]-[CX4]-!@[CX3;$(C=O)]-[NX3;!H2]",
}
"""Patterns whose atoms, less any carbonyl oxygen of phi, are those of the torsion angle."""


def describe_molecule(whole: Any, has_guessed_orders: bool = False) -> Molecule:
    if not 0 < whole.GetNumHeavyAtoms() <= MOST_ATOMS:
        raise InputError(
            f"the molecule has {whole.GetNumHeavyAtoms()} atoms besides hydrogen", f"Give 1 to {MOST_ATOMS}"
        )
    if any(atom.GetAtomicNum() == 0 for atom in whole.GetAtoms()):
        raise InputError("the molecule has an atom of no element", "Replace each * or R by its atoms")
    whole = rdkit_chem().RemoveAllHs(whole)
    ligands = without_metal_bonds(whole)
    return Molecule(
        _components(whole, has_guessed_orders), ligands=() if ligands is None else _components(ligands, False)
    )


def _components(whole: Any, has_guessed_orders: bool) -> tuple[Component, ...]:
    chem = rdkit_chem()
    pieces = [own for own in chem.GetMolFrags(whole, asMols=True) if own.GetNumHeavyAtoms()]
    counts, by_smiles = Counter(map(chem.MolToSmiles, pieces)), {chem.MolToSmiles(own): own for own in pieces}
    components = [
        _component(smiles, counts[smiles], piece, has_guessed_orders) for smiles, piece in by_smiles.items()
    ]
    return tuple(sorted(components, key=len, reverse=True))


def _component(smiles: str, count: int, given: Any, has_guessed_orders: bool) -> Component:
    chem = rdkit_chem()
    mol = chem.MolFromSmiles(smiles)
    if mol is None:
        raise InputError(f"the molecule {smiles} has impossible bonds", "Correct it, or give it as SMILES")
    atoms, points = list(mol.GetAtoms()), None
    if given.GetNumConformers() and given.GetConformer().Is3D():
        chem.MolToSmiles(given)  # this notes the order in which it lists the atoms
        order = re.findall(r"\d+", given.GetProp("_smilesAtomOutputOrder"))
        points = given.GetConformer().GetPositions()[list(map(int, order))]
    is_flat = np.array([own.GetHybridization() == chem.HybridizationType.SP2 for own in atoms])
    centres = chem.FindMolChiralCenters(mol, includeUnassigned=True, useLegacyImplementation=False)
    open_stereo = sum(str(own.specified) != "Specified" for own in chem.FindPotentialStereo(mol))
    puckered = sum(len(ring) > 3 and not is_flat[list(ring)].all() for ring in mol.GetRingInfo().AtomRings())
    amines = len(mol.GetSubstructMatches(chem.MolFromSmarts("[NX3H0^3]")))
    freedom = puckered + open_stereo + amines / 2
    return Component(
        smiles=smiles,
        make_conformers=make_conformers,
        elements=tuple(own.GetSymbol() for own in atoms),
        hydrogens=np.array([own.GetTotalNumHs() for own in atoms]),
        bonds=np.array([_ends(own) for own in mol.GetBonds()], dtype=int).reshape(-1, 2),
        is_flat=is_flat,
        flat_groups=_flat_groups(mol),
        rotors=_rotors(mol, is_flat),
        centres=tuple(atom for atom, label in centres if label != "?" and atoms[atom].GetDegree() > 2),
        is_chiral=chem.CanonSmiles(re.sub("@+", lambda own: "@" * (3 - len(own[0])), smiles))
        != chem.CanonSmiles(smiles),
        double_bonds=tuple(
            (ends[0], *_ends(own), ends[1])
            for own in mol.GetBonds()
            if len(ends := list(own.GetStereoAtoms())) == 2 and str(own.GetStereo()) != "STEREONONE"
        ),
        symmetries=_symmetries(mol),
        shapes=max(int(min(_SHAPES_PER_FREEDOM * freedom, _MOST_SHAPES, _SHAPING_WORK / len(atoms) ** 2)), 1),
        count=count,
        given_points=points,
        has_guessed_orders=has_guessed_orders,
    )


def _ends(bond: Any) -> tuple[int, int]:
    return bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()


def _neighbours(mol: Any, atom: int) -> list[int]:
    return [own.GetIdx() for own in mol.GetAtomWithIdx(atom).GetNeighbors()]


def _matches(mol: Any, pattern: str) -> list[tuple[int, ...]]:
    return list(mol.GetSubstructMatches(rdkit_chem().MolFromSmarts(pattern), uniquify=False))


def _flat_groups(mol: Any) -> tuple[tuple[int, ...], ...]:
    cores = [
        ring
        for ring in mol.GetRingInfo().AtomRings()
        if all(mol.GetAtomWithIdx(at).GetIsAromatic() for at in ring)
    ]
    cores += [*_matches(mol, "[CX3,NX2,NX3]=[C,N,O,S;!X4]"), *_matches(mol, "[CX3;$(C=O)]-[NX3]")]
    groups = {tuple(sorted({*core, *(own for at in core for own in _neighbours(mol, at))})) for core in cores}
    return tuple(
        sorted(own for own in groups if len(own) > 3 and not any(set(own) < set(other) for other in groups))
    )


def _rotors(mol: Any, is_flat: np.ndarray) -> tuple[Rotor, ...]:
    named = {}
    for kind, pattern in reversed(_ROTOR_KINDS.items()):
        for match in _matches(mol, pattern):
            atoms = (match[0], *match[2:5]) if kind == "phi" else match
            named[frozenset(atoms[1:3])] = Rotor((atoms[0], atoms[1], atoms[2], atoms[3]), kind)
    rotors = []
    for one, other in {tuple(sorted(own)) for own in _matches(mol, "[!D1;!$(*#*)]-!@[!D1;!$(*#*)]")}:
        first, last = (min(set(_neighbours(mol, at)) - {one, other}) for at in (one, other))
        is_ring_to_ring = all(mol.GetAtomWithIdx(at).IsInRing() for at in (one, other))
        kind = "staggered" if not is_flat[[one, other]].any() else "free"
        if is_flat[[one, other]].all() and not is_ring_to_ring:
            kind = "conjugated"
        rotors.append(named.get(frozenset((one, other))) or Rotor((first, one, other, last), kind))
    # The two ends of an alkyne turn as about one bond.
    for before, first, _, _, last, after in _matches(mol, "*~[!D1]-!@C#C-!@[!D1]~*")[:1]:
        rotors.append(Rotor((before, first, last, after), "free"))
    return tuple(sorted(rotors, key=lambda own: own.atoms))


def _symmetries(mol: Any) -> np.ndarray:
    """Bond orders and charges are left out, so that the two ends of a carboxylate are alike."""
    chem = rdkit_chem()
    bare = chem.RWMol(mol)
    for bond in bare.GetBonds():
        bond.SetBondType(chem.BondType.SINGLE)
    for atom in bare.GetAtoms():
        atom.SetFormalCharge(0)
    found = bare.GetSubstructMatches(bare, uniquify=False, maxMatches=_MOST_SYMMETRIES)
    return np.array(sorted({tuple(range(mol.GetNumAtoms())), *found}))
