"""Where the lines of a pattern lie and what shapes they have, as a function of a few values."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from ..._support.arrays import Array
from ..._support.records import record
from . import kernel
from .points import Points

ZERO, DISPLACEMENT, WIDTH, MIX, AXIAL, RATIO, COUNT = 0, 1, slice(2, 5), slice(5, 7), 7, 8, 9
"""The places of the instrument's values. A line lies at 2θ + zero + displacement·cos θ. The logarithm of its
width is a parabola in log(1 + tan θ), and its Lorentzian share is a straight line in that. Its tail has the
length axial·cot 2θ. The ratio is that of Kα2 to Kα1."""
_USUAL = np.array([0, 0, 0, 0.8, 0, 0.5, 0, 0.02, 0.25])
_SPREADS = np.array([0.2, 0.05, 3, 1, 1, 0.5, 0.5, 0.1, 0.5])
_LOWEST = np.array([-1, -1, -8, -9, -9, 0, -3, 0, 0])
_HIGHEST = np.array([1, 1, 2, 9, 9, 1.2, 3, 1, 0.6])
_ANISOTROPY_SPREAD = 0.3
"""Of the logarithm of the width, between directions in the crystal."""
_LONGEST_SHIFT = 0.6
"""Of a line in one step: in widths, and in the logarithm of its width."""


@record
class Profile:
    terms: Array
    """(lines, k). For the lines of a cell, 1/d² is terms @ metric. Free peaks each have their own term."""
    metric: Array
    """(k,) in Å⁻²."""
    instrument: Array
    """(COUNT,)"""
    anisotropy: Array
    """(k,): how the logarithm of the width grows with each term's share in 1/d². Empty if it does not."""

    @staticmethod
    def of_peaks(points: Points, angles: Array, width: float) -> Profile:
        instrument = _USUAL.copy()
        instrument[WIDTH.start] = np.log(width) - _USUAL[WIDTH][1] * np.median(_reach(angles))
        instrument[AXIAL] = 0.2 * width
        instrument[RATIO] *= points.second_wavelength is not None
        return Profile(np.eye(len(angles)), points.inverse_d(angles) ** 2, instrument, np.zeros(0))

    @property
    def values(self) -> Array:
        return np.concatenate([self.instrument, self.metric, self.anisotropy])

    @property
    def metric_places(self) -> slice:
        return slice(COUNT, COUNT + len(self.metric))

    def shifted(self, shifts: Array) -> Profile:
        instrument, metric, anisotropy = np.split(self.values + shifts, [COUNT, self.metric_places.stop])
        return Profile(self.terms, metric, np.clip(instrument, _LOWEST, _HIGHEST), anisotropy)

    def with_value(self, place: int, value: float) -> Profile:
        return replace(self, instrument=np.where(np.arange(COUNT) == place, value, self.instrument))

    def prior(self, held: tuple[int, ...] = ()) -> tuple[Array, Array]:
        """For each value: how far it is from the usual one, and one over its variance. A held one has
        none."""
        spreads = np.where(np.isin(np.arange(COUNT), held), 1e-9, _SPREADS)
        usual = np.where(spreads < _SPREADS, self.instrument, _USUAL)
        usual[WIDTH.start] = self.instrument[WIDTH.start]
        of_metric = np.full(len(self.metric), np.abs(self.metric).max())
        spreads = np.concatenate([spreads, of_metric, np.full(len(self.anisotropy), _ANISOTROPY_SPREAD)])
        return np.concatenate([self.instrument - usual, 0 * self.metric, self.anisotropy]), spreads**-2.0

    def at_limit(self, gradient: Array) -> tuple[int, ...]:
        """The instrument's values that this gradient pushes against their limits."""
        own = gradient[:COUNT]
        is_held = ((self.instrument <= _LOWEST) & (own < 0)) | ((self.instrument >= _HIGHEST) & (own > 0))
        return tuple(np.flatnonzero(is_held).tolist())

    def width_at(self, angles: Array | float) -> Array:
        """Degrees: the full width at half height."""
        return np.asarray(np.exp(np.polyval(self.instrument[WIDTH][::-1], _reach(angles))))


def _reach(angles: Array | float) -> Array:
    return np.asarray(np.log1p(np.tan(np.radians(angles) / 2)))


class Shapes:
    """The lines of a profile, drawn on some points."""

    def __init__(self, profile: Profile, points: Points):
        self.profile, self._points, own = profile, points, profile.instrument
        self.inverse_d = np.sqrt(np.maximum(profile.terms @ profile.metric, 1e-6))
        self.bragg = points.angle_of(self.inverse_d)
        """(lines,): 2θ in degrees, without the instrument's shifts."""
        self.centres = self.bragg + own[ZERO] + own[DISPLACEMENT] * np.cos(np.radians(self.bragg) / 2)
        widths = profile.width_at(self.bragg) * np.exp(self._directions @ profile.anisotropy)
        self.widths = np.clip(widths, points.step / 2, 10)
        mix = np.clip(np.polyval(own[MIX][::-1], _reach(self.bragg)), 0, _HIGHEST[MIX.start])
        tail = own[AXIAL] / np.tan(np.radians(self.bragg))
        ratio = (points.second_wavelength or 0) / points.wavelength
        split = points.angle_of(self.inverse_d * ratio) - self.bragg if ratio else 0 * tail
        reach = kernel.REACH * self.widths + np.abs(tail)
        self._first, ends = np.searchsorted(
            points.angles, [self.centres - reach, self.centres + split + reach]
        )
        self._starts = np.concatenate([[0], np.cumsum(ends - self._first)])
        self._rows = np.arange(self._starts[-1]) + np.repeat(
            self._first - self._starts[:-1], ends - self._first
        )
        lines = np.column_stack([self.centres, self.widths, mix, tail, split])
        self._strips = kernel.line_strips(points.angles, self._first, self._starts, lines, own[RATIO])

    @cached_property
    def matrix(self) -> csc_array:
        """(points, lines): the counts that a unit of each line's area gives."""
        return self._as_matrix(kernel.VALUE)

    def normal(self, root_weight: Array) -> Array:
        """(lines, lines): the matrix of least squares for the areas."""
        weighted = self._strips[kernel.VALUE] * root_weight[self._rows]
        return kernel.strip_products(self._first, self._starts, weighted)

    def slopes(self, areas: Array) -> Array:
        """(points, values): the derivatives of the counts by the profile's values."""
        slopes = np.zeros((len(self._points), len(self.profile.values)))
        for kind, by_values in self._chain.items():
            used = np.flatnonzero(by_values.any(axis=0))
            slopes[:, used] += self._as_matrix(kind) @ (areas[:, None] * by_values[:, used])
        return slopes

    def safe_share(self, shifts: Array) -> float:
        """Of these shifts of the values: so much that the lines stay near their linear forecast."""
        moves = np.abs(self._chain[kernel.BY_CENTRE] @ shifts) / self.widths
        growth = np.abs(self._chain[kernel.BY_LOG_WIDTH] @ shifts)
        return float(min(1, _LONGEST_SHIFT / max(np.quantile(moves, 0.9), growth.max(), 1e-9)))

    def _as_matrix(self, kind: int) -> csc_array:
        return csc_array((self._strips[kind], self._rows, self._starts), (len(self._points), len(self.bragg)))

    @cached_property
    def _directions(self) -> Array:
        profile = self.profile
        scaled = profile.terms / np.abs(profile.terms / self.inverse_d[:, None] ** 2).max(axis=0).clip(1e-9)
        shares = (scaled / self.inverse_d[:, None] ** 2)[:, : len(profile.anisotropy)]
        return np.asarray(shares - shares.mean(axis=0))

    @cached_property
    def _chain(self) -> dict[int, Array]:
        """For each kind of strip, (lines, values): the derivative of what it is by."""
        profile, theta = self.profile, np.radians(self.bragg) / 2
        kinds = range(kernel.BY_CENTRE, kernel.BY_RATIO + 1)
        chain = {kind: np.zeros((len(theta), len(profile.values))) for kind in kinds}
        powers = _reach(self.bragg)[:, None] ** np.arange(3)
        by_q = np.degrees(np.tan(theta)) / self.inverse_d**2
        chain[kernel.BY_CENTRE][:, ZERO] = 1
        chain[kernel.BY_CENTRE][:, DISPLACEMENT] = np.cos(theta)
        chain[kernel.BY_CENTRE][:, profile.metric_places] = by_q[:, None] * profile.terms
        chain[kernel.BY_LOG_WIDTH][:, WIDTH] = powers
        chain[kernel.BY_LOG_WIDTH][:, profile.metric_places.stop :] = self._directions
        chain[kernel.BY_MIX][:, MIX] = powers[:, :2]
        chain[kernel.BY_TAIL][:, AXIAL] = 1 / np.tan(2 * theta)
        chain[kernel.BY_RATIO][:, RATIO] = self._points.second_wavelength is not None
        return chain
