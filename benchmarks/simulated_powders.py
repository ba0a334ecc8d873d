"""Writes simulated laboratory patterns of published models, as cases for powders.py.

MODELS are CIF files, or gzipped ones with many blocks. Ordered models of up to 36 sites besides hydrogen are
used, in an order that the seed sets. Each pattern has its own line width, zero shift, asymmetry and count
rate. Half have Kα2, and half have a preferred orientation. The program's own code for patterns is not used.
"""

import gzip
import re
from contextlib import suppress
from itertools import islice
from pathlib import Path

import click
import gemmi
import numpy as np

from kh_phase.chemistry.compound.perception import describe_molecule
from kh_phase.crystal.group_names import name_group
from kh_phase.errors import InputError
from kh_phase.io.formats.cif_reader import read_cif_structure
from kh_phase.io.molecule_of_atoms import molecules_of

MOST_SITES, LARGEST_VOLUME = 36, 4000
WAVELENGTHS = (1.54056, 1.54439)
STEP = 0.015
"""Degrees."""
NITRO, UNSURE = (
    re.compile(r"\[N\+\]\(=O\)\[O-\]|O=\[N\+\]\(\[O-\]\)"),
    re.compile(r"[+-]\d?\]|\[[A-Z][a-z]?\]"),
)
"""A SMILES that is guessed from atoms is seldom a chemist's if it has other charges, or a bare atom."""


def blocks_of(path):
    if path.suffix != ".gz":
        return [(path.parent.name, path.read_text(errors="replace"))]
    blocks = re.split(r"(?m)^(?=data_)", gzip.decompress(path.read_bytes()).decode("utf-8"))
    return [(own.split()[0][5:], own) for own in blocks if own.startswith("data_")]


def squared_factors(structure, hkl):
    """By gemmi."""
    small, whole = gemmi.SmallStructure(), structure.in_p1()
    small.cell = gemmi.UnitCell(*structure.cell.parameters)
    for name, position, u_iso in zip(whole.elements, whole.sites, whole.u_iso, strict=True):
        site = gemmi.SmallStructure.Site()
        site.element, site.fract = gemmi.Element(name), gemmi.Fractional(*position)
        site.u_iso = u_iso if u_iso > 0 else 0.05
        small.add_site(site)
    calculator = gemmi.StructureFactorCalculatorX(small.cell)
    return np.abs([calculator.calculate_sf_from_small_structure(small, own) for own in hkl.tolist()]) ** 2


def simulate(structure, last_angle, rng):
    """(points, 3): 2θ, the count and its σ."""
    cell = gemmi.UnitCell(*structure.cell.parameters)
    d_min = WAVELENGTHS[1] / 2 / np.sin(np.radians(last_angle + 1) / 2)
    hkl = gemmi.make_miller_array(cell, gemmi.SpaceGroup("P 1"), d_min)
    spacings, squares = cell.calculate_d_array(hkl), squared_factors(structure, hkl)
    vectors = hkl @ np.array(cell.frac.mat.tolist())
    axis = np.array(cell.frac.mat.tolist())[np.argmax(structure.cell.lengths)]
    cosines, march = vectors @ axis * spacings / np.linalg.norm(axis), rng.choice([1, rng.uniform(0.85, 1.1)])
    squares *= (march**2 * cosines**2 + (1 - cosines**2) / march) ** -1.5
    angles, shape = np.arange(3, last_angle, STEP), 0.0
    least_width, zero, tail = rng.uniform(0.06, 0.12), rng.uniform(-0.05, 0.05), rng.uniform(0, 0.012)
    for wavelength, share in zip(WAVELENGTHS, (1, rng.choice([0, 0.5])), strict=True):
        theta = np.arcsin(wavelength / spacings / 2)
        widths = least_width * np.sqrt(1 + 2 * np.tan(theta) ** 2)
        heights = share * squares * (1 + np.cos(2 * theta) ** 2) / np.sin(theta) ** 2 / np.cos(theta) / widths
        for along in (np.arange(4) + 0.5) / 4:  # rays that leave the plane arrive at lower angles
            centres = 2 * np.degrees(theta) + zero - 3 * tail * along**2 / np.tan(2 * theta)
            x = ((angles[:, None] - centres) / widths).astype(np.float32)
            shape += (0.6 * 2 ** (-4 * x**2) + 0.4 / (1 + 4 * x**2)) @ (heights * (1 - along))
    background = 0.01 + 0.1 / angles + rng.uniform(0, 0.02) * np.exp(-(((angles - 24) / 7) ** 2))
    counts = rng.poisson(10 ** rng.uniform(4, 5) * (shape / shape.max() + background))
    return np.column_stack([angles, counts, np.sqrt(counts.clip(1))])


def instructions(structure):
    counts = structure.contents()
    group = gemmi.SpaceGroup(name_group(structure.group, structure.cell).full_symbol)
    lattice = "PIRFABC".index(group.centring_type()) + 1
    lines = [
        f"CELL {WAVELENGTHS[0]} " + " ".join(f"{own:.4f}" for own in structure.cell.parameters),
        f"LATT {-lattice}",
        *(f"SYMM {own.triplet()}" for own in group.operations().sym_ops[1:]),
        "SFAC " + " ".join(counts),
        "UNIT " + " ".join(f"{own:.0f}" for own in counts.values()),
    ]
    return "\n".join(["TITL simulated", *lines, "END", ""])


def usable(blocks, is_molecular):
    """The name, text, model and SMILES of each."""
    for name, text in blocks:
        with suppress(InputError):
            model = read_cif_structure(text, Path(name))
            is_small = len(model.without_hydrogen()) <= MOST_SITES and model.cell.volume < LARGEST_VOLUME
            is_plain = (model.occupancy > 0.99).all() and name_group(model.group, model.cell).tabulated
            if is_small and is_plain and is_molecular == ({"C", "H"} <= set(model.elements)):
                smiles = describe_molecule(molecules_of(model)).smiles if is_molecular else ""
                if not UNSURE.search(NITRO.sub("", smiles)):
                    yield name, text, model, smiles


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(path_type=Path))
@click.argument("models", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--inorganic", is_flag=True, help="Use the models without C and H, and not those with both.")
@click.option("--count", default=24)
@click.option("--seed", default=0)
def main(folder, models, inorganic, count, seed):
    blocks, rng = [own for path in models for own in blocks_of(path)], np.random.default_rng(seed)
    shuffled = (blocks[at] for at in rng.permutation(len(blocks)))
    for name, text, model, smiles in islice(usable(shuffled, not inorganic), count):
        (case := folder / name).mkdir(parents=True, exist_ok=True)
        np.savetxt(case / f"{name}.xye", simulate(model, 100 if inorganic else 62, rng), "%.3f %d %.2f")
        (case / f"{name}.ins").write_text(instructions(model))
        (case / "reference.cif").write_text(text)
        if smiles:
            (case / f"{name}.smi").write_text(smiles + "\n")
        print(name, name_group(model.group, model.cell), smiles, flush=True)


if __name__ == "__main__":
    main()
