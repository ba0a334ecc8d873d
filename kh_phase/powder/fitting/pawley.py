"""Pawley's fit: every line has an area of its own (J. Appl. Cryst. 14, 357, 1981).

The areas and the background are linear, and are solved for afresh at each step of the profile's values.
A prior on the areas keeps the equations definite where lines coincide.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import uniform_filter1d

from ..._support.arrays import Array
from ..._support.parallel.work import Stopped
from ..._support.records import frozen_value
from .points import Points
from .profile import RATIO, Profile, Shapes

FREEDOM = 4
"""Of Student's t, for the misfit over one line's width. A foreign line is then no catastrophe."""
_ENOUGH_GAIN = 0.005
"""Of the cost. The cycles end after a step that gains less."""
_WINDOW = 0.15
"""Of the largest 1/d: the spread of the window in which the mean area of a line is taken."""
_FOREIGN_SIGMAS, _FOREIGN_EXCESS = 4.0, 0.7
"""A foreign line stands so far out of the noise, and is this high beside the lines of the fit beneath it."""
_USUAL_SQUARE = 1.64
"""The upper fifth of the squares of standard normal numbers lies above this."""


@frozen_value
class ForeignLine:
    """A peak that the phase does not explain."""

    two_theta: float
    d: float
    """Å."""
    share: float
    """Of the area of all peaks."""


def lorentz_factor(angles: Array) -> Array:
    theta = np.radians(angles) / 2
    return np.asarray(1 / (np.sin(theta) ** 2 * np.cos(theta)))


def expected_areas(points: Points, angles: Array, multiplicity: Array) -> Array:
    """(lines,): the area above the floor near each, shared out by the lines' multiplicities."""
    chunks = np.arange(0, len(points), max(len(points) // 400, 1))
    net = np.add.reduceat((points.counts - points.floor) * np.gradient(points.angles), chunks)
    places, own = points.inverse_d(points.angles[chunks]), points.inverse_d(angles)
    shares = multiplicity * lorentz_factor(angles)

    def near(others: Array) -> Array:
        return np.asarray(np.exp(-(((own[:, None] - others) / (_WINDOW * places[-1])) ** 2) / 2) + 1e-4)

    # Dividing by the Lorentz factor first would let the noise at high angles rule, so only its root is.
    areas = near(places) @ (np.maximum(net, 0) / np.sqrt(lorentz_factor(points.angles[chunks])))
    return np.asarray(shares * (areas + 1e-12) / (near(own) @ (shares / np.sqrt(lorentz_factor(angles)))))


class LineFit:
    """The best areas and background for one profile, under given weights."""

    def __init__(
        self, points: Points, profile: Profile, splines: Array, prior: tuple[Array, Array], trust: Array
    ):
        """prior is the mean and the spread of each area. trust, from 0 to 1, multiplies each point's
        weight."""
        self.points, self.profile, self.splines, self.prior, self.trust = (
            points,
            profile,
            splines,
            prior,
            trust,
        )
        self.shapes, self.weight = Shapes(profile, points), trust / points.sigma**2
        lines, (mean, spread) = self.shapes.matrix, prior
        weighted = splines * self.weight[:, None]
        self._of_background = splines.T @ weighted
        self._of_background += 1e-9 * np.diag(self._of_background).mean() * np.eye(splines.shape[1])
        self._mixed = lines.T @ weighted
        self._follows = np.linalg.solve(self._of_background, self._mixed.T)
        self.normal = self.shapes.normal(np.sqrt(self.weight)) - self._mixed @ self._follows
        """(lines, lines), with the background eliminated. It is singular where lines coincide."""
        self.right_side = self._projected(points.counts)
        self._factor = cho_factor(self.normal + np.diag(spread**-2.0 + 1e-10 * np.diag(self.normal)))
        self.areas = cho_solve(self._factor, self.right_side + mean / spread**2)
        of_lines = lines @ self.areas
        self.background = splines @ np.linalg.solve(
            self._of_background, weighted.T @ (points.counts - of_lines)
        )
        self.calculated = self.background + of_lines
        self.errors = (points.counts - self.calculated) / points.sigma

    def _projected(self, columns: Array) -> Array:
        """The right-hand side for the areas, if these columns were the counts."""
        weighted = (columns.T * self.weight).T
        return np.asarray(self.shapes.matrix.T @ weighted - self._follows.T @ (self.splines.T @ weighted))

    @cached_property
    def points_per_line(self) -> int:
        return max(round(float(np.median(self.shapes.widths)) / self.points.step), 1)

    @cached_property
    def line_errors(self) -> Array:
        """(points,): the errors summed over one line's width, in units of what noise alone would give."""
        return np.asarray(uniform_filter1d(self.errors, self.points_per_line) * np.sqrt(self.points_per_line))

    @cached_property
    def variance(self) -> float:
        """Of the line errors, and at least 1. The errors of a shape do not average out over its points."""
        return max(float(np.quantile(self.line_errors**2, 0.8)) / _USUAL_SQUARE, 1.0)

    def misfit(self, variance: float) -> float:
        """The negative log likelihood of the line errors, if they have this variance."""
        costs = (FREEDOM + 1) / 2 * np.log1p(self.line_errors**2 / (FREEDOM * variance))
        return float(costs.sum() / self.points_per_line)

    def foreign_lines(self, of_atoms: Array | None = None) -> list[ForeignLine]:
        """Stretches where the counts stand clearly above the fit, and well above its own lines.

        of_atoms is a model's calculated pattern, to take the place of this fit's.
        """
        points, size = self.points, self.points_per_line
        calculated = self.calculated if of_atoms is None else of_atoms
        errors = (points.counts - calculated) / points.sigma
        left, of_lines, line_errors = (
            uniform_filter1d(own, size)
            for own in (points.counts - calculated, calculated - self.background, errors * np.sqrt(size))
        )
        is_high = (line_errors > _FOREIGN_SIGMAS) & (left > _FOREIGN_EXCESS * np.abs(of_lines))
        edges = np.flatnonzero(np.diff(np.pad(is_high, 1).astype(int))).reshape(-1, 2)
        total, found = np.maximum(points.counts - self.background, 0).sum(), []
        for rows in (slice(*own) for own in edges):
            if line_errors[rows].max() > _FOREIGN_SIGMAS * np.sqrt(self.variance):
                angle = float(points.angles[rows][left[rows].argmax()])
                found.append(
                    ForeignLine(angle, float(1 / points.inverse_d(angle)), float(left[rows].sum() / total))
                )
        return found

    @cached_property
    def prior_shares(self) -> Array:
        """(lines,): from 0 for an area that the counts fix, to 1 for one that only the prior does."""
        return np.asarray(self.area_sigmas() ** 2 / self.variance / self.prior[1] ** 2)

    @property
    def independent_lines(self) -> float:
        """How many areas the counts fix, beside the prior."""
        return float(len(self.areas) - np.sum(self.prior_shares))

    def area_sigmas(self) -> Array:
        return np.sqrt(self.variance * np.diag(cho_solve(self._factor, np.eye(len(self.areas)))))

    def equations(self, held: tuple[int, ...] = ()) -> tuple[Array, Array]:
        """The normal matrix and the right-hand side for the profile's values, with the areas free to
        follow."""
        slopes = self.shapes.slopes(np.maximum(self.areas, 0))
        weighted, with_areas = slopes * self.weight[:, None], self._projected(slopes)
        with_background = self.splines.T @ weighted
        matrix = slopes.T @ weighted - with_areas.T @ cho_solve(self._factor, with_areas)
        matrix -= with_background.T @ np.linalg.solve(self._of_background, with_background)
        gradient = weighted.T @ (self.points.counts - self.calculated) / self.variance
        offsets, stiffness = self.profile.prior((*held, *self.profile.at_limit(gradient)))
        return matrix / self.variance + np.diag(stiffness), gradient - stiffness * offsets

    def reweighted(self, profile: Profile | None = None) -> LineFit:
        """With less trust in the points that it misses, and with room in the prior for its strong lines."""
        mean = self.prior[0]
        prior = mean, np.maximum(np.sqrt(mean * (mean + np.maximum(self.areas, 0))), self.prior[1])
        trust = 1 / (1 + self.line_errors**2 / ((FREEDOM + 1) ** 2 * self.variance))
        return LineFit(self.points, profile or self.profile, self.splines, prior, trust)


def first_fit(points: Points, profile: Profile, prior: Callable[[Array], tuple[Array, Array]]) -> LineFit:
    """prior gives the means and the spreads of the areas, from the lines' angles."""
    angles = points.angle_of(np.sqrt(np.maximum(profile.terms @ profile.metric, 1e-6)))
    splines = points.splines(float(np.median(profile.width_at(angles))))
    return LineFit(points, profile, splines, prior(angles), np.ones(len(points)))


def refined(
    fit: LineFit, cycles: int, held: tuple[int, ...] = (), stopped: Stopped = lambda: False
) -> LineFit:
    """By Gauss-Newton steps in the profile's values, but for those in the held places."""
    held += (RATIO,) * (fit.points.second_wavelength is None)
    for _ in range(cycles):
        if stopped():
            break
        shifts = solve_scaled(*fit.equations(held))
        shifts *= (share := fit.shapes.safe_share(shifts))
        for _ in range(3):
            moved = fit.reweighted(fit.profile.shifted(shifts))
            gain = 1 - moved.misfit(fit.variance) / max(fit.misfit(fit.variance), 1e-9)
            if gain > -_ENOUGH_GAIN:
                break
            shifts *= 0.3
        else:
            break
        fit = moved
        if gain < _ENOUGH_GAIN and share == 1:
            break
    return fit


def solve_scaled(matrix: Array, right_side: Array, damping: float = 1e-4) -> Array:
    """For unknowns of very different sizes."""
    scale = np.abs(np.diag(matrix)).clip(1e-30) ** -0.5
    scaled = matrix * np.outer(scale, scale) + damping * np.eye(len(scale))
    return np.asarray(np.linalg.solve(scaled, (right_side.T * scale).T).T * scale).T
