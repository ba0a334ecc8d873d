"""A model made ready for the user: on the input's axes, assembled, and fitted to all the data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import field, replace

import numpy as np

from .._support.arrays import Array
from .._support.records import described, frozen
from .._support.text.listing import counted
from ..chemistry.expected_distances import ExpectedDistances, find_expected_distances
from ..chemistry.molecules import assemble
from ..crystal.composition import format_formula
from ..crystal.dataset import Dataset
from ..crystal.group_names import GroupName, name_group
from ..crystal.merging import Merged, merge
from ..crystal.observations import Observations
from ..crystal.scattering import Scattering
from ..crystal.structure import Structure
from ..crystal.twin_laws import Twinning
from ..modelling.building.priors import IsotropicRefiner
from ..modelling.building.settings import settings_for
from ..modelling.checks.grade import NOT_REFINED, Alert, grade_of
from ..modelling.checks.hand import Hand, measure_hand
from ..modelling.checks.hand_choice import choose_hand
from ..modelling.checks.verdict import SURE_MISFIT, Verdict
from ..modelling.finishing.refinement import Refinement
from ..modelling.identity.answer import Identity, find_molecule, identify
from ..modelling.naming.elements import Naming, name_atoms
from ..modelling.naming.powers import Powers
from ..refinement.amplitudes import AmplitudeTarget
from ..refinement.model import Restraint
from ..refinement.overlaps import merge_overlapping, overlaps_of_law
from .judged_model import JudgedModel
from .options import Options

DETWINNED = "Detwinned with the model: do not refine against these values"
_ISOTROPIC_ERROR = 0.03
"""Of a refined occupancy, where anisotropy and hydrogen atoms are missing."""
_DOUBT = 1.5
"""Log odds, four or five to one. That marks about one right element in twenty."""
_CYCLES_TO_KNOWN_GEOMETRY = 3
_MOST_NAMED = 300
"""Atoms. Naming a larger model again would take a noticeable part of a second."""


@frozen
class Candidate:
    """A model on the input's axes, with whole molecules and its hand settled, as it is written out."""

    structure: Structure
    name: GroupName
    r1: float
    """Over all merged reflections with I > 2σ(I), for isotropic atoms unless they were refined."""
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
    twinning: Twinning | None = None
    """Found in HKLF 4 data. merged is then detwinned, but r1 is against the measurements."""
    restraints: ExpectedDistances | None = None
    """Those that the model was refined with, if the data were too few without."""
    solvent: float = 0.0
    """The share by which bulk solvent damps the innermost reflections. calculated and r1 include it."""
    batch_factors: tuple[float, ...] = ()
    """By how much refinement changed the scale of each batch after the first."""
    refinement: Refinement | None = None
    """If there is one, the structure, r1 and the other figures are its own."""
    doubts: Mapping[str, str] = field(default_factory=dict)
    """By label: the next likeliest element of each atom whose own is in doubt."""
    hand_note: str | None = None
    """Why this hand is written, where the data did not choose it."""
    identity: Identity | None = None
    """How it compares with the molecule that was given, if one was and the model is solved."""
    known_restraints: tuple[Restraint, ...] | None = None
    """From that molecule. They take the place of the other restraints."""
    unrefined_r1: float | None = None
    """The R1 that a refined model had with isotropic atoms, to compare with an unrefined rival."""

    def __repr__(self) -> str:
        shown = {"space_group": self.space_group, "formula": self.formula, "grade": self.grade}
        return described(self, **shown, r1=round(self.r1, 4))

    @property
    def space_group(self) -> str:
        return str(self.name)

    @property
    def grade(self) -> str:
        return grade_of(self.verdict, self.grade_reasons)

    @property
    def grade_reasons(self) -> tuple[Alert, ...]:
        return self.refinement.grade_reasons if self.refinement else (NOT_REFINED,) * self.verdict.solved

    @property
    def formula(self) -> str:
        """Of the whole atoms in the asymmetric unit, or in the smallest multiple of it with whole numbers."""
        whole = self.structure.select(~self._is_partial)
        return format_formula({name: count / self.formula_units for name, count in whole.contents().items()})

    @property
    def partial_sites(self) -> dict[str, int]:
        """How many partly occupied sites of each element the asymmetric unit has."""
        return dict(Counter(self.structure.select(self._is_partial).elements))

    @property
    def formula_in_words(self) -> str:
        """The formula, and then the partial sites."""
        count = sum(self.partial_sites.values())
        sites = f"{counted(count, 'partial site')} ({format_formula(self.partial_sites)})"
        return ", and ".join(filter(None, [self.formula, sites if count else ""]))

    @property
    def _is_partial(self) -> Array:
        """Disorder parts add up to whole atoms, as do hydrogen atoms that lie across a symmetry element."""
        structure = self.structure
        is_accounted_for = (structure.part != 0) | (structure.is_hydrogen & (self.refinement is not None))
        return np.asarray((structure.occupancy < 1 - 1e-3) & ~is_accounted_for)

    @property
    def formula_units(self) -> int:
        """How often the cell holds the formula."""
        structure, order = self.structure, self.structure.group.order
        is_counted = ~self._is_partial & ~(structure.is_hydrogen & (self.refinement is not None))
        sites = structure.site_fraction[is_counted] * order
        return int(np.gcd.reduce(np.rint(sites).astype(int), initial=order))


def make_candidate(
    model: JudgedModel, verdict: Verdict, options: Options, is_late: bool = False
) -> Candidate:
    """If it is late, the last naming and the last cycle of refinement, against all the data, are left out."""
    data, resolution, is_polished = model.space.data, options.resolution, verdict.solved and not is_late
    dataset, structure, hand, twinning = data.dataset, model.on_input_axes(), None, None
    alternatives, assumed, hand_note = dict[str, str](), tuple[int, ...](), None
    structure = replace(structure, names=tuple(map(str, range(len(structure)))))  # to follow the atoms by
    matching = find_molecule(structure, dataset.molecule) if verdict.solved else None
    expected = {} if matching is None else matching.elements()
    if verdict.is_restrained:
        structure = replace(
            structure, elements=tuple(expected.get(*own) for own in enumerate(structure.elements))
        )
    elif is_polished and (naming := _last_naming(model, expected)) is not None:
        structure = naming.applied_to(structure)
        alternatives, assumed = naming.doubts_about(structure), naming.assumed
    # A wrong model may gain from a twin law by chance, and its TWIN card would mislead.
    if model.twinning is not None and (verdict.solved or verdict.misfit < SURE_MISFIT):
        twinning = model.twinning.transformed(np.linalg.inv(data.basis))
    if not structure.group.is_centrosymmetric:
        hand = measure_hand(structure, dataset.observations_to(resolution), dataset.scattering, twinning)
        chosen = choose_hand(
            structure,
            hand,
            dataset.space_group,
            dataset.group_forced,
            options.invert,
            None if matching is None else matching.count_hands(),
        )
        structure, hand, hand_note = chosen.structure, chosen.hand, chosen.note
    structure = assemble(structure)
    numbers, structure = structure.labels(), replace(structure, names=None)
    labels = dict(zip(numbers, structure.labels(), strict=True))
    merged = data.guess.merged if resolution is None else None
    fitted = fitted_candidate(structure, verdict, dataset, twinning, resolution, merged, is_polished)
    return replace(
        fitted,
        identity=identify(fitted.structure, dataset, hand, verdict, [labels[str(atom)] for atom in assumed]),
        agreement=None if model.match.is_assumed else model.match.agreement,
        hand=hand,
        hand_note=hand_note,
        doubts={labels[number]: alternatives[number] for number in numbers if number in alternatives},
    )


def fitted_candidate(
    structure: Structure,
    verdict: Verdict,
    dataset: Dataset,
    twinning: Twinning | None,
    resolution: float | None,
    merged: Merged | None = None,
    may_move: bool = False,
) -> Candidate:
    """Scaled to all the data, after one cycle of refinement if the atoms may move."""
    observations = dataset.observations_to(resolution)
    target = make_target(structure, observations, dataset.scattering, twinning, merged)
    is_restrained = settings_for(target).is_restrained
    refiner = IsotropicRefiner(target, is_restrained)
    matching = find_molecule(structure, dataset.molecule) if is_restrained else None
    if matching is not None:
        from ..modelling.identity.geometry import (  # only a molecule waits for it
            known_refiner,
            known_restraints,
        )

        refiner = known_refiner(target, structure, matching)
    fit = refiner.refined(structure, may_move * (1 if matching is None else _CYCLES_TO_KNOWN_GEOMETRY))
    structure = fit.structure
    single, calculated = target.untwinned(fit.calculated, fit.prediction)
    fractions, prediction = tuple(fit.prediction.fractions.tolist()), single.predict(calculated)
    damping = single.solvent_damping(prediction.solvent)
    is_twin = twinning is not None or observations.component is not None
    return Candidate(
        structure=structure,
        name=name_group(structure.group, structure.cell),
        r1=fit.r1,
        verdict=verdict,
        agreement=None,
        hand=None,
        merged=single.merged,
        calculated=calculated * damping,
        scale=float(prediction.scale[0] / damping[0]) or 1.0,
        twin_fractions=fractions if is_twin else (),
        twinning=twinning and replace(twinning, fractions=fractions),
        restraints=find_expected_distances(structure) if is_restrained else None,
        known_restraints=None if matching is None else tuple(known_restraints(structure, matching)),
        solvent=prediction.solvent,
        batch_factors=() if is_twin else tuple(fraction / fractions[0] for fraction in fractions[1:]),
    )


def _last_naming(model: JudgedModel, expected: Mapping[int, str]) -> Naming | None:
    """None for neutrons, or where it would take noticeable time."""
    draft, target = model.draft, model.draft.fit.target
    structure, is_neutron = model.structure, target.scattering.radiation == "neutron"
    if is_neutron or len(structure) > _MOST_NAMED or draft.free_occupancy is None:
        return None
    weight = target.gathered(np.abs(draft.fit.residuals.slopes) ** 2)
    powers = Powers.of(
        draft.free_occupancy, draft.occupancy_sigma, _ISOTROPIC_ERROR, target.inverse_d_squared, weight
    )
    return name_atoms(structure, powers, model.space.data.composition, target.scattering, _DOUBT, expected)


def refined_candidate(refinement: Refinement, unrefined: Candidate | None = None) -> Candidate:
    structure, fractions = refinement.structure, refinement.fractions
    is_twin = refinement.twinning is not None or refinement.dataset.observations.component is not None
    return Candidate(
        structure=structure,
        name=name_group(structure.group, structure.cell),
        r1=refinement.r1,
        verdict=refinement.verdict,
        agreement=None if unrefined is None else unrefined.agreement,
        unrefined_r1=None if unrefined is None else unrefined.r1,
        hand=refinement.hand,
        merged=refinement.merged,
        calculated=refinement.calculated,
        scale=refinement.scale,
        twin_fractions=fractions if is_twin else (),
        twinning=refinement.twinning,
        batch_factors=() if is_twin else tuple(fraction / fractions[0] for fraction in fractions[1:]),
        refinement=refinement,
        doubts=refinement.doubts,
        identity=refinement.identity,
    )


def make_target(
    structure: Structure,
    observations: Observations,
    scattering: Scattering,
    twinning: Twinning | None,
    merged: Merged | None = None,
) -> AmplitudeTarget:
    """All these observations, with one scale for all directions. merged spares merging them again."""
    group, overlaps = structure.group, None
    if observations.batch is not None and twinning is None:
        observations = replace(observations, component=observations.batch)
    if observations.component is not None:
        merged, overlaps = merge_overlapping(observations, group)
    else:
        merged = merge(observations, group.proper_rotations) if merged is None else merged
        merged = merged.select(~group.is_absent(merged.hkl))
        overlaps = None if twinning is None else overlaps_of_law(merged.hkl, twinning, group)
    return AmplitudeTarget(structure.cell, group, merged, scattering, overlaps, anisotropic=False)
