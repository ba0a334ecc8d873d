"""Writes barite.csv: a simulated laboratory pattern of BaSO4, from rounded coordinates.

It uses none of the program's own code for patterns, so the tests can check that code against it.
"""

from pathlib import Path

import gemmi
import numpy as np

CELL, GROUP = (8.884, 5.457, 7.157, 90, 90, 90), "P n m a"
ATOMS = [
    ("Ba", (0.1845, 0.25, 0.158), 0.011),
    ("S", (0.064, 0.25, 0.691), 0.009),
    ("O", (0.912, 0.25, 0.606), 0.024),
    ("O", (0.182, 0.25, 0.536), 0.019),
    ("O", (0.081, 0.030, 0.811), 0.014),
]
COPPER = ((1.54056, 1.0), (1.54439, 0.5))


def reflections(cell, group, atoms, d_min):
    """The d and |F|² of every reflection, by gemmi."""
    structure = gemmi.SmallStructure()
    structure.cell, structure.spacegroup_hm = gemmi.UnitCell(*cell), group
    structure.determine_and_set_spacegroup("1")
    for name, position, u_iso in atoms:
        site = gemmi.SmallStructure.Site()
        site.element, site.fract, site.u_iso = gemmi.Element(name), gemmi.Fractional(*position), u_iso
        structure.add_site(site)
    structure.change_occupancies_to_crystallographic()
    hkl = gemmi.make_miller_array(structure.cell, gemmi.SpaceGroup("P 1"), d_min)
    calculator = gemmi.StructureFactorCalculatorX(structure.cell)
    factors = [calculator.calculate_sf_from_small_structure(structure, own) for own in hkl.tolist()]
    return structure.cell.calculate_d_array(hkl), np.abs(factors) ** 2


def peaks(angles, spacings, squares, wavelengths=COPPER, zero=0.03):
    """Symmetric pseudo-Voigt lines, the highest of height 1."""
    total = np.zeros(len(angles))
    for wavelength, share in wavelengths:
        theta = np.arcsin(wavelength / spacings / 2)
        factor = (1 + np.cos(2 * theta) ** 2) / np.sin(theta) ** 2 / np.cos(theta)
        width = np.sqrt(0.006 + 0.012 * np.tan(theta) ** 2)
        x = (angles[:, None] - zero - 2 * np.degrees(theta)) / width
        total += (0.6 * 2 ** (-4 * x**2) + 0.4 / (1 + 4 * x**2)) @ (share * squares * factor / width)
    return total / total.max()


def counted(angles, shape, seed=0):
    return np.random.default_rng(seed).poisson(20_000 * shape + 120 + 2000 / angles)


if __name__ == "__main__":
    angles = np.linspace(12, 90, 3901)
    counts = counted(angles, peaks(angles, *reflections(CELL, GROUP, ATOMS, 1.07)))
    heading = "# Simulated pattern of barite, BaSO4. Wavelength 1.54056 A, with K-alpha2.\ntwo_theta,counts\n"
    rows = "".join(f"{angle:.2f},{count}\n" for angle, count in zip(angles, counts, strict=True))
    Path(__file__).with_name("barite.csv").write_text(heading + rows)
