"""The report of a growth run."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ...crystal.dataset import Dataset
from . import growth_tables
from .growth_tables import GrowthRun
from .pages import render
from .plots import make_plot

_SHADES = 8


def render_growth(dataset: Dataset, run: GrowthRun, matrix: Array, engine: str) -> str:
    steps = run.steps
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
    values = {
        "title": dataset.name,
        "subtitle": dataset.title,
        "ridge": steps[-1].ridge,
        "order": len(matrix),
        "curve": plot,
        "shades": shades,
        "ranking": run.ranking,
        "variant_heading": growth_tables.variant_heading(run),
        "reference": growth_tables.reference_sentence(run),
        "variants": _table(growth_tables.variant_columns(run)),
        "steps": _table(growth_tables.step_columns(run, engine)),
    }
    return render("growth.html", values)


def _table(columns: dict[str, list[str]]) -> tuple[list[str], list[tuple[str, ...]]]:
    return list(columns), list(zip(*columns.values(), strict=True))
