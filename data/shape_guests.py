"""Fill in the table of common solvents and ions, kh_phase/chemistry/guests.tsv.

    python data/shape_guests.py MODELS.cif.gz

To add a guest, add a line with its name and its SMILES, and run this. Give a bond length too if it is one
atom with like atoms all around it. The other shapes come from RDKit's MMFF94. The models are those of
data/fit_prior.py, and say how common each guest is.
"""

import csv
from collections import Counter
from pathlib import Path

import click
import numpy as np
from fit_prior import read_models
from rdkit import Chem
from rdkit.Chem import AllChem, rdMolAlign

from kh_phase.chemistry.charges.moieties import find_compound
from kh_phase.chemistry.guests import GUESTS_PATH
from kh_phase.crystal.composition import format_formula

POLYHEDRA = {
    3: [(1, -1, 0), (0, 1, -1), (-1, 0, 1)],
    4: [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)],
    6: [*np.eye(3), *-np.eye(3)],
}
TRIED_SHAPES, MOST_SHAPES = 60, 4
ENERGY_WINDOW = 1.5
"""kcal/mol above the best conformer."""
DISTINCT = 0.3
"""Å r.m.s. between two shapes."""


def polyhedron(mol, bond):
    centre = max(mol.GetAtoms(), key=Chem.Atom.GetDegree)
    corners = np.array(POLYHEDRA[centre.GetDegree()], dtype=float)
    return [np.insert(bond * corners / np.linalg.norm(corners[0]), centre.GetIdx(), 0, axis=0)]


def conformers(mol):
    """The best that differ. A mirror image counts as another."""
    whole = Chem.AddHs(mol)
    AllChem.EmbedMultipleConfs(whole, TRIED_SHAPES, randomSeed=1)
    energies = np.array(AllChem.MMFFOptimizeMoleculeConfs(whole, maxIters=2000))[:, 1]
    bare, kept = Chem.RemoveAllHs(whole), []
    for number in np.argsort(energies, kind="stable").tolist():
        is_new = all(rdMolAlign.GetBestRMS(bare, bare, number, other) > DISTINCT for other in kept)
        if is_new and energies[number] < energies.min() + ENERGY_WINDOW:
            kept.append(number)
    return [bare.GetConformer(number).GetPositions() for number in kept[:MOST_SHAPES]]


def completed(row, seen):
    mol = Chem.MolFromSmiles(row["smiles"])
    shapes = polyhedron(mol, float(row["bond"])) if row["bond"] else conformers(mol)
    formula = format_formula(Counter(atom.GetSymbol() for atom in Chem.AddHs(mol).GetAtoms()))
    return {
        **{key: row[key] for key in ("name", "smiles", "bond")},
        "charge": Chem.GetFormalCharge(mol),
        "seen": seen[formula],
        "elements": " ".join(atom.GetSymbol() for atom in mol.GetAtoms()),
        "hydrogens": " ".join(str(atom.GetTotalNumHs()) for atom in mol.GetAtoms()),
        "shapes": " ".join(
            f"{own + 0.0:g}" for points in shapes for own in (points - points.mean(0)).round(3).flat
        ),
    }


@click.command(help=__doc__)
@click.argument("models", type=click.Path(exists=True, dir_okay=False, path_type=Path))
def main(models):
    compounds = filter(None, map(find_compound, read_models(models)))
    seen = Counter(own.formula for compound in compounds for own in compound.moieties)
    with GUESTS_PATH.open(encoding="utf-8", newline="") as file:
        rows = [completed(row, seen) for row in csv.DictReader(file, delimiter="\t")]
    with GUESTS_PATH.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, rows[0], delimiter="\t", lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


if __name__ == "__main__":
    main()
