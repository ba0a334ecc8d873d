"""Printing the result of maximize and verify."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click
import numpy as np

from ..grow import kh_matrix
from ..io.reading import as_dataset, read
from ..io.summaries import to_json
from ..maxdet.matrix_input import read_matrix
from ..maxdet.problem import Problem, Result
from .console import NOT_SOLVED, say, say_fields
from .options import refuse_dataset

_MAXIMA_LISTED = 20


def exponential(logarithm: float | None) -> float | None:
    """None where the determinant is beyond floating point; its logarithm is always given too."""
    return None if logarithm is None or logarithm > 700 else float(np.exp(logarithm))


def load_problem(file: Path, order: int | None, reading: dict[str, Any]) -> tuple[Problem, dict[str, Any]]:
    """With the keys that only a data set adds to the summary."""
    if order is None:
        refuse_dataset(file)
        return Problem.from_matrix(read_matrix(file)), {}
    problem, ridge = kh_matrix(as_dataset(read(file, **reading)), order)
    return problem, {"ridge": ridge}


def summarise_result(problem: Problem, result: Result) -> dict[str, Any]:
    best, bound = result.best, result.log_upper_bound
    summary = {
        "order": problem.order,
        "determinant": exponential(best.log_determinant) if best else None,
        "log_determinant": best.log_determinant if best else None,
        "signs": problem.sign_matrix(best.x).tolist() if best else None,
        "proven_optimal": result.proven_optimal and best is not None,
        "proven_infeasible": result.proven_optimal and best is None,
        "upper_bound": exponential(bound),
        "log_upper_bound": bound if bound is not None and np.isfinite(bound) else None,
        "maxima": [
            {"determinant": exponential(maximum.log_determinant), "log_determinant": maximum.log_determinant}
            for maximum in result.maxima[:_MAXIMA_LISTED]
        ],
        "counts": dict(result.counts),
    }
    if best is not None and best.diagonal is not None:
        summary["diagonal"] = best.diagonal.tolist()
    if problem.reflections is not None and problem.row_indices is not None:
        signs = zip(problem.reflections.tolist(), best.x.tolist(), strict=True) if best else ()
        summary["reflections"] = [{"hkl": hkl, "sign": round(sign)} for hkl, sign in signs]
        summary["rows"] = problem.row_indices.tolist()
    return summary


def print_result(summary: dict[str, Any], as_json: bool, more: list[tuple[str, object]]) -> int:
    """Prints, and gives the exit status."""
    found = summary["signs"] is not None
    if not found:
        say(
            "No positive definite sign pattern found"
            + (": none exists." if summary["proven_infeasible"] else "."),
            err=as_json,
        )
    if as_json:
        click.echo(to_json(summary), nl=False)
        return 0 if found else NOT_SOLVED
    fields: list[tuple[str, object]] = []
    if found:
        size = "" if summary["determinant"] is None else f"{summary['determinant']:.8g}, "
        say(
            f"Determinant {size}log {summary['log_determinant']:.6f}: "
            + ("proven optimal" if summary["proven_optimal"] else "unproven")
        )
    if not summary["proven_optimal"] and summary["upper_bound"]:
        fields.append(("Upper bound", f"{summary['upper_bound']:.8g}"))
    if "ridge" in summary:
        fields.append(("Ridge", summary["ridge"]))
    if "diagonal" in summary:
        fields.append(("Diagonal", " ".join(f"{value:.5g}" for value in summary["diagonal"])))
    work = ", ".join(
        f"{count:,} {name.replace('_', ' ')}" for name, count in summary["counts"].items() if count
    )
    say_fields([*fields, *more, *([("Work", work)] if work else [])])
    for row in summary["signs"] or ():
        say("  " + " ".join("+" if sign > 0 else "-" for sign in row))
    for name, sign in (("Positive", 1), ("Negative", -1)):
        if chosen := [own["hkl"] for own in summary.get("reflections", ()) if own["sign"] == sign]:
            say_fields([(name, ", ".join(" ".join(map(str, hkl)) for hkl in chosen))])
    return 0 if found else NOT_SOLVED
