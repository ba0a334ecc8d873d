"""From phases to a judged model in one space group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .._support.parallel.work import Stopped
from ..crystal.density.sites import in_group
from ..crystal.expansion import unit_phasors
from ..crystal.structure import Structure
from ..crystal.symmetry import SpaceGroup
from ..crystal.twin_laws import Twinning
from ..modelling.building.builder import Builder, Draft
from ..modelling.building.maps import Maps
from ..modelling.checks.evidence import judge
from ..phasing.density.recycling import IN_GROUP
from ..phasing.density.symmetry_search import GroupMatch
from ..phasing.prepared.data import PreparedData
from ..phasing.prepared.space import SearchSpace
from ..refinement.amplitudes import AmplitudeTarget
from ..refinement.overlaps import merge_overlapping, overlaps_of_law
from .judged_model import JudgedModel

UNBLENDING_CYCLES, UNBLENDING_NUDGE = 12, 0.05
"""The nudge is the rms change of phase, in turns."""
REBUILDS, REBUILT_FROM = 3, 0.7
"""With scarce data a few wrong atoms hold each other in place. So a near miss is built again this often, from
this share of its atoms."""
LEAST_TWIN_FRACTION, LEAST_TWIN_GAIN = 0.05, 0.1
"""Shares: of the crystal that the further domains make up, and of the squared error that they explain."""


def build_model(
    space: SearchSpace,
    coefficients: Array,
    match: GroupMatch,
    stopped: Stopped,
    atoms: Structure | None = None,
    is_rival: bool = False,
) -> JudgedModel | None:
    """None if the map has no peaks. If atoms come with the coefficients, they stand in for its peaks.

    is_rival says that the same phases have a model in another group already.
    """
    data, given = space.data, space.odds.given
    if given is not None and (origin := _origin_as_mirror_image(match.group, given)) is not None:
        # Such phases fit P41 and P43 alike. Only the finished model can tell them apart.
        match, coefficients = replace(match, group=given, origin=origin - match.origin), coefficients.conj()
        atoms = atoms and replace(atoms, group=atoms.group.inverted(), sites=-atoms.sites)
    group, shift = space.on_conventional_origin(match.group)
    origin, builder = match.origin + shift, _builder(data, target_in_group(data, group), stopped)
    is_restrained = builder.settings.is_restrained
    if atoms is None:
        moved = coefficients * unit_phasors(-data.grid.hkl @ origin)
        density = _density_in_group(data, group, moved, is_restrained, is_rival)
        atoms = builder.atoms_at_peaks(density, data.overall_u)
    else:
        atoms = in_group(atoms, group, origin)
    return None if atoms is None else _completed(space, match, atoms, builder, stopped, is_rival)


def model_from_atoms(
    space: SearchSpace, match: GroupMatch, atoms: Structure, stopped: Stopped
) -> JudgedModel:
    """They are in the match's group already, on its conventional origin."""
    builder = _builder(space.data, target_in_group(space.data, atoms.group), stopped)
    return _completed(space, match, atoms, builder, stopped, is_rival=True)


def _completed(
    space: SearchSpace,
    match: GroupMatch,
    atoms: Structure,
    builder: Builder,
    stopped: Stopped,
    is_rival: bool,
) -> JudgedModel:
    data, group, is_restrained = space.data, atoms.group, builder.settings.is_restrained
    builder, draft, twinning = _as_twin_if_better(data, builder, builder.complete(atoms), stopped)
    absences = int(group.is_absent(data.merged.hkl).sum())

    def finished(draft: Draft) -> JudgedModel:
        draft = builder.finish(draft)
        return JudgedModel(
            space, draft, judge(draft, data.composition, absences, data.cell_of_indices), match, twinning
        )

    model, rng = finished(draft), np.random.default_rng(0)
    for _ in range(REBUILDS if is_restrained and not is_rival else 0):
        if model.verdict.solved or not model.verdict.is_promising or stopped():
            break
        is_kept = rng.permutation(len(model.structure)) < REBUILT_FROM * len(model.structure)
        rebuilt = finished(builder.complete(model.structure.select(is_kept)))
        model = min(model, rebuilt, key=lambda own: own.verdict.misfit)
    return model


def _origin_as_mirror_image(group: SpaceGroup, given: SpaceGroup) -> Array | None:
    """None unless the two are an enantiomorphic pair."""
    may_be_pair = group != given and len(group) == len(given) > 2 and group.is_sohncke
    return group.inverted().origin_matching(given) if may_be_pair else None


def target_in_group(data: PreparedData, group: SpaceGroup) -> AmplitudeTarget:
    observations, scattering = data.dataset.observations, data.dataset.scattering
    if observations.component is None:
        return AmplitudeTarget(
            data.cell, group, data.merged.select(~group.is_absent(data.merged.hkl)), scattering
        )
    merged, overlaps = merge_overlapping(data.twin_observations, group)
    return AmplitudeTarget(data.cell, group, merged, scattering, overlaps)


def _builder(data: PreparedData, target: AmplitudeTarget, stopped: Stopped) -> Builder:
    return Builder(
        Maps(target, data.map_grid, data.symmetry.equivalents(target.group)), data.composition, stopped
    )


def _as_twin_if_better(
    data: PreparedData, builder: Builder, draft: Draft, stopped: Stopped
) -> tuple[Builder, Draft, Twinning | None]:
    """Pseudo-symmetry looks like twinning in the data alone, so the model decides, before and after."""
    single = builder.target
    if (law := _best_twin_law(data.suspected_twins, draft, single)) is not None:
        target = replace(single, overlaps=overlaps_of_law(single.hkl, law, single.group))
        twin_builder = _builder(data, target, stopped)
        as_twin = twin_builder.complete(draft.fit.structure)
        if (twinning := _best_twin_law([law], as_twin, single)) is not None:
            return twin_builder, as_twin, twinning
    return builder, draft, None


def _best_twin_law(laws: Sequence[Twinning], draft: Draft, single: AmplitudeTarget) -> Twinning | None:
    """With its fractions. None unless a suspected law explains much of what one domain does not."""
    best, best_gain = None, LEAST_TWIN_GAIN
    for law in laws:
        overlaps = overlaps_of_law(single.hkl, law, single.group)
        intensity = np.abs(draft.fit.structure.structure_factors(overlaps.hkl, single.scattering)) ** 2
        fractions, gain = single.fit_fractions(overlaps.by_domain(intensity))
        if gain > best_gain and 1 - fractions.max() > LEAST_TWIN_FRACTION:
            best, best_gain = replace(law, fractions=tuple(fractions.tolist())), gain
    return best


def _density_in_group(
    data: PreparedData, group: SpaceGroup, coefficients: Array, is_scarce: bool, is_rival: bool
) -> Array:
    recycler, symmetrise = data.recycler, data.symmetry.symmetriser(group)
    coefficients = symmetrise(coefficients)
    if is_rival and not group.is_centrosymmetric:
        # Phases that suit a supergroup show both hands at once, a saddle that refinement would not leave.
        nudge = unit_phasors(np.random.default_rng(0).normal(0, UNBLENDING_NUDGE, len(coefficients)))
        coefficients = recycler.run(
            recycler.with_amplitudes(coefficients * nudge), IN_GROUP, UNBLENDING_CYCLES, symmetrise
        )
    if is_scarce:
        # Only the extrapolated reflections part bonded atoms, and cutting the density would join them again.
        measured = recycler.with_amplitudes(coefficients)
        return data.map_grid.density(np.where(recycler.measured > 0, measured, coefficients))
    return data.map_grid.density(recycler.with_amplitudes(coefficients))
