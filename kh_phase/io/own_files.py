"""The names of the files that kh-phase writes."""

from __future__ import annotations

from pathlib import PurePosixPath

SOLUTION_FORMAT, REFINEMENT_FORMAT = "kh-phase solution", "kh-phase refinement"
POWDER_FORMAT, BATCH_FORMAT = "kh-phase powder solution", "kh-phase batch entry"
SUMMARY_FORMATS = (SOLUTION_FORMAT, REFINEMENT_FORMAT, POWDER_FORMAT)
BATCH_ENTRY, BATCH_TABLE, BATCH_PAGE = "batch-entry.json", "summary.csv", "index.html"
LETTERS, REFINED, CONVENTIONAL = "abcd", "refined", "conventional"
"""What follows NAME_ in the name of a model."""
PER_CANDIDATE = (".res", ".hkl", ".fcf", ".cif")
LIST_4 = "_list4.fcf"
ASIDE = "_kh-phase"
"""What follows NAME in the folder for the files that a front end must not see."""
_IF_REFINED = (".fab", LIST_4)
_BEST_ONLY = (".json", ".html", ".svg", ".ccp4", ".pdb", ".mtz", ".csv")


def possible_names(name: str, is_refinement: bool) -> list[str]:
    models = [REFINED] if is_refinement else [*LETTERS, CONVENTIONAL]
    names = [f"{name}_{model}{ending}" for model in models for ending in (*PER_CANDIDATE, *_IF_REFINED)]
    return names + [f"{name}_{models[0]}{ending}" for ending in _BEST_ONLY]


def summary_name_for(file: str) -> str | None:
    """The JSON file of the run that would write a file of this name. None if no run would."""
    file = PurePosixPath(file).name
    stem = file.removesuffix(LIST_4) if file.endswith(LIST_4) else PurePosixPath(file).stem
    name, _, model = stem.rpartition("_")
    if model not in (*LETTERS, CONVENTIONAL, REFINED):
        return None
    return f"{name}_{REFINED if model == REFINED else LETTERS[0]}.json"
