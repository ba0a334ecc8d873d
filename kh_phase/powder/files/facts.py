"""A powder solution in words, for the terminal, the report and the CIF alike."""

from __future__ import annotations

import math

from ..._support.text.listing import counted
from ..._support.text.uncertain_numbers import with_uncertainty
from ..fitting.profile import RATIO
from ..rietveld.target import MARCH
from ..solution import PowderSolution


def status_of(solution: PowderSolution) -> str:
    return "solved and refined" if solution.solved else "NOT SOLVED: this is only the best attempt"


def march_ratio(solution: PowderSolution) -> float:
    """Below 1 for plates that lie flat in reflection."""
    return math.exp(solution.refined.fit.prediction.corrections[MARCH])


def texture_of(solution: PowderSolution) -> str | None:
    axis = solution.refined.target.axis
    return axis and f"March-Dollase, r = {march_ratio(solution):.3f} about ({' '.join(map(str, axis))})"


def cell_words(solution: PowderSolution) -> list[str]:
    pairs = zip(solution.structure.cell.parameters, solution.cell_sigmas, strict=True)
    return [with_uncertainty(value, sigma, 4) if sigma > 1e-8 else f"{value:g}" for value, sigma in pairs]


def facts_of(solution: PowderSolution) -> dict[str, str]:
    pattern, ratio = solution.pattern, solution.refined.target.profile.instrument[RATIO]
    radiation = f"{'neutrons' if pattern.radiation == 'neutron' else 'X-rays'} of {pattern.wavelength:g} Å"
    facts = {
        "Space group": solution.space_group,
        "Cell": " ".join(cell_words(solution)),
        "Formula": f"{solution.formula}, Z = {solution.formula_units}",
        "Rwp": f"{solution.rwp:.3f}, and {solution.pawley_rwp:.3f} with free intensities",
        "Texture": texture_of(solution),
        "Method": solution.method,
        "Search": f"{counted(solution.runs, 'run')}, of which {solution.verdict.times_found} gave this model",
        "Data": radiation + f", with {ratio:.2f} as much Kα2" * bool(ratio),
    }
    return {name: text for name, text in facts.items() if text}
