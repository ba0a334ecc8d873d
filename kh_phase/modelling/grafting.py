"""Carrying a move over into a model that other moves have changed meanwhile."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from ..crystal.labels import made_unique
from ..refinement.model import Model, Tie
from .disorder.ties import PartRestraint


def grafted(model: Model, frame: Model, changed: Model, touched: set[str]) -> Model:
    """The model with the changes that turned the frame into changed. They concern only the touched atoms."""
    standing, names = set(frame.structure.labels()) - touched, model.structure.labels()
    own_names = changed.structure.labels()
    is_own = np.array([name not in standing for name in own_names])
    is_new = is_own & ~np.isin(own_names, list(touched))
    # Each atom takes the row of its namesake, and new atoms come last.
    row_of = {name: row for row, name in enumerate(names)}
    rows = np.array([row_of.get(name, -1) for name in own_names])
    rows[is_new] = len(names) + np.arange(is_new.sum())
    sources = np.arange(len(names) + is_new.sum())
    sources[rows[is_own]] = len(names) + np.flatnonzero(is_own)
    structure = model.structure.joined(changed.structure).select(sources)
    structure = replace(structure, names=tuple(made_unique(structure.labels(), structure.elements)))

    def is_local(tie: Tie, is_touched: Array) -> bool:
        return bool(
            not tie.outlives_an_atom
            and not isinstance(tie, PartRestraint)
            and is_touched[list(tie.atoms)].any()
        )

    was_touched = np.isin(names, list(touched))
    ties = [tie for tie in model.ties if not is_local(tie, was_touched)]
    ties += [
        replace(tie, atoms=tuple(rows[list(tie.atoms)].tolist()))
        for tie in changed.ties
        if is_local(tie, is_own) and rows[list(tie.atoms)].min() >= 0
    ]
    is_gone = np.isin(structure.labels(), list(set(frame.structure.labels()) - set(own_names)))
    return Model(structure, tuple(ties)).select(~is_gone)
