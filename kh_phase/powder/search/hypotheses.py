"""What the search tries: space groups and contents of the cell, each with its odds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.bond_valence import SOFTNESS, unit_length, usual_charges
from ...chemistry.compound.toolkit import rdkit_chem
from ...crystal.cell import Cell
from ...crystal.composition import HYDROGENS, Composition, covalent_radius, is_metal
from ...crystal.group_names import name_group
from ...crystal.molecule import Molecule, volume_of
from ...crystal.symmetry import SpaceGroup
from ...errors import InputError
from ...phasing.placement import MOST_FREEDOM
from ...phasing.placing.contents import Contents, counts_in_cell, likely_contents
from ..fitting.cell_fit import CellFit
from ..fitting.lines import metric_basis
from ..groups import Absences
from ..pattern import Pattern

_RARITY_WITH_MOLECULES = {
    0.0: (2, 4, 14, 15, 19),
    1.5: (5, 9, 33, 61, 62),
    3.0: (
        1,
        7,
        11,
        12,
        13,
        18,
        20,
        29,
        43,
        56,
        60,
        76,
        78,
        82,
        88,
        92,
        96,
        144,
        145,
        146,
        148,
        152,
        154,
        169,
        170,
    ),
}
_RARITY_WITHOUT = {
    0.0: (2, 12, 14, 15, 62, 63, 139, 166, 191, 194, 221, 225, 227),
    1.0: (11, 19, 33, 55, 58, 60, 61, 64, 71, 88, 123, 129, 136, 140, 141, 148, 164, 167, 176, 186, 216, 230),
}
_RAREST = {True: 4.5, False: 2.0}
"""Negative log odds of the groups by their numbers, in rough steps, with molecules and without."""
_RACEMATE_COST = 2.0
"""For a group with both hands, where the molecule was given with one."""
_CHANCE_ANGLE_COST = 4.0
"""For a monoclinic group whose angle is right by chance."""
_EVIDENCE_SHARE = 0.5
"""Of the absences' log odds, which are too sure: the errors of line shapes are not independent."""
_MOST_BEHIND, _MOST_HYPOTHESES = 6.0, 20
_VOLUME_SPREAD = 0.14
"""Of the logarithm of the volume of a formula unit."""
_POROUS_COST = 2.5
"""For a cell that is emptier than that allows. Twice as much is added for each e-fold."""
_COPIES_COST = 2.0
"""For each doubling of the molecules in the asymmetric unit."""
_MOST_IONS = 4
_MOST_SITES = 80
_ANION_VOLUMES = {"O": 14.3, "F": 16.0, "N": 15.0, "H": 2.0, "D": 2.0, "Cl": 31.0, "Br": 39.0, "I": 54.0}
_CHALCOGEN_VOLUMES = {"S": 23.0, "Se": 28.0, "Te": 37.0}
"""Å³ in simple salts and oxides. A cation among them adds by its radius."""
_OXIDE_RADIUS, _USUAL_NEIGHBOURS, _VOLUME_PER_CUBE = 1.38, 8, 6.7
"""A cation's radius in Å follows from its bonds to so many oxide ions. The last is tuned on ten salts."""


@record
class Filling:
    """What the cell may hold, in one space group."""

    counts: Mapping[str, float]
    """Atoms in the whole cell."""
    cost: float
    """Negative log odds, with those of the group."""
    size: float
    """About how many values place the atoms."""
    contents: Contents | None = None
    """The copies of a molecule."""


@record
class Hypothesis:
    """A space group, with the fillings that one run can choose among. The likeliest comes first."""

    group: SpaceGroup
    fillings: tuple[Filling, ...]

    @property
    def cost(self) -> float:
        return self.fillings[0].cost

    @property
    def size(self) -> float:
        return self.fillings[0].size


def likely_hypotheses(pattern: Pattern, pawley: CellFit, absences: list[Absences]) -> list[Hypothesis]:
    """The likeliest first, with a cost of 0."""
    found, cell = list[Hypothesis](), pawley.cell
    for own in absences:
        of_absences = _EVIDENCE_SHARE * (absences[0].evidence - own.evidence)
        if found and of_absences > min(other.cost for other in found) + _MOST_BEHIND:
            break
        for group in own.groups:
            cost = of_absences + _rarity(pattern, group, cell)
            cost += _CHANCE_ANGLE_COST * (len(metric_basis(group.rotations)) - len(pawley.lines.basis))
            if pattern.molecule is not None:
                fillings = _with_molecules(pattern, pattern.molecule, cell, group, cost)
            else:
                fillings = _with_atoms(pattern, cell, group, cost)
            found += _by_main_molecule(group, fillings)
    if not found:
        what = "formula" if pattern.molecule is None else "molecule"
        cause = f"the {what} does not fit the cell {cell}, or has too many free values for a powder"
        raise InputError(cause, f"Check the {what} and the cell")
    found.sort(key=lambda own: own.cost)
    kept = [own for own in found[:_MOST_HYPOTHESES] if own.cost < found[0].cost + _MOST_BEHIND]
    return [
        Hypothesis(own.group, tuple(replace(one, cost=one.cost - found[0].cost) for one in own.fillings))
        for own in kept
    ]


def _by_main_molecule(group: SpaceGroup, fillings: Iterator[Filling]) -> list[Hypothesis]:
    """A run can add or drop atoms and small parts, but not a copy of the main molecule."""
    alike = dict[float, list[Filling]]()
    for own in sorted(fillings, key=lambda own: own.cost):
        alike.setdefault(own.contents.copies[0] if own.contents else 0, []).append(own)
    return [
        Hypothesis(group, tuple(one for one in own if one.cost < own[0].cost + _MOST_BEHIND))
        for own in alike.values()
    ]


def _charges(molecule: Molecule) -> Array:
    chem = rdkit_chem()
    parts = [chem.MolFromSmiles(own.smiles, sanitize=False) for own in molecule.components]
    return np.array([*map(chem.GetFormalCharge, parts)])


def with_neutral_ratio(molecule: Molecule) -> Molecule:
    """Ions that were each named once are taken in the simplest ratio that is neutral."""
    parts, charges = molecule.components, _charges(molecule)
    if any(own.count > 1 for own in parts) or not charges.sum() or len(parts) > _MOST_IONS:
        return molecule
    neutral = [own for own in product(range(1, _MOST_IONS + 1), repeat=len(parts)) if not charges @ own]
    counts = min(neutral, key=sum, default=(1,) * len(parts))
    return replace(
        molecule, components=tuple(replace(own, count=n) for own, n in zip(parts, counts, strict=True))
    )


def _rarity(pattern: Pattern, group: SpaceGroup, cell: Cell) -> float:
    number, molecule = name_group(group, cell).number, pattern.molecule
    table = _RARITY_WITHOUT if molecule is None else _RARITY_WITH_MOLECULES
    cost = next((cost for cost, numbers in table.items() if number in numbers), _RAREST[molecule is not None])
    has_one_hand = molecule is not None and any(own.centres and own.is_chiral for own in molecule.components)
    return cost + _RACEMATE_COST * (has_one_hand and not group.is_sohncke)


def _with_molecules(
    pattern: Pattern, molecule: Molecule, cell: Cell, group: SpaceGroup, cost: float
) -> Iterator[Filling]:
    centrings = len(group.centring)
    primitive = group.transformed(cell.reduced_basis(group.centring))
    given = dict(pattern.formula or {})
    if given and not pattern.is_formula_of_cell:
        given = dict(Composition(given).scaled(max(round(cell.volume / volume_of(given)), 1)).counts)
    composition = Composition(given, counts_known=bool(given)).scaled(1 / centrings)
    likely = likely_contents(molecule, primitive, cell.volume / centrings, composition)
    neutral = [own for own in likely if abs(_charges(molecule) @ own.copies) < 1e-6]
    for contents in neutral or likely:
        if contents.freedom(molecule) <= MOST_FREEDOM:
            counts = counts_in_cell(molecule, contents.copies, group.order)
            of_copies = _COPIES_COST * np.log2(max(contents.copies[0] / molecule.components[0].count, 1))
            yield Filling(counts, cost + contents.cost + of_copies, contents.freedom(molecule), contents)


def _with_atoms(pattern: Pattern, cell: Cell, group: SpaceGroup, cost: float) -> Iterator[Filling]:
    formula = pattern.formula or {}
    usual = cell.volume / _volume_of_unit(formula)
    fewest = _fewest_in_orbit(group)
    for units in [1] if pattern.is_formula_of_cell else range(max(int(usual / 3), 1), int(1.6 * usual) + 2):
        counts = {name: count * units for name, count in formula.items() if count > 0}
        visible = np.array([count for name, count in counts.items() if name not in HYDROGENS])
        is_possible = np.abs(visible / fewest - np.rint(visible / fewest)).max(initial=0) < 0.01
        if (is_possible or pattern.is_formula_of_cell) and 0 < visible.sum() <= _MOST_SITES * group.order:
            excess = 0.0 if pattern.is_formula_of_cell else np.log(units / usual)
            of_volume = min(
                (excess / _VOLUME_SPREAD) ** 2 / 2, np.inf if excess > 0 else _POROUS_COST - 2 * excess
            )
            # A number of units that the symmetry does not explain needs several independent ones.
            # Of two groups, the one that needs fewer sites is the likelier.
            independent = units / np.gcd(units, group.order)
            size = 3 * visible.sum() / group.order
            yield Filling(counts, cost + of_volume + np.log(independent * size) / 2, size)


def _volume_of_unit(formula: Mapping[str, float]) -> float:
    """Å³, good to a fifth."""
    if formula.get("C") and formula.get("H"):
        return volume_of(formula)
    has_oxygen = "O" in formula or "F" in formula
    anions = _ANION_VOLUMES | ({} if has_oxygen else _CHALCOGEN_VOLUMES)
    is_salt = not anions.keys().isdisjoint(formula)

    def of_atom(name: str) -> float:
        if not is_salt:
            return max(5.5 * covalent_radius(name) ** 3, 8.0)
        if not is_metal(name):
            return anions.get(name, 4.5)
        bond = unit_length(name, "O") + SOFTNESS * np.log(_USUAL_NEIGHBOURS / usual_charges(name)[0])
        return float(_VOLUME_PER_CUBE * (bond - _OXIDE_RADIUS) ** 3)

    return sum(of_atom(name) * count for name, count in formula.items())


def _fewest_in_orbit(group: SpaceGroup) -> int:
    """The greatest common divisor of the multiplicities of its positions."""
    points = np.concatenate([np.indices((n, n, n)).reshape(3, -1).T / n for n in (8, 12)])
    is_fixed = group.is_lattice_vector(group.images(points) - points)
    return int(np.gcd.reduce(group.order // is_fixed.sum(axis=0)))
