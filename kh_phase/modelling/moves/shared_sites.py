"""Letting two elements share a site."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array, median
from ...chemistry.bonds import WHOLE
from ...crystal.composition import Composition, atomic_number, covalent_radius, is_metal
from ...crystal.labels import made_unique
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from ...refinement.model import FreeOccupancy, Model, SharedSite, SharedU
from ..disorder.ties import shared_occupancy
from ..move import Move
from ..workspace import Workspace
from .elements import powers_of

_LEAST_DEVIATION = 0.05
"""Of an atom's scattering from that of its element. Spherical atoms and absorption account for less."""
_LARGEST_MISMATCH = 0.17
"""Of two covalent radii. Atoms seldom replace each other beyond about 15 % (Goldschmidt's rule)."""
_KINDRED = (("Cl", "Br", "I"), ("S", "Se", "Te"), ("P", "As"), ("Si", "Ge", "Al"))
"""Besides these, any two metals may share a site."""
_MOST_MOVING = 30
"""The heaviest atoms are refined with the site, since their U has taken up its error through the scale."""


def propose_shared_sites(work: Workspace) -> Iterator[Move]:
    """For each atom that scatters unlike its element. The second element must be in the formula."""
    occupancy, frame, composition = powers_of(work).occupancy, work.frame, work.task.dataset.composition
    structure, labels = frame.structure, np.array(frame.structure.labels())
    rows = np.flatnonzero(~structure.is_hydrogen)
    powers = occupancy / median([*occupancy[structure.occupancy[rows] >= WHOLE], 1])
    heaviest = np.argsort([-atomic_number(name) for name in structure.elements], kind="stable")
    nearby = tuple(labels[heaviest[structure.part[heaviest] == 0][:_MOST_MOVING]].tolist())
    for atom, power in zip(rows.tolist(), powers.tolist(), strict=True):
        if abs(power - 1) > _LEAST_DEVIATION:
            for other, share in _partners(
                structure, work.fit.target.scattering, atom, power, composition
            ).items():
                yield Move(
                    "shared site", (str(labels[atom]),), _shared(frame, atom, other, share), nearby=nearby
                )


def _partners(
    structure: Structure, scattering: Scattering, atom: int, power: float, composition: Composition
) -> dict[str, float]:
    """The elements that could make up this power, each with the share that it would need."""
    element, found = structure.elements[atom], structure.contents()
    if (
        structure.part[atom]
        or atomic_number(element) <= atomic_number("Ne")
        or not composition.elements_known
    ):
        return {}
    partners, sites = {}, structure.site_fraction[atom] * structure.group.order
    for other, count in composition.non_hydrogen.items():
        contrast = scattering.power(other) / scattering.power(element) - 1
        share = (power - 1) / contrast if contrast else 0.0
        # Vacancies and absorption change the power too, so the model must lack some of the other element.
        lack = count - found.get(other, 0) if composition.counts_known else count * (other not in found)
        if _are_kindred(element, other) and 0 < share < 1 and lack > share * sites / 2:
            partners[other] = share
    return partners


def _are_kindred(one: str, other: str) -> bool:
    if any(one in kin and other in kin for kin in _KINDRED):
        return True
    mismatch = abs(np.log(covalent_radius(one) / covalent_radius(other)))
    return is_metal(one) and is_metal(other) and mismatch < _LARGEST_MISMATCH


def _as_whole_atom(model: Model, atom: int) -> Model:
    freed = [tie for tie in model.ties_of(FreeOccupancy) if tie.atoms[0] == atom]
    occupancy = _with_value(model.structure.occupancy, atom, 1)
    return replace(model.without_ties(freed), structure=replace(model.structure, occupancy=occupancy))


def _shared(model: Model, atom: int, other: str, share: float) -> Model:
    """The other element comes last."""
    model, count = _as_whole_atom(model, atom), len(model.structure)
    structure = model.structure.select(np.append(np.arange(count), atom))
    pair, elements = (atom, count), (*model.structure.elements, other)
    name = made_unique([*model.structure.labels(), ""], elements)[-1]
    structure = replace(
        structure,
        elements=elements,
        occupancy=_with_value(structure.occupancy, list(pair), [1 - share, share]),
        parts=_with_value(structure.part, list(pair), [1, 2]),
        names=(*model.structure.labels(), name),
    )
    ties = [SharedSite(pair), SharedU(pair), shared_occupancy(np.array(pair), structure.part)]
    return replace(model, structure=structure).with_ties(ties)


def _with_value(values: Array, place: int | list[int], value: float | list[float]) -> Array:
    changed = values.copy()
    changed[place] = value
    return changed
