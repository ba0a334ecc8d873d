"""Running the procedure within a time limit, and making a Refinement of where it ended."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..._support.parallel.work import Clock
from ...chemistry.charges.moieties import find_compound
from ...chemistry.compound.depiction import with_smiles
from ...chemistry.guests import solvents_that_fit
from ...chemistry.main_conformation import with_parts_inferred
from ...crystal.atoms import u_equivalent
from ...crystal.coverage import measure_coverage
from ...crystal.merging import Merged
from ...crystal.structure_factors import OCCUPANCY, U_ANISO, U_ISO, XYZ
from ...refinement.driver import OutOfTime
from ...refinement.fit import Fit
from ...refinement.geometry import Surveyor
from ...refinement.maps import single_crystal
from ...refinement.solvent import Voids
from ...refinement.ties.geometry_terms import GeometryTerms
from ..checks.alerts import peaks_beside_atoms
from ..checks.verdict import Verdict
from ..cycles import Cycles, reweighted
from ..hydrogen.adding import are_placed, with_bonds_made_plain, with_unclear_groups_as_placed
from ..identity.answer import identify
from ..moves.hand import hand_of
from ..task import RefinementTask
from ..watch import RefinementProgress, Watch
from ..workspace import Workspace
from .disorder_summary import describe_disorder
from .findings import Findings
from .grading import all_alerts
from .labelling import labelled
from .notes import describe_decisions
from .procedure import advise, run_procedure
from .refinement import ForWriting, Refinement, Uncertainties

MOST_PEAKS = 20
_TOLERATED_RISE = 0.01
"""In R1. It may rise a little while χ² falls, since its weights are others."""


def finish(
    task: RefinementTask,
    verdict: Verdict,
    clock: Clock,
    progress: Callable[[RefinementProgress], bool | None] | None = None,
) -> Refinement:
    began, cycles = clock.elapsed, Cycles(Watch(clock, progress))
    if not verdict.solved:  # more parameters would only hide what is wrong
        task = replace(task, splits_disorder=False, masks_solvent=False)
    work, mishaps = Workspace(task, cycles), list[str]()
    first_r1, first_target = work.fit.r1, work.first_target
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # a wild step is found out by its fit
            mishaps = run_procedure(work)
    except KeyboardInterrupt:
        clock.halt.set()
        cycles.is_stopped = True
    except OutOfTime:
        pass
    fit = work.sound
    has_diverged = fit is None or not fit.r1 < first_r1 + _TOLERATED_RISE
    if fit is not None and not has_diverged and not work.is_final:
        fit = work.last_sound_fit(fit)
    if cycles.is_stopped:
        ended_by = "interruption" if clock.halt.is_set() else "time limit"
    elif fit is None or has_diverged:
        ended_by = "divergence"
    else:
        ended_by = "convergence" if fit.cycle.has_converged else "cycle limit"
    if fit is None or has_diverged:
        work.task, work.first_target = task, first_target
        fit = cycles.none(task.model, first_target)
    refinement = _summed_up(work, Findings(work, has_diverged), fit, verdict, ended_by)
    notes = (*refinement.notes, *dict.fromkeys(mishaps))
    return replace(refinement, notes=notes, seconds=clock.elapsed - began)


def examine(task: RefinementTask, verdict: Verdict) -> Refinement:
    """The figures and the alerts of a model that stays as it is. Only the scale and its like are fitted."""
    work = Workspace(replace(task, is_as_given=True), Cycles(Watch(Clock(math.inf, time.monotonic()), None)))
    work.accept(work.cycles.none(task.model, work.first_target))
    with suppress(np.linalg.LinAlgError):
        advise(work)
    return _summed_up(work, Findings(work, False), work.fit, verdict, "convergence")


def _summed_up(work: Workspace, findings: Findings, fit: Fit, verdict: Verdict, ended_by: str) -> Refinement:
    task, target = work.task, fit.target
    model = with_unclear_groups_as_placed(fit.model, are_placed(fit.structure))
    model = with_bonds_made_plain(model)
    model = labelled(model, task.is_users, work.former_hydrogens)
    structure, covariance, prediction = model.structure, fit.covariance, fit.prediction
    density = work.maps.in_electrons(fit)
    peaks = peaks_beside_atoms(structure, *work.maps.peaks(structure, density, density.std(), MOST_PEAKS))
    guessed = findings.guessed_hydrogens(fit.model)
    merged, calculated = single_crystal(fit)
    weighted = target.merged.intensity * fit.residuals.root_weight
    twinning = work.twinning_of(fit)
    hand = None if structure.group.is_centrosymmetric else hand_of(work, fit)
    uncertainties, geometry_terms = _uncertainties(fit), GeometryTerms(model)
    labels = dict(zip(fit.structure.labels(), structure.labels(), strict=True))
    surveyor = Surveyor(model, covariance, task.dataset.cell_esd)
    shifts = np.abs(fit.cycle.shifts) / covariance.of_free_values
    restraints = sum(len(own.residual) for own in fit.cycle.restraints) + geometry_terms.extra_count
    parameters = fit.parameter_count + len(geometry_terms.variables(structure))
    strain = sum(float(own.residual @ own.residual) for own in fit.cycle.restraints)
    is_observed, mask = target.merged.intensity > 2 * target.merged.sigma, target.mask
    if mask is not None and not mask.voids:
        mask = replace(mask, voids=Voids(structure, fit, work.maps, False).of_given(mask))
    if mask is not None:
        named = (replace(own, solvents=solvents_that_fit(own.electrons, own.volume)) for own in mask.voids)
        mask = replace(mask, voids=tuple(named))
    elements = dict(zip(fit.structure.labels(), structure.elements, strict=True))
    others = {name: other for name in labels if (other := findings.alternatives.get(name))}
    doubts = {labels[name]: other for name, other in others.items() if other != elements[name]}
    compound = find_compound(with_parts_inferred(structure) if task.is_users else structure, mask is not None)
    given_units = round(task.dataset.formula_units or 0)
    if compound is not None and task.annotations is not None and given_units:
        compound = compound.for_units(given_units)  # the user's own files keep their Z
    for_writing = ForWriting(
        wr2_observed=float(
            np.linalg.norm(fit.residuals.values[is_observed])
            / (np.linalg.norm(weighted[is_observed]) + 1e-30)
        ),
        restrained_goodness=float(
            np.sqrt((fit.chi_squared + strain) / max(len(target) + restraints - parameters, 1))
        ),
        mean_shift=float(shifts.sum() / max(len(shifts), 1)),
        next_weights=reweighted(fit, fit.parameter_count).weights if task.is_as_given else target.weights,
        measurements=_on_the_scale_of_the_model(fit),
        predicted=_predicted(fit),
        coverage=measure_coverage(task.observations, target.merged, structure.cell, structure.group),
        surveyor=surveyor,
        mirrorings=(*task.mirrorings, *findings.mirrorings),
        settled=_settled_work(work)
        if verdict.solved and ended_by in ("convergence", "cycle limit")
        else frozenset(),
    )
    refinement = Refinement(
        dataset=task.dataset,
        model=model,
        uncertainties=uncertainties,
        r1=fit.r1,
        r1_all=float(np.abs(target.amplitude - prediction.amplitude).sum() / target.amplitude.sum()),
        wr2=float(np.sqrt(fit.chi_squared / (weighted @ weighted))),
        goodness_of_fit=fit.goodness,
        reflections=len(target),
        observed=int(np.sum(target.merged.intensity > 2 * target.merged.sigma)),
        parameters=parameters,
        restraints=restraints,
        weights=target.weights,
        scale=prediction.overall_scale,
        extinction=None if target.extinction is None else prediction.extinction,
        fractions=target.fractions if len(target.fractions) > 1 else (),
        twinning=twinning,
        hand=hand,
        geometry=surveyor.survey(),
        peaks=peaks,
        deepest_hole=float(density.min()),
        map_rms=float(density.std()),
        guessed_hydrogens=tuple(np.array(structure.labels())[guessed].tolist()),
        doubts=doubts,
        alerts=(),
        verdict=verdict,
        identity=identify(
            structure,
            task.dataset,
            hand,
            verdict,
            [labels[name] for name in findings.assumed if name in labels],
        ),
        ended_by=ended_by,
        largest_shift=float(np.max(shifts, initial=0)),
        is_full_matrix=len(fit.cycle.equations) <= 1,
        cycles=work.cycles.count,
        seconds=0.0,
        notes=describe_decisions(work, findings, fit, model, guessed, ended_by),
        scattering=target.scattering,
        resolution=task.resolution,
        annotations=task.annotations,
        merged=merged,
        calculated=calculated,
        disorder=describe_disorder(model, uncertainties.occupancy),
        mask=mask,
        compound=compound and with_smiles(compound),
        for_writing=for_writing,
        log=tuple(
            replace(own, atoms=tuple(labels.get(name, "") for name in own.atoms)) for own in findings.log
        ),
    )
    return replace(refinement, alerts=all_alerts(refinement, work, findings, labels, covariance.of_sums))


def _settled_work(work: Workspace) -> frozenset[str]:
    """What was sought to the end, now or by an earlier refinement of the same model."""
    task = work.task
    if task.is_as_given:
        return task.settled
    sought = {"hydrogen": True, "disorder": task.splits_disorder, "mask": task.masks_solvent}
    return frozenset(name for name, is_sought in sought.items() if is_sought and not work.cycles.was_hurried)


def _on_the_scale_of_the_model(fit: Fit) -> Merged:
    merged, unit = fit.target.merged, fit.prediction.overall_scale**2
    return replace(merged, intensity=merged.intensity / unit, sigma=merged.sigma / unit)


def _predicted(fit: Fit) -> Array:
    overlaps, calculated = fit.target.overlaps, fit.calculated
    phases = np.angle(calculated if overlaps is None else calculated[overlaps.row[0]])
    return np.asarray(fit.prediction.amplitude / fit.prediction.overall_scale * np.exp(1j * phases))


def _uncertainties(fit: Fit) -> Uncertainties:
    structure, covariance = fit.structure, fit.covariance
    table, domains = covariance.of_atoms(len(structure)), len(fit.target.fractions)
    kind, atom = np.meshgrid(np.arange(U_ANISO.start, U_ANISO.stop), np.arange(len(structure)))
    of_mean = covariance.of_sums(
        kind, atom, np.tile(u_equivalent(np.eye(6), structure.cell), (len(structure), 1))
    )
    return Uncertainties(
        sites=table[XYZ].T,
        occupancy=table[OCCUPANCY],
        u_iso=np.where(structure.is_anisotropic, of_mean, table[U_ISO]),
        u_aniso=table[U_ANISO].T,
        extinction=0.0 if fit.target.extinction is None else float(covariance.of_target[-1]),
        fractions=tuple(covariance.of_target[1:domains].tolist())
        if fit.target.refines_fractions
        else (0.0,) * (domains - 1),
    )
