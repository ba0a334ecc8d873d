"""The names of the files that kh-phase writes, and telling them from the user's."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

SOLUTION_FORMAT, REFINEMENT_FORMAT = "kh-phase solution", "kh-phase refinement"
POWDER_FORMAT = "kh-phase powder solution"
LETTERS, REFINED, CONVENTIONAL = "abcd", "refined", "conventional"
"""What follows NAME_ in the name of a model."""
PER_CANDIDATE = (".res", ".hkl", ".fcf", ".cif")
LIST_4 = "_list4.fcf"
ASIDE = "_kh-phase"
"""What follows NAME in the folder for the files that a front end must not see."""
_IF_REFINED = (".fab", LIST_4)
_BEST_ONLY = (".json", ".html", ".svg", ".ccp4", ".pdb", ".mtz")


def possible_names(name: str, is_refinement: bool) -> list[str]:
    models = [REFINED] if is_refinement else [*LETTERS, CONVENTIONAL]
    names = [f"{name}_{model}{ending}" for model in models for ending in (*PER_CANDIDATE, *_IF_REFINED)]
    return names + [f"{name}_{models[0]}{ending}" for ending in _BEST_ONLY]


def earlier_summary(path: Path) -> dict[str, Any]:
    """Empty if the file is missing, or is not ours."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        summary = json.loads(path.read_bytes())
        is_ours = summary["format"] in (SOLUTION_FORMAT, REFINEMENT_FORMAT, POWDER_FORMAT)
        if is_ours and isinstance(summary["files"], list):
            return dict(summary)
    return {}


def is_output(path: Path) -> bool:
    stem = path.name.removesuffix(LIST_4) if path.name.endswith(LIST_4) else path.stem
    name, _, model = stem.rpartition("_")
    if model not in (*LETTERS, CONVENTIONAL, REFINED):
        return False
    summary = path.with_name(f"{name}_{REFINED if model == REFINED else LETTERS[0]}.json")
    return path.parent.name == name + ASIDE or path.name in earlier_summary(summary).get("files", ())
