"""Whether a model is the structure: judged from its fit, its chemistry and how much of the cell it fills."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..crystal.composition import Composition, atomic_number
from ..crystal.normalisation import expected_intensity
from .geometry import implausible_share
from .refinement import Fit
from .target import Target

SURE_MISFIT = 0.33
"""Below this the fit alone is proof. Up to the next limit, the bonds must be sound and the data ample."""
WORST_MISFIT = 0.46
"""This limit and the others here were tuned on the routine benchmark; docs/method.md has them as a table."""
CONVINCING_MISFIT = 0.28
SOUND_GEOMETRY, WORST_GEOMETRY = 0.2, 0.45
LEAST_FILLED = 0.6
FEWEST_REFLECTIONS, AMPLE_REFLECTIONS = 20, 400
FEWEST_PER_PARAMETER = 2.5
SIGNIFICANT = 4.0
"""An atom counts towards filling the cell if its occupancy is this many σ."""
_MODEL_ERROR = 0.2
_LARGEST_E = 3.5


@dataclass(frozen=True)
class Verdict:
    misfit: float
    """The rms error in |E|, raised for the parameters spent, over that of a model unrelated to the data."""
    implausible: float
    """The share of atoms with impossible bonds or angles."""
    filled: float
    """The significant atoms as a share of the formula, or of what the cell's volume would hold."""
    partial: float
    """The share of sites that are partly occupied. Too high a symmetry splits atoms in two."""
    reflections: int
    parameters: int

    @property
    def objections(self) -> list[str]:
        """Why the model is not accepted, each with what to try; empty if it is."""
        found = []
        per_parameter = FEWEST_PER_PARAMETER * (2 if SURE_MISFIT <= self.misfit <= WORST_MISFIT else 1)
        if self.reflections < max(FEWEST_REFLECTIONS, per_parameter * self.parameters):
            found.append(
                f"{self.reflections} reflections cannot confirm a model of {self.parameters} parameters: "
                "use data to higher resolution."
            )
        # Few reflections can be fitted by chance.
        if self.misfit > np.interp(
            self.reflections, [FEWEST_REFLECTIONS, AMPLE_REFLECTIONS], [0.26, WORST_MISFIT]
        ):
            found.append("No model fits the data: check the cell and the Laue class, and look for twinning.")
        elif self.implausible > (WORST_GEOMETRY if self.misfit < SURE_MISFIT else SOUND_GEOMETRY):
            found.append("The model fits in part but its bonds make no sense: look for disorder or twinning.")
        elif self.filled < LEAST_FILLED:
            found.append(
                f"The atoms found fill only {self.filled:.0%} of the cell. The heavy ones may be right: "
                "check the formula, or refine them and look at the difference map."
            )
        return found

    @property
    def solved(self) -> bool:
        return not self.objections

    @property
    def convincing(self) -> bool:
        """Solved so clearly that further trials would not improve on it."""
        # Small structures fit well even in too high a symmetry, and a second look at them costs little.
        limit = np.interp(
            self.reflections, [FEWEST_REFLECTIONS, 2 * AMPLE_REFLECTIONS], [0.06, CONVINCING_MISFIT]
        )
        is_sound = self.implausible < 0.1 and self.filled > 0.85 and self.partial < 0.4
        return bool(self.solved and self.misfit < limit and is_sound)


def judge(fit: Fit, target: Target, composition: Composition, absences: int = 0) -> Verdict:
    """absences counts the measured reflections that the group forbids, which are evidence too."""
    structure = fit.structure
    free_axes = np.einsum(
        "oa,oii->a", structure.stabilisers * structure.site_fraction, structure.group.rotations
    )
    parameters = round(float(np.sum(free_axes + 1 + (structure.occupancy < 1)))) + 1
    freedom = max(len(target) - parameters, 0.5) / len(target)
    return Verdict(
        misfit=_misfit(fit, target) / freedom,
        implausible=implausible_share(structure),
        filled=_filled(fit, composition),
        partial=float(np.average(structure.occupancy < 1, weights=structure.site_fraction)),
        reflections=len(target) + absences,
        parameters=parameters,
    )


def _misfit(fit: Fit, target: Target) -> float:
    """On normalised amplitudes, so that matching the fall-off earns nothing and weak reflections count."""
    modelled = np.abs(fit.calculated) * target.scale(fit.calculated)
    observed_unit, modelled_unit = (
        np.sqrt(expected_intensity(target.merged.hkl, amplitude**2, target.cell, target.group))
        for amplitude in (target.amplitude, modelled)
    )
    observed, calculated = target.amplitude / observed_unit, modelled / modelled_unit
    observed, calculated = np.minimum([observed, calculated], _LARGEST_E)
    weight = 1 / ((target.amplitude_sigma / observed_unit) ** 2 + _MODEL_ERROR**2)
    spread = weight @ (observed - target.shell_mean(observed)) ** 2
    return float(np.sqrt(weight @ (observed - calculated) ** 2 / (2 * spread + 1e-30)))


def _filled(fit: Fit, composition: Composition) -> float:
    structure = fit.structure
    numbers = np.array([atomic_number(name) for name in structure.elements])
    counted = (fit.significance > SIGNIFICANT) & (numbers > 1)
    atoms = (
        counted * np.minimum(1.5 * structure.occupancy, 1) * structure.site_fraction * structure.group.order
    )
    # Å³ per atom in loosely packed crystals, from an organic atom with its hydrogens to iodide.
    by_volume = float(atoms @ np.interp(numbers, [9, 17, 53], [22, 30, 40])) / structure.cell.volume
    if not composition.counts_known:
        return by_volume
    # A wrong formula must not veto a cell full of molecules. Heavy atoms alone can fill an oxide's volume.
    is_molecular = bool(atoms @ (numbers <= 9) > 0.5 * atoms.sum())
    return max(by_volume * is_molecular, float(atoms.sum()) / composition.atom_count)
