"""Sites that two elements share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ...crystal.composition import Composition, atomic_number, covalent_radius, is_metal
from ...crystal.labels import made_unique
from ...refinement.fit import Fit
from ...refinement.model import FreeOccupancy, Model, SharedSite, SharedU
from ..disorder.ties import shared_occupancy
from .left_out import SIGNIFICANT_LEAD, LeftOut
from .local_fit import LocalFit

_LEAST_DEVIATION = 0.05
"""Of an atom's scattering from that of its element. Spherical atoms and absorption account for less."""
_LEAST_SHARE = 0.03
_LARGEST_MISMATCH = 0.17
"""Of two covalent radii. Atoms seldom replace each other beyond about 15 % (Goldschmidt's rule)."""
_KINDRED = (("Cl", "Br", "I"), ("S", "Se", "Te"), ("P", "As"), ("Si", "Ge", "Al"))
"""Besides these, any two metals may share a site."""
_CYCLES, _MOST_MOVING = 5, 30
"""The heaviest atoms are refined with the site, since their U has taken up its error through the scale."""


def with_shared_sites(start: Fit, powers: dict[str, float], composition: Composition) -> Model:
    """powers has, by name, how strongly each atom scatters beside a whole one of its element.

    The second element must be in the formula. Gives the same model if no site is shared.
    """
    left_out = LeftOut(start)
    best = replace(left_out.without_them(start), model=start.model)
    for name, power in powers.items():
        labels = best.model.structure.labels()
        if abs(power - 1) < _LEAST_DEVIATION or name not in labels:
            continue
        model, atom = best.model, labels.index(name)
        if not (partners := _partners(best, atom, power, composition)):
            continue
        heaviest = np.argsort([-atomic_number(own) for own in model.structure.elements], kind="stable")
        local = LocalFit(best, [name, *np.array(labels)[heaviest[:_MOST_MOVING]]])
        control = local.refined(_as_whole_atom(model, atom), _CYCLES)
        trials = [local.refined(_shared(model, atom, *pair), _CYCLES) for pair in partners.items()]
        trial = min(trials, key=lambda own: own.chi_squared)
        share = trial.model.structure.occupancy[-1]
        if _LEAST_SHARE < share < 1 - _LEAST_SHARE and left_out.lead(trial, control) > SIGNIFICANT_LEAD:
            best = trial
    return best.model


def _partners(present: Fit, atom: int, power: float, composition: Composition) -> dict[str, float]:
    """The elements that could make up this power, each with the share that it would need."""
    structure, scattering = present.model.structure, present.target.scattering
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
