"""The index page of a batch."""

from __future__ import annotations

from collections.abc import Sequence
from urllib.parse import quote

from ...io.report.pages import render
from .job import Row


def render_batch(rows: Sequence[Row]) -> str:
    links = [quote(row.report, errors="replace") for row in rows]
    solved = sum(row.status == "solved" for row in rows)
    return render(
        "batch.html", {"title": "Batch", "rows": list(zip(rows, links, strict=True)), "solved": solved}
    )
