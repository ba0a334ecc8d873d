"""The set of files that a solution becomes."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._support.arguments import checks_types, class_once_loaded
from ..crystal.dataset import Dataset, Hklf
from ..modelling.finishing.refinement import Refinement
from ..search.candidate import Candidate, refined_candidate
from ..search.solution import Solution
from ..version import VERSION
from .atomic import as_bytes, check_writable
from .backups import Written, write_results
from .formats.ccp4_map import format_map
from .formats.cif_writer import format_cif, format_fcf, format_list_4
from .formats.macromolecule import format_mtz, format_pdb
from .formats.shelx_hkl import format_hkl, on_one_scale
from .formats.shelx_res import format_res
from .own_files import (
    ASIDE,
    CONVENTIONAL,
    LETTERS,
    LIST_4,
    PER_CANDIDATE,
    REFINED,
    possible_names,
)
from .report.solution_page import render_refinement, render_solution
from .summaries import (
    format_summary,
    summarise_refined_model,
    summarise_solution,
)

if TYPE_CHECKING:
    from ..powder.solution import PowderSolution
else:
    PowderSolution = class_once_loaded("kh_phase.powder.solution", "PowderSolution")

MACRO_FROM = 200
"""Atoms in the asymmetric unit. Larger models are more often finished in Coot than in Olex2."""
_COPIED_BACK = ("cif", "fcf")
"""Olex2 copies NAME_a.cif and .fcf over the user's own, so for a front end they go to NAME_kh-phase/. So
does a model on other axes, which it would offer for the user's reflections."""


def prepare_folder(dataset: Dataset, folder: str | PathLike[str] | None, is_refinement: bool = False) -> Path:
    """The output folder, made and proven writable. By default it is the input's."""
    folder = Path(folder) if folder is not None else dataset.path.parent if dataset.path else Path()
    check_writable([folder / name for name in possible_names(dataset.name, is_refinement)], dataset.sources)
    return folder


@checks_types
def write(
    solution: Solution | Refinement | PowderSolution,
    folder: str | PathLike[str] | None = None,
    *,
    density_map: bool = False,
    macro: bool | None = None,
) -> list[Path]:
    """Write NAME_a.res, .hkl, .fcf, .cif, .html and .json, and the models of rivals as NAME_b to NAME_d.

    A model on conventional axes, if the solution has one, is NAME_conventional.
    A refined model also has NAME_a_list4.fcf and NAME_a.svg, and with a solvent mask a .fab file.
    The files of a Refinement are called NAME_refined instead.
    Those of a PowderSolution are NAME_a.res, .cif, .csv, .html and .json.

    A file of one of those names that kh-phase did not write, or that was changed since, is first moved to a
    numbered backup such as NAME_a.res.bak1. A model and its reflection file move together.
    NAME_a.json lists these under "backups". If any file cannot be written, the folder stays as it was.

    Args:
        solution: From solve or refine.
        folder: It is made if need be. By default, the input's.
        density_map: Also write the density as NAME_a.ccp4.
        macro: Also write NAME_a.pdb, and NAME_a.mtz with map coefficients. By default, above 200 atoms.

    Returns:
        The paths written, NAME_a.res first.

    Raises:
        InputError: If a file cannot be written, or would replace an input.
    """
    if isinstance(solution, PowderSolution):
        from ..powder.files import outputs

        return outputs.write_files(solution, folder).paths
    return write_files(solution, folder, density_map, macro).paths


def write_files(
    solution: Solution | Refinement,
    folder: str | PathLike[str] | None,
    density_map: bool,
    macro: bool | None,
    for_front_end: bool = False,
) -> Written:
    began, dataset, name = time.monotonic(), solution.dataset, solution.dataset.name
    is_refinement = isinstance(solution, Refinement)
    folder, summary_name = prepare_folder(dataset, folder, is_refinement), f"{_first_stem(solution)}.json"
    contents = _format_all(solution, density_map, macro, folder)
    names = possible_names(name, is_refinement)
    aside = {
        own: f"{name}{ASIDE}/{own}"
        for own in names
        if own.endswith(_COPIED_BACK) or own.startswith(f"{name}_{CONVENTIONAL}.")
    }
    if for_front_end:
        contents = {aside.get(own, own): content for own, content in contents.items()}
    # A front end offers every NAME*.res, so this also removes the rivals of an earlier run.
    written = write_results(
        folder,
        contents,
        own_names=[*names, *aside.values()],
        summary=(summary_name, lambda backups: _format_summary(solution, contents, backups, began)),
        sources=dataset.sources,
        barred=aside if for_front_end else (),
    )
    with suppress(OSError):
        (folder / f"{name}{ASIDE}").rmdir()  # only if it is left empty
    return written


def format_files(solution: Solution, density_map: bool, macro: bool | None) -> dict[str, bytes]:
    """What write would put into an empty folder, by name."""
    began, contents = time.monotonic(), _format_all(solution, density_map, macro)
    return contents | {f"{solution.dataset.name}_a.json": _format_summary(solution, contents, {}, began)}


def _first_stem(result: Solution | Refinement) -> str:
    return f"{result.dataset.name}_{REFINED if isinstance(result, Refinement) else LETTERS[0]}"


def _format_summary(
    result: Solution | Refinement, contents: dict[str, bytes], backups: dict[str, str], began: float
) -> bytes:
    writing = {"write": time.monotonic() - began}
    if isinstance(result, Refinement):
        summary = summarise_refined_model(result, {"refine": result.seconds, **writing})
    else:
        summary = summarise_solution(result, {**result.timings, **writing})
    return format_summary(summary, f"{_first_stem(result)}.json", contents, backups)


def _format_all(
    result: Solution | Refinement, density_map: bool, macro: bool | None, folder: Path | None = None
) -> dict[str, bytes]:
    """Every file but the summary, by name."""
    dataset, first = result.dataset, _first_stem(result)
    if isinstance(result, Refinement):
        candidates = {first: refined_candidate(result)}
    else:
        candidates = {
            f"{dataset.name}_{letter}": own for letter, own in zip(LETTERS, result.candidates, strict=False)
        }
    contents, best = _format_candidates(result, candidates, dataset, folder), candidates[first]
    if isinstance(result, Solution) and (own := result.conventional) is not None:
        contents |= _format_candidates(result, {f"{dataset.name}_{CONVENTIONAL}": own.candidate}, own.dataset)
    if np.sum(~best.structure.is_hydrogen) > MACRO_FROM if macro is None else macro:
        remark = f"kh-phase {VERSION}: {_verdict_in_words(result, best)}"
        contents[f"{first}.pdb"] = format_pdb(best.structure, remark)
        contents[f"{first}.mtz"] = format_mtz(best, dataset)
    if density_map:
        contents[f"{first}.ccp4"] = format_map(best)
    if best.refinement is not None:
        from .report.drawing import format_svg  # a plain solution does not wait for it

        contents[f"{first}.svg"] = format_svg(best.structure, dataset.name)
    linked = [*contents, f"{first}.json"]
    page = (
        render_refinement(best, linked) if isinstance(result, Refinement) else render_solution(result, linked)
    )
    place = len(PER_CANDIDATE) * len(candidates)
    files = [*contents.items()]
    return {
        name: as_bytes(content) for name, content in (*files[:place], (f"{first}.html", page), *files[place:])
    }


def _format_candidates(
    result: Solution | Refinement,
    candidates: dict[str, Candidate],
    dataset: Dataset,
    folder: Path | None = None,
) -> dict[str, str | bytes]:
    has_twin_law = any(candidate.twinning for candidate in candidates.values())
    given = format_hkl(on_one_scale(dataset.records) if has_twin_law else dataset.records)
    contents: dict[str, str | bytes] = {}
    start = result.start if isinstance(result, Solution) else None
    for stem, candidate in candidates.items():
        records = dataset.records if candidate.refinement is None else candidate.refinement.dataset.records
        reflections, hklf = given if records is dataset.records else format_hkl(records)
        verdict = _verdict_in_words(result, candidate)
        card, title, remarks = _heading(candidate, dataset, hklf, stem, verdict)
        fab = None
        if candidate.refinement is None:
            res = _format_unrefined(candidate, dataset, card, title, remarks)
            cif = format_cif(candidate, dataset, verdict, res, reflections)
        else:
            from .refined_files import format_refined  # a plain solution does not wait for it

            res, cif, fab = format_refined(
                candidate, dataset, (card, title, remarks), verdict, reflections, folder, start
            )
        contents[f"{stem}.res"], contents[f"{stem}.hkl"] = res, reflections
        contents[f"{stem}.fcf"], contents[f"{stem}.cif"] = format_fcf(candidate, dataset, verdict), cif
        if candidate.refinement is not None:
            contents[stem + LIST_4] = format_list_4(candidate, dataset, verdict)
        if fab is not None:
            contents[f"{stem}.fab"] = fab
    return contents


def _heading(
    candidate: Candidate, dataset: Dataset, hklf: Hklf, stem: str, verdict: str
) -> tuple[Hklf, str, list[str]]:
    """For the .res: the HKLF card with the refined scales of any batches, the title, and the remarks."""
    remarks = [
        f"kh-phase {VERSION}: {verdict}",
        f"R1 = {candidate.r1:.4f} for I > 2sig(I)",
        f"Formula found: {candidate.formula_in_words}",
    ]
    remarks += (
        []
        if candidate.identity is None
        else [str(candidate.identity).replace("–", "-").replace("Å", "A").replace("×", "x")]
    )
    remarks += [dataset.title] if dataset.title not in ("", dataset.name) else []
    if candidate.batch_factors and hklf.batch_scales:
        scales = zip_longest(hklf.batch_scales, candidate.batch_factors, fillvalue=1.0)
        hklf = replace(hklf, batch_scales=tuple(float(f"{given * factor:.5g}") for given, factor in scales))
    remarks += [] if candidate.hand is None else [f"Hand: {candidate.hand}".replace("±", "+/-")]
    return hklf, f"{stem[:45]} in {candidate.space_group}", remarks


def _format_unrefined(
    candidate: Candidate, dataset: Dataset, hklf: Hklf, title: str, remarks: list[str]
) -> str:
    return format_res(
        candidate.structure,
        dataset,
        hklf,
        title,
        remarks,
        candidate.scale,
        candidate.twin_fractions,
        candidate.twinning,
        candidate.restraints,
        candidate.solvent,
        candidate.known_restraints,
    )


def _verdict_in_words(result: Solution | Refinement, candidate: Candidate) -> str:
    if isinstance(result, Refinement):
        return result.outcome
    if not result.solved:
        return "NOT SOLVED: this is only the best attempt"
    if not candidate.verdict.solved:
        return "NOT SOLVED in this group: see the _a files"
    return "solved" if candidate.refinement is None else f"solved and {candidate.refinement.outcome}"
