"""Atoms in a cell, and their structure factors by direct summation."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from .cell import Cell
from .composition import HYDROGENS
from .scattering import Scattering
from .symmetry import SpaceGroup

SAME_SITE = 0.1
"""Å: images of an atom closer than this are the atom itself, on a special position."""
_TERMS_AT_ONCE = 200_000


@dataclass(frozen=True, eq=False)
class Structure:
    """The asymmetric unit. Occupancies are chemical: 1 for a full site, special or not."""

    cell: Cell
    group: SpaceGroup
    elements: tuple[str, ...]
    sites: Array
    """(n, 3) fractional coordinates."""
    occupancy: Array
    u_iso: Array
    """(n,) in Å²."""

    def __len__(self) -> int:
        return len(self.elements)

    def select(self, rows: Array) -> Structure:
        chosen = np.arange(len(self))[rows]
        elements = tuple(self.elements[row] for row in chosen)
        return Structure(
            self.cell, self.group, elements, self.sites[chosen], self.occupancy[chosen], self.u_iso[chosen]
        )

    def joined(self, other: Structure) -> Structure:
        return replace(
            self,
            elements=self.elements + other.elements,
            sites=np.concatenate([self.sites, other.sites]),
            occupancy=np.concatenate([self.occupancy, other.occupancy]),
            u_iso=np.concatenate([self.u_iso, other.u_iso]),
        )

    def without_hydrogen(self) -> Structure:
        return self.select(np.array([element not in HYDROGENS for element in self.elements], dtype=bool))

    @cached_property
    def stabilisers(self) -> Array:
        """(operators, n): whether the operator leaves the atom in place."""
        offsets = (self.group.images(self.sites) - self.sites)[:, :, None] + self.group.centring
        return np.asarray((self.cell.length(offsets - np.rint(offsets)) < SAME_SITE).any(axis=2))

    @cached_property
    def site_fraction(self) -> Array:
        """Each site's multiplicity over that of a general position."""
        return np.asarray(1 / self.stabilisers.sum(axis=0))

    def contents(self) -> dict[str, float]:
        """Atoms of each element in the whole cell."""
        counts: dict[str, float] = defaultdict(float)
        for element, share in zip(self.elements, self.occupancy * self.site_fraction, strict=True):
            counts[element] += float(share) * self.group.order
        return dict(counts)

    def labels(self) -> list[str]:
        """Names of at most four characters, unique whatever their case."""
        seen: dict[str, int] = defaultdict(int)
        labels = []
        for element in self.elements:
            seen[element] += 1
            digits = 4 - len(element)
            beyond = seen[element] - 10**digits
            if beyond < 0:
                labels.append(f"{element}{seen[element]}")
            else:
                block, number = divmod(beyond, 10 ** (digits - 1))
                labels.append(f"{element}{number:0{digits - 1}d}{chr(ord('A') + block)}")
        return labels

    def expanded(self) -> tuple[Array, Array]:
        """Every atom of the whole cell once: (m, 3) sites, and the atom that each is an image of."""
        images = (self.group.images(self.sites) + self.group.centring[:, None, None]).reshape(
            self.group.order, len(self), 3
        )
        distinct = np.ones(images.shape[:2], dtype=bool)
        for atom in np.flatnonzero(self.site_fraction < 1):
            offsets = images[:, None, atom] - images[:, atom]
            same = self.cell.length(offsets - np.rint(offsets)) < SAME_SITE
            distinct[:, atom] = ~np.tril(same, -1).any(axis=1)
        return images[distinct] % 1, np.nonzero(distinct)[1]

    def structure_factors(self, hkl: Array, scattering: Scattering, anomalous: bool = False) -> Array:
        """F(h) of reflections that the centring allows. With anomalous, f'' is included."""
        s2 = self.cell.inverse_d_squared(hkl)
        total = np.zeros(len(hkl), dtype=complex)
        weight = self.occupancy * self.site_fraction * len(self.group.centring)
        images = (2 * np.pi * (self.group.images(self.sites) % 1)).astype(np.float32)
        indices, falloff = hkl.astype(np.float32), (-2 * np.pi**2 * s2).astype(np.float32)
        for element in dict.fromkeys(self.elements):
            atoms = np.flatnonzero([name == element for name in self.elements])
            factor = scattering.factor(element, s2) + 1j * scattering.dispersion(element)[1] * anomalous
            step = max(1, _TERMS_AT_ONCE // (len(atoms) * len(self.group)))
            sites = images[:, atoms].reshape(-1, 3).T
            for start in range(0, len(hkl), step):
                rows = slice(start, start + step)
                angles = (indices[rows] @ sites).reshape(-1, len(self.group), len(atoms))
                damping = np.exp(np.outer(falloff[rows], self.u_iso[atoms].astype(np.float32)))
                damping *= weight[atoms].astype(np.float32)
                real, imaginary = (np.einsum("hoa,ha->h", wave(angles), damping) for wave in (np.cos, np.sin))
                total[rows] += factor[rows] * (real + 1j * imaginary)
        return total
