"""A measured powder pattern, with what is known of its compound."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field
from pathlib import Path

from .._support.arrays import Array
from .._support.records import frozen
from ..crystal.cell import Cell
from ..crystal.experiment import Experiment
from ..crystal.molecule import Molecule
from ..crystal.scattering import Scattering
from ..crystal.symmetry import SpaceGroup
from ..errors import InputError

DOUBLETS = {
    "Cr": (2.28970, 2.29361),
    "Fe": (1.93604, 1.93998),
    "Co": (1.78897, 1.79285),
    "Cu": (1.54056, 1.54439),
    "Mo": (0.70930, 0.71359),
    "Ag": (0.55941, 0.56380),
}
"""Kα1 and Kα2 of the usual tubes, in Å."""
SAME_WAVELENGTH = 2e-4
"""Relative. Tables differ by a fifth of this."""


@frozen
class Pattern:
    """A powder pattern of one wavelength, from read. len() gives its number of points.

    Attributes:
        name: That of the file, without its suffix.
        two_theta: (n,) rising angles, in degrees.
        intensity, sigma: (n,) each.
        wavelength: In Å, or None. For a tube it is that of Kα1.
        radiation: "xray" or "neutron".
        cell, space_group: None unless they were given.
        formula: Atoms by element, or None.
        is_formula_of_cell: Whether the formula counts the whole of the given cell, and not one unit.
        molecule: The one that was named, or None.
        experiment: The temperature, and the details that go into the CIF.
        sources: The files that were read.
        notes: A sentence on each guess that reading made.
    """

    name: str
    two_theta: Array = field(repr=False)
    intensity: Array = field(repr=False)
    sigma: Array = field(repr=False)
    wavelength: float | None
    radiation: str = "xray"
    cell: Cell | None = None
    space_group: SpaceGroup | None = field(default=None, repr=False)
    formula: Mapping[str, float] | None = None
    is_formula_of_cell: bool = field(default=False, repr=False)
    molecule: Molecule | None = field(default=None, repr=False)
    experiment: Experiment = field(default=Experiment(), repr=False)
    sources: tuple[Path, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self.two_theta)

    @property
    def path(self) -> Path | None:
        """The file that was read, or None."""
        return self.sources[0] if self.sources else None

    @property
    def scattering(self) -> Scattering:
        """The radiation with its scattering factors."""
        return Scattering(self.radiation, self.wavelength)

    @property
    def second_wavelength(self) -> float | None:
        """Kα2 in Å, if the first wavelength is a tube's. Only a fit shows whether the pattern holds any."""
        for first, second in DOUBLETS.values() if self.radiation == "xray" and self.wavelength else ():
            if abs(self.known_wavelength() / first - 1) < SAME_WAVELENGTH:
                return self.known_wavelength() * second / first
        return None

    def known_wavelength(self) -> float:
        """The wavelength. Raises InputError if there is none."""
        if self.wavelength is None:
            remedy = "Give it with --wavelength: 1.5406 for a copper tube"
            raise InputError("the wavelength of this pattern is not known", remedy, self.path)
        return self.wavelength
