"""What one file says about the crystal and its reflections. Any part may be missing."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import field, fields, replace
from pathlib import Path

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.cell import Cell
from ..crystal.dataset import Hklf, Records
from ..crystal.experiment import Detail, FreeFlags, first_of_each
from ..crystal.symmetry import SpaceGroup
from ..crystal.twin_laws import Twinning
from ..errors import InputError


@record
class Contents:
    counts: Mapping[str, float]
    whole_cell: bool
    """False for a formula, whose number of units in the cell is still to be found."""


@record
class Header:
    title: str | None = None
    cell: Cell | None = None
    cell_esd: tuple[float, ...] | None = None
    formula_units: float | None = None
    wavelength: float | None = None
    radiation: str | None = None
    group: SpaceGroup | None = None
    group_place: tuple[Path | None, int | None] | None = None
    contents: Contents | None = None
    custom_factors: Mapping[str, tuple[float, ...]] | None = None
    dispersion: Mapping[str, tuple[float, ...]] | None = None
    hklf: Hklf | None = None
    twin: Twinning | None = None
    temperature: float | None = None
    crystal_size: tuple[float, ...] | None = None
    cards: tuple[tuple[str, tuple[float, ...]], ...] | None = None
    details: tuple[Detail, ...] = ()
    """These four are as in an Experiment."""
    batch_scales: tuple[float, ...] | None = None
    free_flags: FreeFlags | None = None
    sources: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    faults: Mapping[str, InputError] = field(default_factory=dict)
    """Why a part could not be read. That is an error only if nothing overrides the part."""

    def attempting(self, part: str, reading: Callable[..., Header], *arguments: object) -> Header:
        """reading(self, *arguments), or else this header with a fault in that part."""
        try:
            return reading(self, *arguments)
        except InputError as error:
            return replace(self, faults={part: error, **self.faults})

    def tolerating(self, *parts: str) -> Header:
        """With a note in place of a fault in any of these parts, which solving can do without."""
        header = self
        for part in parts:
            if (error := self.faults.get(part)) is not None:
                header = replace(header.without_fault(part), notes=(*header.notes, passed_over(error)))
        return header

    def without_fault(self, part: str) -> Header:
        return replace(self, faults={name: error for name, error in self.faults.items() if name != part})

    def without_hklf(self) -> Header:
        """For reflections to which no HKLF card applies, not even a faulty one."""
        return replace(self.without_fault("hklf"), hklf=None, batch_scales=None)

    def require(self, *parts: str) -> None:
        for part in parts:
            if part in self.faults:
                raise self.faults[part]

    def completed_by(self, other: Header) -> Header:
        """This header, with the other's values where it has none."""
        values = {
            item.name: getattr(other if getattr(self, item.name) is None else self, item.name)
            for item in fields(self)
        }
        if self.cell is not None and self.cell != other.cell:
            values["cell_esd"] = self.cell_esd
        if self.contents is not None:
            values["formula_units"] = self.formula_units
        if self.wavelength is not None and other.wavelength not in (None, self.wavelength):
            values["dispersion"] = self.dispersion
        inherited = {part: error for part, error in other.faults.items() if getattr(self, part) is None}
        values.update(faults=inherited | dict(self.faults))
        values.update(sources=self.sources + other.sources, notes=self.notes + other.notes)
        values.update(details=first_of_each(self.details + other.details))
        return Header(**values)


@record
class ReflectionFile:
    records: Records
    header: Header = field(default_factory=Header)
    values: str | None = None
    """Intensity, amplitude or normalised, if the file itself says which."""
    rejected: Mapping[str, int] = field(default_factory=dict)
    has_sigma: bool = True
    self_indexed: bool = False
    """True for formats to which the HKLF card of a neighbouring file does not apply."""


def passed_over(error: InputError) -> str:
    """The note for a defect that reading goes on without."""
    line = "" if error.line is None else f", line {error.line}"
    return f"{Path(error.path or 'The input').name}{line}: {error.cause}, so it is ignored."


def without_satellites(file: ReflectionFile, orders: Array) -> ReflectionFile:
    """orders is (n, up to 3): the further indices of a modulated crystal.

    The satellites go to the records' trailer, so that a front end that copies our file back loses none.
    """
    records, is_main = file.records, ~orders.any(axis=1)
    if is_main.all() or not is_main.any():  # without main reflections, the column is a multiplicity
        return file
    indices = np.column_stack([records.hkl, orders.astype(int)])[~is_main].tolist()
    measured = zip(indices, records.value[~is_main].tolist(), records.sigma[~is_main].tolist(), strict=True)
    lines = [f"! {' '.join(map(str, index))} {value:.9g} {sigma:.9g}\n" for index, value, sigma in measured]
    main = Records(
        records.hkl[is_main],
        records.value[is_main],
        records.sigma[is_main],
        None if records.batch is None else records.batch[is_main],
        trailer="! Satellite reflections: indices, value, sigma\n" + "".join(lines),
    )
    note = f"{len(lines)} satellite reflections are set aside, so the result is the average structure."
    header = replace(file.header, notes=(*file.header.notes, note))
    return replace(file, records=main, header=header, rejected={**file.rejected, "satellite": len(lines)})
