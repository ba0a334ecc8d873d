"""Giving a model its hydrogen atoms, afresh each time, from a map in which those placed earlier show
again."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ...chemistry.hydrogen_sites import HYDROXYL, METHYL
from ...crystal.composition import is_metal
from ...refinement.fit import Fit
from ...refinement.model import FreeOccupancy, Model, Riding
from ..disorder.parts import first_parts
from ..disorder.ties import Guest
from ..hydrogen.adding import are_placed, with_hydrogens
from ..hydrogen.choice import HydrogenChoice, choose_hydrogens
from ..hydrogen.sites import HydrogenSites
from ..identity.answer import find_molecule
from ..move import Decision, Move
from ..naming.formula import FormulaPrior
from ..score import DOUBT, PRICE, Score
from ..workspace import Workspace

_CARRIERS = ("B", "C", "N", "O", "S")
EMPTY = 0.02
"""An atom with no more occupancy than this is not there."""
SHOWN = 1.0
"""The log odds from the map at which hydrogen away from carbon counts as seen."""
_CERTAIN = 50.0
"""The log odds of a known molecule's hydrogen where the data are too coarse to test it."""


def propose_hydrogen(work: Workspace) -> Iterator[Move]:
    """One joint move for every atom that came without hydrogen."""
    fit, frame, task = work.fit, work.frame, work.task
    structure, labels = frame.structure, frame.structure.labels()
    matching = find_molecule(structure, task.dataset.molecule)
    expected = {} if matching is None else matching.hydrogens(structure)
    is_open = np.isin(structure.elements, _CARRIERS) & (structure.occupancy > EMPTY)
    if work.is_scarce:  # only a known molecule can say where they are
        is_open &= np.isin(np.arange(len(structure)), list(expected))
    if not is_open.any():
        return
    sites = HydrogenSites.in_map(fit, are_placed(fit.structure), frame, work.maps, task.dataset)
    firsts = first_parts(frame)
    is_open[[*sites.placed, *(tie.atoms[0] for tie in frame.ties_of(FreeOccupancy))]] = False
    formula = FormulaPrior(structure.without_hydrogen(), task.dataset.composition, fit.target.scattering)
    # A drawn formula often has a proton in another place, so a clear map may overrule it.
    favour = _CERTAIN if work.is_scarce else DOUBT * (1 + (work.radiation == "electron"))
    favoured = {atom: (count, favour) for atom, count in expected.items()} | _hydrogens_of_guests(frame)
    choices = choose_hydrogens(
        structure, sites, formula, is_open, favoured, fit.target.mask is not None, not work.is_scarce
    )
    _follow_first_parts(choices, firsts, sites)

    present, groups, steps, gain = _present_offsets(fit), {}, [], 0.0
    for atom, choice in choices.items():
        group, name = choice.group, labels[atom]
        if is_metal(structure.elements[atom]) and not choice.count and name not in present:
            continue
        # The map must show where a group points that its bonds leave free.
        is_polar = structure.elements[atom] != "C" and choice.count > 0 and not group.shape.is_determined
        is_sure = choice.lead >= DOUBT and (not is_polar or group.support >= SHOWN)
        is_located = group.is_located or expected.get(atom) == choice.count
        # Whoever placed some hydrogen may have left out on purpose what is unsure.
        is_wanted = (
            is_sure or not structure.is_hydrogen.any() or labels[firsts[atom]] in work.former_hydrogens
        )
        if choice.count and is_located and is_wanted:
            groups[atom] = group
        steps.append(
            Decision("hydrogen", (name,), choice.lead, atom in groups or not choice.count, choice.count)
        )
        if is_polar:
            steps.append(Decision("hydrogen site", (name,), group.support, atom in groups, is_located))
        offsets = present.get(name, np.zeros((0, 3)))
        is_general = structure.site_fraction[atom] == 1  # elsewhere one atom may stand for several
        if bool(len(offsets)) != (atom in groups) or (is_general and len(offsets) not in (0, choice.count)):
            gain += max(choice.margins.get(len(offsets), choice.lead), PRICE)
        elif len(offsets) == choice.count > 0 and not group.shape.is_determined:
            gain += max(sites.cost_at(atom, offsets) - group.best_cost - PRICE, 0)
    if not steps:
        return
    model = None
    if gain and not task.is_as_given:
        model = with_hydrogens(frame, sites.surroundings, groups, sites.length_of).with_riders_after_parents()
    yield Move(
        "hydrogen", tested=Score(-gain), whole_model=model, is_allowed=not task.is_as_given, steps=steps
    )


def with_groups_turned(work: Workspace) -> Model:
    """Each of the user's groups that came without coordinates takes the torsion that costs least.

    Gives the same model if there is none.
    """
    model = work.fit.model
    waiting = [tie for tie in model.ties_of(Riding) if not tie.is_oriented]
    if not waiting:
        return model
    is_waiting = np.isin(np.arange(len(model.structure)), [atom for tie in waiting for atom in tie.atoms[1:]])
    finder = HydrogenSites.in_map(
        work.fit, is_waiting, model.select(~is_waiting), work.maps, work.task.dataset
    )
    sites, numbers = model.structure.sites.copy(), np.cumsum(~is_waiting) - 1
    for parent, *atoms in (tie.atoms for tie in waiting):
        count = min(len(atoms), 3)
        offsets = finder.group(numbers[parent], METHYL if count > 1 else HYDROXYL, count).offsets
        finder.placed[numbers[parent]] = offsets
        sites[atoms[:count]] = sites[parent] + offsets @ np.linalg.inv(model.structure.cell.axes)
        sites[atoms[count:]] = sites[parent]  # they follow from the first
    model = model.without_ties(waiting).with_ties(replace(tie, is_oriented=True) for tie in waiting)
    return replace(model, structure=replace(model.structure, sites=sites))


def _hydrogens_of_guests(frame: Model) -> dict[int, tuple[int, float]]:
    """By atom: how many it carries, and the log odds of that. A guest may have gained or lost a proton."""
    return {
        atom: (count, _CERTAIN if element == "C" else DOUBT)
        for guest in frame.ties_of(Guest)
        for atom, element, count in zip(
            guest.atoms, guest.template.elements, guest.template.hydrogens or (), strict=False
        )
    }


def _follow_first_parts(choices: dict[int, HydrogenChoice], firsts: Array, sites: HydrogenSites) -> None:
    """A second part is too faint to choose by, so each of its atoms carries what its counterpart does."""
    for atom, first in enumerate(firsts.tolist()):
        if first != atom and first in choices and atom in choices:
            choice = choices[first]
            if not choice.count:
                choices[atom] = choice
            elif len(sites.surroundings[atom].bonded) == len(sites.surroundings[first].bonded):
                offsets = sites.group(atom, choice.group.shape, choice.count).offsets
                choices[atom] = replace(choice, group=replace(choice.group, offsets=offsets))


def _present_offsets(fit: Fit) -> dict[str, Array]:
    """By the parent's name: the Cartesian offsets of the hydrogen atoms that were placed on it, in one
    part."""
    structure, parents = fit.structure, fit.model.parents
    rows = np.flatnonzero(
        are_placed(structure) & ((structure.part == structure.part[parents]) | (structure.part < 2))
    )
    offsets, labels = (
        (structure.sites[rows] - structure.sites[parents[rows]]) @ structure.cell.axes,
        structure.labels(),
    )
    return {labels[parent]: offsets[parents[rows] == parent] for parent in set(parents[rows].tolist())}
