"""Whether the cell and the wavelength suit the reflections, judged before any structure is known."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from .cell import Cell
from .index_shape import cell_of_indices
from .integer_algebra import is_integral
from .merging import Merged
from .symmetry import SpaceGroup

_BEYOND_LIMIT = 1.005
"""Times the 2/λ of back-reflection, which allows for a rounded wavelength and the errors of the cell."""
_NOISE_SIGNAL, _NOISE_SHARE = 1.0, 0.02
"""Reflections are noise if their mean I/σ, and their mean intensity over the others', are below these."""
_SMALLER_CELL_REFLECTIONS = 600
"""The innermost reflections are the ones that would show a weak superstructure."""
_FEWEST_IN_CLASS = 20
_ROUNDING = 5e-5
"""Of a cell parameter, as files give it."""
_FRACTIONS = [
    np.array(step) / divisor
    for divisor, values in ((2, (0, 1)), (3, (0, 1, -1)))
    for step in itertools.product(values, repeat=3)
    if step > (0, 0, 0)
]


@record
class CellCheck:
    warnings: tuple[str, ...]
    suggested: Cell | None
    """If the index range is that of a cell of another shape: that shape, with this cell's volume."""
    stretch: float = 1.0
    """Then, how much further the data reach in one direction than in another."""

    def given_normal_bonds(self) -> tuple[str, ...]:
        """The warnings, once a structure has borne the cell out."""
        note = f"The data are anisotropic: they {_reach(self.stretch)}."
        return tuple(note if own == _shape_warning(self.stretch) else own for own in self.warnings)


def check_cell(cell: Cell, group: SpaceGroup, merged: Merged, wavelength: float | None) -> CellCheck:
    """merged is in the Laue class of the group, on the axes of the cell."""
    suggested, stretch = cell_of_indices(cell, group, merged.hkl)
    shape = None if suggested is None else _shape_warning(stretch)
    warnings = (
        shape,
        _wavelength_warning(cell, merged, wavelength),
        _smaller_cell_warning(cell, group, merged),
    )
    return CellCheck(tuple(filter(None, warnings)), suggested, stretch)


def constrained(cell: Cell, group: SpaceGroup) -> Cell:
    """The nearest cell with the group's symmetry."""
    metric = np.mean(group.rotations.transpose(0, 2, 1) @ cell.metric @ group.rotations, axis=0)
    nearest = Cell.from_metric(metric)
    changed = [
        given if abs(given - exact) < 1e-7 else round(exact, 5)
        for given, exact in zip(cell.parameters, nearest.parameters, strict=True)
    ]
    return Cell(*changed)


def cells_off_by(cell: Cell, sigmas: tuple[float, ...] | None) -> list[Cell]:
    """One for each independent uncertainty. Edges or angles that are equal by symmetry err together."""
    parameters = np.array(cell.parameters)
    pairs = zip(parameters, sigmas or np.zeros(6), strict=True)
    errors = {tuple(sigma * (parameters == value)) for value, sigma in pairs}
    return [Cell(*(parameters + error)) for error in sorted(errors) if 0 < max(error) < 1]


def volume_uncertainty(cell: Cell, sigmas: tuple[float, ...] | None) -> float:
    return float(np.linalg.norm([own.volume - cell.volume for own in cells_off_by(cell, sigmas)]))


def constraint_note(cell: Cell, group: SpaceGroup) -> str | None:
    nearest = constrained(cell, group)
    if np.allclose(nearest.parameters, cell.parameters, rtol=_ROUNDING):
        return None
    return f"The cell {cell} lacks the symmetry, and is constrained to {nearest}."


def _reach(stretch: float) -> str:
    return f"reach {stretch:.2f} times as far in one direction as in another"


def _shape_warning(stretch: float) -> str:
    return (
        f"The data {_reach(stretch)}. Unless they are so anisotropic, the cell does not fit the data. "
        "Check the cell's edges and angles, and that the reflections are this crystal's."
    )


def _wavelength_warning(cell: Cell, merged: Merged, wavelength: float | None) -> str | None:
    if not wavelength:
        return None
    inverse_d = np.sqrt(cell.inverse_d_squared(merged.hkl))
    beyond = inverse_d > _BEYOND_LIMIT * 2 / wavelength
    if not beyond.any():
        return None
    return (
        f"{beyond.sum()} reflections have d below λ/2 = {wavelength / 2:.3f} Å, where none can be measured. "
        "Check the cell and the wavelength, on which any Flack parameter rests."
    )


def _smaller_cell_warning(cell: Cell, group: SpaceGroup, merged: Merged) -> str | None:
    """Looks for halves and thirds of lattice vectors by which the structure repeats."""
    inner = merged.select(np.argsort(cell.inverse_d_squared(merged.hkl))[:_SMALLER_CELL_REFLECTIONS])
    inner = inner.select(~group.is_absent(inner.hkl))
    equivalents = inner.hkl.astype(float) @ group.proper_rotations
    primitive = cell.reduced_basis(group.centring)
    lattice = group
    for fraction in _FRACTIONS:
        shift = primitive @ fraction
        forbidden = np.asarray(~is_integral(equivalents @ shift).all(axis=0))
        if _is_noise(inner, forbidden) and not lattice.is_lattice_vector(shift):
            multiples = np.outer(range(round(1 / np.abs(fraction).max())), shift)
            lattice = replace(lattice, centring=(multiples[:, None] + lattice.centring).reshape(-1, 3) % 1)
    if lattice is group:
        return None
    # Where single axes are too long, the user's own axes are kept.
    divisors = [max(n for n in (1, 2, 3, 6) if lattice.is_lattice_vector(axis / n)) for axis in np.eye(3)]
    times = len(lattice.centring) // len(group.centring)
    keeps_axes = np.prod(divisors) == times and len(group.centring) == 1
    smaller = cell.transformed(
        np.diag(1 / np.array(divisors)) if keeps_axes else cell.reduced_basis(lattice.centring)
    )
    return (
        f"Only 1 reflection in {times} can be told from noise: the data show the smaller "
        f"{'' if keeps_axes else 'primitive '}cell {smaller}. Index them on that cell."
    )


def _is_noise(merged: Merged, forbidden: Array) -> bool:
    """True also if those reflections are not in the file at all."""
    if (~forbidden).sum() < _FEWEST_IN_CLASS:
        return False
    if not forbidden.any():
        return True
    share = merged.intensity[forbidden].mean() / max(merged.intensity[~forbidden].mean(), 1e-30)
    signal = np.mean((merged.intensity / merged.sigma)[forbidden])
    return bool(forbidden.sum() >= _FEWEST_IN_CLASS and share < _NOISE_SHARE and signal < _NOISE_SIGNAL)
