"""The verdict on a model that no search found."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..chemistry.main_conformation import main_conformation
from ..crystal.composition import atomic_number
from ..errors import MIN_REFLECTIONS, InputError
from ..modelling.building.builder import Draft
from ..modelling.building.priors import IsotropicRefiner
from ..modelling.building.settings import settings_for
from ..modelling.checks.evidence import judge
from ..modelling.checks.verdict import Verdict
from ..modelling.identity.answer import find_molecule
from ..modelling.task import RefinementTask
from ..phasing.prepared.symmetry_guess import in_group
from ..refinement.parameters import U_RANGE
from .candidate import make_target
from .placed_model import refined_as_molecule

_CYCLES = 3
_LEAST_OCCUPANCY = 0.3
"""Of a carbon atom. A search would not have kept a weaker site."""
_LEAST_IN_A_PART = 0.05


def judge_given(task: RefinementTask, was_refused: bool) -> Verdict:
    """On its isotropic atoms, as a search would judge them, so that further parameters earn it nothing."""
    dataset, structure = task.dataset, task.model.structure
    if len(task.observations) < MIN_REFLECTIONS:
        raise InputError("too few reflections are left", "Give a smaller --resolution")
    if dataset.scattering.radiation != "neutron":
        structure = structure.without_hydrogen()
    carbons = np.array([atomic_number(name) for name in structure.elements]) / atomic_number("C")
    is_firm = structure.occupancy * np.maximum(carbons, 1) >= min(
        _LEAST_OCCUPANCY, structure.occupancy.max() / 2
    )
    structure = structure.select(is_firm | ((structure.part != 0) & (structure.occupancy > _LEAST_IN_A_PART)))
    structure = replace(
        structure,
        u_aniso=None,
        u_iso=np.clip(structure.u_iso, *U_RANGE),
        occupancy=np.minimum(structure.occupancy, 1),
    )
    twinning = task.twinning and task.twinning.of_one_hand()
    twinning = twinning if twinning and len(twinning.fractions) > 1 else None
    target = replace(
        make_target(structure, task.observations, dataset.scattering, twinning), anisotropic=True
    )
    is_restrained = settings_for(target).is_restrained
    suggested = in_group(dataset, structure.group).cell_check.suggested
    if is_restrained and dataset.molecule is not None and find_molecule(structure, dataset.molecule):
        verdict = refined_as_molecule(structure, target, dataset.molecule, dataset.composition, 0, suggested)[
            1
        ]
        return replace(verdict, is_borne_out=False) if was_refused else verdict
    fit = IsotropicRefiner(target, is_restrained).refined(structure, _CYCLES, checks_steps=True)
    freed = Draft.of(IsotropicRefiner(target, is_restrained, True).refined(fit.structure, 1))
    # Without their restraints, partial sites wander. So their bonds are judged where they were given.
    sites = np.where(structure.occupancy[:, None] < 1, structure.sites, fit.structure.sites)
    whole = main_conformation(replace(structure, sites=sites))
    draft = replace(freed, fit=fit)
    verdict = judge(draft, dataset.composition, 0, suggested, conformation=whole)
    return replace(verdict, is_borne_out=False) if was_refused else verdict
