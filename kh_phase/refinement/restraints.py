"""What is known of the atoms beside the data, as further observations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.neighbours import Contacts
from ..crystal.structure import Structure
from ..crystal.structure_factors import XYZ


@record
class Restraints:
    """n restraints of one kind, each on k of the atoms' values. All are divided by their σ."""

    kind: Array
    """(n, k), as are atom and slope."""
    atom: Array
    slope: Array
    residual: Array
    """(n,): what is wanted, less what the model has."""
    group: Array | None = None
    """(n,), numbered from 0. What a group wants may follow one further unknown, such as the mean of like
    distances. The residuals are those for its best value."""
    by_group: Array | None = None
    """(n,): the derivative of what is wanted by that unknown."""

    def scaled(self, factor: float) -> Restraints:
        return replace(self, slope=self.slope * factor, residual=self.residual * factor)

    def add_gradient(self, table: Array) -> None:
        """Adds the right-hand side of their normal equations to a (values, atoms) table."""
        np.add.at(table, (self.kind, self.atom), self.slope * self.residual[:, None])


def restrain_values(kind: int, atoms: Array, residual: Array, sigma: Array | float) -> Restraints:
    """One value of each of these atoms."""
    slope = np.ones(len(atoms)) / sigma
    return Restraints(np.full((len(atoms), 1), kind), atoms[:, None], slope[:, None], residual * slope)


def restrain_distances(structure: Structure, pairs: Contacts, wanted: Array, sigma: Array) -> Restraints:
    """In Å."""
    along = pairs.offset @ structure.cell.metric / (pairs.distance * sigma)[:, None]
    turned = np.einsum("ri,rij->rj", along, structure.group.rotations[pairs.operator])
    return Restraints(
        kind=np.tile(np.arange(XYZ.stop), (len(along), 2)),
        atom=np.repeat(np.column_stack([pairs.first, pairs.second]), 3, axis=1),
        slope=np.hstack([-along, turned]),
        residual=(wanted - pairs.distance) / sigma,
    )
