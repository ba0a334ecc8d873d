"""How results show themselves in a notebook. The views need no script, and style nothing outside them."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from ...crystal.structure import Structure
from ...modelling.finishing.refinement import Refinement
from ...search.candidate import refined_candidate
from ...search.solution import Solution
from .drawing import format_svg
from .facts import model_facts
from .pages import render

if TYPE_CHECKING:
    from ...kh.growth import GrowthStep
    from ...powder.solution import PowderSolution

_MOST_DRAWN = 400
"""Atoms. A larger drawing shows little, and takes seconds."""
_MOST_SIGNS = 120


def view_of_solution(solution: Solution) -> str:
    outcome = "solved" if solution.solved else "NOT SOLVED; the best attempt"
    facts = {"Grade": solution.grade} | model_facts(solution.best) | {"Method": solution.method}
    remarks = [*solution.reasons, *map(str, solution.grade_reasons)]
    return _view(f"{solution.dataset.name}: {outcome}", facts, remarks, solution.structure)


def view_of_refinement(refinement: Refinement) -> str:
    facts = {"Grade": refinement.grade} | model_facts(refined_candidate(refinement))
    remarks = [*refinement.verdict.objections, *map(str, refinement.grade_reasons)]
    return _view(f"{refinement.dataset.name}: {refinement.outcome}", facts, remarks, refinement.structure)


def view_of_powder(solution: PowderSolution) -> str:
    from ...powder.files.facts import facts_of, status_of  # a crystal must not load these

    facts, remarks = {"Grade": solution.grade} | facts_of(solution), [*map(str, solution.grade_reasons)]
    heading = f"{solution.pattern.name}: {status_of(solution)}"
    return _view(heading, facts, [*solution.reasons, *remarks], solution.structure)


def view_of_step(step: GrowthStep) -> str:
    proofs = {
        None: "not examined",
        True: "proven the best",
        False: f"unproven, with a gap of {step.gap or 0:.3g}",
    }
    facts = {
        "Determinant": f"{step.determinant:.6g} (log {step.log_determinant:.4f})",
        "Ridge": f"{step.ridge:g}",
        "Last row": f"{' '.join(map(str, step.rows[-1]))}: {proofs[step.proven_optimal]}",
        "Signs": f"{len(step.signs)}, of which {step.new_signs} are new",
    }
    newest = list(zip(step.reflections, step.signs, strict=True))[-_MOST_SIGNS:]
    for name, wanted in (("Positive", 1), ("Negative", -1)):
        indices = ("\xa0".join(map(str, hkl)) for hkl, sign in newest if sign == wanted)
        facts[name] = ", ".join(indices) or "none"
    remarks = [f"Only the last {_MOST_SIGNS} signs are listed."] * (len(step.signs) > _MOST_SIGNS)
    return _view(f"KH matrix of order {step.order}", facts, remarks, None)


def _view(heading: str, facts: Mapping[str, str], remarks: Sequence[str], atoms: Structure | None) -> str:
    picture = None
    if atoms is not None and 0 < len(atoms) <= _MOST_DRAWN:
        picture = base64.b64encode(format_svg(atoms, heading).encode()).decode()
    return render(
        "notebook.html", {"heading": heading, "facts": facts, "remarks": remarks, "picture": picture}
    )
