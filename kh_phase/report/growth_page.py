"""The report of a growth run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..crystal.dataset import Dataset
from ..kh.growth import GrowthStep
from .pages import render
from .plots import make_plot

_SHADES = 8


def render_growth(
    dataset: Dataset, steps: Sequence[GrowthStep], matrix: Array, right_signs: Sequence[float | None]
) -> str:
    plot = make_plot(
        "order",
        "log₁₀ det",
        [s.order for s in steps],
        [s.log_determinant / np.log(10) for s in steps],
        joined=True,
    )
    cells = matrix - np.eye(len(matrix))
    levels = np.sign(cells) * np.ceil(_SHADES * np.abs(cells) / (np.abs(cells).max() or 1))
    # One path per shade keeps the page small at any order.
    shades = [
        (
            "plus" if level > 0 else "minus",
            abs(level) / _SHADES,
            "".join(f"M{j} {i}h1v1h-1z" for i, j in np.argwhere(levels == level)),
        )
        for level in np.unique(levels[levels != 0]).tolist()
    ]
    rows = [
        (
            step.order,
            f"{step.determinant:.6g}",
            step.new_signs,
            "–" if share is None else f"{share:.0%}",
            "optimal" if step.proven_optimal else "–" if step.gap is None else f"gap {step.gap:.2g}",
        )
        for step, share in zip(steps, right_signs, strict=True)
    ]
    values = {
        "title": dataset.name,
        "subtitle": dataset.title,
        "ridge": steps[-1].ridge,
        "order": len(matrix),
    }
    return render("growth.html", values | {"curve": plot, "shades": shades, "rows": rows})
