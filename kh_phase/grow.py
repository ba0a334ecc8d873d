"""KH matrices of a data set: grown row by row, or whole."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .crystal.dataset import Dataset
from .crystal.normalisation import normalise
from .crystal.statistics import usable_resolution
from .crystal.structure import Structure
from .crystal.symmetry import SpaceGroup
from .errors import MAX_MATRIX_ORDER, InputError
from .kh.amplitudes import Amplitudes, effective_atom_count
from .kh.growth import Growth, GrowthSettings, GrowthStep
from .kh.matrix import tie_cells
from .kh.ridge import RIDGE_HORIZON, safe_ridge
from .kh.rows import complete_rows
from .maxdet.conic_settings import ConicSettings
from .maxdet.problem import Problem
from .model.comparison import sign_agreement
from .prepared.reduced import WORKING_RESOLUTION
from .prepared.symmetry_guess import in_group


def grow(
    dataset: Dataset,
    start: int = 11,
    stop: int = 19,
    *,
    engine: str = "conic",
    beam: int = 1,
    starts: int = 25,
    seed: int = 0,
    jobs: int = 1,
    rows: Sequence[Sequence[int]] = (),
    ridge: float | None = None,
    certify: bool = False,
    bound: str | None = None,
    step_time_limit: float | None = 10.0,
    settings: ConicSettings | None = None,
    resume: GrowthStep | None = None,
) -> Growth:
    """Grow the KH matrix of a centrosymmetric crystal row by row, with signs that maximise its determinant.

    Args:
        dataset: From read, with a centrosymmetric space group.
        start, stop: The orders of the first and the last matrix.
        engine: "conic" or "ascent".
        beam: How many of the best sign sets are carried from each order to the next.
        starts: Random starts for the first matrix. Each row gets a fifth as many.
        seed: Fixes those starts.
        jobs: Processes for the conic starts of the first matrix.
        rows: Miller indices of the first rows. The data choose the rest.
        ridge: Added to the unit diagonal, before the matrix is scaled back to one. By default, from the data.
        certify: Prove each added row the best for the matrix before it.
        bound: For those proofs, as in minimize_quadratic.
        step_time_limit: Seconds for each proof, after which the step gives its gap.
        settings: A ConicSettings without a trace.
        resume: A GrowthStep to carry on from.

    Returns:
        An iterator of GrowthSteps, which does the work as it is read. Its use_row(hkl) chooses the next row,
        and its matrix(step) gives the signed (n, n) matrix.

    Raises:
        InputError: For a group without an inversion centre, or an impossible argument.
        NoDefinitePatternError: From the iterator, if no signs keep the matrix positive definite.
    """
    conic = settings or ConicSettings()
    if conic.trace is not None:
        raise InputError("growth keeps a unit diagonal", "Give no trace")
    choices = GrowthSettings(engine, beam, starts, seed, jobs, conic, ridge, certify, bound, step_time_limit)
    orders = (start if resume is None else min(resume.order, stop), stop)
    return Growth(*_amplitudes(dataset), orders, choices, rows, resume)


def kh_matrix(dataset: Dataset, order: int) -> tuple[Problem, float]:
    """The KH matrix of a centrosymmetric crystal as a Problem, for maximize or verify.

    Args:
        dataset: From read, with a centrosymmetric space group.
        order: The number of rows. They are those that grow would choose.

    Returns:
        The Problem, with a unit diagonal and one sign per unique reflection; and its ridge, as in grow.

    Raises:
        InputError: For a group without an inversion centre, or more rows than the data give.
    """
    if not 2 <= order <= MAX_MATRIX_ORDER:
        raise InputError(f"impossible order {order}", f"Give 2 to {MAX_MATRIX_ORDER}")
    amplitudes, group = _amplitudes(dataset)
    rows = complete_rows(amplitudes, max(order, RIDGE_HORIZON))
    if len(rows) < order:
        raise InputError(f"the data give only {len(rows)} rows", "Ask for a lower order")
    ridge = safe_ridge(rows, amplitudes, group)
    return tie_cells(rows[:order], amplitudes, group).with_ridge(ridge).problem, ridge


def right_signs(step: GrowthStep, dataset: Dataset, reference: Structure) -> float:
    """The share of a step's signs that a known model confirms, on the best of the allowed origins."""
    return sign_agreement(
        np.array(step.reflections), np.array(step.signs), reference, dataset.cell, dataset.scattering
    )


def _amplitudes(dataset: Dataset) -> tuple[Amplitudes, SpaceGroup]:
    group = dataset.space_group
    if group is None or not group.is_centrosymmetric:
        raise InputError(
            "signs need a centrosymmetric space group",
            "Name one with --space-group; kh-phase solve takes any group",
            dataset.path,
        )
    group = group.centred_on_inversion()
    merged = in_group(dataset, group).merged
    d_min = max(WORKING_RESOLUTION, usable_resolution(merged, dataset.cell))
    s2 = dataset.cell.inverse_d_squared(merged.hkl)
    merged = merged.select(~group.is_absent(merged.hkl) & (s2 <= max(d_min**-2, np.sort(s2)[:100][-1])))
    contents = dataset.composition.scaled(1 / len(group.centring)).non_hydrogen
    atoms = effective_atom_count(contents, dataset.scattering)
    return Amplitudes(
        merged.hkl, normalise(merged, dataset.cell, group), group.proper_rotations, atoms
    ), group
