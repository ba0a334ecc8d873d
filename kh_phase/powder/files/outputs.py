"""The set of files that a powder solution becomes."""

from __future__ import annotations

from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...crystal.composition import hill_order
from ...io.atomic import as_bytes, check_writable
from ...io.backups import Written, write_results
from ...io.formats.shelx_model_cards import atom_cards, special_card, tie_cards
from ...io.formats.shelx_res import opening_cards
from ...io.own_files import POWDER_FORMAT, possible_names
from ...io.summaries import format_summary
from ...version import VERSION
from ..fitting.profile import RATIO, ZERO
from ..pattern import Pattern
from ..solution import PowderSolution
from .cif_writer import format_powder_cif
from .facts import march_ratio, status_of
from .report import render_report

POWDER_VERSION = 1
_SUFFIXES = (".res", ".cif", ".csv", ".html", ".json")


def prepare_folder(pattern: Pattern, folder: str | PathLike[str] | None) -> Path:
    """The output folder, made and proven writable. By default it is the input's."""
    folder = Path(folder) if folder is not None else pattern.path.parent if pattern.path else Path()
    check_writable([folder / f"{pattern.name}_a{suffix}" for suffix in _SUFFIXES], pattern.sources)
    return folder


def write_files(solution: PowderSolution, folder: str | PathLike[str] | None) -> Written:
    pattern, contents = solution.pattern, _format_all(solution)
    return write_results(
        prepare_folder(pattern, folder),
        contents,
        own_names=possible_names(pattern.name, False),
        summary=(f"{pattern.name}_a.json", lambda backups: _format_summary(solution, contents, backups)),
        sources=pattern.sources,
    )


def format_files(solution: PowderSolution) -> dict[str, bytes]:
    """What write_files would put into an empty folder, by name."""
    contents = _format_all(solution)
    return contents | {f"{solution.pattern.name}_a.json": _format_summary(solution, contents, {})}


def summarise_pattern(pattern: Pattern) -> dict[str, Any]:
    return {
        "name": pattern.name,
        "sources": [source.name for source in pattern.sources],
        "points": len(pattern),
        "angle_range": pattern.two_theta[[0, -1]].round(6).tolist(),
        "wavelength": pattern.wavelength,
        "radiation": pattern.radiation,
        "cell": None if pattern.cell is None else list(pattern.cell.parameters),
        "smiles": pattern.molecule and pattern.molecule.smiles,
    }


def _format_all(solution: PowderSolution) -> dict[str, bytes]:
    names = [f"{solution.pattern.name}_a{suffix}" for suffix in _SUFFIXES]
    page = render_report(solution, [name for name in names if not name.endswith(".html")])
    texts = _format_res(solution), format_powder_cif(solution), _format_table(solution), page
    return {name: as_bytes(text) for name, text in zip(names, texts, strict=False)}


def _format_res(solution: PowderSolution) -> str:
    """It has no HKLF card, since there is no file of reflections."""
    model, contents = solution.refined.fit.model, solution.structure.contents()
    title = f"{solution.pattern.name[:43]}_a in {solution.space_group}"
    remarks = [
        f"kh-phase {VERSION}: {status_of(solution)}, from a powder pattern",
        f"Rwp = {solution.rwp:.4f}, and {solution.pawley_rwp:.4f} with free intensities",
        f"Formula found: {solution.formula}",
    ]
    cell = replace(
        model.structure.cell,
        **dict(zip(("a", "b", "c"), model.structure.cell.lengths.round(5).tolist(), strict=True)),
    )
    cell = replace(cell, alpha=round(cell.alpha, 4), beta=round(cell.beta, 4), gamma=round(cell.gamma, 4))
    errors = (solution.formula_units, *np.round(solution.cell_sigmas, 5).tolist())
    lines = opening_cards(
        replace(model.structure, cell=cell), solution.pattern.scattering, contents, title, remarks, errors
    )
    lines += [*tie_cards(model), *special_card(model), *atom_cards(model, hill_order(contents), 1.0)]
    return "\n".join([*lines, "END", ""])


def _format_table(solution: PowderSolution) -> str:
    points, fitted = solution.refined.target.pawley.fit.points, solution.refined.fit.prediction
    columns = points.angles, points.counts, points.noise, fitted.calculated, fitted.background
    rows = np.column_stack([*columns, points.counts - fitted.calculated]).tolist()
    lines = (",".join(f"{value:.7g}" for value in row) for row in rows)
    return "\n".join(["two_theta,observed,sigma,calculated,background,difference", *lines, ""])


def _format_summary(solution: PowderSolution, contents: dict[str, bytes], backups: dict[str, str]) -> bytes:
    target = solution.refined.target
    texture = None if target.axis is None else {"axis": target.axis, "ratio": march_ratio(solution)}
    summary = {
        "format": POWDER_FORMAT,
        "version": POWDER_VERSION,
        "program_version": VERSION,
        **{
            key: getattr(solution, key)
            for key in ("solved", "grade", "space_group", "formula", "rwp", "pawley_rwp")
        },
        "z": solution.formula_units,
        "rivals": solution.rivals,
        "cell": list(solution.structure.cell.parameters),
        "cell_sigmas": solution.cell_sigmas,
        "zero": float(target.profile.instrument[ZERO]),
        "alpha2_ratio": float(target.profile.instrument[RATIO]),
        "preferred_orientation": texture,
        "verdict": asdict(solution.verdict),
        **{
            key: [*map(asdict, getattr(solution, key))]
            for key in ("checks", "grade_reasons", "foreign_lines", "cells")
        },
        **{key: getattr(solution, key) for key in ("method", "seed", "runs", "ended_by", "reasons", "notes")},
        "input": summarise_pattern(solution.pattern),
        "timings": {stage: round(seconds, 3) for stage, seconds in solution.timings.items()},
    }
    return format_summary(summary, f"{solution.pattern.name}_a.json", contents, backups)
