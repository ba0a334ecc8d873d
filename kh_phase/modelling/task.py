"""What a refinement starts from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field, replace
from functools import cached_property

from .._support.arrays import Array
from .._support.records import record
from ..crystal.dataset import Dataset
from ..crystal.observations import Observations
from ..crystal.scattering import USUAL_WAVELENGTHS, Scattering
from ..crystal.structure import Structure
from ..crystal.twin_laws import Twinning
from ..refinement.intensities import IntensityTarget, intensity_target
from ..refinement.model import Model
from ..refinement.solvent_mask import SolventMask
from ..refinement.weights import Weights

_MERGING_WITHOUT_DISPERSION = 4


@record
class RefinementTask:
    dataset: Dataset
    model: Model
    """On the axes of the data set. Every atom has a name."""
    is_users: bool
    """Whether a person made the model. Its atoms then keep their elements and names, and none is dropped."""
    twinning: Twinning | None = None
    weights: Weights = Weights()
    resolution: float | None = None
    """Å."""
    annotations: object = None
    """The user's files, for those who write the result. Refining passes them on unread."""
    doubts: Mapping[str, str] = field(default_factory=dict)
    """By name: the next likeliest element of each atom in doubt. They stand until the atoms are reviewed."""
    assumed: tuple[str, ...] = ()
    """The names of those whose element a known molecule has decided. They stand as long."""
    jobs: int = 1
    """How many regions may be searched for disorder at once."""
    splits_disorder: bool = True
    masks_solvent: bool = True
    forces_mask: bool = False
    is_as_given: bool = False
    """Whether only the model's own parameters are refined, under its own weights."""
    settled: frozenset[str] = frozenset()
    """What an earlier refinement has sought in this very model."""
    refines_fractions: bool = True
    """Not as given, if TWIN comes without BASF."""
    adds_corrections: bool = True
    """Whether extinction or an inversion twin is added if the data show it. Otherwise a note says so."""
    mask: SolventMask | None = None
    """One that came with the model. It stays as it is."""
    mirrorings: tuple[Array, ...] = ()
    """Each moved every site x of the user's model to this less x."""

    def inverted(self, mirror_image: Structure) -> RefinementTask:
        """With these atoms, whose sites are those of the model inverted through some point."""
        centre = mirror_image.sites[0] + self.model.structure.sites[0]
        mask, mirrorings = self.mask and self.mask.inverted(centre), (*self.mirrorings, centre)
        return replace(self, model=self.model.inverted(mirror_image), mask=mask, mirrorings=mirrorings)

    @cached_property
    def observations(self) -> Observations:
        return self.dataset.observations_to(self.resolution)

    @cached_property
    def scattering(self) -> Scattering:
        """As the .res file will have it, which must name a wavelength."""
        given = self.dataset.scattering
        scattering = replace(given, wavelength=given.wavelength or USUAL_WAVELENGTHS[given.radiation])
        if self._merging < _MERGING_WITHOUT_DISPERSION:
            return scattering
        real = {name: (scattering.dispersion(name)[0], 0.0) for name in self.model.structure.elements}
        return replace(scattering, given_dispersion=real)

    @property
    def may_have_twin_law(self) -> bool:
        """Not if the reflections name their domains, or BASF is taken by the scales of batches."""
        observations = self.observations
        return observations.component is None and (observations.batch is None or self.twinning is not None)

    def target(self, structure: Structure, twinning: Twinning | None) -> IntensityTarget:
        target = intensity_target(
            structure, self.observations, self.scattering, twinning, self._merging, self._floor
        )
        given = self.dataset.experiment.numbers_of("EXTI")
        extinction = max((*given[-1], 0.0)) if given else None
        return replace(
            target,
            weights=self.weights,
            extinction=extinction,
            mask=self.mask,
            refines_fractions=self.refines_fractions,
        )

    @property
    def _floor(self) -> float:
        """In σ, the lowest intensity that counts: half the s of an OMIT card, which is -2 without one."""
        given = [numbers[0] for numbers in self.dataset.experiment.numbers_of("OMIT") if 0 < len(numbers) < 3]
        return given[-1] / 2 if given and given[-1] <= 0 else -1.0

    @property
    def _merging(self) -> int:
        given = self.dataset.experiment.numbers_of("MERG")
        return round(given[-1][0]) if given and given[-1] else 2
