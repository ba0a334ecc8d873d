"""The report of a powder solution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

import numpy as np

from ...io.report.molecule import describe_atoms
from ...io.report.pages import read_asset, render
from ...io.report.plots import Table
from ...io.report.refinement_parts import bond_tables
from ..solution import PowderSolution
from .facts import facts_of


def render_report(solution: PowderSolution, files: Sequence[str]) -> str:
    checks = [(own.name, "passed" if own.passed else "FAILED", own.evidence) for own in solution.checks]
    foreign = [(f"{own.two_theta:.2f}", f"{own.d:.3f}", f"{own.share:.1%}") for own in solution.foreign_lines]
    cells = [
        (
            f"{own.system} {own.centring}",
            " ".join(f"{value:.3f}" for value in own.cell),
            f"{own.volume:.0f}",
            own.score,
        )
        for own in solution.cells
    ]
    none = "There are none." * (not foreign)
    values = {
        "title": solution.pattern.name,
        "grade": solution.grade,
        "status": "Solved and refined" if solution.solved else "Not solved",
        "reasons": solution.reasons,
        "grade_reasons": [(own.text, own.remedy) for own in solution.grade_reasons],
        "facts": facts_of(solution),
        "files": [(name, quote(name, errors="replace")) for name in files],
        "notes": solution.notes,
        "molecule": describe_atoms(solution.structure, is_refined=True),
        "pattern": _plotted(solution),
        "plotter": read_asset("pattern.js"),
        "checks": Table("Checks", ("Check", "Result", "Evidence"), checks),
        "foreign": Table(
            "Lines that the phase does not explain", ("2θ (°)", "d (Å)", "Share"), foreign, none
        ),
        "cells": Table("Cells from indexing", ("Lattice", "Cell", "Volume (Å³)", "Log odds"), cells),
        "geometry": bond_tables(solution.structure, solution.geometry),
    }
    return render("powder.html", values)


def _plotted(solution: PowderSolution) -> dict[str, Any]:
    target, fitted = solution.refined.target, solution.refined.fit.prediction
    points, places = (
        target.pawley.fit.points,
        max(4 - int(np.log10(np.abs(target.pawley.fit.points.counts).max())), 0),
    )
    lines, first = np.unique(target.reflections.line, return_index=True)
    return {
        "angles": points.angles.round(4).tolist(),
        "observed": points.counts.round(places).tolist(),
        "calculated": fitted.calculated.round(places).tolist(),
        "background": fitted.background.round(places).tolist(),
        "lines": target.shapes.centres[lines].round(4).tolist(),
        "indices": [" ".join(map(str, own)) for own in target.hkl[first].tolist()],
        "foreign": [own.two_theta for own in solution.foreign_lines],
    }
