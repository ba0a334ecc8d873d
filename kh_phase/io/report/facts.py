"""The main figures of a model in words, for the terminal and the report."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING

from ..._support.text.listing import counted, listed
from ..._support.text.uncertain_numbers import with_uncertainty
from ...chemistry.bond_valence import oxidation_states
from ...crystal.composition import format_formula
from ...crystal.dataset import Dataset
from ...modelling.finishing.refinement import Refinement
from ...search.candidate import Candidate
from ...search.conventional import Conventional

if TYPE_CHECKING:
    from ...chemistry.charges.moieties import Compound

MAP_UNITS = {"xray": "e/Å³", "electron": "Å⁻²", "neutron": "fm/Å³"}
_MOST_DOUBTS = 24
"""Atoms. That is about four lines."""
_MOST_GROUPS = 3


def model_facts(candidate: Candidate) -> dict[str, str]:
    refinement = candidate.refinement
    facts = {"Space group": candidate.space_group, "Formula found": candidate.formula_in_words}
    if refinement is not None and refinement.compound is not None and candidate.verdict.solved:
        facts |= _compound_facts(refinement.compound, candidate)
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
            f"{refinement.parameters} parameters and {counted(refinement.restraints, 'restraint')} "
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


def _compound_facts(compound: Compound, candidate: Candidate) -> dict[str, str]:
    moieties, metals = compound.moieties, defaultdict[int, list[str]](list)
    facts = {
        "Compound": f"{compound}; Z = {compound.units}"
        + "; a polymer" * any(own.is_polymer for own in moieties)
    }
    elements = dict(zip(compound.atoms.labels(), compound.atoms.elements, strict=True))
    for label, state in compound.oxidation_states.items():
        usual, rare = oxidation_states(elements[label])
        if len(usual + rare) > 1:
            metals[state].append(label)
    if metals and not compound.charges.excess:
        states = (f"{state:+d} for {listed(labels)}" for state, labels in sorted(metals.items()))
        facts["Metals"] = f"the oxidation state is likely {'; '.join(states)}".replace("+0", "0")
    if all(own.smiles for own in moieties):
        facts["SMILES"] = ".".join(str(own.smiles) for own in moieties)
    if centres := [f"{label} {hand}" for own in moieties for label, hand in own.centres.items()]:
        if not candidate.structure.group.is_sohncke:
            remark = "; the crystal holds the mirror image too"
        else:
            remark = "" if candidate.hand and candidate.hand.determined else "; or all the opposite"
        facts["Stereocentres"] = (
            ", ".join(centres[:_MOST_DOUBTS]) + ", …" * (len(centres) > _MOST_DOUBTS) + remark
        )
    return facts


def rival_in_words(rival: Candidate, best: Candidate) -> str:
    """An unrefined rival is compared with the best model as it was before refining."""
    if rival.refinement is not None or best.unrefined_r1 is None:
        return f"{rival.space_group}, R1 {rival.r1:.3f}" + ", refined too" * (rival.refinement is not None)
    before = f"{best.space_group} had {best.unrefined_r1:.3f}"
    return f"{rival.space_group}, unrefined R1 {rival.r1:.3f}, where {before}"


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
        if solvents := voids[0].solvents:
            facts["Solvent mask"] += (
                f". The {'largest' if len(voids) > 1 else 'void'} could hold {' or '.join(solvents)}"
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
