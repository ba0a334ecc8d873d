"""What a refinement decided, in sentences for the user."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..._support.text.listing import listed
from ...chemistry.bonds import find_bonds
from ...refinement.fit import Fit
from ...refinement.model import Model
from ..disorder.ties import Counterparts
from ..displacements import AMPLE_PER_PARAMETER, LEAST_PER_PARAMETER, rounding_sigmas
from ..moves.hydrogen import EMPTY
from ..workspace import Workspace
from .findings import Findings

OVERFULL = 1.05
"""An occupancy above this is more than rounding, or than the error of a refined one."""
_ENDINGS = {
    "divergence": "The refinement diverged, so the model is left as it was given.",
    "time limit": "The time limit ended the refinement early. Give a longer one to finish it.",
    "interruption": "The refinement was interrupted, and the last sound model is kept.",
    "cycle limit": "Some parameters still move from cycle to cycle, which suggests disorder.",
}


def describe_decisions(
    work: Workspace, findings: Findings, fit: Fit, model: Model, guessed: Array, ended_by: str
) -> tuple[str, ...]:
    """model is that of the fit with its final names, and guessed marks its guessed hydrogen atoms."""
    if ended_by == "divergence":
        return (_ENDINGS[ended_by],)
    structure, labels = model.structure, np.array(model.structure.labels())
    given = dict(zip(work.task.model.structure.labels(), rounding_sigmas(work.task.model), strict=True))
    before = np.array([given.get(name, np.inf) for name in fit.structure.labels()])
    is_rounded = rounding_sigmas(model) < before
    has_hydrogen = np.isin(np.arange(len(structure)), carriers := _carriers(model))
    wants_hydrogen = np.isin(fit.structure.labels(), list(findings.wanting_parents)) & ~has_hydrogen
    is_bare = wants_hydrogen & np.isin(fit.structure.labels(), list(findings.unlocated_parents))
    is_new = structure.is_hydrogen & ~np.isin(fit.structure.labels(), list(given)) & work.task.is_users
    is_counted = ~structure.is_hydrogen
    is_empty = is_counted & (structure.occupancy <= EMPTY)
    is_overfull = is_counted & (structure.occupancy > OVERFULL)
    remarks = (
        ("Hydrogen was added to {}.", labels[np.unique(carriers[is_new & (carriers >= 0)])]),
        (
            "The data do not settle the hydrogen on {}, so it is a guess.",
            labels[np.unique(model.parents[guessed])],
        ),
        (
            "No hydrogen is placed on {}, since neither the map nor a hydrogen bond shows where.",
            labels[is_bare],
        ),
        ("These atoms may lack hydrogen: {}.", labels[wants_hydrogen & ~is_bare]),
        (
            "These sites are empty, with an occupancy of about 0, and should be removed: {}.",
            labels[is_empty],
        ),
        ("The occupancy of {} comes to more than one atom. Check it, and the element.", labels[is_overfull]),
        (
            "The ellipsoids of {} would be flat or non-positive, and are restrained.",
            labels[is_rounded & structure.is_anisotropic],
        ),
        (
            "These atoms stay isotropic, since no sound ellipsoid fits them: {}.",
            labels[is_rounded & ~structure.is_anisotropic],
        ),
    )
    notes = [_ENDINGS.get(ended_by), _on_few_reflections(work)]
    notes += [text.format(listed(names.tolist())) for text, names in remarks if len(names)]
    notes += _on_disorder_and_solvent(work, findings, fit)
    notes += [*_on_the_data(findings, work.task.adds_corrections), *findings.advice]
    if not fit.cycle.equations:
        notes.append("There was no time to find the uncertainties, so none are given.")
    if findings.mirrorings:
        notes.append("The Friedel pairs show the other hand, so the model was inverted.")
    if len(fit.cycle.equations) > 1:
        notes.append(
            "The model is so large that it is refined in blocks, which makes its uncertainties too low."
        )
    return tuple(filter(None, notes))


def _carriers(model: Model) -> Array:
    """(n,): the atom that each hydrogen atom is bonded to, and -1 for any other."""
    structure, bonds = model.structure, find_bonds(model.structure)
    bonds = bonds.select(np.argsort(-bonds.distance))
    carriers = np.full(len(structure), -1)
    carriers[bonds.first] = bonds.second  # the nearest comes last, and stays
    return np.where(structure.is_hydrogen, carriers, -1)


def _on_the_data(findings: Findings, is_corrected: bool) -> list[str]:
    moves, notes = [own for own in findings.log if own.gain > 0 and own.is_kept == is_corrected], []
    if hidden := [hkl for own in moves if own.kind == "hidden reflection" for hkl in own.subject]:
        remedy = "OMIT leaves them out" if is_corrected else "To leave them out, add OMIT cards"
        notes.append(f"The beam stop seems to have hidden {listed(list(dict.fromkeys(hidden)))}. {remedy}.")
    return notes + [
        f"The data hold {own.subject}. The new .hkl file has both, as HKLF 5. "
        "It is better still to integrate the frames as a twin."
        for own in findings.kept("twin domain")
    ]


def _on_disorder_and_solvent(work: Workspace, findings: Findings, fit: Fit) -> list[str | None]:
    model, notes = fit.model, list[str | None]()
    if model.ties_of(Counterparts):
        notes.append(
            "Each split fits the data so much better than an ordered group that it pays for its parameters. "
            "Like distances and displacements are restrained. Check that the parts make chemical sense."
        )
    if fit.target.mask is not None and fit.target.mask.text is not None:
        notes.append("The solvent mask is that of the given .fab file. Its copy must stay beside the .res.")
    elif fit.target.mask is not None:
        count = sum(len(own.atoms) for own in findings.kept("mask"))
        replaced = f" It replaces {count} smeared or faint atoms." * bool(count)
        notes.append(
            f"The solvent mask is in the .fab file, which must stay beside the .res.{replaced} A mask "
            "also fits noise, so it flatters R1. Name the solvent from the electrons, and add it to the "
            "formula."
        )
    if work.cycles.was_hurried:
        notes.append("The time limit ended the search for disorder and missing atoms. Give a longer one.")
    return notes


def _on_few_reflections(work: Workspace) -> str | None:
    opening = f"There are only {work.ratio:.1f} reflections for each parameter of an anisotropic model"
    if work.task.is_as_given:
        return None
    if work.is_scarce:
        hydrogen = (
            "no hydrogen is added"
            if work.task.dataset.molecule is None
            else "the hydrogen is that of your molecule"
        )
        return f"{opening}, so distances are restrained, light atoms stay isotropic, and {hydrogen}."
    if work.ratio < LEAST_PER_PARAMETER:
        return f"{opening}, so light atoms stay isotropic."
    if work.ratio < AMPLE_PER_PARAMETER:
        return f"{opening}, so the ellipsoids of bonded atoms are restrained to be alike."
    return None
