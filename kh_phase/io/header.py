"""What one file says about the crystal and its reflections. Any part may be missing."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

from ..crystal.cell import Cell
from ..crystal.dataset import Hklf, Records
from ..crystal.symmetry import SpaceGroup
from ..crystal.twin_laws import Twinning
from ..errors import InputError


@dataclass(frozen=True)
class Contents:
    counts: Mapping[str, float]
    whole_cell: bool
    """False for a formula, whose number of units in the cell is still to be found."""


@dataclass(frozen=True)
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
    hklf: Hklf | None = None
    twin: Twinning | None = None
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
        inherited = {part: error for part, error in other.faults.items() if getattr(self, part) is None}
        values.update(faults=inherited | dict(self.faults))
        values.update(sources=self.sources + other.sources, notes=self.notes + other.notes)
        return Header(**values)


@dataclass(frozen=True)
class ReflectionFile:
    records: Records
    header: Header = field(default_factory=Header)
    values: str | None = None
    """Intensity, amplitude or normalised, if the file itself says which."""
    rejected: Mapping[str, int] = field(default_factory=dict)
    has_sigma: bool = True
    self_indexed: bool = False
    """True for formats to which the HKLF card of a neighbouring file does not apply."""
