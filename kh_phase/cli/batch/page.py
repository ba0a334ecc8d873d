"""The index page of a batch."""

from __future__ import annotations

from collections.abc import Sequence
from urllib.parse import quote

from ...io.report.pages import render
from ...modelling.checks.grade import GRADES
from .job import Row


def render_batch(rows: Sequence[Row]) -> str:
    rows = sorted(rows, key=lambda row: GRADES.index(row.grade))
    links = [quote(row.report, errors="replace") for row in rows]
    solved = sum(row.status == "solved" for row in rows)
    values = {"rows": list(zip(rows, links, strict=True)), "solved": solved, "counts": count_grades(rows)}
    return render("batch.html", {"title": "Batch", **values})


def count_grades(rows: Sequence[Row]) -> str:
    finished, check, unsolved = (sum(row.grade == own for row in rows) for own in reversed(GRADES))
    return f"{finished} finished, {check} to check, {unsolved} unsolved"
