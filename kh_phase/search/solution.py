"""What a search hands back, with the likely reasons if it failed."""

from __future__ import annotations

from collections.abc import Mapping

from .._support.records import described, frozen
from .._support.text.listing import counted
from ..crystal.dataset import Dataset
from ..crystal.laue import SUSPECT_R_INT
from ..crystal.statistics import DataQuality
from ..crystal.structure import Structure
from ..modelling.checks.grade import Alert
from ..modelling.finishing.refinement import Refinement
from ..phasing.method import BY_RECYCLING
from .candidate import Candidate
from .conventional import Conventional
from .options import DEFAULT_TIME_LIMIT, Options
from .spectrum import Spectrum
from .tally import TrialRecord

ATOMIC_RESOLUTION = 1.1
"""Å. With coarser data, large structures begin to fail on the routine benchmark."""
LONGER_BY = 10
"""Each trial has about the same chance, so after a failure only a much longer search is worth while."""
FAIR_COMPLETENESS = 0.8
TWINNED_SPREAD = 0.65
"""<|E²-1|>, midway between the 0.74 of a single acentric crystal and the 0.54 of its perfect twin."""


@frozen
class Solution:
    """What solve found. It holds the best attempt even if that is not the structure, so look at solved.

    Attributes:
        dataset: The input.
        options: The arguments of solve.
        candidates: The best model, then up to two close rivals in other space groups, then the given
            group if it is not among those. Each has
            structure, space_group, formula, r1, verdict, hand, partial_sites, twin_fractions and twinning.
        quality: Statistics of the merged data, overall and by shell.
        working_resolution: The d in Å to which the search used the data.
        start: The kind of start that led to the best model, such as "KH ascent".
        trials: For each trial, its start, log_determinant, r1, solved and method.
        ended_by: "solution", "repetition", "time limit", "trial limit", "interruption" or
            "cluster failure".
        notes: Sentences on what was guessed or changed on the way.
        timings: Seconds spent on "prepare", "search" and "finish", and on any "refine".
        method: What led from that start to the phases: "density recycling" or "KH rank".
        spectrum: None unless the rank engine took part. Its eigenvalues are those of the large KH matrix
            with the best model's phases, largest first; of_random_phases is the same with random phases,
            and atoms is the count near which right phases give a step.
        failure: What went wrong with the cluster, if that ended the search.
        conventional: None unless the group has no symbol on the input's axes. Then its candidate is the best
            model on conventional axes, its dataset is indexed on those, and the columns of its change.basis
            are those axes in fractions of the input's.
    """

    dataset: Dataset
    options: Options
    candidates: tuple[Candidate, ...]
    quality: DataQuality
    working_resolution: float
    start: str
    trials: tuple[TrialRecord, ...]
    ended_by: str
    notes: tuple[str, ...]
    timings: Mapping[str, float]
    method: str = BY_RECYCLING
    spectrum: Spectrum | None = None
    failure: str | None = None
    conventional: Conventional | None = None

    def __repr__(self) -> str:
        names = ("solved", "grade", "space_group", "formula")
        shown = {name: getattr(self, name) for name in names}
        return described(self, name=self.dataset.name, **shown, r1=round(self.r1, 4))

    def _repr_html_(self) -> str:
        from ..io.report.notebook import view_of_solution

        return view_of_solution(self)

    @property
    def best(self) -> Candidate:
        """The first of the candidates."""
        return self.candidates[0]

    @property
    def refinement(self) -> Refinement | None:
        """None unless the structure was solved and then refined. structure, formula and r1 are then its
        own."""
        return self.best.refinement

    @property
    def solved(self) -> bool:
        """Whether the best model is claimed to be the structure."""
        return self.best.verdict.solved

    @property
    def grade(self) -> str:
        """One of "finished", "check" if someone must still look at it, and "unsolved". Only a refined model
        can be finished."""
        return self.best.grade

    @property
    def grade_reasons(self) -> tuple[Alert, ...]:
        """Why the grade is "check", the gravest first. Each has a kind, a text, a level and a remedy."""
        return self.best.grade_reasons

    @property
    def structure(self) -> Structure:
        """The atoms of the best model, on the input's axes."""
        return self.best.structure

    @property
    def space_group(self) -> str:
        """The short symbol of its group, such as "P21/c"."""
        return self.best.space_group

    @property
    def formula(self) -> str:
        """The formula of its whole atoms, such as "C8 N4 O2". Unrefined, only neutrons show hydrogen."""
        return self.best.formula

    @property
    def r1(self) -> float:
        """Σ||Fo| - |Fc|| / Σ|Fo| over the merged reflections with I > 2σ; isotropic unless refined."""
        return self.best.r1

    @property
    def reasons(self) -> list[str]:
        """Why the structure may have resisted, each with what to try. Empty if it was solved."""
        if self.solved:
            return []
        if self.failure is not None:  # a search that was cut off says nothing about the data
            return [f"{self.failure}. Mend the cluster, or solve without --scheduler."]
        reasons = self.best.verdict.objections + data_warnings(self.quality, self.working_resolution)
        if self.ended_by in ("time limit", "interruption"):
            reasons.append(self._what_to_try_next())
        if self.dataset.molecule is None and self.best.verdict.is_restrained:
            reasons.append("If you know the molecule, give it with --molecule or --sequence.")
        if self.best.verdict.is_placed:
            reasons.append("The molecule may be another, or the crystal may hold more than was named.")
        if self.dataset.group_forced:
            reasons.append("The space group was forced: without --space-group, others are tried too.")
        if not self.dataset.composition.counts_known:
            reasons.append("The cell contents were guessed: give --formula.")
        return reasons

    def _what_to_try_next(self) -> str:
        count, options = len(self.trials), self.options
        seconds = max(round(LONGER_BY * sum(self.timings.values()), -1), DEFAULT_TIME_LIMIT)
        return (
            f"The {self.ended_by} came after {counted(count, 'trial')}: "
            f"try --time-limit {seconds:.0f} --seed {options.seed + 1}. The same seed would repeat these."
        )


def data_warnings(quality: DataQuality, resolution: float) -> list[str]:
    checks = (
        (
            resolution > ATOMIC_RESOLUTION,
            f"The data reach only {resolution:.2f} Å, where atoms are barely resolved: measure further.",
        ),
        (
            quality.completeness < FAIR_COMPLETENESS,
            f"The data are only {quality.completeness:.0%} complete: add another orientation or crystal.",
        ),
        (
            (quality.r_int or 0) > SUSPECT_R_INT,
            f"Rint is {quality.r_int or 0:.2f}: the data may be poor, or the Laue class too high.",
        ),
        (
            quality.mean_abs_e2_minus_1 < TWINNED_SPREAD,
            f"<|E²-1|> is {quality.mean_abs_e2_minus_1:.2f}: suspect a twin, or amplitudes read as F².",
        ),
    )
    return [message for applies, message in checks if applies]
