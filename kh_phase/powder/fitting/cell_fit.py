"""Pawley's fit of one cell to a pattern, and how well each set of absences suits it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._support.arrays import Array
from ..._support.parallel.work import Stopped
from ..._support.records import record
from ...crystal.cell import Cell
from ...crystal.symmetry import SpaceGroup
from ...errors import InputError
from .lines import Lines, cell_of, metric_basis, metric_values
from .pawley import LineFit, expected_areas, first_fit, refined
from .peaks import Peaks
from .points import Points
from .profile import COUNT, DISPLACEMENT, RATIO, ZERO, Profile

MOST_LINES = 1000
"""A fit takes the cube of this in time. No pattern holds so many independent intensities."""
FINEST = 0.8
"""Å."""
_MOST_REFLECTIONS = 150_000
_FORBIDDEN_SHARE = 0.01
"""Of a usual area: what a forbidden line may seem to have, from the errors in its neighbours' shapes."""
_LEAST_RATIO = 0.1
"""Less Kα2 than this is taken for none."""
_EDGE_WIDTHS = 2
"""Lines this many widths outside the points still reach into them."""


@record
class Outline:
    """What is kept of a fit once it has been scored. The fit itself may take 50 MB."""

    cell: Cell
    points: Points
    profile: Profile
    rwp: float
    unexplained_share: float

    @property
    def zero(self) -> float:
        return float(self.profile.instrument[ZERO])


@record
class CellFit:
    lines: Lines
    fit: LineFit

    @property
    def cell(self) -> Cell:
        return cell_of(self.lines.basis, self.fit.profile.metric)

    def unexplained_share(self) -> float:
        return float(sum(own.share for own in self.fit.foreign_lines()))

    def outline(self) -> Outline:
        points, rwp = self.fit.points, self.fit.points.rwp(self.fit.calculated)
        return Outline(self.cell, points, self.fit.profile, rwp, self.unexplained_share())

    def evidence(self, is_absent: Array, variance: float) -> float:
        """The log probability of the pattern if these lines are forbidden, over that at the fit's own areas.

        The areas are integrated out, so each line that is allowed and not needed lowers it. Markvardsen,
        David, Johnson and Shankland (2001) weigh space groups in this way.
        """
        fit, (mean, spread) = self.fit, self.fit.prior
        mean, spread = np.where(is_absent, 0, mean), np.where(is_absent, _FORBIDDEN_SHARE * mean, spread)
        normal, right_side = fit.normal / variance, fit.right_side / variance
        factor = cho_factor(
            normal * np.outer(spread, spread) + (1 + 1e-9 * np.diag(normal) * spread**2) * np.eye(len(mean))
        )
        pull = spread * (right_side - normal @ mean)

        def log_likelihood(areas: Array) -> float:
            return float(areas @ (right_side - normal @ areas / 2))

        best = log_likelihood(mean) + pull @ cho_solve(factor, pull) / 2
        return float(best - np.log(np.diag(factor[0])).sum() - log_likelihood(fit.areas))


def fit_inner_lines(peaks: Peaks, cell: Cell, group: SpaceGroup, zero: float) -> CellFit | None:
    """Over the range of the peaks, and with their shapes. None if it has no lines there, or far too many."""
    start = _started(peaks.fit.points, cell, group, peaks.fit.profile.with_value(ZERO, zero))
    if start is None:
        return None
    return replace(start, fit=refined(start.fit, 4, tuple(range(DISPLACEMENT, COUNT))))


def fit_whole_pattern(
    points: Points, inner: Outline, group: SpaceGroup, finest: float | None, stopped: Stopped
) -> CellFit:
    """The range grows by steps, so that the cell is always good enough for the lines that join."""
    first, reach = inner.points.angles[0], float(points.inverse_d(inner.points.angles[-1]))
    most = (_MOST_REFLECTIONS / inner.cell.volume * 3 / (4 * np.pi)) ** (1 / 3)
    last = min(float(points.inverse_d(points.angles[-1])), 1 / (finest or FINEST), max(most, reach))
    every = Lines.of(inner.cell, group, (0, last))
    if len(every) > (allowed := int(0.97 * MOST_LINES)):
        last = float(np.sqrt(every.terms[allowed] @ metric_values(every.basis, inner.cell)))
    cell, profile = inner.cell, inner.profile
    for end in np.geomspace(min(reach, last), last, 2 + int(np.log(max(last / reach, 1)) / np.log(1.6))):
        start = _started(points.between(first, float(points.angle_of(end))), cell, group, profile, True)
        if start is None:
            raise InputError(
                f"the cell {inner.cell} has no lines in this range", "Check it, and --resolution"
            )
        best = replace(start, fit=refined(start.fit, 8 if end > 0.999 * last else 4, (), stopped))
        cell, profile = best.cell, best.fit.profile
    if 0 < best.fit.profile.instrument[RATIO] < _LEAST_RATIO:
        without = best.fit.reweighted(best.fit.profile.with_value(RATIO, 0))
        best = replace(best, fit=refined(without, 3, (RATIO,), stopped))
    return best


def fit_in_group(whole: CellFit, group: SpaceGroup, stopped: Stopped) -> CellFit:
    """With only the lines that this group of its lattice allows."""
    basis, profile = metric_basis(group.rotations), whole.fit.profile
    if len(basis) == len(profile.metric) and not whole.lines.are_absent(group).any():
        return whole
    start = _started(whole.fit.points, whole.cell, group, profile, True)
    held = (RATIO,) * bool(profile.instrument[RATIO] == 0)
    return whole if start is None else replace(start, fit=refined(start.fit.reweighted(), 3, held, stopped))


def aligned(peaks: Peaks, cell: Cell, group: SpaceGroup) -> tuple[Cell, float]:
    """A given cell may be from another temperature or instrument. Gives it fitted to the peaks, and the
    zero."""
    points = peaks.fit.points
    lines = Lines.of(cell, group, (0, 1.1 * float(points.inverse_d(peaks.angles[-1]))))
    metric, width = metric_values(lines.basis, cell), float(np.median(peaks.fit.shapes.widths))
    if not 0 < len(lines) <= MOST_LINES:
        return cell, 0.0

    def misses(metric: Array, zero: Array | float) -> tuple[Array, Array]:
        gaps = (peaks.angles - zero)[..., None] - points.angle_of(np.sqrt(np.abs(lines.terms @ metric)))
        nearest = np.abs(gaps).argmin(axis=-1)
        return np.take_along_axis(gaps, nearest[..., None], -1)[..., 0], nearest

    zeros, scales = np.linspace(-1, 1, 61) * min(0.3, 8 * width), 1 + np.linspace(-0.02, 0.02, 81)
    errors = np.hypot(peaks.sigmas, width / 4 + 3e-4 * peaks.angles)
    costs = [np.log1p((misses(metric * own, zeros[:, None])[0] / errors) ** 2).sum(axis=1) for own in scales]
    at_scale, at_zero = np.unravel_index(np.argmin(costs + (scales[:, None] - 1) ** 2 / 0.01**2), (81, 61))
    metric, zero = metric * scales[at_scale], float(zeros[at_zero])
    by_q = np.degrees(np.tan(np.radians(peaks.angles) / 2)) / points.inverse_d(peaks.angles) ** 2
    stiffness = np.append(
        np.full(len(metric), (0.02 * np.abs(metric).min().clip(0.1 * metric.max())) ** -2), 0.2**-2
    )
    for looseness in (2, 1, 1, 0.5, 0.3):
        gaps, nearest = misses(metric, zero)
        slopes = np.column_stack([by_q[:, None] * lines.terms[nearest], np.ones(len(gaps))])
        weighted = slopes.T / ((looseness * errors) ** 2 + gaps**2)
        shifts = np.linalg.solve(weighted @ slopes + np.diag(stiffness), weighted @ gaps)
        metric, zero = metric + shifts[:-1], zero + float(shifts[-1])
    return cell_of(lines.basis, metric), zero


def _started(
    points: Points, cell: Cell, group: SpaceGroup, like: Profile, is_anisotropic: bool = False
) -> CellFit | None:
    if len(points) < 20:
        return None
    ends = points.angles[[0, -1]] - like.instrument[ZERO]
    ends = points.inverse_d(np.clip(ends + _EDGE_WIDTHS * like.width_at(ends) * [-1, 1], 0, 175))
    lines = Lines.of(cell, group, (float(ends[0]), float(ends[1])))
    if not 0 < len(lines) <= 1.5 * MOST_LINES:
        return None
    metric = metric_values(lines.basis, cell)
    anisotropy = (
        like.anisotropy if len(like.anisotropy) == len(metric) else np.zeros(len(metric) * is_anisotropic)
    )

    def prior(angles: Array) -> tuple[Array, Array]:
        mean = expected_areas(points, angles, lines.multiplicity)
        return mean, mean

    return CellFit(lines, first_fit(points, Profile(lines.terms, metric, like.instrument, anisotropy), prior))
