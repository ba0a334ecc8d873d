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
from ..disorder.ties import are_guests, guests_by_pocket


@frozen_value
class DisorderedGroup:
    kind: str
    """One of "two parts", "three parts", "shared site", "symmetry" and "partly there"."""
    first: tuple[str, ...]
    """Labels, without hydrogen. The second part is empty if it is a symmetry image of the first."""
    second: tuple[str, ...]
    occupancy: float
    """Of the first part."""
    sigma: float
    second_occupancy: float | None = None
    """None if it is what the first leaves."""
    third: tuple[str, ...] = ()
    name: str = ""
    """That of a solvent or an ion that was recognised."""

    @property
    def instead_of_second(self) -> str:
        return "its symmetry images" if self.kind == "symmetry" else "nothing"

    def __str__(self) -> str:
        return self.in_words(listed)

    def in_words(self, list_labels: Callable[[Sequence[str]], str]) -> str:
        first, second = list_labels(self.first), list_labels(self.second)
        other_share = 1 - self.occupancy if self.second_occupancy is None else self.second_occupancy
        shares = " and ".join(with_uncertainty(own, self.sigma, 2) for own in (self.occupancy, other_share))
        if self.kind == "shared site":
            return f"{first} and {second} share a site, with occupancies {shares}."
        share = with_uncertainty(self.occupancy, self.sigma, 2)
        if self.kind == "symmetry":
            other = f"; and in a second part, {second}" * bool(second)
            text = (
                f"disordered across a symmetry element, with occupancy {self.occupancy:.3g}: {first}{other}."
            )
        elif self.kind == "partly there":
            text = f"partly there, with occupancy {share}: {first}."
        elif self.third:
            third = list_labels(self.third)
            text = f"three parts, the first with occupancy {share}: {first}; {second}; and {third}."
        else:
            text = f"two parts, with occupancies {shares}: {first}; and {second}."
        text = f"{self.name}, {text}" if self.name else text
        return text[0].upper() + text[1:]


def describe_disorder(model: Model, sigmas: Array) -> tuple[DisorderedGroup, ...]:
    """sigmas are those of the occupancies. Groups that the user made are listed too."""
    structure, groups, is_guest = model.structure, _describe_guests(model, sigmas), are_guests(model)
    labels, shared = structure.labels(), {frozenset(tie.atoms) for tie in model.ties_of(SharedSite)}
    for variable in model.ties_of(FreeVariable):
        rows = zip(variable.atoms, variable.kinds, variable.slopes, strict=True)
        slopes = {
            atom: slope for atom, kind, slope in rows if kind == OCCUPANCY and not structure.is_hydrogen[atom]
        }
        first, second = ([atom for atom in sorted(slopes) if slopes[atom] * sign > 0] for sign in (1, -1))
        if first and second and not is_guest[first[0]]:
            kind = "shared site" if frozenset(slopes) in shared else "two parts"
            names = (tuple(labels[atom] for atom in own) for own in (first, second))
            sigma = float(sigmas[first[0]] / slopes[first[0]])
            groups.append(
                DisorderedGroup(kind, next(names), next(names), float(variable.value(structure)), sigma)
            )
    across = set(np.flatnonzero((structure.part < 0) & ~structure.is_hydrogen & ~is_guest).tolist())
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


def _describe_guests(model: Model, sigmas: Array) -> list[DisorderedGroup]:
    structure, labels, groups = model.structure, model.structure.labels(), []
    for copies in guests_by_pocket(model):
        copies = sorted(copies, key=lambda own: -structure.occupancy[own.atoms[0]])
        atom, template = copies[0].atoms[0], copies[0].template
        if structure.part[atom]:
            first, second, third, *_ = (
                *(tuple(dict.fromkeys(labels[at] for at in own.atoms)) for own in copies),
                (),
                (),
            )
            kind = (
                "symmetry"
                if structure.part[atom] < 0
                else ("partly there", "two parts", "three parts")[len(copies) - 1]
            )
            shares = [float(structure.occupancy[own.atoms[0]]) for own in copies]
            other = shares[1] if second else None
            groups.append(
                DisorderedGroup(
                    kind, first, second, shares[0], float(sigmas[atom]), other, third, template.name
                )
            )
    return groups
