"""What a phasing method works from: reduced data with normalised amplitudes."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.density.grid_symmetry import GridSymmetry
from ...crystal.normalisation import LARGEST_E, expected_intensity, positive_intensity
from ...crystal.observations import Observations
from ...crystal.symmetry import SpaceGroup
from ...crystal.twin_laws import Twinning, suspect_twins
from ...crystal.twins import whole_measurements
from ...kh.amplitudes import Amplitudes, effective_atom_count
from ..density.patterson import Patterson
from ..density.recycling import Recycler
from .point_atoms import PointAtoms, as_point_atoms
from .reduced import ReducedData

BLUNTING = 0.35
"""Recycling uses E^(1 - q)·F^q with this q, which damps the ripples of the sharpest maps. Tuned."""
OVERALL_U_RANGE = (0.005, 0.1)
"""Å², from a mineral to a loose solvate. A Wilson plot outside this is bent by the data or the formula."""
PATTERSON_FROM, LARGEST_PATTERSON_TERM = 4.0, 12.0
"""Å, and |E|². Coarser reflections tell of molecules and solvent, and a huge one would stripe the map."""


@record
class PreparedData(ReducedData):
    amplitudes: Amplitudes
    """|E| of the merged reflections, for KH matrices."""
    recycler: Recycler
    """Holds the amplitudes for maps, one per reflection of the grid."""
    symmetry: GridSymmetry
    overall_u: float
    """Å²."""
    suspected_twins: tuple[Twinning, ...]
    """Laws that the intensities allow, likeliest first."""

    likeliest_group: SpaceGroup

    @cached_property
    def point_atoms(self) -> PointAtoms:
        return as_point_atoms(self, self.likeliest_group)

    @cached_property
    def patterson(self) -> Patterson:
        """Of point atoms, without its origin peak."""
        hkl, group = self.merged.hkl, self.likeliest_group
        is_used = ~self.cell.within(hkl, PATTERSON_FROM) & ~group.is_absent(hkl)
        squares = np.minimum(self.amplitudes.e**2, LARGEST_PATTERSON_TERM)
        excess = is_used * (squares - np.average(squares, weights=is_used + 1e-9)) / group.epsilon(hkl)
        return Patterson(self.map_grid, self.on_grid(excess))

    @cached_property
    def twin_observations(self) -> Observations:
        """Those of HKLF 5 that lie within the resolution, on the reduced axes."""
        observations = self.dataset.observations
        is_used = self.dataset.cell.within(observations.hkl, self.d_min) & ~self.guess.group.is_off_lattice(
            observations.hkl
        )
        observations = whole_measurements(observations, is_used)
        return replace(observations, hkl=np.rint(observations.hkl @ self.basis).astype(np.int64))

    def as_twin(self) -> PreparedData:
        """With a recycler for the first suspected law."""
        plain = self.recycler
        return replace(
            self, recycler=Recycler(plain.grid, plain.amplitudes, plain.measured, self.suspected_twins[0])
        )

    def on_grid(self, values: Array) -> Array:
        """From one real value per merged reflection to one for each of the grid's; zero if unmeasured."""
        return self.measured.select(self.guessed_equivalents.row).take(values)


def prepare(data: ReducedData, group: SpaceGroup) -> PreparedData:
    """group is the likeliest. Its absences are left out of the normalisation, and known to be zero."""
    merged, equivalents = data.merged, data.guessed_equivalents
    intensity = positive_intensity(merged)
    expected = expected_intensity(
        merged.hkl, intensity, data.cell, group, fitted=~group.is_absent(merged.hkl)
    )
    intensity = np.minimum(intensity, LARGEST_E**2 * expected)
    e = np.sqrt(intensity / expected)
    blunted = (e * np.sqrt(group.epsilon(merged.hkl))) ** (1 - BLUNTING) * intensity ** (BLUNTING / 2)
    measured = data.measured.select(equivalents.row)
    # Absences are often left out of a file; they are zero, not unknown.
    known = measured.found | group.is_absent(equivalents.unique)[equivalents.row]
    atoms = effective_atom_count(data.composition.non_hydrogen, data.dataset.scattering)
    return PreparedData(
        **vars(data),
        amplitudes=Amplitudes(merged.hkl, e, data.guessed_group.proper_rotations, atoms),
        recycler=Recycler(data.grid, measured.take(blunted / blunted.mean()), known),
        symmetry=GridSymmetry(data.grid, {data.guessed_group: equivalents}),
        overall_u=_wilson_u(data, expected),
        suspected_twins=_suspect_twins(data, e**2),
        likeliest_group=group,
    )


def _suspect_twins(data: ReducedData, e2: Array) -> tuple[Twinning, ...]:
    dataset = data.dataset
    if dataset.observations.component is not None:  # HKLF 5 names its domains itself
        return ()
    hint = dataset.twin_hint and dataset.twin_hint.transformed(data.basis)
    return tuple(suspect_twins(data.merged, e2, data.cell, data.guessed_group.proper_rotations, hint))


def _wilson_u(data: ReducedData, expected: Array) -> float:
    """From the slope of log(<I> / Σf²) against 1/d², which is -4π²U."""
    s2 = data.cell.inverse_d_squared(data.merged.hkl)
    power = data.dataset.scattering.sum_of_squares(data.composition.counts, s2)
    slope = np.cov(s2, np.log(expected / power))[0, 1] / (s2.var() + 1e-12)
    return float(np.clip(-slope / (4 * np.pi**2), *OVERALL_U_RANGE))
