"""What a refinement starts from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field, replace
from functools import cached_property

from ..constrained.model import ConstrainedModel
from ..crystal.dataset import Dataset
from ..crystal.observations import Observations
from ..crystal.scattering import USUAL_WAVELENGTHS, Scattering
from ..crystal.structure import Structure
from ..crystal.twin_laws import Twinning
from ..records import record
from ..refinement.intensities import IntensityTarget, intensity_target
from ..refinement.weights import Weights

_MERGING_WITHOUT_DISPERSION = 4


@record
class Annotations:
    """What the user's file says beside the model, to be written again."""

    residue_classes: Mapping[str, str] = field(default_factory=dict)
    """By the suffix of the residue's labels."""
    ignored_cards: tuple[str, ...] = ()


@record
class RefinementTask:
    dataset: Dataset
    model: ConstrainedModel
    """On the axes of the data set. Every atom has a name."""
    is_users: bool
    """Whether a person made the model. Its atoms then keep their elements and names, and none is dropped."""
    twinning: Twinning | None = None
    weights: Weights = Weights()
    resolution: float | None = None
    """Å."""
    annotations: Annotations = Annotations()
    doubts: Mapping[str, str] = field(default_factory=dict)
    """By name: the next likeliest element of each atom in doubt. They stand until the atoms are reviewed."""
    splits_disorder: bool = True
    masks_solvent: bool = True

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
        target = intensity_target(structure, self.observations, self.scattering, twinning, self._merging)
        given = self.dataset.experiment.numbers_of("EXTI")
        return replace(target, weights=self.weights, extinction=max((*given[-1], 0.0)) if given else None)

    @property
    def _merging(self) -> int:
        given = self.dataset.experiment.numbers_of("MERG")
        return round(given[-1][0]) if given and given[-1] else 2
