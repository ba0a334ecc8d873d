"""All the alerts on a refined model: from its chemistry, its fit, and the doubts in the log of moves."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from ..._support.text.listing import listed
from ...chemistry.main_conformation import with_parts_inferred
from ..checks.alerts import SigmasOfSums, peak_alerts
from ..checks.grade import Alert, gravest_first
from ..checks.model_alerts import figure_alerts, model_alerts
from ..score import DOUBT
from ..workspace import Workspace
from .findings import Findings
from .refinement import Refinement

_WRONG_ELEMENT = 2 * DOUBT
"""Log odds in favour of another element, from which an atom counts as misnamed."""


def all_alerts(
    refinement: Refinement,
    work: Workspace,
    findings: Findings,
    labels: Mapping[str, str],
    sigmas: SigmasOfSums,
) -> tuple[Alert, ...]:
    """labels gives each atom's final name."""
    structure, scattering = refinement.structure, refinement.scattering
    is_masked, completeness = bool(refinement.voids), refinement.for_writing.coverage.inner_completeness
    composition, with_parts = (
        refinement.dataset.composition,
        with_parts_inferred(structure) if work.task.is_users else structure,
    )
    return gravest_first(
        [
            *_on_the_work(refinement, work),
            *model_alerts(with_parts, refinement.compound, composition, scattering, sigmas, is_masked),
            *_on_doubts(refinement, findings, labels),
            *figure_alerts(refinement.r1, completeness, refinement.hand),
            *_on_the_fit(refinement, findings),
            *peak_alerts(structure, refinement.peaks, refinement.map_rms, scattering),
        ]
    )


def _on_the_work(refinement: Refinement, work: Workspace) -> Iterator[Alert]:
    if refinement.ended_by == "divergence":
        yield Alert(
            "unrefined", "The refinement diverged.", "A", "Check the model, the cell and the space group."
        )
    elif refinement.ended_by in ("time limit", "interruption") or work.cycles.was_hurried:
        yield Alert("unrefined", "The refinement was cut short.", "B", "Give it a longer --time-limit.")
    if refinement.identity is not None and refinement.identity.outcome != "same":
        level = "A" if refinement.identity.outcome == "different" else "B"
        text = (
            "It is not the molecule that you gave." if level == "A" else "The data do not prove the molecule."
        )
        yield Alert("molecule", text, level, "Compare the two.")
    if work.is_scarce:
        text = "There are too few reflections to refine the atoms freely."
        yield Alert("data", text, "B", "Measure to higher resolution, if the crystal allows.")
    if work.radiation == "electron":
        text = "Electrons scatter more than once, which this refinement ignores."
        yield Alert("data", text, "B", "Check the light elements, or go on with a dynamical refinement.")


def _on_doubts(refinement: Refinement, findings: Findings, labels: Mapping[str, str]) -> Iterator[Alert]:
    gains = {labels[name]: gain for name, gain in findings.renaming_gains.items() if name in labels}
    if wrong := [label for label in refinement.doubts if gains.get(label, 0) > _WRONG_ELEMENT]:
        names = listed([f"{label} is {refinement.doubts[label]}" for label in wrong])
        text = f"By their scattering and their bonds, some atoms are misnamed: {names}."
        yield Alert("element", text, "A", "Rename them, and refine again.")
    if others := {label: own for label, own in refinement.doubts.items() if label not in wrong}:
        doubts = listed([f"{label} may be {element}" for label, element in others.items()])
        yield Alert(
            "element", f"The data leave some elements open: {doubts}.", "B", "Decide by the synthesis."
        )
    compound = refinement.compound
    lone = () if compound is None else [own.atoms[0] for own in compound.charges.pieces if len(own) == 1]
    oxygen = {
        compound.atoms.labels()[own] for own in lone if compound and compound.atoms.elements[own] == "O"
    }
    if bare := sorted({labels[name] for name in findings.bare_parents if name in labels} - oxygen):
        text = f"By the bonds and the map, hydrogen is missing from {listed(bare)}."
        yield Alert("hydrogen", text, "B", "Add it, or say why it is left out.")
    if unsure := sorted({labels[name] for name in findings.unsure_counts if name in labels} - oxygen):
        text = f"The number of hydrogen atoms on {listed(unsure)} is in doubt."
        yield Alert(
            "hydrogen", text, "B", "Look at the bond lengths, the hydrogen bonds and the difference map."
        )


def _on_the_fit(refinement: Refinement, findings: Findings) -> Iterator[Alert]:
    for twin in findings.unrefined_twins:
        yield Alert("twin", f"The data hold {twin}, which the model lacks.", "B", "Refine it as a twin.")
    if refinement.mask is not None and refinement.mask.text is None:
        yield Alert(
            "mask", "A mask stands for solvent that is not in the formula.", "B", "Name it, and add it."
        )
