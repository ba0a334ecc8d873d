"""Tables, and scatter plots that are reduced to the positions that a template draws as SVG."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._support.records import record

# The plotting area within the template's view box of 460 by 280.
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 445, 12, 232


@record
class Table:
    title: str
    heading: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""


@record
class Plot:
    x_label: str
    y_label: str
    points: list[tuple[float, float, str]]
    """Positions in the view box, and a CSS class."""
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    line: str


def make_plot(
    x_label: str,
    y_label: str,
    x: Sequence[float],
    y: Sequence[float],
    kinds: Sequence[str] = (),
    joined: bool = False,
    diagonal: bool = False,
) -> Plot:
    """joined draws a line through the points, and diagonal the line on which x equals y."""
    ends = [0, max(*x, *y)] if diagonal else []
    x, y = [*x, *ends], [*y, *ends]
    across, x_ticks = _axis(x, _LEFT, _RIGHT)
    up, y_ticks = _axis(y, _BOTTOM, _TOP)
    points = list(zip(across, up, kinds or ["plain"] * (len(x) - len(ends)), strict=False))
    corners = list(zip(across, up, strict=True))[0 if joined else len(points) :]
    line = " ".join(f"{a},{b}" for a, b in corners)
    return Plot(x_label, y_label, points, x_ticks, y_ticks, line)


def _axis(values: Sequence[float], start: int, end: int) -> tuple[list[float], list[tuple[float, str]]]:
    low, high = (min(values), max(values)) if len(values) else (0.0, 1.0)
    margin = 0.06 * (high - low) if high - low > 1e-9 else 0.2 * abs(high) + 0.01
    limits = (low - margin, high + margin)
    rough = (limits[1] - limits[0]) / 6
    step = next(s for s in 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10]) if s >= rough)
    ticks = np.arange(np.ceil(limits[0] / step), np.floor(limits[1] / step) + 1) * step + 0.0
    places = np.interp([*values, *ticks], limits, (start, end)).round(1).tolist()
    return places[: len(values)], [
        (at, f"{tick:.6g}") for at, tick in zip(places[len(values) :], ticks, strict=True)
    ]
