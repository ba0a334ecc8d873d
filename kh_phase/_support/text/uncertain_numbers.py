"""A number with its standard uncertainty, as crystallographers write it: 1.523(4)."""

from __future__ import annotations

import math

_SMALLEST = 1e-8


def with_uncertainty(value: float, sigma: float, places: int) -> str:
    """The uncertainty is given as 2 to 19 units of the last digit. Without one, the value gets so many
    places."""
    if not _SMALLEST < sigma < math.inf:
        return f"{round(value, places) + 0.0:.{places}f}"
    places = max(math.floor(math.log10(19.5 / sigma)), 0)
    return f"{round(value, places) + 0.0:.{places}f}({round(sigma * 10**places)})"
