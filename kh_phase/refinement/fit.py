"""A model against its measurements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.structure import Structure
from ..crystal.structure_factors import DirectSum
from .amplitudes import AmplitudeTarget
from .equations import BlockEquations, DiagonalEquations
from .fourier_sum import FourierSum
from .model import Model
from .parameters import Parameters
from .restraints import Restraints
from .target import Residuals, Target
from .uncertainties import Covariance

if TYPE_CHECKING:
    import typing_extensions

    from .intensities import IntensityTarget

    AnyTarget = typing_extensions.TypeVar("AnyTarget", bound=Target, default=IntensityTarget, covariant=True)
else:
    AnyTarget = TypeVar("AnyTarget")


@record
class Cycle:
    """The normal equations of a cycle of least squares, and what they gave."""

    parameters: Parameters
    equations: Sequence[BlockEquations | DiagonalEquations]
    """One for each block. There are none if time ran out before the first was summed."""
    shifts: Array
    restraints: Sequence[Restraints]
    """Each with its own σ."""
    has_converged: bool = False

    @property
    def blocks(self) -> list[BlockEquations]:
        """The equations that have a matrix."""
        return [own for own in self.equations if isinstance(own, BlockEquations)]

    def covariance(self, fit: Fit[Any]) -> Covariance:
        """Of the free values, for the residuals of this fit."""
        independent, overall = fit.target.independent_count, len(fit.residuals.overall)
        freedom = independent - len(self.parameters) - overall
        variance = fit.chi_squared / (freedom if freedom > 0 else independent)  # or restraints hold the model
        return Covariance(self.parameters, self.blocks, variance, overall)

    def occupancy_sigmas(self, atoms: int) -> Array:
        """(2, atoms): the σ of each free occupancy with its U free to follow, and with all else held."""
        curvatures = np.zeros((2, atoms))
        for own in self.equations:
            curvatures[:, own.atoms] = own.occupancy_curvatures()
        return np.asarray(np.maximum(curvatures, 1e-12) ** -0.5)


@record
class Fit(Generic[AnyTarget]):
    """Nothing is computed until it is asked for."""

    model: Model
    target: AnyTarget
    last_cycle: Cycle | None = None
    """The cycle that led to this model, if it was refined."""
    summed: Array | None = None
    """The structure factors of the atoms, if they are known already."""
    near: Any = None
    """The prediction of a like model, from which the fit of the scale starts."""
    is_by_fft: bool = False

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def cycle(self) -> Cycle:
        assert self.last_cycle is not None, "the model was not refined"
        return self.last_cycle

    def terms(self, blocks: list[Array] | None = None) -> DirectSum | FourierSum:
        """The sum over the atoms. Give their blocks if derivatives will follow."""
        target = self.target
        if self.is_by_fft:
            return FourierSum(self.structure, cast(AmplitudeTarget, target))
        return DirectSum(self.structure, target.hkl, target.inverse_d_squared, target.factor, blocks)

    @cached_property
    def of_atoms(self) -> Array:
        """Complex Fc for each of target.hkl, on the absolute scale, without the target's fixed part."""
        return self.terms().calculated if self.summed is None else self.summed

    @cached_property
    def calculated(self) -> Array:
        return np.asarray(self.of_atoms + self.target.fixed_part)

    @property
    def residuals(self) -> Residuals:
        return self._comparison[0]

    @property
    def prediction(self) -> Any:
        """What the target makes of the structure factors, in its own terms."""
        return self._comparison[1]

    @property
    def r1(self: Fit[AmplitudeTarget]) -> float:
        return self.target.r1(self.prediction.amplitude)

    @cached_property
    def chi_squared(self) -> float:
        return float(self.residuals.values @ self.residuals.values)

    def residuals_under(self, other: Fit[Any]) -> Array:
        """The residuals with the other fit's weights, which makes the two comparable."""
        if self.residuals.root_weight is other.residuals.root_weight:
            return self.residuals.values
        return np.asarray(self.residuals.values * other.residuals.root_weight / self.residuals.root_weight)

    def against(self, target: Any) -> Fit[AnyTarget]:
        """The same atoms against a target that has the same reflections."""
        return replace(self, target=target, summed=self.of_atoms, near=None)

    @property
    def parameter_count(self) -> int:
        return len(self.cycle.parameters) + len(self.residuals.overall)

    @property
    def goodness(self) -> float:
        """The goodness of fit, S."""
        return float(np.sqrt(self.chi_squared / max(len(self.target) - self.parameter_count, 1)))

    @cached_property
    def covariance(self) -> Covariance:
        return self.cycle.covariance(self)

    @cached_property
    def _comparison(self) -> tuple[Residuals, Any]:
        return self.target.compare(self.calculated, self.near)
