"""All the alerts on a refined model: from its chemistry, its fit, and the doubts in the log of moves."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from ..._support.text.listing import listed
from ..checks.chemistry import chemistry_alerts
from ..checks.grade import Alert, gravest_first
from ..naming.formula import FormulaPrior
from ..naming.surroundings import surroundings_costs
from ..workspace import Workspace
from .findings import Findings
from .refinement import Refinement

_POOR_R1 = {"A": 0.2, "B": 0.15, "C": 0.1}
"""By level. They are those of the IUCr's test RFACG01."""


def all_alerts(
    refinement: Refinement, work: Workspace, findings: Findings, labels: Mapping[str, str]
) -> tuple[Alert, ...]:
    """Its own are those on ellipsoids, peaks, contacts and voids. labels gives each atom's final name."""
    structure, composition = refinement.structure, refinement.dataset.composition
    atoms = structure.without_hydrogen()
    costs, _ = surroundings_costs(atoms, FormulaPrior(atoms, composition, refinement.scattering))
    return gravest_first(
        [
            *_on_the_work(refinement, work),
            *chemistry_alerts(structure, refinement.compound, composition, costs),
            *_on_doubts(refinement, findings, labels),
            *_on_the_fit(refinement),
            *refinement.alerts,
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
    if refinement.doubts:
        doubts = listed([f"{label} may be {element}" for label, element in refinement.doubts.items()])
        yield Alert(
            "element", f"The data leave some elements open: {doubts}.", "B", "Decide by the synthesis."
        )
    compound = refinement.compound
    lone = () if compound is None else [own.atoms[0] for own in compound.charges.pieces if len(own) == 1]
    oxygen = {
        compound.atoms.labels()[own] for own in lone if compound and compound.atoms.elements[own] == "O"
    }
    if unsure := sorted({labels[name] for name in findings.unsure_counts if name in labels} - oxygen):
        text = f"The number of hydrogen atoms on {listed(unsure)} is in doubt."
        yield Alert(
            "hydrogen", text, "B", "Look at the bond lengths, the hydrogen bonds and the difference map."
        )


def _on_the_fit(refinement: Refinement) -> Iterator[Alert]:
    for level, least in _POOR_R1.items():
        if not np.isfinite(refinement.r1) or refinement.r1 > least:
            remedy = "Look for a twin, for disorder, or for a fault in the integration."
            yield Alert("fit", f"R1 is high, at {refinement.r1:.3f}.", level, remedy)
            break
    if refinement.mask is not None and refinement.mask.text is None:
        yield Alert(
            "mask", "A mask stands for solvent that is not in the formula.", "B", "Name it, and add it."
        )
