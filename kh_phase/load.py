"""A result from the files that write made of it."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ._support.arguments import PathName, checks_types
from ._support.parallel.tuning import one_blas_thread
from .crystal.composition import Composition
from .crystal.dataset import Dataset
from .crystal.statistics import DataQuality, Shell
from .crystal.twin_laws import Twinning
from .io.own_files import CONVENTIONAL, LETTERS, LIST_4, POWDER_FORMAT, REFINEMENT_FORMAT
from .io.reading import as_dataset, read_model
from .io.saved_summary import SavedSummary, rebuilt
from .modelling.checks.grade import Alert
from .modelling.checks.hand import Hand
from .modelling.checks.verdict import Verdict
from .modelling.finishing.refinement import Refinement
from .modelling.identity.answer import Identity
from .refine import examine_as_given
from .search.candidate import Candidate, fitted_candidate, refined_candidate
from .search.conventional import Conventional, on_conventional_axes
from .search.options import Options
from .search.solution import Solution
from .search.tally import TrialRecord

_STORED_FIGURES = ("r1", "r1_all", "wr2", "goodness_of_fit", "largest_shift", "cycles", "ended_by")


@checks_types
def load_solution(path: PathName) -> Any:
    """Open a result that write or a command saved, with this release or an earlier one.

    The verdict, the R factors and the notes are the saved ones. What the files do not hold, such as the
    structure factors, is computed again. The atoms of a powder are refined once more, and hardly move.

    Args:
        path: NAME_a.json or NAME_refined.json, any file that goes with it, or a folder with one result.

    Returns:
        A Solution, a Refinement or a PowderSolution. Its data are the saved ones, without the molecule of a
        crystal. It has no spectrum and no log.

    Raises:
        InputError: If a file is missing, damaged, from a later release, or was edited since.
    """
    saved = SavedSummary(Path(path))
    with one_blas_thread():
        if saved.keys["format"] == POWDER_FORMAT:
            from .powder.files.loading import load_powder_solution  # a crystal must not load it

            return load_powder_solution(saved)
        with saved.explaining_damage():
            is_refinement = saved.keys["format"] == REFINEMENT_FORMAT
            result = (
                _refinement(saved, saved.path.with_suffix(".res"), 0) if is_refinement else _solution(saved)
            )
            repr(result)  # which reads the verdict, so that a damaged figure shows here and not later
            return result


def _solution(saved: SavedSummary) -> Solution:
    keys, settings, first = saved.keys, saved.keys["settings"], saved.path.with_suffix(".res")
    dataset = _as_it_was(as_dataset(_with_its_data(saved, first)), saved)
    dataset = replace(dataset, group_forced=settings["space_group_forced"])
    candidates = []
    for place, letter in enumerate(LETTERS[: len(keys["candidates"])]):
        res = first.with_name(f"{dataset.name}_{letter}.res")
        if place == 0 or res.exists():
            candidates.append(_candidate(saved, res, place, dataset))
    shells = tuple(rebuilt(Shell, own) for own in keys["data"]["shells"])
    limit = np.inf if settings["time_limit"] >= 1e300 else settings["time_limit"]
    return Solution(
        dataset=dataset,
        options=rebuilt(Options, settings, time_limit=limit),
        candidates=tuple(candidates),
        quality=rebuilt(DataQuality, keys["data"], shells=shells),
        working_resolution=settings["working_resolution"],
        trials=tuple(rebuilt(TrialRecord, own) for own in keys["trials"]),
        notes=tuple(keys["notes"]),
        timings={stage: seconds for stage, seconds in keys["timings"].items() if stage != "write"},
        conventional=_conventional(saved, candidates[0], dataset),
        **{name: keys[name] for name in ("start", "ended_by", "method") if name in keys},
    )


def _candidate(saved: SavedSummary, res: Path, place: int, dataset: Dataset) -> Candidate:
    stored = saved.keys["candidates"][place]
    if res.stem + LIST_4 in saved.keys["files"] or (place == 0 and saved.keys.get("refinement")):
        candidate = refined_candidate(_refinement(saved, res, place))
        return replace(
            candidate, agreement=stored["phase_agreement"], unrefined_r1=stored.get("unrefined_r1")
        )
    structure, twinning = read_model(saved.unchanged(res), as_written=True), None
    if stored.get("twin_law") is not None:
        twinning = Twinning(np.transpose(stored["twin_law"]), tuple(stored["twin_fractions"]))
    findings = _findings(saved, place)
    resolution = saved.keys["settings"]["resolution"]
    candidate = fitted_candidate(structure, findings["verdict"], dataset, twinning, resolution)
    return replace(candidate, r1=stored["r1"], agreement=stored["phase_agreement"], **findings)


def _conventional(saved: SavedSummary, best: Candidate, dataset: Dataset) -> Conventional | None:
    found = on_conventional_axes(best, dataset, saved.keys["settings"]["resolution"])
    res = saved.path.with_name(f"{dataset.name}_{CONVENTIONAL}.res")
    if found is None or best.refinement is None or not res.exists():
        return found
    refinement = examine_as_given(_with_its_data(saved, res), None, None)
    refinement = replace(refinement, verdict=best.verdict, alerts=best.refinement.alerts)
    return replace(found, candidate=refined_candidate(refinement))


def _refinement(saved: SavedSummary, res: Path, place: int) -> Refinement:
    found = examine_as_given(_with_its_data(saved, res), None, None)
    found = replace(found, dataset=_as_it_was(found.dataset, saved), **_findings(saved, place))
    if place:  # only the best model has its figures in the summary
        return found
    stored = saved.keys["refinement"]
    if "grade" in saved.keys:  # earlier alerts have no levels, and so cannot give a grade
        found = replace(found, alerts=tuple(rebuilt(Alert, own) for own in stored["alerts"]))
    return replace(
        found,
        notes=tuple(saved.keys["notes"]),
        guessed_hydrogens=tuple(stored["guessed_hydrogens"]),
        **{name: stored[name] for name in _STORED_FIGURES},
    )


def _findings(saved: SavedSummary, place: int) -> dict[str, Any]:
    """The fields that a Candidate and a Refinement share."""
    stored, molecule = saved.keys["candidates"][place], None if place else saved.keys.get("molecule")
    return {
        "verdict": rebuilt(Verdict, stored["verdict"]),
        "hand": stored["hand"] and rebuilt(Hand, stored["hand"]),
        "doubts": dict(stored.get("doubts", {})),
        "identity": molecule and rebuilt(Identity, molecule),
    }


def _with_its_data(saved: SavedSummary, res: Path) -> Path:
    saved.unchanged(res.with_suffix(".hkl"))
    if res.with_suffix(".fab").name in saved.keys["files"]:
        saved.unchanged(res.with_suffix(".fab"))
    return saved.unchanged(res)


def _as_it_was(dataset: Dataset, saved: SavedSummary) -> Dataset:
    """A .res has the formula that was found, and another name than the input had."""
    given = saved.keys["input"]
    composition = Composition(dict(given["composition"]), counts_known=not given["composition_estimated"])
    name = saved.path.stem.rpartition("_")[0] or saved.path.stem
    return replace(dataset, name=name, title=str(given["title"]), composition=composition)
