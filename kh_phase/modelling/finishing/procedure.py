"""The order of work: ellipsoids first, then the loop of moves, and last the weights and the final cycles."""

from __future__ import annotations

import numpy as np

from ...chemistry.expected_distances import find_expected_distances
from ...refinement.model import Model, Restraint
from ..building.usual_geometry import usual_restraints
from ..cycles import reweighted
from ..displacements import AMPLE_PER_PARAMETER, LEAST_PER_PARAMETER, alike_displacements, with_ellipsoids
from ..hydrogen.adding import are_placed, with_free_hydrogens
from ..identity.answer import find_molecule
from ..identity.geometry import known_restraints
from ..improve import Proposer, decide, improve
from ..moves.atoms import propose_dropped_atoms, propose_new_atoms
from ..moves.elements import propose_elements
from ..moves.extinction import propose_extinction
from ..moves.guests import propose_guests
from ..moves.hand import propose_hand
from ..moves.hidden_reflections import propose_hidden_reflections
from ..moves.hydrogen import propose_hydrogen, with_groups_turned
from ..moves.mask import propose_masks
from ..moves.shared_sites import propose_shared_sites
from ..moves.site_pairs import propose_site_pairs
from ..moves.splits import propose_joins, propose_splits
from ..moves.twin_domain import propose_twin_domain
from ..workspace import Workspace
from .labelling import labelled

_WEIGHT_ROUNDS = 4
_SETTLED_WEIGHTS = 0.04
"""The weights are fitted again until they change the goodness of fit by less than this."""
_MASK_ROUNDS = 2
"""A forced mask is made, and made again once the atoms have followed it."""


def run_procedure(work: Workspace) -> list[str]:
    """Gives a sentence on each step that did not go as asked."""
    notes: list[str] = []
    steps = [_start, _improve, _look_at_all_data, _free_hydrogen, _force_mask, _converge]
    if work.task.is_as_given:
        steps = [_start, _force_mask, _converge, advise]
    for step in steps:
        try:
            notes += filter(None, [step(work)])
        except np.linalg.LinAlgError:  # the model before this step is sound
            notes.append("One step of the refinement failed, so the model may lack what it would add.")
            work.go_back()
        if work.cycles.is_stopped or work.sound is None:
            break
    return notes


def stages_for(work: Workspace) -> list[list[Proposer]]:
    """The proposers that the data and the user allow. A mask waits until the atoms are settled."""
    task, has_atoms = work.task, not work.is_scarce
    may_name = has_atoms and work.radiation != "neutron"
    may_split = has_atoms and task.splits_disorder and work.ratio >= LEAST_PER_PARAMETER
    may_rebuild = may_name and not task.is_users
    may_mask = has_atoms and task.masks_solvent and not task.forces_mask and work.radiation == "xray"
    of_atoms: dict[Proposer, bool] = {
        propose_extinction: True,
        propose_splits: may_split,
        propose_guests: may_rebuild and may_split,
        propose_site_pairs: may_rebuild and may_split,
        propose_joins: may_split,
        propose_elements: may_name,
        propose_dropped_atoms: may_rebuild,
        propose_new_atoms: may_rebuild,
        propose_shared_sites: may_rebuild and may_split,
    }
    is_xray = work.radiation == "xray"
    of_data: list[Proposer] = (
        [propose_twin_domain, propose_hidden_reflections] if has_atoms and is_xray else []
    )
    return [of_data, [own for own, is_allowed in of_atoms.items() if is_allowed], [propose_masks] * may_mask]


def _start(work: Workspace) -> None:
    """A solution has been refined already, so its hydrogen can be placed before its ellipsoids are."""
    work.keep(_first_model(work), work.first_target if work.task.is_as_given else work.quick_target)
    if work.task.is_users:
        work.refined()
    if (model := with_groups_turned(work)) is not work.fit.model:
        work.refine(model, work.fit.target)
    if not work.task.is_as_given:
        decide(work, [propose_hydrogen])
        work.refined()


def _first_model(work: Workspace) -> Model:
    """With its ellipsoids, and the restraints that few reflections call for."""
    task, model, structure = work.task, work.task.model, work.task.model.structure
    if task.is_as_given:
        return model
    keywords = {restraint.keyword for restraint in model.ties_of(Restraint)}
    if work.is_scarce and not keywords & {"DFIX", "SADI"}:
        if (matching := find_molecule(structure, task.dataset.molecule)) is not None:
            model = model.with_ties(known_restraints(structure, matching))
        else:
            model = model.with_ties(usual_restraints(structure, find_expected_distances(structure)))
    model = with_ellipsoids(model, 0 if work.is_scarce else work.ratio, work.radiation)
    light = np.flatnonzero(model.structure.is_anisotropic & ~structure.is_hydrogen)
    if work.ratio < AMPLE_PER_PARAMETER and len(light) and not keywords & {"DELU", "RIGU"}:
        model = model.with_ties(alike_displacements(light))
    return model


def _improve(work: Workspace) -> None:
    improve(work, stages_for(work), follower=propose_hydrogen)


def _look_at_all_data(work: Workspace) -> None:
    """Hydrogen is seen best in the map of the settled model, and only all the data can tell the hand."""
    work.refined()
    decide(work, [propose_extinction, propose_hydrogen])
    work.keep(work.fit.model, work.with_all_data(work.fit.target))
    decide(work, [propose_hand])


def advise(work: Workspace) -> None:
    """Logs what a model that is refined as given may lack."""
    may_name = not work.is_scarce and work.radiation != "neutron"
    may_twin = not work.is_scarce and work.radiation == "xray"
    decide(work, [propose_hydrogen, *[propose_elements] * may_name, *[propose_twin_domain] * may_twin])


def _free_hydrogen(work: Workspace) -> None:
    """Neutrons show hydrogen as well as any other atom."""
    if work.radiation != "neutron" or work.is_scarce or not are_placed(work.fit.structure).any():
        return
    fit = work.refined()
    model = with_free_hydrogens(labelled(fit.model, True, {}), are_placed(fit.structure))
    # While the hydrogen was missing or held, it bent the other atoms' ellipsoids.
    model = model.without_ties(
        own for own in model.ties_of(Restraint) if own.keyword == "ISOR" and not own.is_given
    )
    work.refine(with_ellipsoids(model, work.ratio, work.radiation), fit.target)


def _force_mask(work: Workspace) -> str | None:
    """Masks every void that holds any electrons.

    A mask that came with the model stays unless this fits better.
    """
    if not work.task.forces_mask:
        return None
    before = work.refined()
    for _ in range(_MASK_ROUNDS):
        work.renew_mask(spares_atoms=False)
        work.refine(work.fit.model, work.fit.target)
    if before.target.mask is not None and work.fit.r1 > before.r1:
        work.refine(before.model, before.target)
        return "A new mask would fit no better than the given one, which is kept."
    if work.fit.target.mask is None:
        return "No mask is made, since the model leaves no void with electrons in it."
    return None


def _converge(work: Workspace) -> None:
    if work.has_own_mask and not work.task.forces_mask:
        work.renew_mask()
    target = work.fit.target if work.task.is_as_given else reweighted(work.fit, work.parameter_count)
    for _ in range(_WEIGHT_ROUNDS):
        work.refine(work.fit.model, target, is_final=True)
        if work.task.is_as_given or work.cycles.is_stopped:
            return
        target = reweighted(work.fit, work.parameter_count)
        if abs(np.sqrt(work.fit.against(target).chi_squared / work.fit.chi_squared) - 1) < _SETTLED_WEIGHTS:
            return
