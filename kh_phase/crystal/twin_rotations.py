"""Twins whose lattices coincide only in part: the usual laws, and the reflections that each brings together.

Each law is a half turn about a direct or a reciprocal lattice direction.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from .cell import Cell
from .dataset import Dataset, Hklf, Records
from .merging import point_group_keys, weighted_means
from .observations import Observations
from .symmetry import SpaceGroup

_HIGHEST_INDEX = 3
"""Of a twin axis. Higher ones are very rare."""
_SAME_LAW = 0.003
"""Two matrices whose entries differ by less bring the same reflections together."""


@record
class TwinRotation:
    axis: str
    """Such as "[1 0 0]", or "(0 0 1)" for the normal to a plane."""
    matrix: Array
    """(3, 3): reflection h of the first domain lies at h @ matrix in the second."""

    def partners(self, hkl: Array, cell: Cell, group: SpaceGroup) -> tuple[Array, Array]:
        """The nearest (n, 3) indices of the second domain, and their (n,) distances in Å⁻¹."""
        exact = hkl @ self.matrix
        nearest = np.rint(exact).astype(int)
        distances = np.sqrt(cell.inverse_d_squared(exact - nearest))
        return nearest, np.where(group.is_off_lattice(nearest), np.inf, distances)


def twin_rotations(cell: Cell, group: SpaceGroup) -> list[TwinRotation]:
    """Each that differs from the others, and from the crystal's own symmetry."""
    axes = np.indices((2 * _HIGHEST_INDEX + 1,) * 3).reshape(3, -1).T - _HIGHEST_INDEX
    axes = axes[(np.gcd.reduce(axes, axis=1) == 1) & (axes @ [100, 10, 1] > 0)]
    axes = axes[np.argsort(np.abs(axes).sum(axis=1), kind="stable")]
    known, found = np.array(group.proper_rotations, dtype=float), []
    for axis in axes:
        for brackets, direct, normal in (
            ("[]", axis, cell.metric @ axis),
            ("()", cell.reciprocal_metric @ axis, axis),
        ):
            matrix = 2 * np.outer(direct, normal) / (direct @ normal) - np.eye(3)
            if np.abs(known - matrix).max(axis=(1, 2)).min() > _SAME_LAW:
                known = np.concatenate([known, matrix @ group.proper_rotations])
                found.append(TwinRotation(" ".join(map(str, axis)).join(brackets), matrix))
    return found


def as_two_domains(dataset: Dataset, group: SpaceGroup, law: TwinRotation, reach: float) -> Dataset:
    """In the form of HKLF 5. A reflection of the second domain counts if it lies within reach Å⁻¹.

    Observations are merged where both their reflections are equivalent.
    """
    given = dataset.observations
    partners, distances = law.partners(given.hkl, dataset.cell, group)
    is_shared = (distances < reach) & ~group.is_absent(partners) & partners.any(axis=1)
    keys = [point_group_keys(own, group.rotations) for own in (given.hkl, partners * is_shared[:, None])]
    _, first, number = np.unique(np.transpose(keys), axis=0, return_index=True, return_inverse=True)
    intensity, sigma, _ = weighted_means(given, number.ravel())
    # Each shared measurement has two rows, that of the second domain first.
    rows = np.repeat(np.arange(len(first)), 1 + is_shared[first])
    is_second = np.append(rows[:-1] == rows[1:], False)
    hkl = np.where(is_second[:, None], partners[first][rows], given.hkl[first][rows])
    observations = Observations(hkl, intensity[rows], sigma[rows], np.where(is_second, -2, 1))
    records = Records(hkl, observations.intensity, observations.sigma, observations.component, Hklf(5))
    return replace(dataset, observations=observations, records=records, twin_hint=None)
