"""The report of a solution, or of a refined model."""

from __future__ import annotations

import string
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

import numpy as np

from ..._support.arrays import Array
from ..._support.text.uncertain_numbers import with_uncertainty
from ...crystal.absences import tally_absences
from ...crystal.dataset import Dataset
from ...crystal.statistics import DataQuality, assess
from ...search.candidate import Candidate
from ...search.solution import Solution
from ...search.spectrum import Spectrum
from .facts import conventional_facts, given_formula, model_facts, time_taken
from .molecule import describe_molecule
from .pages import render
from .plots import Plot, Table, make_plot

MOST_EIGENVALUES_DRAWN = 120
_MISFIT = (
    "The misfit compares the normalised amplitudes of the isotropic model with the measured ones. "
    "It is 0 for a perfect model, and about 1 for an unrelated one."
)
_AGREEMENT = (
    "Phase agreement says how well the phases, found without symmetry, obey the group: "
    "1 at best, and 0 by chance. There is none if the group was imposed from the start."
)


def render_solution(solution: Solution, files: Sequence[str] = ()) -> str:
    """files are the names of the other outputs, which lie beside the page."""
    values = _model_values(solution.best, solution.dataset, solution.quality, files, solution.start)
    values["facts"] |= conventional_facts(solution.conventional) | {
        "Method": solution.method,
        "Start": solution.start,
        "Trials": f"{len(solution.trials)} {time_taken(solution.timings)}",
    }
    rows = [
        (
            f"_{letter}",
            own.space_group,
            _figure(own.r1 if own.refinement is None else own.unrefined_r1, ".3f"),
            _figure(None if own.refinement is None else own.r1, ".3f"),
            f"{own.verdict.misfit:.2f}",
            _figure(own.agreement, ".2f"),
            own.formula_in_words,
        )
        for letter, own in zip(string.ascii_lowercase, solution.candidates, strict=False)
    ]
    heading = ("File", "Group", "R1, unrefined", "R1, refined", "Misfit", "Phase agreement", "Formula")
    only_first = " Compare R1 within one column only." * (solution.refinement is not None and len(rows) > 1)
    values["tables"].insert(0, Table("Space-group candidates", heading, rows, _AGREEMENT + only_first))
    if sum(trial.log_determinant is not None for trial in solution.trials) > 1:
        values["plots"].append(("Starts", *_starts_plot(solution)))
    if solution.spectrum is not None:
        values["plots"].append(("Eigenvalues of the KH matrix", *_spectrum_plot(solution.spectrum)))
    status = "Solved" if solution.refinement is None else f"Solved and {solution.refinement.outcome}"
    outcome = {"status": status if solution.solved else "Not solved"}
    return render("solution.html", values | outcome | {"reasons": solution.reasons, "notes": solution.notes})


def render_refinement(candidate: Candidate, files: Sequence[str]) -> str:
    refinement, structure = candidate.refinement, candidate.structure
    assert refinement is not None
    quality = assess(candidate.merged, structure.cell, structure.group)
    outcome = {
        "status": refinement.outcome.partition(":")[0].capitalize(),
        "reasons": refinement.verdict.objections,
        "notes": refinement.notes,
    }
    return render("solution.html", _model_values(candidate, refinement.dataset, quality, files) | outcome)


def _model_values(
    best: Candidate, dataset: Dataset, quality: DataQuality, files: Sequence[str], start: str | None = None
) -> dict[str, Any]:
    (group, found, *others), refinement = model_facts(best).items(), best.refinement
    facts = dict([group, ("Formula given", given_formula(best, dataset)), found, *others]) | {
        "Cell": str(best.structure.cell),
        "Data": f"{quality.unique} unique to {quality.resolution:.2f} Å, {quality.completeness:.0%} complete",
        "<|E²-1|>": f"{quality.mean_abs_e2_minus_1:.2f}",
    }
    checks = [(own.name, "passed" if own.passed else "failed", own.evidence) for own in best.verdict.checks]
    geometry, disorder, plots = [], [], [("Wilson plot", _wilson_plot(best, dataset), "")]
    drawings, paper = [], None
    if refinement is not None:
        from .paper import paper_parts
        from .refinement_parts import (  # a plain solution does not wait for them
            amplitude_plot,
            disorder_tables,
            geometry_tables,
            structural_formulae,
        )

        paper = paper_parts(best, dataset, start) if refinement.verdict.solved else None
        drawings = structural_formulae(refinement)
        geometry, disorder = geometry_tables(refinement), disorder_tables(refinement)
        plots.insert(0, ("Observed against calculated", *amplitude_plot(refinement)))
    return {
        "title": dataset.name,
        "subtitle": dataset.title * (dataset.title != dataset.name),
        "facts": facts,
        "molecule": describe_molecule(best),
        "files": [(name, quote(name, errors="replace")) for name in files],
        "grade": best.grade,
        "grade_reasons": [(own.text, own.remedy) for own in best.grade_reasons],
        "alerts": refinement and [str(own) for own in refinement.alerts if own not in best.grade_reasons],
        "drawings": drawings,
        "paper": paper,
        "checks": Table("Checks", ("Check", "Result", "Evidence"), checks, _MISFIT),
        "disorder": disorder,
        "geometry": geometry,
        "tables": [_atom_table(best), _absence_table(best, dataset), _shell_table(quality)],
        "plots": plots,
    }


def _figure(value: float | None, form: str) -> str:
    return "–" if value is None else format(value, form)


def _atom_table(best: Candidate) -> Table:
    structure = best.structure
    values = np.column_stack([structure.sites, structure.occupancy, structure.u_iso])
    sigmas: Array = np.zeros(values.shape)
    if best.refinement is not None:
        known = best.refinement.uncertainties
        is_own = best.refinement.model.parents[:, None] < 0
        sigmas = np.column_stack([known.sites, known.occupancy, known.u_iso]) * is_own
    rows = [
        (
            label,
            element + (f" or {best.doubts[label]}" if label in best.doubts else ""),
            *map(with_uncertainty, own, sigma, (4, 4, 4, 2, 4)),
        )
        for label, element, own, sigma in zip(
            structure.labels(), structure.elements, values.tolist(), sigmas.tolist(), strict=True
        )
    ]
    return Table("Atoms", ("Atom", "Element", "x", "y", "z", "Occupancy", "U (Å²)"), rows)


def _absence_table(best: Candidate, dataset: Dataset) -> Table:
    rows = [
        (own.reflections, own.count, f"{own.mean_signal:.1f}", own.strong)
        for own in tally_absences(dataset.observations, best.structure.group)
    ]
    caption = f"These are the observations that {best.space_group} forbids. Their mean I/σ should be near 0."
    nothing = f"The data hold no observation that {best.space_group} forbids."
    return Table(
        "Systematic absences",
        ("Class", "Observations", "Mean I/σ", "Above 3σ"),
        rows,
        caption if rows else nothing,
    )


def _shell_table(quality: DataQuality) -> Table:
    rows = [
        (
            f"{shell.d_max:.2f}–{shell.d_min:.2f}",
            shell.unique,
            f"{shell.completeness:.0%}",
            f"{shell.multiplicity:.1f}",
            f"{shell.i_over_sigma:.1f}",
            _figure(shell.r_int, ".3f"),
        )
        for shell in quality.shells
    ]
    return Table("Data quality by shell", ("d (Å)", "Unique", "Complete", "Repeats", "I/σ", "Rint"), rows)


def _wilson_plot(best: Candidate, dataset: Dataset) -> Plot:
    merged = best.merged
    s2 = dataset.cell.inverse_d_squared(merged.hkl)
    power = dataset.scattering.sum_of_squares(dataset.composition.counts, s2)
    ratio = merged.intensity / (power * best.structure.group.epsilon(merged.hkl))
    shells = np.array_split(np.argsort(s2), int(np.clip(len(s2) // 30, 1, 24)))
    points = [
        (float(s2[shell].mean() / 4), float(np.log(mean)))
        for shell in shells
        if (mean := ratio[shell].mean()) > 0
    ]
    return make_plot(
        "(sin θ/λ)² (Å⁻²)", "ln <I/εΣf²>", [x for x, _ in points], [y for _, y in points], joined=True
    )


def _spectrum_plot(spectrum: Spectrum) -> tuple[Plot, str]:
    order = len(spectrum.eigenvalues)
    places = np.unique(np.linspace(0, order - 1, MOST_EIGENVALUES_DRAWN).astype(int))
    plot = make_plot(
        "place among the eigenvalues, largest first",
        "eigenvalue, in lone atoms",
        np.tile(places + 1, 2).tolist(),
        [*spectrum.of_random_phases[places], *spectrum.eigenvalues[places]],
        ["hollow"] * len(places) + ["good"] * len(places),
    )
    return plot, (
        f"Green: the model's phases, in a matrix of order {order}. Right phases give a step down to "
        f"about zero near {spectrum.atoms}, the number of atoms. Hollow: random phases."
    )


def _starts_plot(solution: Solution) -> tuple[Plot, str]:
    trials = [(t.log_determinant, t) for t in solution.trials if t.log_determinant is not None]
    kinds = ["good" if t.solved else "plain" if t.r1 is not None else "hollow" for _, t in trials]
    heights = [0.6 if t.r1 is None else t.r1 for _, t in trials]
    plot = make_plot(
        "log det per row of the start", "R1 at the end", [value for value, _ in trials], heights, kinds
    )
    random = [t for t in solution.trials if t.log_determinant is None]
    caption = "Green: solved. Hollow, drawn at 0.6: not worth a model."
    if random:
        solved = sum(trial.solved for trial in random)
        caption += f" Not shown: {len(random)} starts without a determinant, of which {solved} solved."
    return plot, caption
