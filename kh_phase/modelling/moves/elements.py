"""Renaming atoms, and freeing or filling their occupancies, by a score test of how strongly each scatters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ...chemistry.bonds import WHOLE
from ...crystal.composition import atomic_number
from ...refinement.model import FreeOccupancy, Model
from ..disorder.parts import first_parts
from ..disorder.ties import Counterparts, are_guests
from ..identity.answer import find_molecule
from ..move import Move
from ..naming.elements import Naming, name_atoms
from ..naming.measuring import measure_powers
from ..naming.powers import Powers
from ..score import DOUBT, PRICE, Score
from ..workspace import Workspace

_LINEAR_RANGE = 1.8
"""A score test cannot foresee the fit of an atom that scatters so many times as much, so that is refined."""


def propose_elements(work: Workspace) -> Iterator[Move]:
    """The atoms are named together, since a change may only pay beside that of a neighbour.

    Each move is then one atom's step to that naming. The next likeliest elements follow, as moves that lose.
    """
    naming, frame, is_users = naming_of(work), work.frame, work.task.is_users
    rows = np.flatnonzero(~frame.structure.is_hydrogen)
    structure, firsts = frame.structure.select(rows), first_parts(frame)[rows]
    labels, named = np.array(structure.labels()), naming.applied_to(structure)
    is_split = np.isin(labels, split_names(frame))
    # Such an atom scatters as its occupancy says, whatever its element.
    is_exempt = (structure.part != 0) & (is_users | ~is_split) | is_users & (structure.occupancy < WHOLE)
    is_exempt |= are_guests(frame)[rows]
    is_renamed = np.array(naming.elements) != structure.elements
    was_partial = np.isin(rows, [tie.atoms[0] for tie in frame.ties_of(FreeOccupancy)])
    is_refilled = (naming.is_partial != was_partial) & (structure.part == 0) & (not is_users)
    for atom in np.flatnonzero((is_renamed | is_refilled) & ~is_exempt & (firsts == rows)).tolist():
        sites, element = np.flatnonzero(firsts == rows[atom]), naming.elements[atom]
        occupancy = None if structure.part[atom] else named.occupancy[atom]
        model = _with_element(frame, rows[sites], element, occupancy, naming.is_partial[atom])
        kind, gain = ("element", naming.gains[atom]) if is_renamed[atom] else ("occupancy", PRICE)
        is_leap = atomic_number(element) > _LINEAR_RANGE * atomic_number(structure.elements[atom])
        yield Move(
            kind,
            tuple(labels[sites].tolist()),
            model,
            tested=None if is_leap and not is_users else Score(-gain),
            is_allowed=not is_users,
            subject=element,
        )
    for atom, other in naming.alternatives.items():
        if not is_exempt[atom] and not (is_users and is_renamed[atom]):
            yield Move(
                "element", (str(labels[atom]),), tested=Score(max(naming.leads[atom], 0)), subject=other
            )
    for atom in naming.assumed:
        yield Move("assumed element", (str(labels[atom]),), tested=Score())


def _with_element(frame: Model, sites: Array, element: str, occupancy: float | None, is_free: bool) -> Model:
    """The sites of one atom. An occupancy of None leaves theirs as they are."""
    structure = frame.structure
    is_site = np.isin(np.arange(len(structure)), sites)
    structure = replace(structure, elements=tuple(np.where(is_site, element, structure.elements).tolist()))
    if occupancy is None:
        return replace(frame, structure=structure)
    structure = replace(structure, occupancy=np.where(is_site, occupancy, structure.occupancy))
    frame = frame.without_ties(tie for tie in frame.ties_of(FreeOccupancy) if is_site[tie.atoms[0]])
    return replace(frame, structure=structure).with_ties(
        [FreeOccupancy(tuple(sites.tolist()))] * bool(is_free)
    )


def powers_of(work: Workspace) -> Powers:
    """For the atoms of the refined model that are not hydrogen."""
    fit = work.refined()
    return work.remembered(
        "powers", lambda: measure_powers(fit, work.cycles).select(~fit.structure.is_hydrogen)
    )


def naming_of(work: Workspace) -> Naming:
    """For the atoms of the refined model that are not hydrogen."""
    powers = powers_of(work)
    return work.remembered("naming", lambda: _named_by_first_parts(work, powers))


def split_names(model: Model) -> list[str]:
    labels = model.structure.labels()
    return [labels[atom] for tie in model.ties_of(Counterparts) for atom in tie.atoms]


def _named_by_first_parts(work: Workspace, powers: Powers) -> Naming:
    """Split atoms are named by their first part, as if it were the only one."""
    model, dataset = work.fit.model, work.task.dataset
    is_heavy, parents = ~model.structure.is_hydrogen, model.parents
    riding = model.structure.occupancy * (parents >= 0)
    carried = np.bincount(parents.clip(0), riding, len(parents)) / np.maximum(model.structure.occupancy, 0.01)
    frame = model.select(is_heavy)
    firsts, structure = first_parts(frame), frame.structure
    is_first = firsts == np.arange(len(structure))
    main = structure.select(is_first)
    main = replace(
        main,
        occupancy=np.where(np.isin(main.labels(), split_names(frame)) & (main.part > 0), 1, main.occupancy),
    )
    matching = find_molecule(main, dataset.molecule)
    expected = None if matching is None else matching.elements()
    given = dataset.composition, work.fit.target.scattering, DOUBT, expected, carried[is_heavy][is_first]
    naming, rows = name_atoms(main, powers.select(is_first), *given), (np.cumsum(is_first) - 1)[firsts]
    return Naming(
        elements=tuple(naming.elements[row] for row in rows),
        occupancy=naming.occupancy[rows],
        is_partial=naming.is_partial[rows],
        alternatives={
            at: naming.alternatives[row] for at, row in enumerate(rows) if row in naming.alternatives
        },
        leads=naming.leads[rows],
        gains=naming.gains[rows],
        assumed=tuple(np.flatnonzero(np.isin(rows, naming.assumed)).tolist()),
    )
