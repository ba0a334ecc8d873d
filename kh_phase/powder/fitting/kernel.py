"""The shapes of lines, and the products of those that overlap. Both are compiled.

A line is a strip of values over consecutive points. Strip j begins at point first[j], and lies in
values[starts[j]:starts[j + 1]].
"""

from __future__ import annotations

import math

import numpy as np

from ..._support.arrays import Array
from ...maxdet.compiling import compiled

_quick = compiled(fastmath=True, nogil=True, error_model="numpy")
REACH = 20.0
"""Widths. A Lorentzian has fallen to 0.06 % there, and that much is taken off it everywhere."""
_CORE = 2.5
"""Widths. Further out the Gaussian is nothing, and the axial tail only shifts the Lorentzian."""
_MOST_SLICES = 24
_GAUSS_HEIGHT, _GAUSS_RATE = 2 * math.sqrt(math.log(2) / math.pi), 4 * math.log(2)
_LORENTZ_HEIGHT, _LORENTZ_EDGE = 2 / math.pi, 1 / (1 + 4 * REACH**2)
VALUE, BY_CENTRE, BY_LOG_WIDTH, BY_MIX, BY_TAIL, BY_RATIO = range(6)


@_quick
def line_strips(angles: Array, first: Array, starts: Array, lines: Array, ratio: float) -> Array:
    """(6, entries): pseudo-Voigt lines of about unit area, and their derivatives.

    lines is (n, 5): the centre, the width, the Lorentzian share, the length of the tail towards low angles,
    and the distance to Kα2, all in degrees. A ray at the height h, from 0 to 1, has the weight 1 - h and is
    seen lower by tail·h². That is the model of Finger, Cox and Jephcoat (1994) for small divergences.
    """
    strips = np.zeros((6, starts[-1]))
    for line in range(len(first)):
        centre, width, mix, tail = lines[line, 0], lines[line, 1], lines[line, 2], lines[line, 3]
        slices = min(2 + int(3 * abs(tail) / width), _MOST_SLICES)
        for second in range(2 if lines[line, 4] > 0 else 1):
            share = (ratio if second else 1.0) / (1 + ratio) / width
            by_ratio = (1.0 if second else -1.0) / (1 + ratio) ** 2 / width
            for entry in range(starts[line], starts[line + 1]):
                offset = angles[first[line] + entry - starts[line]] - centre - second * lines[line, 4]
                is_near = abs(offset + tail / 2) < _CORE * width + abs(tail)
                for ray in range(slices if is_near else 1):
                    height = (ray + 0.5) / slices
                    weight, lag = (2 * (1 - height) / slices, height * height) if is_near else (1.0, 1 / 6)
                    x = (offset + tail * lag) / width
                    bell = 1 / (1 + 4 * x * x)
                    lorentz = _LORENTZ_HEIGHT * max(bell - _LORENTZ_EDGE, 0.0)
                    gauss = _GAUSS_HEIGHT * math.exp(-_GAUSS_RATE * x * x) if abs(x) < _CORE else 0.0
                    value = weight * (mix * lorentz + (1 - mix) * gauss)
                    fall = mix * 8 * _LORENTZ_HEIGHT * bell * bell + (1 - mix) * 2 * _GAUSS_RATE * gauss
                    fall *= weight * x
                    strips[VALUE, entry] += share * value
                    strips[BY_CENTRE, entry] += share * fall / width
                    strips[BY_LOG_WIDTH, entry] += share * (fall * x - value)
                    strips[BY_MIX, entry] += share * weight * (lorentz - gauss)
                    strips[BY_TAIL, entry] -= share * fall * lag / width
                    strips[BY_RATIO, entry] += by_ratio * value
    return strips


@_quick
def strip_products(first: Array, starts: Array, values: Array) -> Array:
    """(n, n): the sum over the points of the product of each two strips."""
    products = np.zeros((len(first), len(first)))
    for one in range(len(first)):
        for other in range(one + 1):
            begin = max(first[one], first[other])
            own = values[starts[one] + begin - first[one] : starts[one + 1]]
            others = values[starts[other] + begin - first[other] : starts[other + 1]]
            total = 0.0
            for point in range(min(len(own), len(others))):
                total += own[point] * others[point]
            products[one, other] = products[other, one] = total
    return products
