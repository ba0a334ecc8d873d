"""Running the procedure within a time limit, and making a Refinement of where it ended."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..._support.parallel.work import Clock
from ...crystal.atoms import u_equivalent
from ...crystal.merging import Merged
from ...crystal.structure_factors import OCCUPANCY, U_ANISO, U_ISO, XYZ
from ...refinement.driver import OutOfTime
from ...refinement.fit import Fit
from ...refinement.geometry import Surveyor
from ...refinement.maps import single_crystal
from ...refinement.solvent import Voids
from ...refinement.ties.geometry_terms import GeometryTerms
from ..checks.alerts import find_alerts, peaks_beside_atoms
from ..checks.verdict import Verdict
from ..identity.answer import identify
from .disorder_summary import describe_disorder
from .hydrogen_placing import are_ours
from .hydrogens import with_bonds_made_plain, with_unclear_groups_as_placed
from .labelling import labelled
from .notes import describe_decisions
from .procedure import Procedure
from .refinement import ForWriting, Refinement, Uncertainties
from .stage import Cycles, reweighted
from .task import RefinementTask
from .watch import RefinementProgress, Watch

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
    procedure = Procedure(task, cycles)
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # a wild step is found out by its fit
            procedure.run()
    except KeyboardInterrupt:
        clock.halt.set()
        cycles.is_stopped = True
    except OutOfTime:
        pass
    stage = procedure.refiner.stages[-1] if procedure.refiner.stages else None
    has_diverged = stage is None or not stage.r1 < procedure.first_r1 + _TOLERATED_RISE
    if cycles.is_stopped:
        ended_by = "interruption" if clock.halt.is_set() else "time limit"
    elif stage is None or has_diverged:
        ended_by = "divergence"
    else:
        ended_by = "convergence" if stage.cycle.has_converged else "cycle limit"
    if stage is None or has_diverged:
        procedure.start_again()
        stage = cycles.none(task.model, procedure.first_target)
    refinement = _summed_up(procedure, stage, verdict, ended_by, cycles.count)
    return replace(refinement, seconds=clock.elapsed - began)


def _summed_up(procedure: Procedure, stage: Fit, verdict: Verdict, ended_by: str, cycles: int) -> Refinement:
    task, fit, target = procedure.task, stage, stage.target
    model = with_unclear_groups_as_placed(stage.model, are_ours(stage.structure))
    model = with_bonds_made_plain(model)
    model = labelled(model, task.is_users, procedure.refiner.former_hydrogens)
    structure, covariance, prediction = model.structure, fit.covariance, fit.prediction
    density = procedure.maps.in_electrons(fit)
    peaks = peaks_beside_atoms(
        structure, *procedure.maps.peaks(structure, density, density.std(), MOST_PEAKS)
    )
    guessed = procedure.refiner.guessed_hydrogens(stage)
    merged, calculated = single_crystal(fit)
    weighted = target.merged.intensity * fit.residuals.root_weight
    twinning = procedure.twinning_of(stage)
    hand = None if structure.group.is_centrosymmetric else procedure.measure_hand(stage)
    uncertainties, geometry_terms = _uncertainties(stage), GeometryTerms(model)
    labels = dict(zip(stage.structure.labels(), structure.labels(), strict=True))
    surveyor = Surveyor(model, covariance, task.dataset.cell_esd)
    shifts = np.abs(fit.cycle.shifts) / covariance.of_free_values
    restraints = sum(len(own.residual) for own in fit.cycle.restraints) + geometry_terms.extra_count
    parameters = fit.parameter_count + len(geometry_terms.variables(structure))
    strain = sum(float(own.residual @ own.residual) for own in fit.cycle.restraints)
    is_observed, mask = target.merged.intensity > 2 * target.merged.sigma, target.mask
    if mask is not None and not mask.voids:
        mask = replace(mask, voids=Voids(structure, fit, procedure.maps, False).of_given(mask))
    for_writing = ForWriting(
        wr2_observed=float(
            np.linalg.norm(fit.residuals.values[is_observed])
            / (np.linalg.norm(weighted[is_observed]) + 1e-30)
        ),
        restrained_goodness=float(
            np.sqrt((fit.chi_squared + strain) / max(len(target) + restraints - parameters, 1))
        ),
        mean_shift=float(shifts.sum() / max(len(shifts), 1)),
        next_weights=reweighted(stage).weights if task.is_as_given else target.weights,
        measurements=_on_the_scale_of_the_model(fit),
        predicted=_predicted(fit),
        surveyor=surveyor,
        mirrorings=(*task.mirrorings, *procedure.mirrorings),
        settled=procedure.settled
        if verdict.solved and ended_by in ("convergence", "cycle limit")
        else frozenset(),
    )
    return Refinement(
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
        doubts={
            labels[name]: other for name in labels if (other := procedure.settler.alternatives.get(name))
        },
        alerts=find_alerts(structure, covariance, peaks, float(density.std()), target),
        verdict=verdict,
        identity=identify(
            structure,
            task.dataset,
            hand,
            verdict,
            [labels[name] for name in procedure.settler.assumed if name in labels],
        ),
        ended_by=ended_by,
        largest_shift=float(np.max(shifts, initial=0)),
        is_full_matrix=len(fit.cycle.equations) <= 1,
        cycles=cycles,
        seconds=0.0,
        notes=describe_decisions(procedure, stage, model, guessed, ended_by),
        scattering=target.scattering,
        resolution=task.resolution,
        annotations=task.annotations,
        merged=merged,
        calculated=calculated,
        disorder=describe_disorder(model, uncertainties.occupancy),
        mask=mask,
        for_writing=for_writing,
    )


def _on_the_scale_of_the_model(fit: Fit) -> Merged:
    merged, unit = fit.target.merged, fit.prediction.overall_scale**2
    return replace(merged, intensity=merged.intensity / unit, sigma=merged.sigma / unit)


def _predicted(fit: Fit) -> Array:
    overlaps, calculated = fit.target.overlaps, fit.calculated
    phases = np.angle(calculated if overlaps is None else calculated[overlaps.row[0]])
    return np.asarray(fit.prediction.amplitude / fit.prediction.overall_scale * np.exp(1j * phases))


def _uncertainties(stage: Fit) -> Uncertainties:
    structure, covariance = stage.structure, stage.covariance
    table, domains = covariance.of_atoms(len(structure)), len(stage.target.fractions)
    kind, atom = np.meshgrid(np.arange(U_ANISO.start, U_ANISO.stop), np.arange(len(structure)))
    of_mean = covariance.of_sums(
        kind, atom, np.tile(u_equivalent(np.eye(6), structure.cell), (len(structure), 1))
    )
    return Uncertainties(
        sites=table[XYZ].T,
        occupancy=table[OCCUPANCY],
        u_iso=np.where(structure.is_anisotropic, of_mean, table[U_ISO]),
        u_aniso=table[U_ANISO].T,
        extinction=0.0 if stage.target.extinction is None else float(covariance.of_target[-1]),
        fractions=tuple(covariance.of_target[1:domains].tolist())
        if stage.target.refines_fractions
        else (0.0,) * (domains - 1),
    )
