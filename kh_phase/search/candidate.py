"""A model made ready for the user: on the input's axes, assembled, and fitted to all the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..crystal.composition import format_formula
from ..crystal.dataset import Dataset
from ..crystal.group_names import GroupName, name_group
from ..crystal.merging import Merged, merge
from ..crystal.structure import Structure
from ..crystal.twins import fit_fractions, measurement_numbers, untwin
from ..model.assembly import assemble
from ..model.hand import Hand, settle_hand
from ..model.refinement import refine
from ..model.target import Target
from ..model.verdict import Verdict
from ..prepared.reduced import ReducedData
from .detwinning import calculated_intensities
from .modelling import Model


@dataclass(frozen=True, eq=False)
class Candidate:
    """A Model on the input's axes, with whole molecules and its hand settled, as it is written out."""

    structure: Structure
    name: GroupName
    r1: float
    """Over all merged reflections with I > 2σ(I), for isotropic atoms and one scale factor."""
    verdict: Verdict
    agreement: float | None
    """Of the phases with the group; None if they were not free to disagree."""
    hand: Hand | None
    """None in a centrosymmetric group."""
    merged: Merged
    calculated: Array
    scale: float
    """Fo ≈ scale·|Fc|."""
    twin_fractions: tuple[float, ...] = ()

    @property
    def space_group(self) -> str:
        return str(self.name)

    @property
    def formula(self) -> str:
        """Of the asymmetric unit, or of the smallest multiple of it that has whole numbers."""
        contents, order = self.structure.contents(), self.structure.group.order
        sites = self.structure.site_fraction[self.structure.occupancy == 1] * order
        units = int(np.gcd.reduce(np.rint(sites).astype(int), initial=order))
        return format_formula({name: count / units for name, count in contents.items()})


def make_candidate(data: ReducedData, model: Model, resolution: float | None) -> Candidate:
    dataset, found = data.dataset, model.fit.structure
    structure = replace(
        found,
        cell=dataset.cell,
        group=data.on_input_axes(found.group),
        sites=found.sites @ data.basis.T,
    )
    hand = None
    if not structure.group.is_centrosymmetric:
        structure, hand = settle_hand(
            structure, dataset.observations, dataset.scattering, dataset.group_forced
        )
    structure, merged = assemble(structure), data.guess.merged
    twinned = dataset.observations.component is not None
    if twinned:
        merged = merge(
            untwin(dataset.observations, _intensities(structure, dataset)), structure.group.proper_rotations
        )
    used = ~structure.group.is_absent(merged.hkl)
    if resolution is not None:
        used &= dataset.cell.within(merged.hkl, resolution)
    target = Target(dataset.cell, structure.group, merged.select(used), dataset.scattering, anisotropic=False)
    fit = refine(structure, target, 1 if model.verdict.solved else 0, False)
    fractions, r1 = _twin_fit(fit.structure, dataset, target.d_min) if twinned else ((), fit.r1)
    return Candidate(
        structure=fit.structure,
        name=name_group(structure.group, dataset.cell),
        r1=r1,
        verdict=model.verdict,
        agreement=None if model.placement.is_assumed else model.placement.agreement,
        hand=hand,
        merged=target.merged,
        calculated=fit.calculated,
        scale=float(target.scale(fit.calculated)[0]) or 1.0,
        twin_fractions=fractions,
    )


def _intensities(structure: Structure, dataset: Dataset) -> Array:
    return calculated_intensities(structure, dataset.observations.hkl, dataset.scattering)


def _twin_fit(structure: Structure, dataset: Dataset, d_min: float) -> tuple[tuple[float, ...], float]:
    """The domains' fractions, and R1 against the measurements: detwinned data would flatter the model."""
    observations, calculated = dataset.observations, _intensities(structure, dataset)
    assert observations.component is not None
    fractions = fit_fractions(observations, calculated)
    shares = fractions[np.abs(observations.component) - 1] * calculated
    predicted = np.sqrt(np.bincount(measurement_numbers(observations.component), shares))
    last = observations.select(observations.component > 0)
    used = (last.intensity > 2 * last.sigma) & (
        dataset.cell.inverse_d_squared(last.hkl) <= (1 + 1e-6) / d_min**2
    )
    measured, predicted = np.sqrt(last.intensity[used]), predicted[used]
    residual = np.abs(measured - predicted * measured.sum() / (predicted.sum() + 1e-30))
    return tuple(fractions.tolist()), float(residual.sum() / measured.sum()) if used.any() else 1.0
