"""What an experiment provides: observations, and the crystal they were measured on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._support.arrays import Array
from .._support.records import described, frozen
from .cell import Cell
from .composition import Composition
from .experiment import Experiment, FreeFlags
from .group_names import name_group
from .molecule import Molecule
from .observations import Observations
from .scattering import Scattering
from .symmetry import SpaceGroup
from .twin_laws import Twinning
from .twins import whole_measurements


@frozen
class Hklf:
    """How records become observations: the numbers of a SHELX HKLF card."""

    code: int = 4
    scale: float = 1.0
    matrix: Array = field(default_factory=lambda: np.eye(3))
    batch_scales: tuple[float, ...] = ()
    """From BASF: the intensities of each batch after the first, over those of the first."""


@frozen
class Records:
    """Reflections as their file holds them, kept so that they can be written out whole."""

    hkl: Array
    value: Array
    sigma: Array
    batch: Array | None = None
    hklf: Hklf = field(default_factory=Hklf)
    text: bytes | None = None
    """The lines themselves, if they are already in SHELX columns."""
    tails: tuple[bytes, ...] | None = None
    """If they are not, what each line holds after its batch: a wavelength or direction cosines."""
    trailer: str = ""
    """What follows the line 0 0 0, such as the details of the absorption correction."""

    @staticmethod
    def of(observations: Observations, trailer: str = "") -> Records:
        """Those that give exactly these observations."""
        own, batch, hklf = observations, observations.component, Hklf(5)
        if own.component is None:
            batch, hklf = own.batch, Hklf(4)
            if own.batch is not None:
                hklf = Hklf(4, batch_scales=(1.0,) * (int(own.batch.max(initial=1)) - 1))
        return Records(own.hkl, own.intensity, own.sigma, batch, hklf, trailer=trailer)

    def batch_factors(self) -> Array | float:
        """For each record, what its value is divided by to come onto the scale of the first batch."""
        if self.batch is None or not self.hklf.batch_scales:
            return 1.0
        scales = np.array([1.0, 1.0, *self.hklf.batch_scales, 1.0])
        return scales[np.minimum(np.abs(self.batch), len(scales) - 1)] ** (0.5 if self.hklf.code == 3 else 1)


@frozen
class Dataset:
    """The reflections of one crystal and what is known of it, as read gives them.

    It cannot be changed, but dataclasses.replace makes another. Given other observations, it writes those.

    Attributes:
        name: The input's name without its suffix. Output files are named after it.
        cell: cell.parameters is a, b, c in Å, then alpha, beta, gamma in degrees.
        space_group: Its operators; None if neither the files nor the caller gave one.
        composition: composition.counts holds the atoms of each element in the whole cell.
        scattering: The radiation, the wavelength in Å, and the scattering factors that follow.
        observations: Unmerged, on the axes of the cell: hkl (n, 3), intensity (n,) and sigma (n,).
        records: The reflections as their file holds them, to be written out whole.
        group_forced: Whether solve must keep space_group. Otherwise that is only its first guess.
        title: From the input, or empty.
        cell_esd: The standard uncertainties of the six cell parameters, if the input has them.
        formula_units: Z, if the input has it or it follows from a formula.
        sources: The files that were read.
        rejected: The number of records that are not among the observations, by reason.
        notes: A sentence on each guess that reading made.
        twin_hint: The law and fractions of a TWIN card, or None. solve tests them against the data.
        experiment: The temperature in °C, the crystal_size in mm, the SHELX cards on the data, and the
            details that go into the CIF.
        free_flags: The input's free-R flags, or None. They are written to the MTZ, and not used.
        molecule: The one that was named, or None. Its smiles is the one part that is promised.
        pairing: For internal use: the records and the observations that last went together.
    """

    name: str
    cell: Cell
    space_group: SpaceGroup | None
    composition: Composition
    scattering: Scattering
    observations: Observations
    records: Records
    group_forced: bool = False
    title: str = ""
    cell_esd: tuple[float, ...] | None = None
    formula_units: float | None = None
    sources: tuple[Path, ...] = ()
    rejected: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    twin_hint: Twinning | None = None
    experiment: Experiment = Experiment()
    free_flags: FreeFlags | None = None
    molecule: Molecule | None = None
    pairing: tuple[Records, Observations] | None = None

    def __post_init__(self) -> None:
        if self.pairing and self.pairing[0] is self.records and self.pairing[1] is not self.observations:
            vars(self)["records"] = Records.of(self.observations, self.records.trailer)
        vars(self)["pairing"] = self.records, self.observations

    def __repr__(self) -> str:
        group = self.space_group and str(name_group(self.space_group, self.cell))
        shown = {"cell": str(self.cell), "space_group": group, "radiation": self.scattering.radiation}
        return described(self, name=self.name, observations=len(self.observations), **shown)

    @staticmethod
    def from_arrays(hkl: Any, intensity: Any, sigma: Any = None, *, cell: Any, **known: Any) -> Dataset:
        """A data set from (n, 3) Miller indices, (n,) intensities and any (n,) sigmas, merged or not.

        It takes a name, and these keywords of read: space_group, formula, wavelength, radiation, values,
        molecule and sequence. The cell and the group may also be gemmi's, or those of another Dataset.
        """
        from ..io import from_memory

        file = from_memory.reflections_of_arrays(hkl, intensity, sigma)
        return from_memory.dataset(replace(file, values="intensity"), cell=cell, **known)

    @staticmethod
    def from_gemmi(source: Any, **known: Any) -> Dataset:
        """A data set from gemmi's Mtz, ReflnBlock, XdsAscii, Intensities or ValueSigmaAsuData.

        It takes the keywords of from_arrays, which overrule what the object says.
        """
        from ..io import from_memory

        return from_memory.dataset(from_memory.reflections_of_gemmi(source), **known)

    @property
    def path(self) -> Path | None:
        """The file that describes the crystal."""
        return self.sources[0] if self.sources else None

    def observations_to(self, resolution: float | None) -> Observations:
        """Those with at least this d, in Å; all of them for None."""
        if resolution is None:
            return self.observations
        return whole_measurements(self.observations, self.cell.within(self.observations.hkl, resolution))
