"""What a refinement hands back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field
from typing import TYPE_CHECKING

from ..._support.records import described, frozen, record
from ...crystal.group_names import name_group
from ..checks.grade import Alert, grade_of, reasons_to_check

if TYPE_CHECKING:  # a plain solution needs the class, but must not wait for its parts
    from ..._support.arrays import Array
    from ...chemistry.charges.moieties import Compound, Moiety
    from ...crystal.coverage import Coverage
    from ...crystal.dataset import Dataset
    from ...crystal.merging import Merged
    from ...crystal.scattering import Scattering
    from ...crystal.structure import Structure
    from ...crystal.twin_laws import Twinning
    from ...refinement.geometry import Surveyor
    from ...refinement.measures import Geometry
    from ...refinement.model import Model
    from ...refinement.solvent_mask import SolventMask, Void
    from ...refinement.weights import Weights
    from ..checks.alerts import Peak
    from ..checks.hand import Hand
    from ..checks.verdict import Verdict
    from ..identity.answer import Identity
    from ..move import Decision
    from .disorder_summary import DisorderedGroup


@record
class Uncertainties:
    """Standard uncertainties, in the shapes and units of a Structure's values. One that is not refined has
    0."""

    sites: Array
    occupancy: Array
    u_iso: Array
    u_aniso: Array
    extinction: float
    fractions: tuple[float, ...]


@record
class ForWriting:
    """What only the files say of a refinement."""

    wr2_observed: float
    """Over the reflections with I > 2σ."""
    restrained_goodness: float
    """S, with the restraints counted as observations."""
    mean_shift: float
    next_weights: Weights
    """Those that suit the final model."""
    measurements: Merged
    """Those that were refined against, on the scale of the model."""
    predicted: Array
    """For each, the root of the model's intensity, with the phase of its structure factor."""
    coverage: Coverage
    surveyor: Surveyor
    mirrorings: tuple[Array, ...]
    """Each moved every site x of the given model to this less x."""
    settled: frozenset[str]
    """Which of "hydrogen", "disorder" and "mask" were sought to the end."""


@frozen
class Refinement:
    """A model refined on F², with its figures.

    Attributes:
        dataset: The data.
        uncertainties: Those of the structure's sites, occupancy, u_iso and u_aniso, and of the extinction.
        r1: Σ||Fo| - |Fc|| / Σ|Fo| over the reflections with I > 2σ. r1_all and wr2 are over all.
        goodness_of_fit: S, which is near 1 under the fitted weights.
        reflections, observed: How many were used, and how many of those have I > 2σ.
        parameters, restraints: How many there are.
        weights: Their a and b, as on a WGHT card.
        extinction: The x of an EXTI card, or None if the data show none.
        fractions: Those of the twin domains or batches. twinning has the law, if there is one.
        hand: The Flack parameter; None in a centrosymmetric group.
        geometry: Its bonds, angles, torsions and hydrogen_bonds. Each has atoms, symmetry, value and sigma.
        peaks: The highest of the difference map, each with site, height, nearest and distance.
        deepest_hole, map_rms: Of the same map.
        guessed_hydrogens: The labels of those whose number or place the data do not settle.
        doubts: By label, the next likeliest element of each atom whose own is in doubt.
        alerts: What an expert would look at, the gravest first. Each has a kind, text, level and remedy.
        verdict: The checks of solve, on the isotropic atoms that the refinement began with.
        identity: How the model compares with the molecule that was given, or None.
        ended_by: "convergence", "cycle limit", "time limit", "interruption" or "divergence". After the last,
            the structure is the one that was given.
        largest_shift: In the last cycle, over its uncertainty.
        disorder: The groups that lie in two ways. Each has a kind, the labels of its first and second part,
            and the occupancy of the first with its sigma.
        notes: Sentences on what was restrained, guessed or left out.
        log: Every move that was judged, with its kind, atoms, gain and is_kept. Its form may change.
        cycles, seconds: What it took. is_full_matrix is False if it went by blocks.
        model, scale, scattering, resolution, annotations: What write needs. These may change.
        merged, calculated, mask, compound, for_writing: The same.
    """

    dataset: Dataset
    model: Model
    uncertainties: Uncertainties
    r1: float
    r1_all: float
    wr2: float
    goodness_of_fit: float
    reflections: int
    observed: int
    parameters: int
    restraints: int
    weights: Weights
    scale: float
    extinction: float | None
    fractions: tuple[float, ...]
    twinning: Twinning | None
    hand: Hand | None
    geometry: Geometry
    peaks: tuple[Peak, ...]
    deepest_hole: float
    map_rms: float
    guessed_hydrogens: tuple[str, ...]
    doubts: Mapping[str, str]
    alerts: tuple[Alert, ...]
    verdict: Verdict
    identity: Identity | None
    ended_by: str
    largest_shift: float
    is_full_matrix: bool
    cycles: int
    seconds: float
    notes: tuple[str, ...]
    scattering: Scattering
    resolution: float | None
    annotations: object
    merged: Merged
    calculated: Array
    disorder: tuple[DisorderedGroup, ...] = ()
    mask: SolventMask | None = None
    compound: Compound | None = field(default=None, repr=False)
    for_writing: ForWriting = field(default=None, repr=False)  # type: ignore[assignment]
    log: tuple[Decision, ...] = field(default=(), repr=False)

    def __repr__(self) -> str:
        shown = {"grade": self.grade, "space_group": self.space_group, "atoms": len(self.structure)}
        return described(self, name=self.dataset.name, **shown, r1=round(self.r1, 4), wr2=round(self.wr2, 4))

    def _repr_html_(self) -> str:
        from ...io.report.notebook import view_of_refinement

        return view_of_refinement(self)

    @property
    def structure(self) -> Structure:
        """The atoms, with their labels, hydrogen atoms and ellipsoids."""
        return self.model.structure

    @property
    def voids(self) -> tuple[Void, ...]:
        """The masked voids of the whole cell. Each has a centre, a volume in Å³, electrons and solvents."""
        return () if self.mask is None else self.mask.voids

    @property
    def grade(self) -> str:
        """One of "finished", "check" (someone must look at it) and "unsolved" (the verdict refuses it)."""
        return grade_of(self.verdict, self.alerts)

    @property
    def grade_reasons(self) -> tuple[Alert, ...]:
        """The alerts that make the grade "check", the gravest first."""
        return reasons_to_check(self.alerts) if self.verdict.solved else ()

    @property
    def moieties(self) -> tuple[Moiety, ...]:
        """The molecules and ions, each with its formula, charge, count, smiles and centres.

        There are none if the model lacks its hydrogen.
        """
        return () if self.compound is None else self.compound.moieties

    @property
    def formula_units(self) -> int:
        """Z: how often the cell holds those moieties."""
        if self.compound is not None:
            return self.compound.units
        return round(self.dataset.formula_units or 0) or self.structure.group.order

    @property
    def outcome(self) -> str:
        """How it ended, in a few words."""
        if not self.verdict.solved:
            return "NOT CONFIRMED: the model fails the checks of a solution"
        if self.ended_by == "divergence":
            return "NOT REFINED: the model is left as it was given"
        return "refined in part" if self.ended_by in ("time limit", "interruption") else "refined"

    @property
    def space_group(self) -> str:
        """The short symbol of the group, such as "P21/c"."""
        return str(name_group(self.structure.group, self.structure.cell))
