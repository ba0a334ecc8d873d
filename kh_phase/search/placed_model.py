"""From a placement to a judged model that keeps the molecule's own geometry."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.arrays import median
from .._support.parallel.work import Stopped
from ..crystal.cell import Cell
from ..crystal.composition import Composition
from ..crystal.density.peaks import noise_of
from ..crystal.density.sites import in_group
from ..crystal.molecule import Molecule
from ..crystal.neighbours import find_contacts
from ..crystal.structure import Structure
from ..modelling.building.builder import Draft
from ..modelling.building.maps import Maps
from ..modelling.building.settings import settings_for
from ..modelling.checks.evidence import judge
from ..modelling.checks.verdict import Verdict
from ..modelling.identity.geometry import known_refiner
from ..modelling.identity.matching import match_molecule
from ..phasing.density.symmetry_search import GroupMatch
from ..phasing.prepared.space import SearchSpace
from ..refinement.amplitudes import AmplitudeTarget
from .judged_model import JudgedModel
from .model_building import model_from_atoms, target_in_group

_CYCLES = 4
_SOLVENT_DISTANCE, _SOLVENT_HEIGHT, _SOLVENT_SIGMAS = 2.4, 0.3, 3.5
"""A peak is tried as water if it is this many Å from every atom, this share of oxygen, and this far above the
noise."""
_SOLVENT_GAIN, _SOLVENT_ROUNDS, _MOST_PEAKS = 0.93, 3, 20
"""New water must lower the misfit, which allows for its parameters, by the first factor."""
_SURE = 100.0
"""As a significance: the atoms are those of the molecule."""


def model_from_placement(
    space: SearchSpace, match: GroupMatch, atoms: Structure, stopped: Stopped
) -> JudgedModel | None:
    """With ample data the atoms only start the usual building. None if the molecules run into each other."""
    data, (group, origin) = space.data, space.on_conventional_origin(match.group)
    molecule, target = data.dataset.molecule, target_in_group(data, group)
    atoms = in_group(atoms, group, origin)
    assert molecule is not None
    if not settings_for(target).is_restrained:
        return model_from_atoms(space, match, atoms, stopped)
    if match_molecule(atoms, molecule).others:
        return None

    def judged(atoms: Structure) -> JudgedModel:
        absences = int(group.is_absent(data.merged.hkl).sum())
        draft, verdict = refined_as_molecule(
            atoms, target, molecule, data.composition, absences, data.cell_of_indices
        )
        return JudgedModel(space, draft, verdict, match)

    model, maps = judged(atoms), Maps(target, data.map_grid, data.symmetry.equivalents(group))
    for _ in range(_SOLVENT_ROUNDS):
        if stopped() or (wetter := _with_water(model.draft, maps)) is None:
            break
        trial = judged(wetter)
        if trial.verdict.misfit > _SOLVENT_GAIN * model.verdict.misfit:
            break
        model = trial
    return model


def refined_as_molecule(
    atoms: Structure,
    target: AmplitudeTarget,
    molecule: Molecule,
    composition: Composition,
    absences: int,
    cell_of_indices: Cell | None,
) -> tuple[Draft, Verdict]:
    refiner = known_refiner(target, atoms, match_molecule(atoms, molecule))
    fit = replace(refiner.refined(atoms, _CYCLES), last_cycle=None)
    draft = Draft(fit, np.zeros(len(atoms)), np.full(len(atoms), _SURE))
    return draft, judge(draft, composition, absences, cell_of_indices, refiner)


def _with_water(draft: Draft, maps: Maps) -> Structure | None:
    """With the highest free peak of the difference map."""
    structure = draft.fit.structure
    u_iso = 1.5 * median(structure.u_iso)
    density = maps.difference(draft.fit, "O", u_iso)
    sites = maps.peaks(density, max(_SOLVENT_HEIGHT, _SOLVENT_SIGMAS * noise_of(density)), _MOST_PEAKS)[0]
    near = find_contacts(structure.cell, structure.group, sites, structure.sites, _SOLVENT_DISTANCE)
    sites = sites[np.bincount(near.first, minlength=len(sites)) == 0][:1]
    water = replace(structure, elements=("O",), sites=sites, occupancy=np.ones(1), u_iso=np.full(1, u_iso))
    return structure.joined(water) if len(sites) else None
