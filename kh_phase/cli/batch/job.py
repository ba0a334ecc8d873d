"""What goes to a worker, and what comes back.

A job carries its input files and its result carries the outputs, so workers need no shared file system.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field
from typing import Any

from ..._support.records import frozen_value
from ...modelling.checks.grade import UNSOLVED


@frozen_value
class Job:
    name: str
    source: str
    root: str
    """The folder, on the caller's machine, that the files' names are relative to."""
    files: Mapping[str, bytes]
    """The file to read first, then any that it may need."""
    read_options: Mapping[str, Any]
    solve_options: Mapping[str, Any]
    density_map: bool
    named_files: Mapping[str, tuple[str, bytes]] = field(default_factory=dict)
    """By option, such as details: the name and the content of its file."""

    def not_run(self) -> Row:
        return Row(self.name, "not run", source=self.source)


@frozen_value
class Row:
    name: str
    status: str
    """One of solved, not solved, bad input, failed and not run."""
    space_group: str = ""
    formula: str = ""
    r1: float | None = None
    seconds: float | None = None
    source: str = ""
    report: str = ""
    message: str = ""
    grade: str = UNSOLVED


@frozen_value
class JobResult:
    row: Row
    files: Mapping[str, bytes] = field(default_factory=dict)
