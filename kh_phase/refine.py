"""Refining a solution, or a model that the user brings."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ._support.arguments import PathName, checks_types
from ._support.parallel.tuning import one_blas_thread
from ._support.parallel.work import Clock
from ._support.records import record
from .crystal.agreement import disagreement_note
from .crystal.cell_checks import constrained
from .crystal.dataset import Dataset
from .crystal.merging import merge
from .crystal.structure import Structure
from .errors import InputError, located
from .io.document.given_data import as_the_model_has_it, read_given_mask
from .io.document.given_model import GivenModel, given_structure, read_given_model, with_symmetry_if_missing
from .io.document.plain_atoms import ties_of_plain_atoms
from .io.file_names import locate, stem_of
from .io.formats.cif_figures import note_on_open_items
from .io.formats.shelx_experiment import notes_for_refining
from .io.instrument import with_details
from .io.reading import holding, read_described
from .modelling.checks.comparison import check_same_cell
from .modelling.checks.grade import Alert, gravest_first
from .modelling.checks.hand import measure_hand
from .modelling.checks.hand_choice import DETERMINED_HAND, OPEN_HAND, OWN_MIRROR_IMAGE, inverse_of
from .modelling.finishing.finish import examine, finish
from .modelling.finishing.refinement import Refinement
from .modelling.score import DOUBT
from .modelling.subgroups import in_best_subgroup, score_of_subgroup
from .modelling.task import RefinementTask
from .modelling.watch import RefinementProgress
from .refinement.fit import Fit
from .refinement.model import FreeOccupancy, Model
from .refinement.solvent_mask import SolventMask
from .search.candidate import refined_candidate
from .search.conventional import Conventional
from .search.given_verdict import judge_given
from .search.notes import DETWINNED_NOTE, RESTRAINED_NOTE, missing_elements_note
from .search.options import DEFAULT_TIME_LIMIT, Options, usual_jobs
from .search.ranking import MOST_RIVALS
from .search.solution import Solution

_SAME_R1 = 2e-4
"""The coordinates of a file are rounded, and so is the R1 in its remark."""
_LEAST_SIGNAL = 2.0
"""The mean I/σ of a shell, at which data are usually cut."""
_JOURNALS_ASK = 0.83
"""Å: sin θ/λ of 0.6 Å⁻¹. No data are cut at a coarser limit."""
_SUBGROUP_TAKES = 3.0
"""Times as long to refine, with twice the atoms."""


@record
class Wishes:
    invert: bool
    disorder: bool
    mask: bool
    as_given: bool = False
    force_mask: bool = False
    jobs: int | None = 1
    """None stands for all the cores, up to four."""

    def applied_to(self, task: RefinementTask) -> RefinementTask:
        """A model in which all that is wished for has been sought already is not searched again."""
        if self.force_mask and (not self.mask or task.scattering.radiation != "xray"):
            raise InputError("a mask cannot be forced", "Use it with X-ray data, and without --no-mask")
        wanted = {"hydrogen", *["disorder"] * self.disorder, *["mask"] * self.mask}
        is_settled = wanted <= task.settled and not self.force_mask
        return replace(
            task,
            splits_disorder=self.disorder,
            masks_solvent=self.mask,
            forces_mask=self.force_mask,
            jobs=usual_jobs() if self.jobs is None else self.jobs,
            is_as_given=self.as_given or is_settled,
        )


@checks_types
def refine(
    model: Structure | Solution | PathName,
    dataset: Dataset | PathName | None = None,
    *,
    time_limit: float | None = DEFAULT_TIME_LIMIT,
    resolution: float | None = None,
    progress: Callable[[RefinementProgress], bool | None] | None = None,
    invert: bool = False,
    molecule: PathName | None = None,
    sequence: str | None = None,
    disorder: bool = True,
    mask: bool = True,
    as_given: bool = False,
    force_mask: bool = False,
    jobs: int | None = None,
    details: PathName | None = None,
) -> Refinement:
    """Refine a model on F²: anisotropic atoms, riding hydrogen, disorder, solvent, extinction and twins.

    The atoms of a file or a Structure keep their labels and elements, and those of a .res its constraints and
    restraints too.

    Args:
        model: The path of a .res or .cif file, a Structure, or a Solution.
        dataset: From read, or a path for it. By default, the reflections in or beside the model's file, or
            those of the Solution.
        time_limit: Seconds, or None for no limit. The last sound model is kept.
        resolution: Ignore reflections with a smaller d than this, in Å.
        progress: Called after each cycle with an object that has cycles, best_r1, seconds and seconds_left.
            It ends the refinement by returning True, as Ctrl-C does.
        invert: Refine the mirror image, unless the Friedel pairs show that the model has the right hand.
        molecule, sequence: The compound, as for read. The model is compared with it. With coarse data it
            gives the restraints and the hydrogen atoms.
        disorder: Whether a group may be split into two parts, if that pays for its parameters.
        mask: Whether a mask may be made, which adds the smeared solvent in the voids to the calculated
            structure factors. That of a model's ABIN card is always applied.
        as_given: Refine only the model's own parameters, under its own weights. No hydrogen, ellipsoid, part,
            restraint, mask, twin or extinction is added.
        force_mask: Mask every void that holds any electrons.
        jobs: How many regions are searched for disorder at once; by default one for each core, up to four.
            The result is the same for any number.
        details: A CIF with the laboratory's own items, as for read.

    Returns:
        A Refinement. Its verdict says whether the checks of solve confirm the model.

    Raises:
        InputError: If the model or the data cannot be read, or do not belong together.
    """
    named, wishes = (
        {"molecule": molecule, "sequence": sequence, "details": details},
        Wishes(invert, disorder, mask, as_given, force_mask, jobs),
    )
    return refine_with_options(model, dataset, time_limit, resolution, progress, wishes, named)


def refine_with_options(
    model: Structure | Solution | PathName,
    data: Dataset | PathName | None,
    time_limit: float | None,
    resolution: float | None,
    progress: Callable[[RefinementProgress], bool | None] | None,
    wishes: Wishes,
    reading: dict[str, Any],
    before_work: Callable[[Dataset], object] = lambda _: None,
) -> Refinement:
    """reading holds keywords of read. before_work may raise an error, once the input is known to be sound."""
    limit = math.inf if time_limit is None else time_limit
    clock = Clock(
        Options(
            jobs=1 if wishes.jobs is None else wishes.jobs, time_limit=limit, resolution=resolution
        ).time_limit,
        time.monotonic(),
    )
    with one_blas_thread():
        reading = dict(reading)
        named = reading.pop("molecule", None), reading.pop("sequence", None)
        details = reading.pop("details", None)
        if isinstance(model, Solution) and data is None:
            task = _task_of_solution(replace(model, dataset=holding(model.dataset, *named)), resolution)
            task = replace(task, dataset=with_details(task.dataset, details))
            verdict, notes, keeps_cards = model.best.verdict, tuple[str, ...](), False
        else:
            atoms = model.structure if isinstance(model, Solution) else model
            given, dataset, mask = _read_input(atoms, data, reading, wishes.as_given)
            dataset = with_details(holding(dataset, *named), details)
            before_work(dataset)
            with located(dataset.path):
                task = replace(_task_of(given, dataset, resolution, wishes.as_given), mask=mask)
                verdict = judge_given(task, given.was_refused)
            task, notes = _with_settled_work(task, given), given.notes
            keeps_cards = given.files.res is not None
            r_int = merge(task.observations, task.model.structure.group.proper_rotations).r_int
            if dataset.observations.component is None:
                notes += tuple(filter(None, [disagreement_note(dataset, task.model.structure.group, r_int)]))
        if wishes.invert:
            task, note = _inverted(task)
            notes += (note,)
        refinement = finish(wishes.applied_to(task), verdict, clock, progress)
    notes = (*notes_for_refining(task.dataset.notes, keeps_cards), *notes, *refinement.notes)
    return replace(refinement, notes=(*notes, *note_on_open_items(refinement)))


def examine_as_given(path: Path, data: Dataset | PathName | None, block: str | None) -> Refinement:
    """The figures and the alerts of a model that is not refined at all."""
    given, dataset, mask = _read_input(path, data, {"block": block}, False)
    with located(dataset.path):
        task = replace(_task_of(given, dataset, None, True), mask=mask)
        verdict = judge_given(task, given.was_refused)
        # A finished model's formula was counted from its atoms, and so is no evidence for their elements.
        composition = replace(dataset.composition, counts_known=False)
        return examine(replace(task, dataset=replace(dataset, composition=composition)), verdict)


def refine_solution(
    solution: Solution,
    clock: Clock,
    progress: Callable[[RefinementProgress], bool | None] | None,
    wishes: Wishes,
) -> Solution:
    """With its best model refined, or else with a note on why not."""
    best, note = solution.best, None
    if not solution.solved:
        note = "The model is not refined, since more parameters would only hide that it is not the structure."
    elif solution.ended_by == "interruption" or clock.stopped():
        note = "No time was left to refine the model. Run kh-phase refine on its .res file."
    if note is not None:
        return replace(solution, notes=(*solution.notes, note))
    began, rivals, notes = clock.elapsed, solution.candidates[1:], list[str]()
    with one_blas_thread():
        task = wishes.applied_to(_task_of_solution(solution, None))
        refinement = finish(task, best.verdict, clock, progress)
        may_change_group = not solution.dataset.group_forced and solution.conventional is None
        if may_change_group and (both := _in_both_groups(refinement, task, clock, progress)):
            refinement, other, note = both
            groups = refinement.space_group, other.space_group
            rivals = (refined_candidate(other), *(own for own in rivals if own.space_group not in groups))
            notes.append(note)
    timings = {**solution.timings, "refine": clock.elapsed - began}
    if refinement.ended_by == "divergence":
        return replace(solution, notes=(*solution.notes, *refinement.notes), timings=timings)
    before, now = (
        missing_elements_note(own.structure, solution.dataset.composition) for own in (best, refinement)
    )
    outdated = (RESTRAINED_NOTE, DETWINNED_NOTE, before)
    kept = [own for own in notes_for_refining(solution.notes) if own not in outdated]
    kept += filter(None, [now])
    if refinement.hand is not None and refinement.hand.determined:
        kept = [own for own in kept if not own.startswith(OPEN_HAND)]
    candidates = (
        refined_candidate(refinement, best),
        *rivals[: MOST_RIVALS + 1],
    )  # the given group is one more
    conventional = solution.conventional and _refined_again(solution.conventional, refinement, clock)
    if task.resolution != solution.options.resolution:
        kept.append(f"Beyond {task.resolution} Å the reflections are mostly noise, so SHEL leaves them out.")
    notes = [*kept, *notes, *refinement.notes, *note_on_open_items(refinement)]
    return replace(
        solution, candidates=candidates, conventional=conventional, notes=tuple(notes), timings=timings
    )


def _in_both_groups(
    higher: Refinement,
    task: RefinementTask,
    clock: Clock,
    progress: Callable[[RefinementProgress], bool | None] | None,
) -> tuple[Refinement, Refinement, str] | None:
    """If a split lies across a symmetry element: the better group's model, the other's, and a note."""
    has_time = _SUBGROUP_TAKES * higher.seconds < clock.left and not clock.stopped()
    if not has_time or higher.outcome != "refined" or (lower_task := in_best_subgroup(higher, task)) is None:
        return None
    lower = finish(lower_task, higher.verdict, clock, progress)
    if lower.outcome != "refined" or lower.dataset is not higher.dataset:
        return None
    gain = score_of_subgroup(lower, higher, lower_task).gain
    better, other = (lower, higher) if gain > 0 else (higher, lower)
    figures = [f"R1 {own.r1:.4f} with {own.parameters} parameters" for own in (better, other)]
    margin = "a little better" if abs(gain) < DOUBT else "better"
    note = (
        f"In {higher.space_group} a split lies across a symmetry element, "
        f"so {lower.space_group} was refined too. "
        f"{better.space_group} is {margin}: {figures[0]}, against {figures[1]}."
    )
    alert = Alert("space group", f"It may be {other.space_group}.", "B", "Compare the two refined models.")
    return replace(better, alerts=gravest_first([alert, *better.alerts])), other, note


def _refined_again(conventional: Conventional, refinement: Refinement, clock: Clock) -> Conventional:
    """The same atoms on the other axes, whose uncertainties and symmetry codes are others."""
    change, twinning = conventional.change, refinement.twinning
    model, twinning = refinement.model.on_other_axes(change), twinning and twinning.transformed(change.basis)
    task = RefinementTask(
        conventional.dataset, model, True, twinning, refinement.weights, refinement.resolution
    )
    task = replace(task, splits_disorder=False, masks_solvent=refinement.mask is not None)
    with one_blas_thread():
        again = finish(task, refinement.verdict, clock)
    return replace(conventional, candidate=refined_candidate(again))


def _task_of_solution(solution: Solution, resolution: float | None) -> RefinementTask:
    structure, refinement = solution.structure, solution.refinement
    partial = tuple(FreeOccupancy((atom,)) for atom in np.flatnonzero(structure.occupancy < 1).tolist())
    model = Model(replace(structure, names=tuple(structure.labels())), partial)
    resolution = resolution or solution.options.resolution
    resolution = resolution or (_end_of_the_signal(solution) if refinement is None else refinement.resolution)
    task = RefinementTask(
        solution.dataset,
        model,
        False,
        solution.best.twinning,
        resolution=resolution,
        doubts=solution.best.doubts,
        assumed=() if solution.best.identity is None else solution.best.identity.assumed_atoms,
    )
    if refinement is None:
        return task
    experiment = refinement.dataset.experiment
    if refinement.extinction is not None:
        experiment = replace(experiment, cards=(*experiment.cards, ("EXTI", (refinement.extinction,))))
    return replace(
        task,
        dataset=replace(refinement.dataset, experiment=experiment, molecule=solution.dataset.molecule),
        model=refinement.model,
        is_users=True,
        weights=refinement.weights,
        mask=refinement.mask,
        settled=refinement.for_writing.settled if resolution == refinement.resolution else frozenset(),
    )


def _end_of_the_signal(solution: Solution) -> float | None:
    """Å: where the outer shells have sunk into the noise, if they have. A user's SHEL card settles that."""
    limit = None
    for shell in () if solution.dataset.experiment.numbers_of("SHEL") else reversed(solution.quality.shells):
        if shell.i_over_sigma >= _LEAST_SIGNAL or shell.d_min > _JOURNALS_ASK:
            break
        limit = min(math.floor(100 * shell.d_max) / 100, _JOURNALS_ASK)
    return limit if limit and limit > solution.quality.resolution + 0.01 else None


def _inverted(task: RefinementTask) -> tuple[RefinementTask, str]:
    structure = task.model.structure
    if structure.group.is_centrosymmetric:
        return task, OWN_MIRROR_IMAGE
    if measure_hand(structure, task.observations, task.dataset.scattering, task.twinning).determined:
        return task, DETERMINED_HAND
    return task.inverted(inverse_of(structure)), "The model is inverted as asked."


def _read_input(
    model: Structure | PathName, data: Dataset | PathName | None, reading: dict[str, Any], is_as_given: bool
) -> tuple[GivenModel, Dataset, SolventMask | None]:
    if isinstance(model, Structure):
        if data is None:
            raise InputError("a Structure comes without reflections", "Give a dataset too")
        if not len(model.without_hydrogen()):
            raise InputError("the structure has no atoms", "Give a model to refine")
        path, given = None, given_structure(model)
    else:
        given = read_given_model(path := locate(Path(model)), reading.get("block"))
    if isinstance(data, Dataset):
        dataset = data
    else:
        dataset = read_described(Path(data or path or ""), path if data else None, **reading)
    with located(path):
        given = with_symmetry_if_missing(given, dataset)
        check_same_cell(given.model.structure.cell, dataset.cell)
        if not given.model.structure.group.fits(given.model.structure.cell):
            raise InputError("the cell contradicts the symmetry", "Correct one of them")
    if path is None:
        return given, dataset, None
    included = () if given.files.res is None else given.files.res.atom_list.header.sources
    sources = tuple(dict.fromkeys((path, *included, *dataset.sources)))
    dataset = as_the_model_has_it(replace(dataset, name=stem_of(path), sources=sources), given)
    mask, dataset, notes = read_given_mask(given, path, dataset, is_needed=is_as_given)
    return replace(given, notes=given.notes + notes), dataset, mask


def _task_of(
    given: GivenModel, dataset: Dataset, resolution: float | None, is_as_given: bool
) -> RefinementTask:
    structure, radiation = given.model.structure, dataset.scattering.radiation
    structure = replace(structure, cell=constrained(dataset.cell, structure.group))
    model, has_cards = replace(given.model, structure=structure.symmetrised()), given.files.res is not None
    if not has_cards:
        model = model.with_ties(
            ties_of_plain_atoms(given, radiation, dataset.experiment.temperature, is_as_given)
        )
    keywords = {card.keyword for card in given.cards}
    twinning = given.twinning if has_cards else dataset.twin_hint
    return RefinementTask(
        dataset=dataset,
        model=model.with_riders_after_parents(),
        is_users=True,
        twinning=twinning if dataset.observations.component is None else None,
        weights=given.weights,
        resolution=resolution,
        annotations=given.files,
        refines_fractions=not (is_as_given and has_cards and given.twinning and "BASF" not in keywords),
        adds_corrections=not _looks_finished(structure),
    )


def _looks_finished(structure: Structure) -> bool:
    """Whether someone has given it ellipsoids, and any hydrogen that its carbon needs."""
    has_hydrogen = structure.is_hydrogen.any() or "C" not in structure.elements
    return bool(has_hydrogen and structure.is_anisotropic[~structure.is_hydrogen].mean() > 0.5)


def _with_settled_work(task: RefinementTask, given: GivenModel) -> RefinementTask:
    """What was settled for a model holds only for the same data, and those give the same R1."""
    if given.settled is None:
        return task
    structure = task.model.structure
    r1 = Fit(task.model, task.target(structure, task.twinning)).r1
    return replace(task, settled=given.settled.work) if abs(r1 - given.settled.r1) < _SAME_R1 else task
