"""How to build with ample data, and with so few reflections per atom that bonded atoms share a peak."""

from __future__ import annotations

from ..._support.records import record
from ...crystal.statistics import effective_resolution
from ...refinement.amplitudes import AmplitudeTarget

SCARCE_FROM = 1.35
"""Å. Complete data that end here have 16 reflections per atom without an inversion centre: four for each
parameter. Incomplete data count as coarser."""
_WITH_HYDROGEN = 1.6
"""Neutrons show hydrogen, so there are this many times as many atoms to fit."""


@record
class BuildSettings:
    is_restrained: bool
    """Whether distances and U values are restrained."""
    idle_rounds: int
    """Building ends after so many rounds without a gain."""
    spare_share: float
    """This share more atoms than the formula has may be tried and kept."""
    peak_sigmas: float
    """A difference peak must stand this far above the noise."""
    peak_heights: tuple[float, float]
    """As shares of the lightest element: peaks are tried from the first while the formula lacks atoms, and
    from the second in any case. Hydrogen reaches about the first."""
    closest_new: float
    """Å: how near a light atom a new one may start."""
    closest_kept: float
    """Å: how near one it may come in the refinement."""


AMPLE = BuildSettings(
    False,
    idle_rounds=2,
    spare_share=1 / 3,
    peak_sigmas=3.3,
    peak_heights=(0.12, 0.24),
    closest_new=0.95,
    closest_kept=0.65,
)
"""Noise exceeds 3.3σ at one independent point in two thousand."""
SCARCE = BuildSettings(
    True,
    idle_rounds=4,
    spare_share=0.1,
    peak_sigmas=0,
    peak_heights=(0, float("inf")),
    closest_new=0.6,
    closest_kept=0.8,
)
"""The atoms in hand soak up most of the density of the missing ones, so no peak stands above the noise. The
likeliest are tried whatever their height, and the restraints push them into place."""


def settings_for(target: AmplitudeTarget) -> BuildSettings:
    atoms = _WITH_HYDROGEN if target.scattering.radiation == "neutron" else 1
    resolution = effective_resolution(target.hkl, target.cell, target.group)
    return SCARCE if resolution * atoms ** (1 / 3) > SCARCE_FROM else AMPLE
