"""Simulated powder patterns, from code that shares nothing with the program's."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import kh_phase
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.group_names import parse_space_group

example = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[1] / "data" / "make_powder_example.py"))
)
BARITE = example.CELL, example.GROUP, example.ATOMS
ANGLES = np.linspace(8, 66, 2901)


def shape_of(cell, group, atoms, angles=ANGLES, **profile):
    d_min = 1.545 / 2 / np.sin(np.radians(angles[-1] + 1) / 2)
    return example.peaks(angles, *example.reflections(cell, group, atoms, d_min), **profile)


def as_pattern(shape, angles=ANGLES, **known):
    counts = example.counted(angles, shape).astype(float)
    return kh_phase.Pattern("simulated", angles, counts, np.sqrt(counts), 1.54056, **known)


def as_structure(cell, group, atoms):
    elements, sites, u_iso = zip(*atoms, strict=True)
    values = np.array(sites), np.ones(len(atoms)), np.array(u_iso)
    return kh_phase.Structure(Cell(*cell), parse_space_group(group), elements, *values)


def as_atoms(structure):
    return [(name, tuple(site), 0.04) for name, site in zip(structure.elements, structure.sites, strict=True)]
