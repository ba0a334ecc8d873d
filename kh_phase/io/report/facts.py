"""The main figures of a model in words, for the terminal and the report."""

from __future__ import annotations

from collections.abc import Mapping

from ..._support.text.uncertain_numbers import with_uncertainty
from ...crystal.composition import format_formula
from ...crystal.dataset import Dataset
from ...modelling.finishing.refinement import Refinement
from ...search.candidate import Candidate
from ...search.conventional import Conventional

MAP_UNITS = {"xray": "e/Å³", "electron": "Å⁻²", "neutron": "fm/Å³"}
_MOST_DOUBTS = 24
"""Atoms. That is about four lines."""
_MOST_GROUPS = 3


def model_facts(candidate: Candidate) -> dict[str, str]:
    refinement = candidate.refinement
    facts = {"Space group": candidate.space_group, "Formula found": candidate.formula_in_words}
    if candidate.identity is not None:
        facts["Molecule"] = str(candidate.identity)
    if candidate.doubts and candidate.verdict.solved:
        doubts = [f"{label} may be {element}" for label, element in candidate.doubts.items()]
        more = len(doubts) - _MOST_DOUBTS
        facts["In doubt"] = ", ".join(doubts[:_MOST_DOUBTS]) + f", and {more} more in the report" * (more > 0)
    if refinement is None:
        facts["R1"] = f"{candidate.r1:.3f} (isotropic, I > 2σ)"
    else:
        highest = max((peak.height for peak in refinement.peaks), default=0)
        unit = MAP_UNITS[refinement.scattering.radiation]
        facts["R1"] = (
            f"{refinement.r1:.4f} (I > 2σ); wR2 {refinement.wr2:.4f}, S {refinement.goodness_of_fit:.2f}"
        )
        facts["Refinement"] = (
            f"{refinement.parameters} parameters and {refinement.restraints} restraints "
            f"on {refinement.reflections} reflections"
        )
        facts["Residual map"] = f"{highest:.2f} to {refinement.deepest_hole:.2f} {unit}"
        if refinement.extinction is not None:
            facts["Extinction"] = with_uncertainty(
                refinement.extinction, refinement.uncertainties.extinction, 4
            )
        facts |= _disorder_facts(refinement)
    if candidate.twinning:
        facts["Twin"] = str(candidate.twinning)
    elif refinement is not None and candidate.twin_fractions:
        facts["Twin"] = "fractions " + " : ".join(f"{fraction:.2f}" for fraction in candidate.twin_fractions)
    if candidate.hand and candidate.verdict.solved:
        facts["Hand"] = str(candidate.hand)
    return facts


def _disorder_facts(refinement: Refinement) -> dict[str, str]:
    facts, groups, voids = {}, refinement.disorder, refinement.voids
    if groups:
        more = len(groups) - _MOST_GROUPS
        facts["Disorder"] = " ".join(map(str, groups[:_MOST_GROUPS])) + f" The report has {more} more." * (
            more > 0
        )
    if voids:
        volume, electrons = sum(own.volume for own in voids), sum(own.electrons for own in voids)
        where = "one void" if len(voids) == 1 else f"{len(voids)} voids"
        share = volume / refinement.structure.cell.volume
        facts["Solvent mask"] = (
            f"{electrons:.0f} electrons in {where}, with {volume:.0f} Å³ or {share:.0%} of the cell"
        )
    return facts


def conventional_facts(conventional: Conventional | None) -> dict[str, str]:
    if conventional is None:
        return {}
    matrix = " / ".join(
        " ".join(f"{own:g}" for own in row) for row in conventional.change.basis.T.round(4) + 0.0
    )
    return {
        "Conventional": f"{conventional.candidate.space_group} on the cell {conventional.dataset.cell}",
        "Its axes": f"{conventional.change} (matrix {matrix})",
    }


def given_formula(candidate: Candidate, dataset: Dataset) -> str:
    """For as much of the cell as the formula that was found."""
    composition = dataset.composition
    if composition.counts_known:
        return format_formula(composition.scaled(1 / candidate.formula_units).counts)
    return f"only the elements {', '.join(composition.counts)}" if composition.elements_known else "none"


def time_taken(timings: Mapping[str, float]) -> str:
    refining = timings.get("refine", 0.0)
    solving = f"in {sum(timings.values()) - refining:.1f} s"
    return f"{solving}, and {refining:.1f} s to refine" if refining else solving
