"""Least squares on amplitudes, for a model that is still growing. Between its structure factors and the
measurements stand the scale, twin domains, batches and bulk solvent."""

from __future__ import annotations

from dataclasses import field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.cell import Cell
from ..crystal.density.gridding import Gridding
from ..crystal.merging import Merged, laue_keys
from ..crystal.normalisation import FEWEST_FOR_ANISOTROPY, Smoother, quadratic_terms
from ..crystal.scattering import Scattering
from ..crystal.symmetry import SpaceGroup
from .overlaps import Overlaps
from .target import Prediction, Residuals

SOLVENT_U = 3.0
"""Å²: how blurred the solvent's edge is. Its effect is then halved at 9 Å, and gone at 4."""
_INNER_RESOLUTION = 5.0
"""Å. A shell's worth of reflections within this is needed to tell solvent from chance."""
_SOLVENT_RANGE = (0.4, 0.9)
"""Less is taken for none, since missing hydrogen atoms and extinction damp those reflections too."""
_REFLECTIONS_PER_SHELL = 60
"""Enough to know a shell's variance to about a fifth, which is √(2/60)."""
_MOST_SHELLS = 16
_OUTLIER_SIGMAS = 3
"""An observation that is this far off gets half its weight."""
_LEAST_MODEL_SHARE = 0.3
"""Of a shell's squared residuals, the model takes this much blame even where the σ would explain all."""
_RELATIVE_ERROR = 0.02
"""No amplitude is trusted more closely, whatever its σ: absorption and extinction are this large."""


def outlier_variance(variance: Array, residual: Array) -> Array:
    """The variance, raised where the residual is far beyond it, so that outliers weigh little."""
    return np.asarray(variance + residual**2 / _OUTLIER_SIGMAS**2)


@record
class AmplitudeTarget:
    """Least squares on amplitudes, weighted by the errors that the model still has in each shell."""

    cell: Cell
    group: SpaceGroup
    merged: Merged
    """One row per measurement, without those that the group forbids."""
    scattering: Scattering
    overlaps: Overlaps | None = None
    anisotropic: bool = True
    """Whether the scale varies with direction, which takes up absorption and overall anisotropy."""
    _factors: dict[str, Array] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.merged)

    @property
    def hkl(self) -> Array:
        """The reflections whose structure factors are needed. Without overlaps, the measurements."""
        return (self.overlaps or self.merged).hkl

    @property
    def fixed_part(self) -> Array | float:
        return 0.0

    @cached_property
    def independent_count(self) -> int:
        """Friedel mates and repeated measurements share the errors of the model. So, as in SHELXL, only the
        reflections that are unique in the Laue class count."""
        return (
            int(np.count_nonzero(np.diff(np.sort(laue_keys(self.merged.hkl, self.group.proper_rotations)))))
            + 1
        )

    @cached_property
    def inverse_d_squared(self) -> Array:
        """Of each of hkl."""
        return self.cell.inverse_d_squared(self.hkl)

    @cached_property
    def measured_inverse_d_squared(self) -> Array:
        return (
            self.inverse_d_squared if self.overlaps is None else self.cell.inverse_d_squared(self.merged.hkl)
        )

    @cached_property
    def amplitude(self) -> Array:
        return np.sqrt(np.maximum(self.merged.intensity, 0))

    @cached_property
    def amplitude_sigma(self) -> Array:
        return np.asarray(np.sqrt(self.amplitude**2 + self.merged.sigma) - self.amplitude)

    @cached_property
    def expected_amplitude(self) -> Array:
        """The rms amplitude at each measurement's place, which is the unit of E."""
        return np.sqrt(self.smoother(self.amplitude**2))

    @cached_property
    def smoother(self) -> Smoother:
        return Smoother(self.merged.hkl, self.cell, self.group)

    @cached_property
    def is_observed(self) -> Array:
        """I > 2σ(I), the measurements of the conventional R1; all of them if too few pass."""
        strong = self.merged.intensity > 2 * self.merged.sigma
        return strong if strong.sum() >= 5 else np.ones(len(self), dtype=bool)

    @cached_property
    def epsilon(self) -> Array:
        return self.group.epsilon(self.merged.hkl)

    @cached_property
    def wave_shares(self) -> Array:
        """For each of hkl, the mean square of an atom's wave in phase with F: half, unless centric."""
        return np.asarray(self.group.epsilon(self.hkl) * np.where(self.group.is_centric(self.hkl), 1, 0.5))

    @cached_property
    def gridding(self) -> Gridding:
        return Gridding(self.cell, self.hkl)

    def factor(self, element: str) -> Array:
        """f for each of hkl."""
        if element not in self._factors:
            self._factors[element] = self.scattering.factor(element, self.inverse_d_squared).astype(
                np.float32
            )
        return self._factors[element]

    def shell_mean(self, values: Array) -> Array:
        """For each measurement, the mean of the values in its resolution shell."""
        return np.asarray((np.bincount(self._shell, values) / self._shell_sizes)[self._shell])

    def gathered(self, terms: Array) -> Array:
        """For each of hkl, the sum of these real (terms, measurements) values over its terms."""
        return terms[0] if self.overlaps is None else self.overlaps.gathered(terms)

    def predict(self, calculated: Array) -> Prediction:
        """With the fractions, the solvent and the scale that suit these structure factors best."""
        size, fractions = np.abs(calculated), np.ones(1)
        if self.overlaps is not None:
            domains = self.overlaps.by_domain(size**2)
            fractions = self.fit_fractions(domains)[0]
            size = np.sqrt(fractions @ domains)
        solvent = self._solvent_share(size)
        damping = self.solvent_damping(solvent) if solvent else 1.0
        scale = damping * self._scale(size * damping)
        return Prediction(scale * size, scale, fractions, solvent)

    def slopes(self, calculated: Array, prediction: Prediction) -> Array:
        """(terms, measurements): the derivative of each predicted amplitude by the |F| of each term."""
        if (overlaps := self.overlaps) is None:
            return prediction.scale[None]
        shares = overlaps.weight * prediction.fractions[overlaps.domain] * np.abs(calculated)[overlaps.row]
        return np.asarray(shares * prediction.scale**2 / (prediction.amplitude + 1e-30))

    def compare(self, calculated: Array, near: Prediction | None = None) -> tuple[Residuals, Prediction]:
        prediction = self.predict(calculated)
        residual = self.amplitude - prediction.amplitude
        root_weight = outlier_variance(self.error_variance(residual), residual) ** -0.5
        phase = calculated / (np.abs(calculated) + 1e-30)
        phases = phase if self.overlaps is None else phase[self.overlaps.row]
        slopes = self.slopes(calculated, prediction) * root_weight * phases
        overall = (prediction.amplitude * root_weight)[None]
        return Residuals(residual * root_weight, slopes, overall, root_weight, self._term_rows), prediction

    def starting_from(self, prediction: Any) -> Self:
        return self

    def unit_variance(self, chi_squared: float, parameters: int) -> float:
        """These weights follow the errors of the model already."""
        return 1.0

    def changed(self, **changes: Any) -> Self:
        """Like dataclasses.replace, but the tables that depend only on the reflections are kept."""
        target = replace(self, **changes)
        if not changes.keys() & {"cell", "group", "merged", "scattering", "overlaps"}:
            tables = {name: table for name, table in vars(self).items() if name not in vars(target)}
            if "mask" in changes:
                tables.pop("fixed_part", None)
            vars(target).update(tables, _factors=self._factors)
        return target

    def r1(self, predicted: Array) -> float:
        residual = np.abs(self.amplitude - predicted)
        return float(residual[self.is_observed].sum() / (self.amplitude[self.is_observed].sum() + 1e-30))

    def error_variance(self, residual: Array) -> Array:
        """The variance of Fo - k|Fc|: counting errors plus the model's error in that shell."""
        counting = self.amplitude_sigma**2
        mean_square = self.shell_mean(residual**2 / self.epsilon)
        model = np.maximum(
            mean_square - self.shell_mean(counting / self.epsilon), _LEAST_MODEL_SHARE * mean_square
        )
        return np.asarray(counting + model * self.epsilon + (_RELATIVE_ERROR * self.amplitude) ** 2 + 1e-30)

    def fit_fractions(self, domains: Array) -> tuple[Array, float]:
        """The fractions of these (domains, measurements) intensities, and the share of the squared error that
        the domains after the first explain."""
        # Any further column would help a poor model, by drawing it towards the mean. So the mean is one.
        total = domains.mean(axis=0)
        mean = self.shell_mean(total / self.epsilon) * self.epsilon
        observed = (self.amplitude / self._scale(np.sqrt(total))) ** 2
        weight = 1 / np.sqrt(mean * (mean + observed) + 1e-30)
        columns, wanted = np.vstack([mean, domains]).T * weight[:, None], observed * weight
        errors = []
        for used in (columns[:, :2], columns):
            # Domains related by inversion have equal columns; the cut-off shares their fraction equally.
            terms = np.linalg.lstsq(used, wanted, rcond=1e-3)[0]
            errors.append(np.sum((used @ terms - wanted) ** 2))
        fractions = np.maximum(terms[1:], 1e-3 * np.abs(terms).max() + 1e-30)
        return fractions / fractions.sum(), float(1 - errors[1] / (errors[0] + 1e-30))

    def solvent_damping(self, share: float) -> Array:
        return np.asarray(1 - share * np.exp(-2 * np.pi**2 * SOLVENT_U * self.measured_inverse_d_squared))

    def untwinned(self, calculated: Array, prediction: Prediction) -> tuple[AmplitudeTarget, Array]:
        """Each measurement shared among its reflections as the model predicts, and their Fc."""
        if (overlaps := self.overlaps) is None:
            return self, calculated
        # A reflection counts by its share of the measurement. One that the model makes zero gets a little.
        intensity = np.abs(calculated) ** 2
        floor = _RELATIVE_ERROR * self.shell_mean((prediction.amplitude / prediction.scale) ** 2)
        shares = overlaps.weight * prediction.fractions[overlaps.domain]
        gain = (intensity[overlaps.row] + floor) / np.sum(shares * (intensity[overlaps.row] + floor), axis=0)
        weight = (shares / self.merged.sigma) ** 2
        total, count = overlaps.gathered(weight), overlaps.gathered((shares > 0) * self.merged.multiplicity)
        is_measured = (total > 0) & self.cell.within(self.hkl, self.measured_inverse_d_squared.max() ** -0.5)
        mean = overlaps.gathered(weight * gain * self.merged.intensity) / (total + 1e-300)
        merged = Merged(self.hkl, mean, (total + 1e-300) ** -0.5, count, np.zeros(len(count)))
        return replace(self, merged=merged.select(is_measured), overlaps=None), calculated[is_measured]

    @property
    def _term_rows(self) -> Array | None:
        return None if self.overlaps is None else self.overlaps.row

    @cached_property
    def _shell(self) -> Array:
        count = int(np.clip(len(self) // _REFLECTIONS_PER_SHELL, 1, _MOST_SHELLS))
        return np.argsort(np.argsort(self.measured_inverse_d_squared, kind="stable")) * count // len(self)

    @cached_property
    def _shell_sizes(self) -> Array:
        return np.bincount(self._shell)

    def _solvent_share(self, size: Array) -> float:
        """Seen from afar, solvent is the negative of the atoms (Babinet's principle), so it damps the
        innermost reflections (Moews and Kretsinger, J. Mol. Biol. 91, 1975)."""
        rows = np.flatnonzero(self.measured_inverse_d_squared < _INNER_RESOLUTION**-2)
        if len(rows) < _REFLECTIONS_PER_SHELL * 2 / 3:
            return 0.0
        dry = size[rows] * self.amplitude.sum() / (size.sum() + 1e-30)
        lost = dry * (1 - self.solvent_damping(1)[rows])
        # By sums and not by least squares, which would take a poor model's scatter for solvent.
        share = float((dry - self.amplitude[rows]).sum() / (lost.sum() + 1e-30))
        return min(share, _SOLVENT_RANGE[1]) if share > _SOLVENT_RANGE[0] else 0.0

    @cached_property
    def _direction_terms(self) -> Array:
        """A constant, and the quadratic forms without their isotropic part, which is the atoms' business."""
        terms, s2 = quadratic_terms(self.merged.hkl, self.cell, self.group), self.measured_inverse_d_squared
        return np.column_stack([np.ones(len(self)), terms - np.outer(s2, s2 @ terms / (s2 @ s2))])

    def _scale(self, size: Array) -> Array:
        shape, used = np.ones(len(self)), self.is_observed
        if self.anisotropic and len(self) >= FEWEST_FOR_ANISOTROPY:
            terms, predicted = self._direction_terms, size * self.amplitude.sum() / (size.sum() + 1e-30)
            mean = (self.amplitude + predicted) / 2
            weighted = terms.T * (mean / (self.shell_mean(mean**2) + self.amplitude_sigma**2 * 20 + 1e-30))
            normal = (weighted * mean) @ terms
            normal += (1e-6 * normal[0, 0] + 1e-30) * np.eye(len(normal))
            shape = np.exp(
                (terms @ np.linalg.solve(normal, weighted @ (self.amplitude - predicted))).clip(-1, 1)
            )
        return np.asarray(shape * self.amplitude[used].sum() / ((shape * size)[used].sum() + 1e-30))
