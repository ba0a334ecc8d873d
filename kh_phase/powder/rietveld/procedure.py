"""Rietveld's refinement from end to end. The atoms and the profile take turns."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from ..._support.arrays import Array
from ..._support.parallel.work import Stopped
from ..._support.records import record
from ...crystal.structure import Structure
from ...modelling.identity.matching import Matching
from ...refinement.driver import Goal, refine
from ...refinement.fit import Fit
from ...refinement.model import Model
from ...refinement.uncertainties import Covariance
from ..fitting.cell_fit import CellFit
from ..fitting.lines import cell_of
from ..fitting.pawley import solve_scaled
from ..pattern import Pattern
from .model import first_model, with_riding_hydrogen
from .target import RietveldTarget

_GOAL = Goal(most_cycles=8, least_gain=1.0)
_TEXTURE_GAIN = 8.0
"""In log probability: the price of one value, and of choosing its axis among a dozen."""
_AXES = [own for own in product((0, 1, -1), repeat=3) if own > (0, 0, 0)]


@record
class RietveldFit:
    fit: Fit[RietveldTarget]
    matching: Matching | None
    """With the molecule, if one was given."""

    @property
    def structure(self) -> Structure:
        return self.fit.structure

    @property
    def target(self) -> RietveldTarget:
        return self.fit.target

    @property
    def variance(self) -> float:
        return self.target.unit_variance(self.fit.chi_squared, len(self.fit.cycle.parameters))

    def covariance(self) -> Covariance:
        cycle = self.fit.cycle
        return Covariance(cycle.parameters, cycle.blocks, self.variance, len(self.fit.residuals.overall))

    def cell_sigmas(self) -> tuple[float, ...]:
        """In Å and degrees."""
        target, places = self.target, self.target.profile.metric_places
        matrix, _ = target.profile_equations(self.fit.residuals, self.fit.prediction)
        covariance = solve_scaled(matrix, np.eye(len(matrix)), 1e-12)[places, places]
        values, vectors = np.linalg.eigh(covariance * self.variance / target.pawley.fit.variance)
        basis, metric = target.pawley.lines.basis, target.profile.metric
        cells = [
            cell_of(basis, metric + 1e-2 * own).parameters for own in (vectors * np.sqrt(np.abs(values))).T
        ]
        changes = np.subtract(cells, cell_of(basis, metric).parameters) / 1e-2
        return tuple(np.linalg.norm(changes, axis=0).round(6).tolist())


def refine_against_pattern(
    atoms: Structure, pattern: Pattern, pawley: CellFit, stopped: Stopped
) -> RietveldFit:
    model, matching = first_model(atoms, pattern.molecule)
    if matching is not None and not matching.others:
        model = with_riding_hydrogen(model, matching, pattern)
    fit = _with_atoms_refined(
        model, RietveldTarget(pawley, atoms.group, pattern.scattering, pawley.fit.profile), stopped
    )
    for turn in range(3):
        if stopped():
            break
        before = fit.chi_squared
        fit = _with_profile_refined(fit)
        fit = _with_texture(fit) if fit.target.axis is None else fit
        fit = _with_atoms_refined(fit.model, fit.target, stopped)
        if turn and before - fit.chi_squared < 3 * fit.target.unit_variance(fit.chi_squared, 0):
            break
    return RietveldFit(fit, matching)


def _with_atoms_refined(model: Model, target: RietveldTarget, stopped: Stopped) -> Fit[RietveldTarget]:
    cell = cell_of(target.pawley.lines.basis, target.profile.metric)
    model = replace(model, structure=replace(model.structure, cell=cell))
    return refine(model, target, _GOAL, after_cycle=lambda _: stopped())


def _with_profile_refined(fit: Fit[RietveldTarget]) -> Fit[RietveldTarget]:
    for _ in range(2):
        target = fit.target
        shifts: Array = solve_scaled(*target.profile_equations(fit.residuals, fit.prediction))
        profile = target.profile.shifted(shifts * target.shapes.safe_share(shifts))
        moved = fit.against(replace(target, profile=profile, start=fit.prediction.corrections))
        if not moved.chi_squared < fit.chi_squared:
            break
        fit = moved
    return fit


def _with_texture(fit: Fit[RietveldTarget]) -> Fit[RietveldTarget]:
    """With a preferred orientation, if one about a simple axis is borne out."""
    target, rotations = fit.target, fit.target.group.laue_group().rotations
    axes = {max(map(tuple, (np.array(own) @ rotations).tolist())) for own in _AXES}
    simplest_first = sorted(axes, key=lambda own: (np.abs(own).sum(), own))
    trials = [fit.against(target.with_axis(axis, fit.prediction)) for axis in simplest_first]
    best = min(trials, key=lambda own: own.chi_squared)
    gain = (fit.chi_squared - best.chi_squared) / 2 / target.unit_variance(best.chi_squared, 0)
    return best.against(best.target.starting_from(best.prediction)) if gain > _TEXTURE_GAIN else fit
