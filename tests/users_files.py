"""A simulated crystal as the files that a user brings: a .res that is typed line by line, and its .hkl."""

from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
from known_crystals import embedded
from rdkit import Chem
from simulation import packed, simulate

import kh_phase
from kh_phase.crystal.scattering import Scattering
from kh_phase.io.document.given_model import read_given_model
from kh_phase.io.formats.shelx_res import symmetry_cards

COPPER = Scattering("xray", 1.54184)
X_RAY_SHORTENING = 0.87
"""Of a bond to hydrogen."""


@cache
def crystal_from(smiles, symbol="P-1", volume_per_atom=34, seed=0):
    """With hydrogen. The other atoms come in the order of the SMILES, and are numbered by element."""
    mol = embedded(Chem.MolFromSmiles(smiles))
    points = mol.GetConformer().GetPositions()
    for atom in (own for own in mol.GetAtoms() if own.GetSymbol() == "H"):
        parent = points[atom.GetNeighbors()[0].GetIdx()]
        points[atom.GetIdx()] = parent + X_RAY_SHORTENING * (points[atom.GetIdx()] - parent)
    elements = [atom.GetSymbol() for atom in mol.GetAtoms()]
    return numbered(packed(symbol, elements, points, volume_per_atom * mol.GetNumHeavyAtoms(), seed))


def numbered(structure):
    counts, names = Counter(), []
    for element in structure.elements:
        counts[element] += 1
        names.append(f"{element}{counts[element]}")
    return replace(structure, names=tuple(names))


class Job:
    """x.res and x.hkl in a folder."""

    def __init__(self, folder, true, d_min=0.85, **options):
        self.folder, self.true, self.dataset = folder, true, simulate(true, d_min, **options)
        self.res, self.hkl = folder / "x.res", folder / "x.hkl"
        self.types = sorted(set(true.elements) | {"H"})
        seen = self.dataset.observations
        self.unit = 5e4 / seen.intensity.max()
        self.write_reflections(seen.hkl, self.unit * seen.intensity, self.unit * seen.sigma)

    def write_reflections(self, hkl, intensity, sigma, *batch):
        rows = np.column_stack([hkl, intensity, np.maximum(sigma, 0.01), *batch])
        np.savetxt(self.hkl, rows, "%4d%4d%4d%8.2f%8.2f" + "%4d" * len(batch))

    def site(self, label):
        return self.true.sites[self.true.labels().index(label)]

    def atom(self, label, name=None, site=None, shift=0, rest="11 0.03"):
        """Its line. The shift is in Å along the axes."""
        element = self.true.elements[self.true.labels().index(label)]
        site = self.site(label) + np.divide(shift, self.true.cell.lengths) if site is None else site
        return f"{name or label} {self.types.index(element) + 1} {' '.join(f'{x:.5f}' for x in site)} {rest}"

    def text(self, *lines, without="", hklf="HKLF 4"):
        """A bare label stands for that atom, and * for all those but hydrogen that are not listed."""
        labels, heavy = self.true.labels(), self.true.without_hydrogen().labels()
        listed = {line.split(" ")[0] for line in lines} | set(without.split())
        body = []
        for line in lines:
            if line == "*":
                body += [self.atom(label) for label in heavy if label not in listed]
            else:
                body.append(self.atom(line) if line in labels else line)
        contents = self.true.contents()
        return "\n".join(
            [
                "TITL simulated",
                f"CELL {self.dataset.scattering.wavelength} {' '.join(map(str, self.true.cell.parameters))}",
                "ZERR 2 0.0001 0.0001 0.0001 0 0 0",
                *symmetry_cards(self.true.group),
                f"SFAC {' '.join(self.types)}",
                f"UNIT {' '.join(f'{contents.get(name, 0):g}' for name in self.types)}",
                *body,
                hklf,
                "END\n",
            ]
        )

    def write(self, *lines, **options):
        self.res.write_text(self.text(*lines, **options))
        return self.res

    def read(self, *lines, **options):
        return read_given_model(self.write(*lines, **options))

    def refine(self, *lines, without="", **options):
        return kh_phase.refine(self.write(*lines, without=without), **{"disorder": False, **options})

    def cif(self, rows=None, columns="type_symbol fract_x fract_y fract_z occupancy", symmetry=None, more=""):
        """A plain CIF. Each row has a label and then these columns."""
        true = self.true.without_hydrogen()
        rows = rows or [
            (label, element, *site.round(5), 1)
            for label, element, site in zip(true.labels(), true.elements, true.sites, strict=True)
        ]
        tags = [f"length_{axis}" for axis in "abc"] + [f"angle_{name}" for name in ("alpha", "beta", "gamma")]
        if symmetry is None:
            symmetry = "\n".join(["loop_", "_space_group_symop_operation_xyz", *true.group.triplets()])
        lines = [
            "data_x",
            *(f"_cell_{tag} {value}" for tag, value in zip(tags, true.cell.parameters, strict=True)),
            symmetry.replace(", ", ","),
            "loop_",
            *(f"_atom_site_{name}" for name in ("label", *columns.split())),
            *(" ".join(map(str, row)) for row in rows),
            more,
        ]
        (self.folder / "x.ins").write_text(self.text())
        (path := self.folder / "m.cif").write_text("\n".join(lines))
        return path


def written(refinement, suffix=".res", folder=None):
    return kh_phase.write(refinement, folder)[0].with_suffix(suffix)


def points(structure, labels):
    """In Å, for labels that are set apart by blanks."""
    return structure.sites[[structure.labels().index(own) for own in labels.split()]] @ structure.cell.axes


def distances(structure, labels):
    """From each of these atoms to the next."""
    return np.linalg.norm(np.diff(points(structure, labels), axis=0), axis=1)


def restrained(model, keyword):
    """For each restraint of this kind, the labels of its atoms."""
    labels = model.structure.labels()
    ties = (tie for tie in model.ties if getattr(tie, "keyword", None) == keyword)
    return [" ".join(labels[atom] for atom in tie.atoms) for tie in ties]


def note_with(result, *words):
    """The one note that has all these words."""
    found = [note for note in result.notes if all(word in note for word in words)]
    assert len(found) == 1, result.notes
    return found[0]
