"""The settings of the conic method: as published, and as they work best."""

from __future__ import annotations

from .._support.records import frozen_value
from ..errors import InputError


@frozen_value
class ConicSettings:
    """How the conic engine runs. The defaults work best; ConicSettings.paper() is the published method.

    Each sign is relaxed to x in [-1, 1], and a repeller, -weight·log x², pushes it away from zero.
    Algorithm I takes steps within a trust region; ρ is a step's true gain over its predicted gain.

    Attributes:
        loops: Rounds of the elementwise ascent, each followed by Algorithm I.
        repeller: The first and last weight, each times the entry's square. None for a weight of 1.
        newton_ascent: Move each entry to its own optimum, across zero if need be, not by a short step.
        round_result: Round a fractional end point instead of dropping it.
        polish: Finish with single sign flips.
        dikin: Use the Dikin ellipsoid of the paper's Remark 4 as the trust region, instead of a ball.
        trace: If given, each diagonal entry is multiplied by a free factor, and those factors add up to
            this (the paper's problem 1-5). None keeps the diagonal (its problem 16).
        first_radius: Of the trust region.
        shrink_below, shrink_factor: A step with ρ below the first is refused, and the radius is
            multiplied by the second.
        grow_above, grow_factor: After a step with ρ above the first, the radius is multiplied by the second.
        least_gain, patience: Algorithm I stops after patience steps in a row that gain less than least_gain.
        most_iterations: It also stops after this many accepted steps.
        least_determinant: And at a determinant below this. None leaves the boundary to the log-det barrier.

    Raises:
        InputError: If trace is not a positive number.
    """

    loops: int = 7
    repeller: tuple[float, float] | None = (0.25, 2.0)
    newton_ascent: bool = True
    round_result: bool = True
    polish: bool = True
    dikin: bool = False
    trace: float | None = None
    first_radius: float = 1.0
    shrink_below: float = 0.2
    shrink_factor: float = 0.2
    grow_above: float = 0.95
    grow_factor: float = 1.5
    least_gain: float = 1e-2
    patience: int = 1
    most_iterations: int = 3
    least_determinant: float | None = None

    def __post_init__(self) -> None:
        if self.trace is not None and not 0 < self.trace < 1e12:
            raise InputError(
                "the trace must be a positive number", "The order of the matrix is a good choice"
            )

    @staticmethod
    def paper() -> ConicSettings:
        """The method as printed in Sotirov and Terlaky, Lehigh report 10T-001 (2010)."""
        return ConicSettings(
            repeller=None,
            newton_ascent=False,
            round_result=False,
            polish=False,
            grow_above=1.5,
            grow_factor=0.95,
            least_gain=1e-4,
            patience=2,
            most_iterations=30,
            least_determinant=1e-8,
        )
