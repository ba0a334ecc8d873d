"""Free atoms on general and special positions, and their least squares against lines that overlap.

Atoms that the model still lacks scatter as if they lay at random.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.cell import Cell
from ...crystal.composition import HYDROGENS, covalent_radius
from ...crystal.scattering import Scattering
from ...crystal.symmetry import SpaceGroup
from .attempt import score_of
from .hypotheses import Filling
from .intensities import Intensities

_CLOSEST, _CLOSEST_ANIONS, _CLOSEST_HYDROGENS = 0.8, 2.05, 1.4
"""Of the sum of two covalent radii; in Å between atoms of O and F, as in a nitrate less its error; and in Å
between two of hydrogen."""
_CLASH_SPREAD = 0.12
"""Å."""
MISSING_COST = 8.0
"""For each site's worth of atoms that found no room."""
_STEPS, _LONGEST_STEP = 6, 0.4
"""Of a descent; Å."""
_U_SPREAD = 0.015
"""Å², about the U of Wilson's fit."""
LEAST_GAIN = 0.5
"""In log probability."""
TERMS_PER_CALL = 100_000
"""What the interpreter's own time is worth in each step."""


@record
class AtomModel:
    filling: int
    """Which contents of the cell it aims at."""
    kinds: Array
    """(n,): places in the list of elements."""
    sites: Array
    multiplicity: Array
    projections: Array
    """(n, 3, 3): onto the shifts that keep each atom on its special position."""
    u_shift: float = 0.0
    score: float = np.inf
    predicted: Array | None = None

    @staticmethod
    def empty(filling: int) -> AtomModel:
        return AtomModel(filling, np.zeros(0, int), np.zeros((0, 3)), np.zeros(0, int), np.zeros((0, 3, 3)))

    def __len__(self) -> int:
        return len(self.kinds)

    def select(self, rows: Array) -> AtomModel:
        columns = self.kinds[rows], self.sites[rows], self.multiplicity[rows], self.projections[rows]
        return AtomModel(self.filling, *columns, self.u_shift)

    def with_atom(self, kind: int, site: Array, multiplicity: int, projection: Array) -> AtomModel:
        return AtomModel(
            self.filling,
            np.append(self.kinds, kind),
            np.concatenate([self.sites, site[None]]),
            np.append(self.multiplicity, multiplicity),
            np.concatenate([self.projections, projection[None]]),
            self.u_shift,
        )

    @property
    def freedom(self) -> int:
        return round(float(np.einsum("aii", self.projections).sum()))


def closest_approach(elements: list[str]) -> Array:
    """(k, k) in Å."""
    radii, is_anion = np.array([*map(covalent_radius, elements)]), np.isin(elements, ("O", "F"))
    closest = np.where(np.outer(is_anion, is_anion), _CLOSEST_ANIONS, _CLOSEST * (radii[:, None] + radii))
    is_hydrogen = np.isin(elements, HYDROGENS)
    return np.where(np.outer(is_hydrogen, is_hydrogen), _CLOSEST_HYDROGENS, closest)


class AtomFit:
    def __init__(
        self,
        intensities: Intensities,
        cell: Cell,
        group: SpaceGroup,
        fillings: Sequence[Filling],
        scattering: Scattering,
    ):
        self.intensities, self.cell, self.group = intensities, cell, group
        shows_hydrogen = scattering.radiation == "neutron"
        self.elements = [
            name
            for name, count in fillings[0].counts.items()
            if round(count) and (shows_hydrogen or name not in HYDROGENS)
        ]
        self.counts = np.array([[round(own.counts[name]) for name in self.elements] for own in fillings])
        """(fillings, elements), in the whole cell."""
        self.filling_costs = np.array([own.cost for own in fillings]) - fillings[0].cost
        self.closest = closest_approach(self.elements)
        reflections, overlap = intensities.overlap(group)
        self.hkl, squares = reflections.hkl, intensities.inverse_d[reflections.line] ** 2
        self._overlap, self.observed = overlap.astype(np.float32), intensities.observed.astype(np.float32)
        factors = np.array([scattering.factor(name, squares) for name in self.elements])
        self.factors = (factors / np.sqrt(self.counts[0] @ factors**2)).astype(np.float32)
        self.at_random = (self.factors**2 * group.epsilon(self.hkl) * len(group.centring)).astype(np.float32)
        """(elements, reflections): the mean intensity of one atom."""
        self._falloff = (-4 * np.pi**2 * squares).astype(np.float32)
        self._is_listed = (np.linalg.det(group.rotations) > 0) | (not group.has_centre_at_origin)
        self._turns = (2 * np.pi * self.hkl.T).astype(np.float32)
        self._turned = (2 * np.pi * self.hkl @ group.rotations[self._is_listed]).astype(np.float32)
        self._rotations, self._translations = (np.array(own) for own in zip(*group.operators(), strict=True))
        self._to_fractional = np.linalg.inv(cell.axes)
        self.work = 0

    def lacking(self, model: AtomModel) -> Array:
        """(elements,): atoms in the whole cell. Negative for an excess."""
        present = np.bincount(model.kinds, model.multiplicity, len(self.elements))
        return np.asarray(self.counts[model.filling] - present)

    def of_lacking(self, lacking: Array) -> Array:
        """(reflections,): the mean intensity of these atoms."""
        return np.asarray(lacking.clip(0).astype(np.float32) @ self.at_random)

    def overlap(self, u_shift: float) -> Array:
        """(values, reflections)"""
        return np.asarray(self._overlap * np.exp(self._falloff * np.float32(u_shift)))

    def waves(self, model: AtomModel) -> tuple[Array, Array, Array]:
        """The structure factors, and the (operators, atoms, reflections) cosines and sines of their sums."""
        images = (self.group.images(model.sites)[self._is_listed] % 1).astype(np.float32)
        angles = (images.reshape(-1, 3) @ self._turns).reshape(*images.shape[:2], len(self.hkl))
        sizes = self.factors[model.kinds] * (model.multiplicity / len(images)).astype(np.float32)[:, None]
        cosines, sines = np.cos(angles) * sizes, np.sin(angles) * sizes
        self.work += angles.size + TERMS_PER_CALL
        imaginary = 0 if self.group.has_centre_at_origin else 1j * sines.sum(axis=(0, 1))
        return cosines.sum(axis=(0, 1)) + imaginary, cosines, sines

    def descended(self, model: AtomModel, to_beat: float = np.inf) -> AtomModel:
        """By damped Gauss-Newton steps in the sites and one U. Gives up on a model that stays far behind."""
        lacking, observed, count = self.lacking(model), self.observed, self.intensities.count
        of_lacking, freedom = self.of_lacking(lacking), model.freedom
        of_contents = self.filling_costs[model.filling]
        of_contents += MISSING_COST * np.sum(np.sqrt(np.abs(lacking) / self.group.order))
        moves = self._to_fractional @ model.projections.swapaxes(1, 2)
        total = float(observed @ observed)
        best = replace(model, score=np.inf)
        for step in range(_STEPS + 1):
            factors, cosines, sines = self.waves(model)
            overlap = self.overlap(model.u_shift)
            intensity = (np.abs(factors) ** 2 + of_lacking).astype(np.float32)
            sums = overlap @ intensity
            scale = max(float(sums @ observed / (sums @ sums + 1e-20)), 1e-9)
            errors = observed - scale * sums
            squares = float(errors @ errors) + 1e-6 * total
            score = score_of(squares / total, freedom, count) + of_contents
            score += (model.u_shift / _U_SPREAD) ** 2 / 2
            gain = best.score - score
            best = replace(model, score=score, predicted=scale * sums) if gain > 0 else best
            if step == _STEPS or gain < LEAST_GAIN / 2 or (step > 1 and score - 3 * gain > to_beat):
                break
            across = -sines * factors.real
            if not self.group.has_centre_at_origin:
                across += cosines * factors.imag
            by_sites = 2 * across.transpose(2, 1, 0) @ self._turned.swapaxes(0, 1)
            by_moves = (moves.astype(np.float32) @ by_sites.transpose(1, 2, 0)).reshape(-1, len(intensity))
            by_all = np.vstack([by_moves, intensity * self._falloff, intensity])
            shifts = _damped_shifts(scale * (by_all @ overlap.T), errors, squares / count, model.u_shift)
            steps = shifts[:-2].reshape(-1, 1, 3).clip(-_LONGEST_STEP, _LONGEST_STEP)
            model = replace(
                model, sites=model.sites + (steps @ moves)[:, 0], u_shift=model.u_shift + float(shifts[-2])
            )
        return replace(best, score=best.score + self._clashes(best)) if best.score < to_beat else best

    def _clashes(self, model: AtomModel) -> float:
        images = model.sites @ self._rotations.swapaxes(1, 2) + self._translations[:, None]
        gaps = images[:, None] - model.sites[:, None]
        distances = self.cell.length(gaps - np.rint(gaps))
        is_itself = (distances < 1e-3) & np.eye(len(model), dtype=bool)
        depth = np.maximum(self.closest[np.ix_(model.kinds, model.kinds)] - distances, 0) * ~is_itself
        shares = model.multiplicity / len(images)
        return float(np.sum((depth / _CLASH_SPREAD) ** 2 * np.outer(shares, shares)) / 4)


def _damped_shifts(slopes: Array, errors: Array, variance: float, u_shift: float) -> Array:
    """slopes is (shifts, values): three rows for each atom in Å, one for U and one for the scale."""
    spreads = np.append(np.full(len(slopes) - 2, _LONGEST_STEP / 2), [_U_SPREAD, 1e3])
    slopes, stiffness = slopes.astype(float), variance / spreads**2
    matrix, gradient = slopes @ slopes.T, slopes @ errors
    gradient[-2] -= stiffness[-2] * u_shift
    return np.asarray(np.linalg.solve(matrix + np.diag(stiffness + 0.02 * np.diag(matrix)), gradient))
