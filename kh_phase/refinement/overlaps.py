"""Measurements that are more than one reflection on one scale: those of twins, and of several batches."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.merging import Merged, indices_of_keys, laue_keys, point_group_keys, weighted_means
from ..crystal.observations import Observations
from ..crystal.symmetry import SpaceGroup
from ..crystal.twin_laws import Twinning
from ..crystal.twins import measurement_keys, measurement_numbers


@record
class Overlaps:
    """Measurement m is the sum over its terms t of weight[t, m] · fraction[domain[t, m]] · I(hkl[row[t, m]]).

    A batch with a scale of its own counts as a domain.
    """

    hkl: Array
    """(reflections, 3), unique in the Laue class or, if Friedel mates are kept apart, in the point group."""
    row: Array
    """(terms, measurements), as are domain and weight."""
    domain: Array
    weight: Array

    @staticmethod
    def of(hkl: Array, domain: Array, weight: Array, group: SpaceGroup, anomalous: bool = False) -> Overlaps:
        """hkl is (terms, measurements, 3)."""
        indices = hkl.reshape(-1, 3)
        if anomalous:
            keys, row = np.unique(point_group_keys(indices, group.rotations), return_inverse=True)
        else:
            keys, row = np.unique(laue_keys(indices, group.proper_rotations), return_inverse=True)
        is_present = ~group.is_absent(indices).reshape(weight.shape)
        return Overlaps(indices_of_keys(keys), row.reshape(weight.shape), domain, weight * is_present)

    def select(self, measurements: Array) -> Overlaps:
        return Overlaps(self.hkl, *(part[:, measurements] for part in (self.row, self.domain, self.weight)))

    def without_unused(self) -> Overlaps:
        """Without the reflections that no measurement has."""
        used, row = np.unique(self.row, return_inverse=True)
        return Overlaps(self.hkl[used], row.reshape(self.row.shape), self.domain, self.weight)

    def by_domain(self, intensity: Array) -> Array:
        """(domains, measurements): what each would add to each measurement if its fraction were 1."""
        terms = self.weight * intensity[self.row]
        return np.array(
            [np.sum(terms * (self.domain == own), axis=0) for own in range(self.domain.max() + 1)]
        )

    def gathered(self, terms: Array) -> Array:
        """For each reflection, the sum of these (terms, measurements) values over its terms."""
        return np.bincount(self.row.ravel(), terms.ravel(), len(self.hkl))


def overlaps_of_law(hkl: Array, twinning: Twinning, group: SpaceGroup) -> Overlaps:
    """For data that were merged in the group's Laue class.

    Merging mixes several reflections of a domain if the law turns the symmetry axes into others.
    """
    rotations = group.proper_rotations[: 1 if twinning.keeps(group.proper_rotations) else None]
    indices = np.concatenate([twinning.indices(hkl @ rotation) for rotation in rotations])
    domain = np.tile(np.arange(len(twinning.fractions)), len(rotations))[:, None].repeat(len(hkl), axis=1)
    return Overlaps.of(indices, domain, np.full(domain.shape, 1 / len(rotations)), group)


def merge_overlapping(observations: Observations, group: SpaceGroup) -> tuple[Merged, Overlaps]:
    """Observations that name their domains, merged where all their reflections are equivalent."""
    assert observations.component is not None
    component, keys = observations.component, laue_keys(observations.hkl, group.proper_rotations)
    _, first, unique = np.unique(measurement_keys(keys, component), return_index=True, return_inverse=True)
    last_rows = np.flatnonzero(component > 0)
    intensity, sigma, count = weighted_means(observations.select(last_rows), unique)
    overlaps = overlaps_of_domains(observations, first, group)
    merged = Merged(indices_of_keys(keys[last_rows[first]]), intensity, sigma, count, np.zeros(len(count)))
    is_present = np.asarray(overlaps.weight.any(axis=0))
    return merged.select(is_present), overlaps.select(is_present)


def overlaps_of_domains(
    observations: Observations, measurements: Array, group: SpaceGroup, anomalous: bool = False
) -> Overlaps:
    """For the measurements with these numbers, of observations that name their domains."""
    assert observations.component is not None
    component = observations.component
    terms = np.bincount(measurement_numbers(component))[measurements]
    step = np.arange(terms.max())[:, None]
    rows = np.flatnonzero(component > 0)[measurements] - np.minimum(step, terms - 1)
    domain, weight = np.abs(component[rows]) - 1, 1.0 * (step < terms)
    return Overlaps.of(observations.hkl[rows], domain, weight, group, anomalous)
