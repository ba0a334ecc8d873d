"""The settings of the conic method: as published, and as they work best."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import InputError


@dataclass(frozen=True)
class ConicSettings:
    loops: int = 7
    """Rounds of the elementwise ascent, each followed by Algorithm I."""
    repeller: tuple[float, float] | None = (0.25, 2.0)
    """First and last weight, times each entry's own square. None for the paper's weight of 1."""
    newton_ascent: bool = True
    """Move each entry to its own optimum, across zero if need be, instead of by the paper's short step."""
    round_result: bool = True
    """Round a fractional end point instead of dropping it."""
    polish: bool = True
    """Finish with single sign flips."""
    dikin: bool = False
    """Use the Dikin ellipsoid of Remark 4 as the trust region instead of a ball."""
    trace: float | None = None
    """Free the diagonal of X under this trace (problem 1-5). None keeps it fixed (problem 16)."""
    first_radius: float = 1.0
    shrink_below: float = 0.2
    shrink_factor: float = 0.2
    grow_above: float = 0.95
    grow_factor: float = 1.5
    least_gain: float = 1e-2
    patience: int = 1
    """Algorithm I stops after this many accepted steps in a row that gain less than least_gain."""
    most_iterations: int = 3
    least_determinant: float | None = None
    """Algorithm I stops below this determinant; None leaves the boundary to the log-det barrier."""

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
