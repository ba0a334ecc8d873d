"""Least squares by damped Gauss-Newton steps. Every refinement of the program goes through refine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.structure import Structure
from ..crystal.structure_factors import U_ANISO, DirectSum
from .acceleration import History
from .amplitudes import AmplitudeTarget
from .equations import BlockEquations, DiagonalEquations
from .fit import Cycle, Fit
from .fourier_sum import FourierSum, is_quicker_by_fft
from .model import Model
from .parameters import U_RANGE, Parameters
from .restraints import Restraints
from .target import Residuals, Target

MOST_IN_FULL_MATRIX = 4000
"""Free values. The few copies of such a matrix that a cycle needs take under 1 GB."""
_VALUES_PER_BLOCK = 600
"""The products of such a block take about as long as its derivatives."""
_BLOCK_SHARE = 0.85
"""Of the shifts, where there are several blocks. Each ignores what the others will do, and so overshoots."""
FIRM_DAMPING = 0.002
"""Marquardt's factor for steps that are not checked: enough for pseudo-symmetry, too little to slow them."""
LEAST_DAMPING = 1e-5
_MOST_DAMPING = 10.0
_DAMPING_FACTOR = 20
"""By which the damping falls after a good step. After a bad one it rises five times as much."""
_HARMLESS_LOSS = 1e-3
"""Of χ². Riding atoms are placed afresh after each step, which the derivatives do not foresee."""
_STALE_GAIN = 1.5
"""Times the present χ². Once the steps have gained so much, the normal matrix is summed again."""
_SLOW_FALL = 0.7
"""A step that promises this share of the one before has stalled, perhaps because the matrix is too old."""
_SMALL_GAIN = 1.0
"""In χ², for each free value. They have then moved by about their uncertainties, and the matrix hardly at
all."""
_SHORT_TRAVEL = 0.1
"""Of a free value's limit. Until one has moved that far, the constraints' derivatives are as good as new."""

Measurements = TypeVar("Measurements", bound=Target)


class Constraints(Protocol):
    """What least squares needs to know of a model besides its atoms."""

    def parameters(self, structure: Structure) -> Parameters: ...

    def restraints(self, structure: Structure) -> Sequence[Restraints]: ...

    def settled(self, moved: Structure, before: Structure) -> Structure:
        """The moved atoms with the constraints met exactly, after a step that met them to first order."""


class OutOfTime(Exception):
    """Raised within a cycle, to give it up."""


@record
class Goal:
    """When the cycles end, and which short cuts they may take."""

    most_cycles: int
    """Zero gives the equations of the model as it is."""
    least_gain: float = 0.0
    """In χ², for a goodness of fit of 1. The cycles end after a step that promises less."""
    largest_shift: float = 0.0
    """Over its uncertainty. They also end once no value moves this far, and then have exact uncertainties."""
    most_in_matrix: int = MOST_IN_FULL_MATRIX
    """A model with more free values is refined in blocks."""
    checks_steps: bool = True
    """Otherwise each step is taken unseen, which saves one sum of the structure factors."""
    shifts_overall_u: bool = False
    """Whether each cycle also changes every U alike, on which blocks and restrained U cannot agree."""
    allows_fft: bool = False
    """Whether many isotropic atoms may be refined one by one against amplitudes, through FFTs."""


def refine(
    model: Model,
    target: Measurements,
    goal: Goal,
    constraints: Constraints | None = None,
    after_cycle: Callable[[Fit[Any]], bool] = lambda _: False,
    check: Callable[[], object] = lambda: None,
) -> Fit[Measurements]:
    """Runs cycles of least squares. A step that makes the fit worse is damped, or not taken.

    The constraints are by default those of the model's ties. after_cycle ends the cycles by returning True.
    check is called within them, and ends them by raising OutOfTime.
    """
    if constraints is None:
        from .ties.reparametrisation import Reparametrisation  # a plain solution must not wait for it

        constraints = Reparametrisation(model)
        if goal.most_cycles:
            model = replace(model, structure=constraints.settled(model.structure, model.structure))
    descent = _Descent(model, target, goal, constraints, check)
    for _ in range(max(goal.most_cycles, 1)):
        try:
            descent.solve()
        except OutOfTime:
            break
        if not goal.most_cycles:
            break
        descent.step()
        if after_cycle(descent.fit) or descent.has_ended:
            break
    return descent.result()


class _Descent:
    """The state of one refinement between its cycles."""

    def __init__(
        self, model: Model, target: Any, goal: Goal, constraints: Constraints, check: Callable[[], object]
    ):
        self._goal, self._constraints, self._check = goal, constraints, check
        self._parameters = constraints.parameters(model.structure)
        self._blocks = _blocks(model.structure, len(self._parameters), goal.most_in_matrix)
        self.fit = Fit(model, target, is_by_fft=goal.allows_fft and is_quicker_by_fft(model.structure))
        self._terms: DirectSum | FourierSum | None = None
        self._restraints: Sequence[Restraints] = ()
        self._cycle = Cycle(self._parameters, (), np.zeros(len(self._parameters)), ())
        self._damping = LEAST_DAMPING if goal.checks_steps else FIRM_DAMPING
        self._history, self._travel = History(), np.zeros(len(self._parameters))
        self._overall_u, self._promised = 0.0, np.inf
        self._gained = np.inf
        """In χ², since the matrix was summed."""

    @property
    def has_ended(self) -> bool:
        return self._cycle.has_converged or self._damping > _MOST_DAMPING

    def result(self) -> Fit[Any]:
        fit = self.fit
        if not self._goal.checks_steps:
            return replace(fit, last_cycle=self._cycle)
        if self._terms is None:
            self._evaluate()
            fit = self.fit
        result = replace(
            fit,
            target=fit.target.starting_from(fit.prediction),
            last_cycle=replace(self._cycle, restraints=self._restraints),
            near=fit.prediction,
        )
        vars(result)["_comparison"] = fit.residuals, fit.prediction  # they would only be found again
        return result

    def solve(self) -> None:
        """Finds the shifts of the next step."""
        if self._terms is None:
            self._evaluate()
        self._follow_the_atoms()
        goal, residuals = self._goal, self.fit.residuals
        self._variance = self.fit.target.unit_variance(self.fit.chi_squared, len(self._parameters))
        restraints = [own.scaled(np.sqrt(self._variance)) for own in self._restraints]
        if goal.shifts_overall_u:
            residuals, self._overall_u = _without_overall_u(residuals, self.fit.target)
        is_kept = self._gained < _STALE_GAIN * self.fit.chi_squared and not self.fit.is_by_fft
        small_gain = _SMALL_GAIN * len(self._parameters) * self._variance
        if is_kept:
            gain = self._renew(residuals, restraints)
            is_ending, has_stalled = (
                goal.largest_shift and gain < small_gain,
                gain > _SLOW_FALL * self._promised,
            )
            is_kept = self._gained < small_gain or not (is_ending or has_stalled)
        if not is_kept:
            gain = self._sum_equations(residuals, restraints)
        self._promised = gain
        has_converged = gain < goal.least_gain * self._variance
        if goal.largest_shift and gain < self._variance:  # otherwise some value is sure to move further
            sigmas = self._cycle.covariance(self.fit).of_free_values
            has_converged |= np.all(np.abs(self._cycle.shifts) < goal.largest_shift * sigmas)
        self._cycle = replace(self._cycle, has_converged=bool(has_converged))

    def step(self) -> None:
        if not self._goal.checks_steps:
            self.fit, self._terms = self._moved(self._cycle.shifts), None
            self._travel, self._gained = self._travel + np.inf, self._gained + self._promised
            return
        before, terms, restraints, shifts = self.fit, self._terms, self._restraints, self._cycle.shifts
        cost = self._cost(before)
        while self._damping <= _MOST_DAMPING:
            step = np.clip(self._history.accelerated(shifts, self._gradient), *self._parameters.limits)
            self.fit = self._moved(step)
            self._evaluate()
            if (gain := cost - self._cost(before)) > -_HARMLESS_LOSS * cost:
                self._history.add(shifts, self._gradient, step)
                self._damping = max(self._damping / _DAMPING_FACTOR, LEAST_DAMPING)
                self._travel, self._gained = self._travel + np.abs(step), self._gained + abs(gain)
                return
            self.fit, self._terms, self._restraints = before, terms, restraints
            self._damping *= 1 if self._history.steps else 5 * _DAMPING_FACTOR
            self._history, self._overall_u = History(), 0.0
            shifts = self._shifts(self._cycle.equations)

    def _evaluate(self) -> None:
        self._terms = self.fit.terms(self._blocks)
        self.fit = replace(self.fit, summed=self._terms.calculated)
        self._restraints = self._constraints.restraints(self.fit.structure)

    def _cost(self, weighted_like: Fit[Any]) -> float:
        residuals = self.fit.residuals_under(weighted_like)
        strain = sum(float(own.residual @ own.residual) for own in self._restraints)
        return float(residuals @ residuals) + self._variance * strain

    def _moved(self, step: Array) -> Fit[Any]:
        fit = self.fit
        moved = self._parameters.applied(fit.structure, step)
        if self._overall_u:
            moved = replace(moved, u_iso=np.clip(moved.u_iso + self._overall_u, *U_RANGE))
        model = replace(fit.model, structure=self._constraints.settled(moved, fit.structure))
        return replace(fit, model=model, summed=None, near=fit.prediction)

    def _follow_the_atoms(self) -> None:
        """Takes the constraints' derivatives and limits afresh, if the atoms have gone far enough."""
        before = self._parameters
        if np.any(self._travel > _SHORT_TRAVEL * np.abs(before.limits).min(axis=0) + 1e-12):
            self._parameters = self._constraints.parameters(self.fit.structure)
            self._travel = np.zeros(len(self._parameters))
            if not self._parameters.moves_like(before):  # an atom has reached a special position
                self._history, self._gained = History(), np.inf

    def _sum_equations(self, residuals: Residuals, restraints: list[Restraints]) -> float:
        """Gives the fall in χ² that the new equations promise."""
        terms, parameters = self._terms, self._parameters
        equations: list[BlockEquations | DiagonalEquations]
        if isinstance(terms, DirectSum):
            given = (parameters, terms, residuals, restraints, self._check)
            equations = [BlockEquations(block, *given) for block in self._blocks]
            terms.forget_waves()
        else:
            equations = [DiagonalEquations(parameters, cast(FourierSum, terms), residuals, restraints)]
        # Without checks the restraints may come and go with the bonds, so no matrix is kept.
        self._gained = 0.0 if self._goal.checks_steps or self._goal.allows_fft else np.inf
        return self._solve(equations)

    def _renew(self, residuals: Residuals, restraints: list[Restraints]) -> float:
        """Gives the fall in χ² that the old matrix promises, under the present gradient."""
        self._check()
        table = cast(DirectSum, self._terms).gradient(residuals.pull(len(self.fit.calculated)))
        table = np.pad(table, ((0, U_ANISO.stop - len(table)), (0, 0)))  # restraints name every kind of value
        for restraint in restraints:
            restraint.add_gradient(table)
        gradient = self._parameters.reduced(table)
        for equations in self._cycle.blocks:
            equations.renew(self._parameters, gradient, residuals)
        return self._solve(self._cycle.equations)

    def _solve(self, equations: Sequence[BlockEquations | DiagonalEquations]) -> float:
        self._cycle = Cycle(self._parameters, equations, self._shifts(equations), self._restraints)
        return float(self._cycle.shifts @ self._gradient)

    def _shifts(self, equations: Sequence[BlockEquations | DiagonalEquations]) -> Array:
        """Of a value that moves atoms of several blocks, each shift counts by how well it is fixed."""
        shifts, weights, self._gradient = np.zeros((3, len(self._parameters)))
        for own in equations:
            weight = own.diagonal + 1e-30
            shifts[own.numbers] += weight * own.solve(self._damping)
            weights[own.numbers] += weight
            self._gradient[own.numbers] += own.gradient
        is_whole = len(equations) == 1 and not self.fit.is_by_fft
        return np.asarray(shifts / weights * (1 if is_whole else _BLOCK_SHARE))


def _without_overall_u(residuals: Residuals, target: AmplitudeTarget) -> tuple[Residuals, float]:
    """What is left of the residuals after the best change of every U, and that change in Å²."""
    falloff = -2 * np.pi**2 * target.measured_inverse_d_squared
    slopes = np.array([residuals.overall[0], residuals.overall[0] * falloff])
    shifts = np.linalg.lstsq(slopes @ slopes.T, slopes @ residuals.values)[0]
    return replace(residuals, values=residuals.values - shifts @ slopes), float(shifts[1])


def _blocks(structure: Structure, free_values: int, most_in_matrix: int) -> list[Array]:
    atoms = np.arange(len(structure))
    if free_values <= most_in_matrix:
        return [atoms]
    most_atoms = len(structure) * min(_VALUES_PER_BLOCK, most_in_matrix) // free_values
    return _halved(atoms, structure.sites @ structure.cell.axes, max(most_atoms, 4))


def _halved(atoms: Array, points: Array, most: int) -> list[Array]:
    """Until no block has more atoms. Neighbours are correlated, so each cut goes through a gap."""
    if len(atoms) <= most:
        return [np.sort(atoms)]
    along = points[atoms, np.ptp(points[atoms], axis=0).argmax()]
    order, third = np.argsort(along, kind="stable"), len(atoms) // 3
    cut = third + 1 + np.diff(along[order])[third : len(atoms) - third - 1].argmax()
    return [*_halved(atoms[order[:cut]], points, most), *_halved(atoms[order[cut:]], points, most)]
