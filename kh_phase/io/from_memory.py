"""Data sets from arrays and from gemmi's objects. They are checked just as those from files are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import gemmi
import numpy as np

from .._support.arguments import PathName, as_numbers, checks_types
from ..crystal.cell import Cell
from ..crystal.dataset import Dataset
from ..crystal.symmetry import SpaceGroup
from ..errors import MAX_INDEX, InputError
from .formats.cif_reader import read_cif_reflections
from .formats.mtz import read_mtz
from .header import Header, ReflectionFile
from .reading import as_described, given_header, holding
from .tables.number_rows import are_indices, as_records


def reflections_of_arrays(hkl: Any, intensity: Any, sigma: Any) -> ReflectionFile:
    """Rows whose value or sigma is not a number are left out."""
    indices, value = as_numbers(hkl, "hkl"), as_numbers(intensity, "intensity")
    error = np.zeros_like(value) if sigma is None else as_numbers(sigma, "sigma")
    if value.ndim != 1 or indices.shape != (len(value), 3) or error.shape != value.shape:
        cause = f"hkl, intensity and sigma have the shapes {indices.shape}, {value.shape} and {error.shape}"
        raise InputError(cause, "Give (n, 3), (n,) and (n,)")
    if not are_indices(indices.T):
        raise InputError("hkl holds no Miller indices", f"Give whole numbers within ±{MAX_INDEX}")
    is_known = np.isfinite(value) & np.isfinite(error)
    records = as_records(indices[is_known].T, value[is_known], error[is_known])
    return ReflectionFile(records, rejected={"no value": int(np.sum(~is_known))}, has_sigma=sigma is not None)


def reflections_of_gemmi(source: Any) -> ReflectionFile:
    """The object is not changed."""
    place = Path(f"gemmi.{type(source).__name__}")
    try:
        if isinstance(source, gemmi.Mtz):
            file = read_mtz(bytes(source.write_to_bytes()), place)
        elif isinstance(source, gemmi.ReflnBlock):
            file = read_cif_reflections(source.block.as_string(), place)
        else:
            file = _of_gemmi_arrays(source)
    except RuntimeError as error:
        raise InputError(f"gemmi cannot give its reflections ({error})", "Complete it", place) from None
    return replace(file, header=replace(file.header, sources=()))


def _of_gemmi_arrays(source: Any) -> ReflectionFile:
    if isinstance(source, gemmi.XdsAscii):
        file = reflections_of_arrays(source.miller_array, source.iobs_array, source.sigma_array)
        group = gemmi.find_spacegroup_by_number(source.spacegroup_number)
        header = _header_of(gemmi.UnitCell(*source.cell_constants), group)
        return replace(file, header=replace(header, wavelength=source.wavelength or None), values="intensity")
    if isinstance(source, gemmi.Intensities):
        hkl = source.miller_array * np.where(source.isign_array < 0, -1, 1)[:, None]
        file = replace(reflections_of_arrays(hkl, source.value_array, source.sigma_array), values="intensity")
    elif isinstance(source, gemmi.ValueSigmaAsuData):
        # In gemmi 0.7.5, value_array has the wrong strides.
        pairs = np.reshape([(own.value.value, own.value.sigma) for own in source], (-1, 2))
        file = reflections_of_arrays(source.miller_array, *pairs.T)
    else:
        raise InputError(
            f"a {type(source).__name__} holds no measured reflections",
            "Give gemmi's Mtz, ReflnBlock, XdsAscii, Intensities or ValueSigmaAsuData",
        )
    return replace(file, header=_header_of(source.unit_cell, source.spacegroup))


def _header_of(cell: gemmi.UnitCell, group: gemmi.SpaceGroup | None) -> Header:
    return Header(
        cell=Cell(*cell.parameters) if cell.is_crystal() else None,
        group=SpaceGroup.from_gemmi(group) if group else None,
    )


@checks_types
def dataset(
    file: ReflectionFile,
    *,
    name: str = "data",
    cell: Cell | gemmi.UnitCell | Sequence[float] | None = None,
    space_group: SpaceGroup | gemmi.SpaceGroup | str | int | None = None,
    formula: str | None = None,
    wavelength: float | None = None,
    radiation: str | None = None,
    values: str | None = None,
    molecule: PathName | None = None,
    sequence: str | None = None,
) -> Dataset:
    """The keywords are those of read, and overrule the file's header."""
    if not name.strip(". ") or not name.isprintable() or set(name) & set('/\\:*?"<>|'):
        raise InputError(f"{name!r} cannot begin the names of files", "Give a plain name")
    numbers = cell.parameters if isinstance(cell, Cell | gemmi.UnitCell) else cell
    header = given_header(numbers, formula, wavelength, radiation, values).completed_by(file.header)
    if header.cell is None:
        raise InputError("no cell is given", "Give cell=(a, b, c, alpha, beta, gamma)")
    if isinstance(space_group, gemmi.SpaceGroup):
        space_group = SpaceGroup.from_gemmi(space_group)
    if isinstance(space_group, SpaceGroup):
        file = replace(file, header=replace(header.without_fault("group"), group=space_group))
        made = replace(as_described(name, file, None, values, None), group_forced=True)
    else:
        made = as_described(name, replace(file, header=header), space_group, values, None)
    return holding(made, molecule, sequence)
