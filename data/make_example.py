"""Simulate the example data set: caffeine, idealised and packed at random in P21/c.

The molecule vibrates as a rigid body, which makes its atoms anisotropic.

Nothing here is measured, and the packing is not that of any real caffeine crystal. Run it to write
caffeine.ins, caffeine.hkl and caffeine_model.res into this folder, or into the folder given.
"""

import sys
from pathlib import Path

import gemmi
import numpy as np

CELL = gemmi.UnitCell(8.95, 16.80, 7.25, 90, 101.5, 90)
GROUP = gemmi.SpaceGroup("P 1 21/c 1")
RESOLUTION = 0.83
CLOSEST_CONTACT = 3.15
P4P = """FILEID simulated data
CHEM C8 H10 N4 O2
CELL 8.95 16.8 7.25 90 101.5 90 1068.2
CELLSD 0.002 0.003 0.002 0 0.02 0 0.4
SOURCE MO 0.71073
MORPH needle
CCOLOR colourless
CSIZE 0.05 0.1 0.3 ? -173.15
SAINGL 3919 2.4 25.3 0 0 0
"""
HEADER = f"""TITL caffeine (simulated data)
CELL 0.71073 {" ".join(f"{value:g}" for value in CELL.parameters)}
ZERR 4 0.002 0.003 0.002 0 0.02 0
LATT 1
SYMM -X, Y+1/2, -Z+1/2
SFAC C H N O
UNIT 32 40 16 8
"""


def caffeine():
    """Elements and Cartesian sites: a regular hexagon and pentagon with their substituents."""
    side = 1.38
    hexagon = side * np.exp(1j * np.radians([150, 210, 270, 330, 30, 90]))  # N1 C2 N3 C4 C5 C6
    centre = side * (np.cos(np.pi / 6) + 0.5 / np.tan(np.pi / 5))
    pentagon = centre + side / (2 * np.sin(np.pi / 5)) * np.exp(1j * np.radians([72, 0, -72]))  # N7 C8 N9
    outward = [(hexagon[0], 0, 1.47), (hexagon[2], 0, 1.47), (pentagon[0], centre, 1.47)]
    outward += [(hexagon[1], 0, 1.22), (hexagon[5], 0, 1.22)]
    outer = [atom + length * (atom - middle) / abs(atom - middle) for atom, middle, length in outward]
    plane = np.concatenate([hexagon, pentagon, outer])
    sites = np.column_stack([plane.real, plane.imag, np.zeros(len(plane))])
    return "NCNCCCNCNCCCOO", sites - sites.mean(axis=0)


def unit(vector):
    return vector / np.linalg.norm(vector)


def hydrogens(points):
    """The parent and the Cartesian site of each: one on C8, and three on each methyl group."""
    found = [(7, points[7] + 0.93 * unit(2 * points[7] - points[6] - points[8]))]
    normal = unit(np.cross(points[1] - points[0], points[5] - points[0]))
    for carbon, nitrogen in ((9, 0), (10, 2), (11, 6)):
        along = unit(points[carbon] - points[nitrogen])
        for turn in np.radians([0, 120, 240]):
            across = np.cos(turn) * np.cross(normal, along) + np.sin(turn) * normal
            found.append((carbon, points[carbon] + 0.96 * (along + np.sqrt(8) * across) / 3))
    return found


def displacements(points):
    """Cartesian U of a rigid body that shifts most across its plane, and rocks about its centre."""
    normal = unit(np.cross(points[1] - points[0], points[5] - points[0]))
    shifting = 0.016 * np.eye(3) + 0.010 * np.outer(normal, normal)
    levers = np.cross(np.eye(3), (points - points.mean(axis=0))[:, None])
    return shifting + np.radians(2.4) ** 2 * levers.transpose(0, 2, 1) @ levers


def pack(cartesian, rng):
    """Fractional sites of the first random pose in which no two molecules clash."""
    orthogonal = np.array(CELL.orth.mat)
    operators = [(np.array(op.rot) / op.DEN, np.array(op.tran) / op.DEN) for op in GROUP.operations()]
    while True:
        turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
        sites = cartesian @ turn @ np.linalg.inv(orthogonal).T + rng.random(3)
        offsets = np.array([(sites @ rotation.T + shift)[:, None] - sites for rotation, shift in operators])
        lattice = np.rint(offsets)
        distances = np.linalg.norm((offsets - lattice) @ orthogonal.T, axis=-1)
        distances[0][~lattice[0].any(axis=-1)] = np.inf
        if distances.min() > CLOSEST_CONTACT:
            return sites


def make_atoms(elements, sites):
    """gemmi's sites, with the Uij of SHELX and CIF."""
    orthogonal = np.array(CELL.orth.mat)
    points, reciprocal = sites @ orthogonal.T, np.linalg.inv(orthogonal)
    tensors, axes = displacements(points), reciprocal / np.linalg.norm(reciprocal, axis=1, keepdims=True)
    atoms = [gemmi.SmallStructure.Site() for _ in range(len(elements) + len(hydrogens(points)))]
    for atom, element, site, tensor in zip(atoms, elements, sites, axes @ tensors @ axes.T, strict=False):
        atom.element, atom.fract = gemmi.Element(element), gemmi.Fractional(*site)
        atom.aniso = gemmi.SMat33d(*tensor.diagonal(), tensor[0, 1], tensor[0, 2], tensor[1, 2])
    for atom, (parent, point) in zip(atoms[len(elements) :], hydrogens(points), strict=True):
        atom.element, atom.fract = gemmi.Element("H"), gemmi.Fractional(*reciprocal @ point)
        atom.u_iso = (1.2 if parent == 7 else 1.5) * np.trace(tensors[parent]) / 3
    return atoms


def intensities(atoms, hkl):
    crystal = gemmi.SmallStructure()
    crystal.cell, crystal.spacegroup_hm = CELL, GROUP.hm
    crystal.determine_and_set_spacegroup("1")
    for atom in atoms:
        crystal.add_site(atom)
    calculator = gemmi.StructureFactorCalculatorX(crystal.cell)
    return np.array(
        [abs(calculator.calculate_sf_from_small_structure(crystal, index)) ** 2 for index in hkl.tolist()]
    )


def atom_card(number, atom):
    element, u = atom.element.name, atom.aniso
    site = " ".join(f"{value:9.5f}" for value in atom.fract.tolist())
    values = [atom.u_iso] if element == "H" else [u.u11, u.u22, u.u33, u.u23, u.u13, u.u12]
    start = f"{element}{number:<4}{'CHNO'.index(element) + 1} {site} 11.0"
    return (
        start + (" " if element == "H" else " =\n    ") + " ".join(f"{value:8.5f}" for value in values) + "\n"
    )


def main(folder):
    rng = np.random.default_rng(7)
    elements, cartesian = caffeine()
    atoms = make_atoms(elements, pack(cartesian, rng))
    hkl = gemmi.make_miller_array(CELL, gemmi.SpaceGroup("P -1"), RESOLUTION)
    true = intensities(atoms, hkl)
    sigma = np.sqrt(0.4 + 0.2 * true + (0.03 * true) ** 2)  # background, counting and instrument errors
    rows = zip(hkl.tolist(), rng.normal(true, sigma), sigma, strict=True)
    lines = [f"{h:4d}{k:4d}{l_:4d}{value:8.2f}{error:8.2f}\n" for (h, k, l_), value, error in rows]
    cards = "".join(atom_card(number, atom) for number, atom in enumerate(atoms, 1))
    (folder / "crystal").mkdir(exist_ok=True)
    for name in ("caffeine.hkl", "crystal/sample.hkl"):
        (folder / name).write_text("".join(lines) + "   0   0   0    0.00    0.00\n")
    (folder / "crystal" / "sample.p4p").write_text(P4P)
    (folder / "caffeine.ins").write_text(HEADER + "HKLF 4\nEND\n")
    (folder / "caffeine_model.res").write_text(HEADER + cards + "HKLF 4\nEND\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
