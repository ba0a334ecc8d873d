"""The first peaks of a pattern: found by their curvature, and then fitted with a common shape."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import convolve1d, maximum_filter1d, uniform_filter1d

from ..._support.arrays import Array
from ..._support.parallel.work import Stopped
from ..._support.records import record
from ...errors import InputError
from .pawley import LineFit, first_fit, refined, solve_scaled
from .points import Points
from .profile import DISPLACEMENT, ZERO, Profile

MOST_PEAKS, FEWEST_PEAKS = 36, 4
_SIGNIFICANT, _KEPT = 4.5, 3.5
"""In sigmas: of a maximum of the curvature, which noise has thousands of chances to give; of a fitted
area."""
_CLOSEST = 0.4
"""Widths. Nearer peaks count as one."""
_SHOULDER = 0.2
"""Of a neighbour's area, and less with the square of their distance in widths. A smaller peak may only mend
the shape of that neighbour."""
_POSITION_ERROR = 0.04
"""Of the width: what an imperfect shape and hidden neighbours add to the error of a position."""
_FIRST_SHARE = 0.6
"""Of the first peak's angle. Below that the direct beam rules, and a cell could have no line worth seeing."""
_ROUNDS = 3


@record
class Peaks:
    fit: LineFit
    angles: Array
    """(n,): 2θ of Kα1 in degrees, rising."""
    sigmas: Array
    heights: Array
    """Over that of the highest."""


def find_peaks(points: Points, stopped: Stopped = lambda: False) -> Peaks:
    width = _typical_width(points) if len(points) > 50 else 0.0
    angles = _maxima(points, points.counts, width, _SIGNIFICANT) if width else np.zeros(0)
    _require_lines(len(angles))
    last = angles[-1] + 5 * width
    if len(angles) > MOST_PEAKS:  # end in a wide gap
        gap = MOST_PEAKS - 6 + np.diff(angles[MOST_PEAKS - 7 : MOST_PEAKS + 1]).argmax()
        angles, last = angles[:gap], (angles[gap - 1] + angles[gap]) / 2
    points = points.between(min(_FIRST_SHARE * angles[0], angles[0] - 5 * width), last)
    fit = _fitted(points, Profile.of_peaks(points, angles, width), stopped)
    for number in range(_ROUNDS):
        angles = _revised(fit, adds=number < _ROUNDS - 1)
        _require_lines(len(angles))
        profile = replace(fit.profile, terms=np.eye(len(angles)), metric=points.inverse_d(angles) ** 2)
        fit = _fitted(points, profile, stopped)
    shapes, places = fit.shapes, fit.profile.metric_places
    matrix, _ = fit.equations((ZERO, DISPLACEMENT))
    of_q = np.sqrt(np.abs(np.diag(solve_scaled(matrix, np.eye(len(matrix))))[places]))
    sigmas = of_q * np.degrees(np.tan(np.radians(shapes.bragg) / 2)) / shapes.inverse_d**2
    sigmas = np.hypot(np.minimum(sigmas, shapes.widths / 2), _POSITION_ERROR * shapes.widths)
    rows = np.flatnonzero(fit.areas > _KEPT * fit.area_sigmas())
    _require_lines(len(rows))
    rows, heights = rows[np.argsort(shapes.bragg[rows])], fit.areas / shapes.widths
    return Peaks(fit, shapes.bragg[rows], sigmas[rows], heights[rows] / heights[rows].max())


def _require_lines(count: int) -> None:
    if count < FEWEST_PEAKS:
        cause = f"the pattern shows {count or 'no'} sharp line{'s' * (count != 1)}, which is too few"
        raise InputError(cause, "Check that the sample is crystalline, and measure for longer or further")


def _fitted(points: Points, profile: Profile, stopped: Stopped) -> LineFit:
    largest = float(np.ptp(points.counts) * profile.width_at(points.angles[0]))
    fit = first_fit(points, profile, lambda angles: (0 * angles, np.full(len(angles), largest)))
    return refined(fit, 8, (ZERO, DISPLACEMENT), stopped)


def _revised(fit: LineFit, adds: bool) -> Array:
    """The angles without the faint and the doubled peaks, and with those that the fit has left over."""
    shapes, strength = fit.shapes, fit.areas / fit.area_sigmas()
    angles, width = shapes.bragg, float(np.median(shapes.widths))
    kept = list[int]()
    for peak in np.argsort(-fit.areas).tolist():
        gaps = np.abs(angles[kept] - angles[peak]) / shapes.widths[peak]
        gap, beneath = gaps.min(initial=np.inf), fit.areas[kept] @ (1 / (1 + gaps**2))
        if (
            gap > _CLOSEST
            and strength[peak] > _KEPT * min(gap, 1) ** 2
            and fit.areas[peak] > _SHOULDER * beneath
        ):
            kept.append(peak)
    left = fit.points.counts - fit.calculated
    more = _maxima(fit.points, left, width, _SIGNIFICANT * np.sqrt(fit.variance))
    is_new = np.abs(more[:, None] - angles[kept]).min(axis=1, initial=np.inf) > _CLOSEST * width
    is_new &= np.interp(more, fit.points.angles, fit.line_errors) > _KEPT * np.sqrt(fit.variance)
    return np.sort(np.append(angles[kept], more[is_new & adds]))


def _maxima(points: Points, counts: Array, width: float, least: float) -> Array:
    """The angles at which a filter of zero mean, matched to this width, exceeds so many sigmas."""
    spread = max(0.55 * width / points.step, 0.8)
    x = np.arange(-int(4 * spread) - 1, int(4 * spread) + 2) / spread
    hat = (1 - x**2) * np.exp(-(x**2) / 2)
    hat -= hat.mean()
    response = convolve1d(counts, hat, mode="nearest")
    significance = response / np.sqrt(convolve1d(points.sigma**2, hat**2, mode="nearest"))
    is_peak = (response == maximum_filter1d(response, 2 * round(spread) + 1)) & (significance > least)
    is_peak[: len(x) // 3] = is_peak[-(len(x) // 3) :] = False
    return np.asarray(points.angles[is_peak])


def _typical_width(points: Points) -> float:
    """Degrees: at half height, of the narrower among the clearest peaks. Zero if there are none."""
    net = uniform_filter1d(points.counts - points.floor, 2)
    clarity, widths = net / points.sigma * np.sqrt(np.maximum(net, 0)), []
    for _ in range(12):
        top = int(clarity.argmax())
        if net[top] < _KEPT * points.noise[top] or not clarity[top]:
            break
        is_low = net < net[top] / 2
        before, after = top - is_low[top::-1].argmax(), top + is_low[top:].argmax()
        if before < top < after and net[before:after].max() <= 1.2 * net[top]:
            widths.append(points.angles[after] - points.angles[before] - points.step)
        reach = max(after - before, 2)
        clarity[max(before - reach, 0) : after + reach] = 0
    return float(np.quantile(widths, 0.3)) if widths else 0.0
