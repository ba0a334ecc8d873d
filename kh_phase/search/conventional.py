"""The best model again, on conventional axes, where its space group has no symbol on those of the input."""

from __future__ import annotations

from dataclasses import replace

from .._support.records import record
from ..crystal.axes import AxesChange, conventional_change
from ..crystal.dataset import Dataset
from .candidate import Candidate, fitted_candidate


@record
class Conventional:
    change: AxesChange
    dataset: Dataset
    candidate: Candidate


def on_conventional_axes(best: Candidate, dataset: Dataset, resolution: float | None) -> Conventional | None:
    if best.name.tabulated or not best.verdict.solved:
        return None
    if (change := conventional_change(best.structure.group, best.structure.cell)) is None:
        return None
    dataset, twinning = change.of_dataset(dataset), best.twinning and best.twinning.transformed(change.basis)
    moved = fitted_candidate(change.of_structure(best.structure), best.verdict, dataset, twinning, resolution)
    return Conventional(
        change, dataset, replace(moved, hand=best.hand, doubts=best.doubts, identity=best.identity)
    )
