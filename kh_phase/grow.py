"""KH matrices of a data set: grown row by row, or whole."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np

from ._support.arguments import PathName, checks_types
from ._support.arrays import Array
from .crystal.dataset import Dataset
from .crystal.origins import share_of_same_signs
from .crystal.structure import Structure
from .errors import MAX_MATRIX_ORDER, InputError
from .io.atomic import check_writable
from .io.backups import write_named
from .io.growth_state import load_growth
from .io.reading import as_dataset
from .io.signed_reflections import SignedReflections
from .kh.growth import Growth, GrowthSettings, GrowthStep, agrees_with_data
from .kh.matrix import tie_cells
from .kh.ridge import RIDGE_HORIZON, safe_ridge
from .kh.tying_rows import TyingRowChooser
from .kh.variants import list_variants, spare_flips
from .maxdet.conic_settings import ConicSettings
from .maxdet.matrix_input import read_indices
from .maxdet.problem import Problem
from .modelling.checks.comparison import true_signs
from .phasing.prepared.sign_amplitudes import sign_amplitudes
from .phasing.sign_start import SignStart
from .search.sign_evidence import Ranking, SignEvidence, Variant


class CrystalGrowth(Growth):
    """A growth whose variants are judged against the whole data set."""

    def __init__(
        self,
        dataset: Dataset,
        orders: tuple[int, int],
        settings: GrowthSettings,
        rows: Sequence[Sequence[int]],
        resume: GrowthStep | None,
        probes: bool,
    ):
        self._dataset, self._probes = dataset, probes
        super().__init__(*sign_amplitudes(dataset), orders, settings, self._best_variant, rows, resume)

    def rank_variants(self, step: GrowthStep, stopped: Callable[[], bool] = lambda: False) -> Ranking:
        """The sign sets that share a step's determinant, best first, and whether the data settle them.

        It takes up to a few seconds, and ends sooner once stopped returns True. The result has variants
        (each with signs and merit), count, settled and statement. Without probes the variants are unranked,
        with those of the step first, and their merit is None.
        """
        tied, evidence = self.tied_matrix(step), self._evidence
        spare = spare_flips(tied, self._group)
        variants, count = list_variants(np.array(step.signs, dtype=int), spare), 2 ** len(spare)
        if not step.reflections or isinstance(evidence, str):
            cause = evidence if isinstance(evidence, str) else "the matrix holds no reflection"
            unranked = tuple(Variant(tuple(signs), None) for signs in variants.tolist())
            return Ranking(
                unranked, count, False, f"The signs are not settled, and no variant is ranked: {cause}."
            )
        probes = evidence.probe(np.array(step.rows), tied.hkl, variants, stopped)
        order = np.argsort([-probe.merit for probe in probes], kind="stable")
        weights = self.e_squared(step)
        settled, statement = evidence.confirm(
            probes[order[0]], tied.hkl, variants[order[0]], weights, stopped
        )
        ranked = tuple(Variant(tuple(variants[at].tolist()), probes[at].merit) for at in order)
        return Ranking(ranked, count, settled, statement)

    def e_squared(self, step: GrowthStep) -> Array:
        """E² of each of a step's reflections."""
        return self._amplitudes.at_indices(_reflections(step)).take(self._amplitudes.e) ** 2

    def write(self, path: PathName, step: GrowthStep, variant: Variant | None = None) -> Path:
        """Write a step's signs as an E map (.ccp4 or .map), or as E values with phases (.mtz or .csv).

        A variant from rank_variants gives its signs instead. A file in the way gets a numbered backup.
        """
        content = signed_reflections(step, self._dataset, variant).format_for(Path(path))
        check_writable([Path(path)], self._dataset.sources)
        write_named({Path(path): content})
        return Path(path)

    @cached_property
    def _evidence(self) -> SignEvidence | str:
        """Or why there is none. Data too coarse for a map, or a cell too large, can still grow a matrix."""
        if not self._probes:
            return "the determinant alone was used"
        try:
            return SignEvidence(self._dataset, self._group, self._settings.seed)
        except InputError as error:
            return error.cause

    def _best_variant(self, rows: Array, hkl: Array, variants: Array) -> int:
        if isinstance(self._evidence, str):
            return 0
        return int(
            np.argmax([probe.merit for probe in self._evidence.probe(rows, hkl, variants, lambda: False)])
        )


@checks_types
def grow(
    dataset: Dataset | PathName,
    start: int = 11,
    stop: int = 19,
    *,
    engine: str = "conic",
    beam: int = 1,
    starts: int = 25,
    seed: int = 0,
    jobs: int = 1,
    rows: PathName | Sequence[Sequence[int]] = (),
    ridge: float | None = None,
    certify: bool = False,
    bound: str | None = None,
    step_time_limit: float | None = 10.0,
    settings: ConicSettings | None = None,
    resume: GrowthStep | PathName | None = None,
    revise: bool = False,
    probes: bool = True,
) -> CrystalGrowth:
    """Grow the KH matrix of a centrosymmetric crystal row by row, with signs that maximise its determinant.

    The determinant narrows the signs to a few variants, which share it. Probes then pick one. Each probe is a
    short structure solution by density recycling.

    Args:
        dataset: From read, or a path for it. The space group must be centrosymmetric.
        start, stop: The orders of the first and the last matrix.
        engine: "conic" or "ascent".
        beam: How many of the best sign sets are carried from each order to the next.
        starts: Random starts for the first matrix. Each row gets a fifth as many.
        seed: Fixes those starts.
        jobs: Processes for the conic starts of the first matrix.
        rows: Miller indices of the first rows, or a file of them. The data choose the rest.
        ridge: Added to the unit diagonal, before the matrix is scaled back to one. By default, from the data.
        certify: Prove each added row the best for the matrix before it.
        bound: For those proofs, as in minimize_quadratic.
        step_time_limit: Seconds for each proof, after which the step gives its gap.
        settings: A ConicSettings without a trace.
        resume: A GrowthStep to carry on from, or a file from save_growth.
        revise: At every third order, let the engine change earlier signs too. Otherwise they stay fixed.
        probes: Whether probes choose among the variants. If False, this is the method of Sotirov and Terlaky
            alone: no map is made, growth goes on from whichever variant the engine found, and none is ranked.

    Returns:
        An iterator of GrowthSteps, which does the work as it is read. Its use_row(hkl) chooses the next row,
        and its matrix(step) gives the signed (n, n) matrix. count_variants(step) counts the sign sets that
        share a step's determinant, and rank_variants(step) ranks them. write(path, step) writes the signs
        as a map or as phases. A step can also be the start of solve.

    Raises:
        InputError: For a group without an inversion centre, or an impossible argument.
        NoDefinitePatternError: From the iterator, if no signs keep the matrix positive definite.
    """
    dataset, conic = as_dataset(dataset), settings or ConicSettings()
    if isinstance(rows, str | PathLike):
        rows = read_indices(Path(rows))
    if isinstance(resume, str | PathLike):
        resume = load_growth(resume, dataset)[-1]
    if seed < 0:
        raise InputError("the seed is negative", "Give 0 or more")
    if conic.trace is not None:
        raise InputError("growth keeps a unit diagonal", "Give no trace")
    choices = GrowthSettings(
        engine, beam, starts, seed, jobs, conic, ridge, certify, bound, step_time_limit, revise
    )
    orders = (start if resume is None else min(resume.order, stop), stop)
    return CrystalGrowth(dataset, orders, choices, rows, resume, probes)


@checks_types
def kh_matrix(dataset: Dataset | PathName, order: int) -> tuple[Problem, float]:
    """The KH matrix of a centrosymmetric crystal as a Problem, for maximize or verify.

    Args:
        dataset: From read, or a path for it. The space group must be centrosymmetric.
        order: The number of rows. They are those that grow would choose.

    Returns:
        The Problem, and its ridge as in grow. It has a unit diagonal, and one sign for each of its
        reflections. The signs refer to an origin on an inversion centre.

    Raises:
        InputError: For a group without an inversion centre, or more rows than the data give.
    """
    if not 2 <= order <= MAX_MATRIX_ORDER:
        raise InputError(f"impossible order {order}", f"Give 2 to {MAX_MATRIX_ORDER}")
    amplitudes, group = sign_amplitudes(as_dataset(dataset))
    rows = TyingRowChooser(amplitudes, group).complete(max(order, RIDGE_HORIZON))
    if len(rows) < order:
        raise InputError(f"the data give only {len(rows)} rows", "Ask for a lower order")
    ridge = safe_ridge(rows, amplitudes, group)
    tied = tie_cells(rows[:order], amplitudes, group).with_ridge(ridge)
    return replace(tied.problem, reflections=tied.hkl, row_indices=rows[:order]), ridge


def signed_reflections(
    step: GrowthStep, dataset: Dataset, variant: Variant | None = None
) -> SignedReflections:
    amplitudes, group = sign_amplitudes(dataset)
    signs, hkl = (variant or step).signs, _reflections(step)
    if len(signs) != len(hkl) or not agrees_with_data(step, amplitudes, group):
        raise InputError(
            "these signs are not from this step of these data", "Give the data that they grew from"
        )
    return SignedReflections(dataset.cell, group, hkl, amplitudes.at_indices(hkl).take(amplitudes.e) * signs)


def sign_start(start: GrowthStep | Path, dataset: Dataset) -> SignStart:
    step = load_growth(start, dataset)[-1] if isinstance(start, Path) else start
    signed = signed_reflections(step, dataset)
    if not len(signed.hkl):
        raise InputError("the matrix holds no measured reflection", "Grow it further")
    return SignStart(signed.hkl, np.array(step.signs), signed.group, step.log_determinant / step.order)


def right_signs(
    step: GrowthStep, dataset: Dataset, reference: Structure, weights: Array | None = None
) -> float:
    """The share of a step's signs that a known model confirms, on the best of the allowed origins."""
    hkl = _reflections(step)
    true = true_signs(hkl, reference, dataset.cell, dataset.scattering)
    return share_of_same_signs(np.array(step.signs), true, weights, hkl, reference.group) if len(hkl) else 1.0


def _reflections(step: GrowthStep) -> Array:
    return np.array(step.reflections, dtype=int).reshape(-1, 3)
