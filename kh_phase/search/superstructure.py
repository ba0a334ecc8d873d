"""Other origins for a superstructure.

Phasing sees only its strong reflections, which have a smaller cell. It cannot tell which of that cell's
operators are the true ones.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .._support.parallel.work import Stopped
from ..crystal.density.sites import in_group, snap_to_special_positions
from ..crystal.integer_algebra import is_integral
from ..crystal.symmetry import IDENTITY, P1, SpaceGroup
from ..modelling.checks.verdict import WRONG_MISFIT
from .judged_model import JudgedModel
from .model_building import model_from_atoms
from .ranking import cost_of

_WEAK_CLASS = 0.5
"""Of the mean E² of the other reflections: then at least a third of the scattering repeats."""
_FEWEST_IN_CLASS = 10
_NUDGE = 0.08
"""Å, about as far as the atoms of a superstructure lie from their average sites."""
_MOST_TRIES, _ATOMS_IN_ALL_TRIES = 16, 200
"""On the right origin about every second try succeeds. The second number keeps the cost near a second."""
_HALVES = np.array(list(itertools.product((0, 0.5), repeat=3)))
_QUARTERS = np.array(list(itertools.product((0, 0.25, 0.5, 0.75), repeat=3)))


def on_other_origins(leader: JudgedModel, stopped: Stopped) -> list[JudgedModel]:
    """For a superstructure whose weak reflections are unexplained, until a model explains them.

    Each atom may leave its average site in two opposite ways, so every try starts from another nudge.
    """
    structure, false = leader.structure, _false_translations(leader)
    if not false or not leader.verdict.is_promising or stopped():
        return []
    origins = [*_other_origins(structure.group, false), np.zeros(3)]
    tries = max(len(origins) - 1, min(_MOST_TRIES, _ATOMS_IN_ALL_TRIES // len(structure)))
    models, rng = list[JudgedModel](), np.random.default_rng(0)
    for origin in itertools.islice(itertools.cycle(origins), tries):
        atoms = in_group(structure, structure.group, origin)
        nudge = rng.normal(0, _NUDGE, atoms.sites.shape) @ np.linalg.inv(atoms.cell.axes)
        sites = snap_to_special_positions(atoms.cell, atoms.group, atoms.sites + nudge)
        models.append(model_from_atoms(leader.space, leader.match, replace(atoms, sites=sites), stopped))
        if stopped() or (not _false_translations(models[-1]) and cost_of(models[-1]) < cost_of(leader)):
            break
    return models


def _false_translations(model: JudgedModel) -> list[Array]:
    """Only halves of lattice vectors. A third moves each false operator onto a true one, so any will do."""
    turns = model.structure.group.rotations - IDENTITY
    return [
        shift for shift in _HALVES[1:] if is_integral(turns @ shift).all() and _is_unexplained(model, shift)
    ]


def _other_origins(group: SpaceGroup, false: list[Array]) -> Array:
    """(n, 3): one for each other way to choose the true operators among the false ones."""
    changes = np.einsum("oij,sj->soi", group.rotations - IDENTITY, _QUARTERS) % 1
    false_lattice = SpaceGroup(P1.rotations, P1.translations, np.array([np.zeros(3), *false]))
    rows = np.flatnonzero(false_lattice.is_lattice_vector(changes).all(axis=1) & changes.any(axis=(1, 2)))
    return np.asarray(_QUARTERS[rows[np.unique(changes[rows], axis=0, return_index=True)[1]]])


def _is_unexplained(model: JudgedModel, shift: Array) -> bool:
    """Whether the reflections that this translation would forbid are weak, and are not fitted."""
    fit, target = model.draft.fit, model.draft.fit.target
    observed, is_odd = target.amplitude / target.expected_amplitude, ~is_integral(target.merged.hkl @ shift)
    is_seen = is_odd & (target.merged.intensity > 3 * target.merged.sigma)
    if is_seen.sum() < _FEWEST_IN_CLASS or is_odd.all():
        return False
    if np.mean(observed[is_odd] ** 2) > _WEAK_CLASS * np.mean(observed[~is_odd] ** 2):
        return False
    errors = (observed - fit.prediction.amplitude / target.expected_amplitude)[is_seen]
    return bool(np.mean(errors**2) > 2 * WRONG_MISFIT**2 * observed[is_seen].var())
