"""The set of files that a solution becomes."""

from __future__ import annotations

import json
import time
from contextlib import suppress
from os import PathLike
from pathlib import Path

from ..crystal.dataset import Dataset
from ..report.solution_page import render_solution
from ..search.candidate import Candidate
from ..search.solution import Solution
from ..version import VERSION
from .atomic import check_writable, write_atomically
from .formats.ccp4_map import write_map
from .formats.cif_writer import format_cif, format_fcf
from .formats.macromolecule import format_mtz, format_pdb
from .formats.shelx_hkl import format_hkl
from .formats.shelx_res import format_res
from .summaries import SOLUTION_FORMAT, summarise_solution, to_json

LETTERS = "abcd"
_PER_CANDIDATE = ("res", "hkl", "fcf", "cif")
_BEST_ONLY = ("json", "html", "ccp4", "pdb", "mtz")
MACRO_FROM = 200
"""Atoms in the asymmetric unit. Larger models are more often finished in Coot than in Olex2."""


def prepare_folder(dataset: Dataset, folder: str | PathLike[str] | None) -> Path:
    """The output folder, made and proven writable. By default it is the input's."""
    folder = Path(folder) if folder is not None else dataset.path.parent if dataset.path else Path()
    check_writable([folder / name for name in _possible_names(dataset.name)], dataset.sources)
    return folder


def write(
    solution: Solution,
    folder: str | PathLike[str] | None = None,
    *,
    density_map: bool = False,
    macro: bool | None = None,
) -> list[Path]:
    """Write NAME_a.res, .hkl, .fcf, .cif, .html and .json, and the models of rivals as NAME_b to NAME_d.

    Args:
        solution: From solve.
        folder: It is made if need be. By default, the input's.
        density_map: Also write the density as NAME_a.ccp4.
        macro: Also write NAME_a.pdb, and NAME_a.mtz with map coefficients. By default, above 200 atoms.

    Returns:
        The paths written, NAME_a.res first.

    Raises:
        InputError: If a file cannot be written, or would replace an input.
    """
    began, dataset = time.monotonic(), solution.dataset
    folder = prepare_folder(dataset, folder)
    reflections, hklf = format_hkl(dataset.records)
    contents: dict[str, str | bytes] = {}
    for letter, candidate in zip(LETTERS, solution.candidates, strict=False):
        stem, verdict = f"{dataset.name}_{letter}", _verdict_in_words(solution, candidate)
        remarks = [
            f"kh-phase {VERSION}: {verdict}",
            f"R1 = {candidate.r1:.4f} for I > 2sig(I)",
            f"Formula found: {candidate.formula_in_words}",
        ]
        remarks += [dataset.title] if dataset.title not in ("", dataset.name) else []
        remarks += [] if candidate.hand is None else [f"Hand: {candidate.hand}".replace("±", "+/-")]
        title = f"{stem[:45]} in {candidate.space_group}"
        contents[f"{stem}.res"] = format_res(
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
        )
        contents[f"{stem}.hkl"] = reflections
        contents[f"{stem}.fcf"] = format_fcf(candidate, dataset, verdict)
        contents[f"{stem}.cif"] = format_cif(candidate, dataset, verdict)
    contents[f"{dataset.name}_a.html"] = render_solution(solution)
    if len(solution.structure) > MACRO_FROM if macro is None else macro:
        remark = f"kh-phase {VERSION}: {_verdict_in_words(solution, solution.best)}"
        contents[f"{dataset.name}_a.pdb"] = format_pdb(solution.structure, remark)
        contents[f"{dataset.name}_a.mtz"] = format_mtz(solution.best, dataset)
    summary_path, map_name = folder / f"{dataset.name}_a.json", f"{dataset.name}_a.ccp4"
    names = [*contents, *([map_name] if density_map else []), summary_path.name]
    outdated = _written_before(summary_path) & set(_possible_names(dataset.name)) - set(names)
    for name, content in contents.items():
        write_atomically(folder / name, content)
    if density_map:
        write_map(folder / map_name, solution.best)
    # A front end offers every NAME*.res, so a rival from an earlier run must not linger.
    for name in outdated:
        with suppress(OSError):
            if (folder / name).stat().st_mtime <= summary_path.stat().st_mtime:
                (folder / name).unlink()
    timings = {**solution.timings, "write": time.monotonic() - began}
    write_atomically(summary_path, to_json(summarise_solution(solution, names, timings)))
    return [folder / name for name in names]


def _verdict_in_words(solution: Solution, candidate: Candidate) -> str:
    if not solution.solved:
        return "NOT SOLVED: this is only the best attempt"
    return "solved" if candidate.verdict.solved else "NOT SOLVED in this group: see the _a files"


def _possible_names(name: str) -> list[str]:
    names = [f"{name}_{letter}.{suffix}" for letter in LETTERS for suffix in _PER_CANDIDATE]
    return names + [f"{name}_a.{suffix}" for suffix in _BEST_ONLY]


def _written_before(summary_path: Path) -> set[str]:
    """The files that the summary of an earlier run lists."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        summary = json.loads(summary_path.read_bytes())
        if summary["format"] == SOLUTION_FORMAT:
            return set(summary["files"])
    return set()


def is_output(path: Path) -> bool:
    return path.stem[-2:-1] == "_" and path.name in _written_before(path.with_name(f"{path.stem[:-1]}a.json"))
