"""The space between the atoms that solvent could fill."""

from __future__ import annotations

import gemmi
import numpy as np

from .._support.arrays import Array
from ..crystal.structure import Structure

PROBE_RADIUS = 1.2
"""Å. A void is the space that a ball of this size can sweep outside the atoms' van der Waals spheres."""
SMALLEST_VOID = 40.0
"""Å³: room for a water molecule."""
_MOST_VOIDS = 400
_COARSE_SPACING = 0.6
"""Å."""
_LEAST_WIDTH = 11.0
"""Å. gemmi needs a cell that holds the largest atom with its probe, so a narrower one is repeated."""


def find_voids(structure: Structure, shape: tuple[int, ...]) -> Array:
    """For each point of a grid over the whole cell, the number of its void from 1, or else 0."""
    if _is_close_packed(structure):
        return np.zeros(shape, dtype=np.int16)
    cell = gemmi.UnitCell(*structure.cell.parameters)
    grid = gemmi.FloatGrid(_open_space(structure, shape), cell, gemmi.SpaceGroup("P 1"))
    numbers, is_open = np.zeros(shape, dtype=np.int16), grid.array > 0.5
    for number in range(1, _MOST_VOIDS + 1):
        if not is_open.any():
            break
        seed = np.array(np.unravel_index(is_open.argmax(), shape)) / shape
        is_inside = (
            gemmi.flood_fill_above(grid, [cell.orthogonalize(gemmi.Fractional(*seed))], 0.5).array != 0
        )
        numbers[is_inside], is_open = number, is_open & ~is_inside
    return numbers


def _is_close_packed(structure: Structure) -> bool:
    """A quick look on a coarse grid.

    A void with room for a molecule takes the probe at several of its points.
    """
    shape = tuple(np.ceil(structure.cell.lengths / _COARSE_SPACING).astype(int).tolist())
    return not _open_space(structure, shape).any()


def _open_space(structure: Structure, shape: tuple[int, ...]) -> Array:
    """1 at the grid points within voids, and 0 elsewhere."""
    repeats = np.ceil(_LEAST_WIDTH * structure.cell.reciprocal_lengths).astype(int)
    cell = gemmi.UnitCell(*(structure.cell.lengths * repeats), *structure.cell.parameters[3:])
    (sites, numbers), steps = structure.expanded(), np.indices(tuple(repeats)).reshape(3, -1).T
    points = (sites[:, None] + steps) / repeats @ np.array(cell.orth.mat).T
    residue, chain, model, atom = gemmi.Residue(), gemmi.Chain("A"), gemmi.Model(1), gemmi.Atom()
    for copies, number in zip(points.tolist(), numbers.tolist(), strict=True):
        atom.element = gemmi.Element(structure.elements[number])
        for point in copies:
            atom.pos = gemmi.Position(*point)
            residue.add_atom(atom)
    chain.add_residue(residue)
    model.add_chain(chain)
    grid = gemmi.FloatGrid(np.zeros(shape * repeats, dtype=np.float32), cell, gemmi.SpaceGroup("P 1"))
    masker = gemmi.SolventMasker(gemmi.AtomicRadiiSet.Cctbx)
    masker.rprobe = masker.rshrink = PROBE_RADIUS
    masker.ignore_hydrogen, masker.island_min_volume = False, 0
    masker.put_mask_on_float_grid(grid, model)
    return np.array(grid.array[: shape[0], : shape[1], : shape[2]])
