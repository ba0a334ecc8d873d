"""The parts of a crystal as a chemist names them: molecules, ions and complexes, with their charges."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import field, replace

import numpy as np

from ..._support.arrays import Array
from ..._support.records import frozen_value, record
from ...crystal.composition import atomic_number, format_formula, is_metal
from ...crystal.neighbours import Contacts
from ...crystal.structure import Structure
from ..bond_valence import bond_valence, oxidation_states
from ..bonds import find_bonds
from ..pieces import Piece, carried_hydrogens, find_pieces
from ..prior.labels import likeliest_hydrogens
from .balance import ChargeBalance, Charges

_LIGAND_VALENCE = 0.4
"""An anion that gives a singly charged metal less than this is its counter-ion, and no ligand."""
_WHOLE_COUNT = 0.02
"""A number of molecules in the cell that is this near to a whole one is not a refined occupancy."""


@frozen_value
class Moiety:
    """One kind of molecule, ion, complex or net in a crystal.

    Attributes:
        formula: Such as "Cl O4". That of a net is for its smallest unit.
        charge: Of one.
        count: How many a formula unit has.
        is_polymer: Whether it is an endless chain, layer or net.
        smiles: None without RDKit, and for a polymer.
        centres: By label, R or S for each stereocentre of the model as it is written. Empty without RDKit.
    """

    formula: str
    charge: float
    count: float
    is_polymer: bool = False
    smiles: str | None = None
    centres: Mapping[str, str] = field(default_factory=dict, compare=False)

    def __str__(self) -> str:
        size, count = f"{round(abs(self.charge), 2):g}", f"{round(self.count, 2):g}"
        text = self.formula + (
            "" if size == "0" else f" {size * (size != '1')}{'+' if self.charge > 0 else '-'}"
        )
        return text if count == "1" else f"{count}({text})"


@record
class Compound:
    """What a model is made of."""

    atoms: Structure
    """The model without hydrogen. The numbers of atoms refer to it."""
    charges: Charges
    moieties: tuple[Moiety, ...]
    examples: tuple[tuple[Piece, ...], ...]
    """For each moiety, its independent molecules, the commonest first. Shared protons have none."""
    units: int
    """Z: how many formula units the cell holds."""

    def __str__(self) -> str:
        return ", ".join(map(str, self.moieties))

    def for_units(self, units: int) -> Compound:
        """With another Z."""
        moieties = (replace(own, count=round(own.count * self.units / units, 3)) for own in self.moieties)
        return replace(self, moieties=tuple(moieties), units=units)

    @property
    def oxidation_states(self) -> dict[str, int]:
        """By the label of each metal."""
        labels, elements = self.atoms.labels(), self.atoms.elements
        return {
            labels[atom]: own.charge for atom, own in self.charges.atom_states() if is_metal(elements[atom])
        }


def find_compound(structure: Structure, has_voids: bool = False) -> Compound | None:
    """None if the model lacks all its hydrogen. Water and ammonium always count with theirs."""
    is_heavy = ~structure.is_hydrogen & (structure.occupancy > 0)
    atoms = replace(structure, names=tuple(structure.labels())).select(is_heavy)
    if not len(atoms):
        return None
    hydrogens, balance = carried_hydrogens(structure)[is_heavy], ChargeBalance(atoms, has_voids)
    is_lone = np.isin(np.arange(len(atoms)), [own.atoms[0] for own in balance.pieces if len(own) == 1])
    is_bare = is_lone & np.isin(atoms.elements, ("N", "O")) & (hydrogens == 0)
    if is_bare.any() or not hydrogens.any():
        likeliest = likeliest_hydrogens(atoms)
        if not hydrogens.any() and likeliest[np.array(atoms.elements) == "C"].any():
            return None
        hydrogens = np.where(is_bare, likeliest, hydrogens)
    charges = balance.best(hydrogens)
    of_atoms = charges.of_atoms - charges.hydrogens * np.array([*map(is_metal, atoms.elements)])
    pieces, counts = defaultdict[Moiety, list[Piece]](list), Counter[Moiety]()
    for piece in find_pieces(atoms, _joining_bonds(atoms, charges)):
        kind, repeats = _kind_of(piece, atoms, charges.hydrogens, of_atoms)
        pieces[kind].append(piece)
        counts[kind] += piece.count * repeats  # type: ignore[assignment]
    kinds = sorted(pieces, key=lambda own: _place_in_formula(own, pieces[own][0], atoms))
    units = _formula_units([counts[own] for own in kinds if own.charge or own is kinds[0]], atoms)
    moieties = [replace(own, count=round(counts[own] / units, 3)) for own in kinds]
    examples = [tuple(sorted(pieces[kind], key=lambda own: -own.count)) for kind in kinds]
    if (protons := round(charges.free_protons / units, 2)) > _WHOLE_COUNT:
        moieties, examples = [*moieties, Moiety("H", 1, protons)], [*examples, ()]
    return Compound(atoms, charges, tuple(moieties), tuple(examples), units)


def _joining_bonds(atoms: Structure, charges: Charges) -> Contacts:
    """All bonds but those of a singly charged metal to inorganic ions, to water and to anions that it barely
    touches."""
    bonds, elements, of_atoms = find_bonds(atoms), atoms.elements, charges.of_atoms
    piece_of, is_anion = np.full(len(atoms), -1), np.zeros(len(atoms), dtype=bool)
    for number, piece in enumerate(charges.pieces):
        piece_of[piece.atoms], is_anion[piece.atoms] = number, of_atoms[piece.atoms].sum() < -0.5
    is_soft = np.array([is_metal(name) and oxidation_states(name)[0] == (1,) for name in elements])
    metal = np.where(is_soft[bonds.first], bonds.first, bonds.second)
    donor = bonds.first + bonds.second - metal
    valences = Counter[tuple[int, int]]()
    for row in np.flatnonzero(is_soft[bonds.first]).tolist():
        valence = bond_valence(elements[metal[row]], elements[donor[row]], bonds.distance[row])
        valences[metal[row], piece_of[donor[row]]] += valence  # type: ignore[assignment]
    is_firm = np.array(
        [valences[own] > _LIGAND_VALENCE for own in zip(metal, piece_of[donor], strict=True)], bool
    )
    is_organic = np.isin(piece_of[donor], piece_of[np.array(elements) == "C"])
    return bonds.select(~is_soft[metal] | (is_organic & (is_firm | ~is_anion[donor])))


def _kind_of(piece: Piece, atoms: Structure, hydrogens: Array, charges: Array) -> tuple[Moiety, int]:
    """Also how many of its smallest units the piece has."""
    counts = defaultdict[str, float](float)
    for atom, share in zip(piece.atoms.tolist(), piece.shares.tolist(), strict=True):
        counts[atoms.elements[atom]] += share
        counts["H"] += share * hydrogens[atom]
    charge, repeats = float(piece.shares @ charges[piece.atoms]), 1
    if piece.is_endless:
        wholes = [round(own) for own in (*counts.values(), charge) if abs(own - round(own)) < _WHOLE_COUNT]
        repeats = math.gcd(*wholes) or 1
    formula = format_formula({name: count / repeats for name, count in counts.items() if count})
    return Moiety(formula, round(charge / repeats, 2) + 0.0, 1, piece.is_endless), repeats


def _place_in_formula(kind: Moiety, piece: Piece, atoms: Structure) -> tuple[int, int, str]:
    """Cations, then anions, then neutral molecules, the heaviest of each first."""
    electrons = sum(atomic_number(atoms.elements[own]) for own in piece.atoms)
    return (0 if kind.charge > 0 else 1 if kind.charge < 0 else 2), -electrons, kind.formula


def _formula_units(counts: list[float], atoms: Structure) -> int:
    """The most that give whole numbers of the main parts."""
    wholes = [round(own) for own in counts if abs(own - round(own)) < _WHOLE_COUNT]
    return math.gcd(*wholes) or atoms.group.order
