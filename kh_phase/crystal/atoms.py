"""Atoms in a cell, and their symmetry. A Structure adds what users do with them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._support.arrays import Array
from .._support.records import frozen
from .cell import Cell
from .composition import HYDROGENS
from .symmetry import SpaceGroup

SAME_SITE = 0.1
"""Å: images of an atom closer than this are the atom itself, on a special position."""
U_PAIRS = (np.array([0, 1, 2, 1, 0, 0]), np.array([0, 1, 2, 2, 2, 1]))
"""The axes of U11, U22, U33, U23, U13 and U12, which is SHELX's order."""


@frozen
class Atoms:
    cell: Cell
    group: SpaceGroup
    elements: tuple[str, ...]
    sites: Array
    occupancy: Array
    u_iso: Array
    u_aniso: Array | None = None
    names: tuple[str, ...] | None = None
    parts: Array | None = None

    def __len__(self) -> int:
        return len(self.elements)

    @cached_property
    def stabilisers(self) -> Array:
        """(operators, n): whether the operator leaves the atom in place. None holds a negative part."""
        offsets = (self.group.images(self.sites) - self.sites)[:, :, None] + self.group.centring
        is_kept = np.asarray((self.cell.length(offsets - np.rint(offsets)) < SAME_SITE).any(axis=2))
        if self.parts is not None:
            is_kept[1:, self.parts < 0] = False
        return is_kept

    @cached_property
    def part(self) -> Array:
        """(n,): parts, or zeros if there are none."""
        return np.zeros(len(self), dtype=int) if self.parts is None else self.parts

    @cached_property
    def is_hydrogen(self) -> Array:
        return np.array([element in HYDROGENS for element in self.elements], dtype=bool)

    @cached_property
    def site_fraction(self) -> Array:
        """(n,): each site's multiplicity over that of a general position."""
        return np.asarray(1 / self.stabilisers.sum(axis=0))

    @cached_property
    def is_anisotropic(self) -> Array:
        """(n,): whether the atom has a row of u_aniso."""
        return np.zeros(len(self), dtype=bool) if self.u_aniso is None else ~np.isnan(self.u_aniso[:, 0])

    @cached_property
    def tensors(self) -> Array:
        """(n, 6): u_aniso, with a sphere for each isotropic atom."""
        spheres = np.outer(self.u_iso, u_from_star(self.cell.reciprocal_metric, self.cell))
        return (
            spheres if self.u_aniso is None else np.where(self.is_anisotropic[:, None], self.u_aniso, spheres)
        )


def to_nearest_images(atoms: Atoms) -> Array:
    """(operators, n, 3): the fractional vector from each atom to its nearest image under each operator."""
    offsets = (atoms.group.images(atoms.sites) - atoms.sites)[:, :, None] + atoms.group.centring
    offsets -= np.rint(offsets)
    nearest = atoms.cell.length(offsets).argmin(axis=2)
    return np.asarray(np.take_along_axis(offsets, nearest[..., None, None], 2)[:, :, 0])


def u_star(u_aniso: Array, cell: Cell) -> Array:
    """(..., 3, 3): the covariance of the fractional coordinates, which an operator turns into R U* Rᵀ."""
    tensor = np.empty((*u_aniso.shape[:-1], 3, 3))
    tensor[..., U_PAIRS[0], U_PAIRS[1]] = tensor[..., U_PAIRS[1], U_PAIRS[0]] = u_aniso
    return np.asarray(tensor * np.outer(cell.reciprocal_lengths, cell.reciprocal_lengths))


def u_from_star(tensor: Array, cell: Cell) -> Array:
    return np.asarray((tensor / np.outer(cell.reciprocal_lengths, cell.reciprocal_lengths))[..., *U_PAIRS])


def u_equivalent(u_aniso: Array, cell: Cell) -> Array:
    """Å²: the mean of the three principal values."""
    return np.asarray(np.einsum("...ij,ij->...", u_star(u_aniso, cell), cell.metric) / 3)


def u_cartesian(u_aniso: Array, cell: Cell) -> Array:
    """(..., 3, 3) in Å², on the Cartesian axes of the cell. Its eigenvalues are the principal values."""
    return np.asarray(cell.axes.T @ u_star(u_aniso, cell) @ cell.axes)


def u_from_principal(values: Array, directions: Array, cell: Cell) -> Array:
    """(n, 6), from the eigenvalues and eigenvectors of u_cartesian."""
    along = np.linalg.inv(cell.axes).T @ directions
    return u_from_star(along * values[:, None] @ along.transpose(0, 2, 1), cell)
