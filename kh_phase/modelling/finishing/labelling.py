"""The final names of a refined model's atoms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...crystal.labels import hydrogen_labels, made_unique, make_labels
from ...refinement.model import FreeVariable, Model
from ..disorder.parts import first_parts, with_parts_swapped
from ..disorder.ties import Counterparts

_SECOND_PART = "B"
_LONGEST = 4
"""Characters in a name, as SHELX allows."""


def labelled(model: Model, keeps_names: bool, former_hydrogens: Mapping[str, Sequence[str]]) -> Model:
    """An atom of a second part is called after its counterpart, and new hydrogen after its parent.

    former_hydrogens has the names that some parents' hydrogen atoms had before they were placed anew.
    """
    model = _with_major_parts_first(model, keeps_names)
    structure, parents, firsts = model.structure, model.parents, first_parts(model)
    names, is_second = np.array(structure.labels(), dtype=object), firsts != np.arange(len(structure))
    if not keeps_names:
        names[:] = ""
        is_leading = (parents < 0) & ~is_second
        names[is_leading] = make_labels(structure.select(is_leading).elements)
    for parent in np.unique(parents[names == ""]).tolist():
        rows, former = (
            np.flatnonzero((parents == parent) & (names == "")),
            former_hydrogens.get(names[parent], ()),
        )
        names[rows[: len(former)]] = former[: len(rows)]
    wishes = [name + _SECOND_PART if len(name) < _LONGEST else "" for name in names[firsts[is_second]]]
    given = [name for name in names[~is_second] if name]
    elements = ["H"] * len(given) + list(structure.select(is_second).elements)
    names[is_second] = made_unique([*given, *wishes], elements)[len(given) :]
    taken, is_unnamed = {name.upper() for name in names}, names == ""
    for parent in np.unique(parents[is_unnamed]).tolist():
        rows = np.flatnonzero(is_unnamed & (parents == parent))
        names[rows] = hydrogen_labels(names[parent], len(rows), taken)
    return replace(model, structure=replace(structure, names=tuple(names)))


def _with_major_parts_first(model: Model, is_users: bool) -> Model:
    """Refinement may have made a second part the larger. The user's own parts stay as they are."""
    split = {atom for tie in model.ties_of(Counterparts) for atom in tie.atoms}
    for variable in model.ties_of(FreeVariable):
        is_in_two = set(model.structure.part[list(variable.atoms)].tolist()) == {1, 2}
        if (
            is_in_two
            and (not is_users or variable.atoms[0] in split)
            and variable.value(model.structure) < 0.5
        ):
            model = with_parts_swapped(model, variable)
    return model
