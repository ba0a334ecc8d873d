"""Simulate the example data set: caffeine, idealised and packed at random in P21/c.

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
HEADER = f"""TITL caffeine (simulated data)
CELL 0.71073 {" ".join(f"{value:g}" for value in CELL.parameters)}
ZERR 4 0.002 0.003 0.002 0 0.02 0
LATT 1
SYMM -X, Y+1/2, -Z+1/2
SFAC C H N O
UNIT 32 40 16 8
"""


def caffeine():
    """Elements, Cartesian sites and U: a regular hexagon and pentagon with their substituents."""
    side = 1.38
    hexagon = side * np.exp(1j * np.radians([150, 210, 270, 330, 30, 90]))  # N1 C2 N3 C4 C5 C6
    centre = side * (np.cos(np.pi / 6) + 0.5 / np.tan(np.pi / 5))
    pentagon = centre + side / (2 * np.sin(np.pi / 5)) * np.exp(1j * np.radians([72, 0, -72]))  # N7 C8 N9
    outward = [(hexagon[0], 0, 1.47), (hexagon[2], 0, 1.47), (pentagon[0], centre, 1.47)]
    outward += [(hexagon[1], 0, 1.22), (hexagon[5], 0, 1.22)]
    outer = [atom + length * (atom - middle) / abs(atom - middle) for atom, middle, length in outward]
    plane = np.concatenate([hexagon, pentagon, outer])
    sites = np.column_stack([plane.real, plane.imag, np.zeros(len(plane))])
    return "NCNCCCNCNCCCOO", sites - sites.mean(axis=0), [0.022] * 9 + [0.032] * 5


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


def intensities(elements, sites, u_values, hkl):
    crystal = gemmi.SmallStructure()
    crystal.cell, crystal.spacegroup_hm = CELL, GROUP.hm
    crystal.determine_and_set_spacegroup("1")
    for element, position, u_iso in zip(elements, sites, u_values, strict=True):
        atom = gemmi.SmallStructure.Site()
        atom.element, atom.fract, atom.u_iso, atom.occ = (
            gemmi.Element(element),
            gemmi.Fractional(*position),
            u_iso,
            1,
        )
        crystal.add_site(atom)
    calculator = gemmi.StructureFactorCalculatorX(crystal.cell)
    return np.array(
        [abs(calculator.calculate_sf_from_small_structure(crystal, index)) ** 2 for index in hkl.tolist()]
    )


def main(folder):
    rng = np.random.default_rng(7)
    elements, cartesian, u_values = caffeine()
    sites = pack(cartesian, rng)
    hkl = gemmi.make_miller_array(CELL, gemmi.SpaceGroup("P -1"), RESOLUTION)
    true = intensities(elements, sites, u_values, hkl)
    sigma = np.sqrt(0.4 + 0.2 * true + (0.03 * true) ** 2)  # background, counting and instrument errors
    rows = zip(hkl.tolist(), rng.normal(true, sigma), sigma, strict=True)
    lines = [f"{h:4d}{k:4d}{l_:4d}{value:8.2f}{error:8.2f}\n" for (h, k, l_), value, error in rows]
    atoms = [
        f"{element}{number:<4}{'CHNO'.index(element) + 1} {x:9.5f} {y:9.5f} {z:9.5f} 11.0 {u_iso}\n"
        for number, (element, (x, y, z), u_iso) in enumerate(zip(elements, sites, u_values, strict=True), 1)
    ]
    (folder / "caffeine.hkl").write_text("".join(lines) + "   0   0   0    0.00    0.00\n")
    (folder / "caffeine.ins").write_text(HEADER + "HKLF 4\nEND\n")
    (folder / "caffeine_model.res").write_text(HEADER + "".join(atoms) + "HKLF 4\nEND\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
