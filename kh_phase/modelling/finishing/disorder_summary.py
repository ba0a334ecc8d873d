"""The disordered groups of a refined model, for the user."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..._support.arrays import Array
from ..._support.records import frozen_value
from ..._support.text.listing import listed
from ..._support.text.uncertain_numbers import with_uncertainty
from ...crystal.structure_factors import OCCUPANCY
from ...refinement.model import FreeVariable, Model, SharedSite
from ..disorder.links import find_links, neighbour_sets, pieces_of, within_two_bonds


@frozen_value
class DisorderedGroup:
    kind: str
    """One of "two parts", "shared site" and "symmetry"."""
    first: tuple[str, ...]
    """Labels, without hydrogen. The second part is empty if it is a symmetry image of the first."""
    second: tuple[str, ...]
    occupancy: float
    """Of the first part."""
    sigma: float

    def __str__(self) -> str:
        return self.in_words(listed)

    def in_words(self, list_labels: Callable[[Sequence[str]], str]) -> str:
        first, second = list_labels(self.first), list_labels(self.second)
        shares = " and ".join(
            with_uncertainty(own, self.sigma, 2) for own in (self.occupancy, 1 - self.occupancy)
        )
        if self.kind == "shared site":
            return f"{first} and {second} share a site, with occupancies {shares}."
        if self.kind == "symmetry":
            return f"Disordered across a symmetry element, with occupancy {self.occupancy:.3g}: {first}."
        return f"Two parts, with occupancies {shares}: {first}; and {second}."


def describe_disorder(model: Model, sigmas: Array) -> tuple[DisorderedGroup, ...]:
    """sigmas are those of the occupancies. Groups that the user made are listed too."""
    structure, groups = model.structure, []
    labels, shared = structure.labels(), {frozenset(tie.atoms) for tie in model.ties_of(SharedSite)}
    for variable in model.ties_of(FreeVariable):
        rows = zip(variable.atoms, variable.kinds, variable.slopes, strict=True)
        slopes = {
            atom: slope for atom, kind, slope in rows if kind == OCCUPANCY and not structure.is_hydrogen[atom]
        }
        first, second = ([atom for atom in sorted(slopes) if slopes[atom] * sign > 0] for sign in (1, -1))
        if first and second:
            kind = "shared site" if frozenset(slopes) in shared else "two parts"
            names = (tuple(labels[atom] for atom in own) for own in (first, second))
            sigma = float(sigmas[first[0]] / slopes[first[0]])
            groups.append(
                DisorderedGroup(kind, next(names), next(names), float(variable.value(structure)), sigma)
            )
    across = set(np.flatnonzero((structure.part < 0) & ~structure.is_hydrogen).tolist())
    if across:
        for piece in pieces_of(
            across, within_two_bonds(neighbour_sets(find_links(structure), len(structure)))
        ):
            atom = min(piece)
            first_names = tuple(labels[own] for own in sorted(piece))
            groups.append(
                DisorderedGroup(
                    "symmetry", first_names, (), float(structure.occupancy[atom]), float(sigmas[atom])
                )
            )
    return tuple(groups)
