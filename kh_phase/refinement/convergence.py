"""Cycles of least squares on F² until the shifts are small beside the standard uncertainties."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.structure import Structure
from ..crystal.structure_factors import DirectSum
from .equations import BlockEquations
from .intensities import IntensityPrediction, IntensityTarget
from .parameters import Parameters
from .restraints import Restraints
from .solver import BLOCK_SHARE, DAMPING_AFTER_LOSS
from .target import Residuals
from .uncertainties import Covariance

MOST_IN_FULL_MATRIX = 4000
"""Free values. The few copies of such a matrix that a cycle needs take under 1 GB."""
_MOST_IN_ROUGH_MATRIX, _VALUES_PER_BLOCK = 900, 600
"""Then the products of a block take about as long as its derivatives."""
_LEAST_DAMPING, _MOST_DAMPING = 1e-5, 10.0
_HARMLESS_LOSS = 1e-3
"""Of χ². Riding atoms are placed afresh after each step, which the derivatives do not foresee."""
_REMEMBERED_STEPS = 4
_LONGEST_STRIDE = 8.0
"""In Gauss-Newton steps."""
_SMALL_GAIN = 1.0
"""In χ². No value then moves by its uncertainty, so the matrix hardly changes any more."""
_SHORT_TRAVEL = 0.1
"""Of a free value's limit. Until one has moved that far, the constraints' derivatives are as good as new."""


class Constraints(Protocol):
    """What least squares needs to know of a model besides its atoms."""

    def parameters(self, structure: Structure) -> Parameters: ...

    def restraints(self, structure: Structure) -> Sequence[Restraints]: ...

    def settled(self, moved: Structure, before: Structure) -> Structure:
        """With the constraints met exactly, after a step that met them to first order."""


@record
class Evaluation:
    """A structure against its target."""

    structure: Structure
    target: IntensityTarget
    calculated: Array
    residuals: Residuals
    prediction: IntensityPrediction

    @staticmethod
    def of(structure: Structure, target: IntensityTarget) -> Evaluation:
        terms = DirectSum(structure, target.hkl, target.inverse_d_squared, target.factor)
        calculated = terms.calculated + target.fixed_part
        return Evaluation(structure, target, calculated, *target.residuals_and_prediction(calculated))

    @property
    def r1(self) -> float:
        return self.target.r1(self.prediction.amplitude)

    @property
    def chi_squared(self) -> float:
        return float(self.residuals.values @ self.residuals.values)

    def chi_squared_under(self, other: Evaluation) -> float:
        """With the other's weights, which makes the two comparable."""
        ratio = other.residuals.root_weight / self.residuals.root_weight
        return float(np.sum((self.residuals.values * ratio) ** 2))


@record
class Minimum:
    """Where the cycles ended."""

    fit: Evaluation
    parameters: Parameters
    equations: list[BlockEquations]
    """Those of one of the last cycles. There are none if time ran out within the first."""
    shifts: Array
    """Those of the last cycle."""
    restraints: Sequence[Restraints]
    """Where they ended, with their own σ."""
    has_converged: bool

    @property
    def parameter_count(self) -> int:
        return len(self.parameters) + len(self.fit.residuals.overall)

    @property
    def goodness(self) -> float:
        """The goodness of fit, S."""
        return float(np.sqrt(self.fit.chi_squared / max(len(self.fit.target) - self.parameter_count, 1)))

    @cached_property
    def covariance(self) -> Covariance:
        return _covariance(self.fit, self.parameters, self.equations)


class OutOfTime(Exception):
    """Raised within a cycle, to give it up."""


@record
class Goal:
    """When the cycles end."""

    most_cycles: int
    least_gain: float = 0.0
    """In χ², for a goodness of fit of 1. A step that gains less moves no value by its root, in
    uncertainties."""
    largest_shift: float = 0.0
    """Over its uncertainty. They also end once no value moves this far."""
    is_rough: bool = False
    """Rough cycles go by blocks sooner, since they need no exact uncertainties."""


def converge(
    structure: Structure,
    constraints: Constraints,
    target: IntensityTarget,
    goal: Goal,
    after_cycle: Callable[[Evaluation], bool] = lambda _: False,
    check: Callable[[], object] = lambda: None,
) -> Minimum:
    """Cycles of least squares. A step that makes the fit worse is damped, or not taken.

    after_cycle ends the cycles by returning True. check is called within them, and ends them by raising
    OutOfTime.
    """
    parameters = constraints.parameters(structure)
    blocks = _blocks(structure, parameters, goal.is_rough)
    point = _Point(structure, constraints, target, blocks)
    last = Minimum(point.fit, parameters, [], np.zeros(len(parameters)), point.restraints, False)
    damping, history, travel = _LEAST_DAMPING, _History(), np.zeros(len(parameters))
    settled: Minimum | None = None  # once the shifts are small, its matrix serves all later cycles
    for _ in range(max(goal.most_cycles, 1)):
        # As in SHELXL, restraints weigh as if the goodness of fit were 1.
        variance = point.fit.chi_squared / max(len(target) - len(parameters), 1)
        restraints = [own.scaled(np.sqrt(variance)) for own in point.restraints]
        given = (parameters, point.terms, target, point.fit.residuals, restraints, check)
        kept = [None] * len(blocks) if settled is None else [own.of_data for own in settled.equations]
        try:
            equations = [BlockEquations(block, *given, own) for block, own in zip(blocks, kept, strict=True)]
        except OutOfTime:
            break
        shifts, gradient = _joint_solution(equations, len(parameters), damping)
        last, gain = (
            Minimum(point.fit, parameters, equations, shifts, (), False),
            shifts @ gradient / variance,
        )
        if goal.largest_shift and settled is None and gain < _SMALL_GAIN:
            settled = last
        is_still = settled is not None and np.all(
            np.abs(shifts) < goal.largest_shift * settled.covariance.of_free_values
        )
        last = replace(settled or last, shifts=shifts, has_converged=bool(gain < goal.least_gain or is_still))
        while goal.most_cycles and damping <= _MOST_DAMPING:
            step = np.clip(history.accelerated(shifts, gradient), *parameters.limits)
            moved = constraints.settled(parameters.applied(structure, step), structure)
            trial = _Point(moved, constraints, target, blocks, point.fit.prediction)
            if trial.cost(point, variance) < (1 + _HARMLESS_LOSS) * point.cost(point, variance):
                history.add(shifts, gradient, step)
                point, structure, damping = trial, moved, max(damping / DAMPING_AFTER_LOSS, _LEAST_DAMPING)
                travel += np.abs(step)
                break
            damping, history = damping * (1 if history.steps else 5 * DAMPING_AFTER_LOSS), _History()
            shifts, gradient = _joint_solution(equations, len(parameters), damping)
        if after_cycle(point.fit) or last.has_converged or damping > _MOST_DAMPING:
            break
        if np.any(travel > _SHORT_TRAVEL * np.abs(parameters.limits).min(axis=0) + 1e-12):
            before, parameters = parameters, constraints.parameters(structure)
            travel = np.zeros(len(parameters))
            if len(parameters) != len(before):  # an atom has reached a special position
                history, settled = _History(), None
        if gain > _SMALL_GAIN:
            settled = None
    fit = replace(point.fit, target=target.starting_from(point.fit.prediction))
    return replace(last, fit=fit, restraints=point.restraints)


def _covariance(fit: Evaluation, parameters: Parameters, equations: list[BlockEquations]) -> Covariance:
    """Friedel mates and repeated measurements share the errors of the model. So, as in SHELXL, only the
    reflections that are unique in the Laue class count as independent."""
    freedom = fit.target.laue_unique - len(parameters) - len(fit.residuals.overall)
    if freedom < 1:  # the restraints hold such a model
        freedom = fit.target.laue_unique
    return Covariance(parameters, equations, fit.chi_squared / freedom, len(fit.residuals.overall))


class _Point:
    """All that a cycle needs of one structure."""

    def __init__(
        self,
        structure: Structure,
        constraints: Constraints,
        target: IntensityTarget,
        blocks: list[Array],
        near: IntensityPrediction | None = None,
    ):
        self.terms = DirectSum(structure, target.hkl, target.inverse_d_squared, target.factor, blocks)
        calculated = self.terms.calculated + target.fixed_part
        self.fit = Evaluation(
            structure, target, calculated, *target.residuals_and_prediction(calculated, near)
        )
        self.restraints = constraints.restraints(structure)

    def cost(self, weighted_like: _Point, variance: float) -> float:
        strain = sum(float(own.residual @ own.residual) for own in self.restraints)
        return self.fit.chi_squared_under(weighted_like.fit) + variance * strain


class _History:
    """Anderson's acceleration. Gauss-Newton steps creep or swing where the model misses the data, and in
    blocks.

    The last few steps show by how much, and the next is corrected for that.
    """

    def __init__(self) -> None:
        self.steps: list[tuple[Array, Array, Array]] = []

    def add(self, shifts: Array, gradient: Array, taken: Array) -> None:
        self.steps = [*self.steps, (shifts, gradient, taken)][-_REMEMBERED_STEPS:]

    def accelerated(self, shifts: Array, gradient: Array) -> Array:
        if self.steps and shifts @ gradient < 0.1 * self.steps[-1][0] @ self.steps[-1][1]:
            self.steps = []  # the steps converge quickly, and older ones would only mislead
        if not self.steps:
            return shifts
        earlier, gradients, taken = (np.array(part) for part in zip(*self.steps, strict=True))
        change = np.diff([*earlier, shifts], axis=0)
        response = np.diff([*gradients, gradient], axis=0)
        mix = np.linalg.lstsq(response @ change.T, response @ shifts, rcond=1e-6)[0]
        step = shifts - mix @ (taken + change)
        if step @ gradient > 0:
            return np.asarray(step)
        # The steps grow as they leave a saddle, and the correction would lead back to it.
        stride = max(taken[-1] @ gradient / (shifts @ gradient + 1e-30), 1)
        return np.asarray(shifts * min(2 * stride, _LONGEST_STRIDE))


def _blocks(structure: Structure, parameters: Parameters, is_rough: bool) -> list[Array]:
    atoms = np.arange(len(structure))
    if len(parameters) <= min(MOST_IN_FULL_MATRIX, _MOST_IN_ROUGH_MATRIX if is_rough else np.inf):
        return [atoms]
    points = structure.sites @ structure.cell.axes
    return _halved(atoms, points, max(len(structure) * _VALUES_PER_BLOCK // len(parameters), 4))


def _halved(atoms: Array, points: Array, most: int) -> list[Array]:
    """Until no block has more atoms. Neighbours are correlated, so each cut goes through a gap."""
    if len(atoms) <= most:
        return [np.sort(atoms)]
    along = points[atoms, np.ptp(points[atoms], axis=0).argmax()]
    order, third = np.argsort(along, kind="stable"), len(atoms) // 3
    cut = third + 1 + np.diff(along[order])[third : len(atoms) - third - 1].argmax()
    return [*_halved(atoms[order[:cut]], points, most), *_halved(atoms[order[cut:]], points, most)]


def _joint_solution(equations: list[BlockEquations], count: int, damping: float) -> tuple[Array, Array]:
    """The shifts and the gradient. Of a value in several blocks, each shift counts by how well it is
    fixed."""
    shifts, weights, gradient = np.zeros((3, count))
    for own in equations:
        weight = np.diag(own.matrix)[: len(own.numbers)] + 1e-30
        shifts[own.numbers] += weight * own.solve_within_limits(damping)
        weights[own.numbers] += weight
        gradient[own.numbers] += own.gradient
    return shifts / weights * (1 if len(equations) == 1 else BLOCK_SHARE), gradient
