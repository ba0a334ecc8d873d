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
from .kh.rows import RowChooser
from .maxdet.conic_settings import ConicSettings
from .maxdet.problem import Problem
from .model.comparison import sign_agreement
from .search.setting import WORKING_RESOLUTION
from .search.symmetry_guess import in_group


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
    """An iterator over the matrices of order start to stop of a centrosymmetric crystal.

    rows are the first indices to use; the data choose the rest. certify proves each added row the best
    for the matrix before it, or gives its gap after step_time_limit seconds. resume carries on from a step.
    """
    conic = settings or ConicSettings()
    if conic.trace is not None:
        raise InputError("growth keeps a unit diagonal", "Give no trace")
    choices = GrowthSettings(engine, beam, starts, seed, jobs, conic, ridge, certify, bound, step_time_limit)
    orders = (start if resume is None else min(resume.order, stop), stop)
    return Growth(*_amplitudes(dataset), orders, choices, rows, resume)


def kh_matrix(dataset: Dataset, order: int) -> tuple[Problem, float]:
    """The tied matrix on the rows that growth would choose, with a unit diagonal, and its ridge."""
    if not 2 <= order <= MAX_MATRIX_ORDER:
        raise InputError(f"impossible order {order}", f"Give 2 to {MAX_MATRIX_ORDER}")
    amplitudes, group = _amplitudes(dataset)
    ridge = Growth(amplitudes, group, (order, order), GrowthSettings()).ridge
    chooser = RowChooser(amplitudes)
    for _ in range(order - 1):
        chooser.add_best()
    if len(chooser.indices) < order:
        raise InputError(f"the data give only {len(chooser.indices)} rows", "Ask for a lower order")
    return tie_cells(chooser.indices, amplitudes, group).with_ridge(ridge).problem, ridge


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
