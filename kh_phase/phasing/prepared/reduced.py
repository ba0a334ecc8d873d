"""Merged data on reduced primitive axes, cut to the resolution that the search uses.

A primitive cell needs the smallest grid, and on reduced axes that grid's points are evenly spread.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.cell import Cell
from ...crystal.cell_checks import constrained
from ...crystal.composition import Composition
from ...crystal.dataset import Dataset
from ...crystal.density.grid import Grid
from ...crystal.expansion import Equivalents, find_equivalents
from ...crystal.lookup import Lookup
from ...crystal.merging import Merged, match_reflections
from ...crystal.statistics import effective_resolution, usable_resolution
from ...crystal.structure import Structure
from ...crystal.symmetry import SpaceGroup
from ...errors import MAX_GRID_POINTS, MIN_REFLECTIONS, InputError
from .symmetry_guess import SymmetryGuess

WORKING_RESOLUTION = 0.8
"""Å. Finer data cost time and add little, except in a cell too small to have enough reflections. Tuned."""
ENOUGH_REFLECTIONS = 250
"""A small cell uses finer data until it has this many unique reflections. Tuned."""
COARSEST_RESOLUTION = 4.0
"""Å. Not even neighbouring molecules, 3.5 Å apart, are resolved by coarser data."""
EXTRAPOLATED_TO = 0.85
"""Times the resolution of the data: the grid holds 1.6 times as many reflections as the data. Tuned."""
COARSE_FROM, COARSE_EXTRAPOLATED_TO = 1.0, 0.8
"""Data that end before this many Å gain from going further, to twice as many reflections. Tuned."""
SHARP_RESOLUTION = 0.7
"""Å. Data this fine give separate peaks as they are, and are not extrapolated."""
MAP_SPACING = 0.33
"""Å, or this share of d for data coarser than 1 Å: three points across a peak, to interpolate its top."""
LEAST_POINTS_PER_D = 2.4
"""For the finest data. It is a fifth above the two points per wave that sampling needs."""


@record
class ReducedData:
    """Everything but dataset and guess is on the reduced axes."""

    dataset: Dataset
    guess: SymmetryGuess
    basis: Array
    """Columns: the reduced axes, in the input's fractional coordinates."""
    cell: Cell
    composition: Composition
    guessed_group: SpaceGroup
    """With any inversion centre at the origin."""
    merged: Merged
    d_min: float
    """Å."""
    grid: Grid
    """For phasing. Its reflections are those of P1, and reach past d_min."""
    map_grid: Grid
    """The same reflections on finer points, for finding peaks."""
    guessed_equivalents: Equivalents
    """From the grid's reflections to the unique ones."""
    measured: Lookup
    """The row of merged for each of those unique reflections."""

    @cached_property
    def effective_resolution(self) -> float:
        """Å: where complete data with as many reflections would end."""
        return max(effective_resolution(self.merged.hkl, self.cell, self.guessed_group), self.d_min)

    @property
    def cell_of_indices(self) -> Cell | None:
        """The cell that the index range suggests, if that is of another shape."""
        suggested = self.guess.cell_check.suggested
        return suggested and suggested.transformed(self.basis)

    def on_input_axes(self, group: SpaceGroup) -> SpaceGroup:
        return group.transformed(np.linalg.inv(self.basis), self.guess.group.centring)

    def atoms_on_input_axes(self, atoms: Structure) -> Structure:
        """For isotropic atoms. Their cell is the input's, constrained to their group."""
        group = self.on_input_axes(atoms.group)
        return replace(
            atoms, cell=constrained(self.dataset.cell, group), group=group, sites=atoms.sites @ self.basis.T
        )


def reduce_data(dataset: Dataset, guess: SymmetryGuess, resolution: float | None) -> ReducedData:
    """resolution is in Å; without one, the data decide."""
    basis = dataset.cell.reduced_basis(guess.group.centring)
    cell, group = dataset.cell.transformed(basis), guess.group.centred_on_inversion().transformed(basis)
    merged = guess.merged.transformed(basis, group.proper_rotations)
    d_min = _choose_resolution(merged, cell, resolution)
    merged = merged.select(cell.within(merged.hkl, d_min))
    spacing = min(MAP_SPACING * max(d_min, 1), d_min / LEAST_POINTS_PER_D)
    _check_size(dataset, len(merged), d_min, float(np.prod(cell.lengths / spacing)))
    grid = Grid(cell, _extrapolated_resolution(d_min), d_min / 2)
    equivalents = find_equivalents(grid.hkl, group)
    return ReducedData(
        dataset=dataset,
        guess=guess,
        basis=basis,
        cell=cell,
        composition=dataset.composition.scaled(1 / len(guess.group.centring)),
        guessed_group=group,
        merged=merged,
        d_min=d_min,
        grid=grid,
        map_grid=grid.with_spacing(spacing),
        guessed_equivalents=equivalents,
        measured=match_reflections(equivalents.unique, merged.hkl, group.proper_rotations),
    )


def _extrapolated_resolution(d_min: float) -> float:
    if d_min <= SHARP_RESOLUTION:
        return d_min
    return d_min * (COARSE_EXTRAPOLATED_TO if d_min > COARSE_FROM else EXTRAPOLATED_TO)


def _choose_resolution(merged: Merged, cell: Cell, asked: float | None) -> float:
    enough = float(np.sort(cell.inverse_d_squared(merged.hkl))[:ENOUGH_REFLECTIONS][-1] ** -0.5)
    return max(asked or min(WORKING_RESOLUTION, enough), usable_resolution(merged, cell))


def _check_size(dataset: Dataset, reflections: int, d_min: float, grid_points: float) -> None:
    if reflections < MIN_REFLECTIONS // 2:
        raise InputError(f"too few reflections to {d_min:g} Å", "Give a smaller --resolution")
    if d_min > COARSEST_RESOLUTION:
        raise InputError(
            f"the data reach only {d_min:.1f} Å, where no atom can be seen",
            "Check the cell and --resolution; about 1.8 Å is needed",
            dataset.path,
        )
    if grid_points > MAX_GRID_POINTS:
        raise InputError(
            f"this cell needs more than {MAX_GRID_POINTS:,} grid points",
            "Check the cell, or lower the resolution with --resolution",
            dataset.path,
        )
