"""Bonds, angles, torsions and hydrogen bonds, with their standard uncertainties."""

from __future__ import annotations

import itertools

import numpy as np

from .._support.arrays import Array
from ..chemistry.bonds import find_bonds
from ..chemistry.hydrogen_bonds import find_hydrogen_bonds
from ..chemistry.hydrogen_sites import unit
from ..chemistry.images import Images
from ..crystal.cell_checks import cells_off_by
from ..crystal.composition import is_metal
from ..crystal.neighbours import Contacts
from ..crystal.symmetry_codes import SymmetryCodes
from .measures import Geometry, HydrogenBond, Measure
from .model import Model, Riding, RigidGroup
from .ties.connectivity import edited_bonds
from .uncertainties import Covariance

_FIXED_BY_SYMMETRY = 1e-5
"""In Å or degrees. A smaller uncertainty is rounding."""
_SHORTEST_BOND = 0.7
"""Å. Nearer sites are alternatives."""
_STRAIGHT_COSINE = 0.985
"""Beside an angle that is within 10° of straight, a torsion angle means little."""


class Surveyor:
    def __init__(self, model: Model, covariance: Covariance, cell_sigmas: tuple[float, ...] | None):
        self._model, self._structure, self._covariance = model, model.structure, covariance
        structure = model.structure
        self._labels, self._codes = structure.labels(), SymmetryCodes.of(structure.group)
        self._is_riding = np.zeros(len(structure), dtype=bool)
        for riding in model.ties_of(Riding):
            self._is_riding[list(riding.atoms[1:])] = not riding.refines_length
        self._rigid_group = -1 - np.arange(len(structure))
        for number, group in enumerate(model.ties_of(RigidGroup)):
            if not group.refines_size:
                self._rigid_group[list(group.atoms)] = number
        self._other_cells = cells_off_by(structure.cell, cell_sigmas)

    def survey(self) -> Geometry:
        structure = self._structure
        bonds = edited_bonds(self._model, find_bonds(structure))
        bonds = bonds.select(np.lexsort((bonds.distance.round(3), bonds.first)))
        bonds = bonds.select(bonds.distance > _SHORTEST_BOND)
        centres, ends = Images.plain(bonds.first), Images.of(structure, bonds)
        rows = np.flatnonzero((bonds.first < bonds.second) | ~ends.is_plain)
        rows = rows[~structure.is_hydrogen[bonds.first[rows]] | ends.is_plain[rows]]
        starts, part = (
            np.searchsorted(bonds.first, np.arange(len(structure) + 1)),
            structure.part[bonds.second],
        )
        pairs = [
            pair
            for atom in np.flatnonzero(~structure.is_hydrogen)
            for pair in itertools.combinations(range(starts[atom], starts[atom + 1]), 2)
        ]
        one, other = np.array(pairs, dtype=int).reshape(-1, 2).T
        is_apart = structure.cell.length(bonds.offset[one] - bonds.offset[other]) > _SHORTEST_BOND
        is_real = is_apart & ((part[one] == part[other]) | (part[one] * part[other] == 0))
        one, other = one[is_real], other[is_real]
        return Geometry(
            bonds=self.measure(centres.select(rows), ends.select(rows)),
            angles=self.measure(ends.select(one), centres.select(one), ends.select(other)),
            hydrogen_bonds=self._hydrogen_bonds(),
            torsions=self._torsions(bonds),
        )

    def measure(self, *corners: Images) -> tuple[Measure, ...]:
        """The distances between two sets of images, the angles of three, or the torsion angles of four."""
        structure, count = self._structure, len(corners[0].atom)
        images = Images.joined(corners).select(
            np.arange(len(corners) * count).reshape(len(corners), -1).T.ravel()
        )
        sites = images.sites(structure).reshape(count, len(corners), 3)
        values, slopes = values_and_slopes(sites @ structure.cell.axes)
        variance = self._covariance.of_sums(*images.chain_rule(structure, slopes)) ** 2
        for cell in self._other_cells:
            change = values_and_slopes(sites @ cell.axes)[0] - values
            variance += ((change + 180) % 360 - 180) ** 2  # a torsion angle may pass 180°
        atoms = images.atom.reshape(count, len(corners))
        is_rigid = (np.ptp(self._rigid_group[atoms], axis=1) == 0) & images.is_plain.reshape(atoms.shape).all(
            axis=1
        )
        is_fixed = is_rigid | self._is_riding[atoms].any(axis=1) | (variance < _FIXED_BY_SYMMETRY**2)
        sigmas = np.sqrt(variance) * ~is_fixed
        codes = np.full(len(images.atom), ".", dtype=object)
        for row in np.flatnonzero(~images.is_plain).tolist():
            codes[row] = self._codes.code_of((images.rotation[row], images.translation[row]))
        codes = codes.reshape(atoms.shape)
        return tuple(
            Measure(tuple(self._labels[atom] for atom in own), tuple(code), value, sigma)
            for own, code, value, sigma in zip(
                *(part.tolist() for part in (atoms, codes, values, sigmas)), strict=True
            )
        )

    def _torsions(self, bonds: Contacts) -> tuple[Measure, ...]:
        """The bonds are grouped by their first atom."""
        structure = self._structure
        bonds = bonds.select(~structure.is_hydrogen[bonds.first] & ~structure.is_hydrogen[bonds.second])
        ends, starts = (
            Images.of(structure, bonds),
            np.searchsorted(bonds.first, np.arange(len(structure) + 1)),
        )
        may_turn = ~np.array([*map(is_metal, structure.elements)])
        is_axis = may_turn[bonds.first] & may_turn[bonds.second] & (bonds.first <= bonds.second)
        chains = [
            (near, axis, far)
            for axis in np.flatnonzero(is_axis).tolist()
            for near in range(*starts[bonds.first[axis] :][:2])
            for far in range(*starts[bonds.second[axis] :][:2])
        ]
        near, axis, far = np.array(chains, dtype=int).reshape(-1, 3).T
        third = ends.select(axis)
        corners = ends.select(near), Images.plain(bonds.first[axis]), third, third.then(ends.select(far))
        points = np.array([own.points(structure) for own in corners])
        steps = unit(np.diff(points, axis=0))
        is_bent = np.all(np.abs(np.sum(steps[1:] * steps[:-1], axis=2)) < _STRAIGHT_COSINE, axis=0)
        parts = structure.part[[own.atom for own in corners]]
        is_one_part = np.all((parts[:, None] == parts) | (parts[:, None] * parts == 0), axis=(0, 1))
        is_open = np.linalg.norm(points[0] - points[-1], axis=1) > _SHORTEST_BOND
        return self.measure(*(own.select(is_bent & is_one_part & is_open) for own in corners))

    def _hydrogen_bonds(self) -> tuple[HydrogenBond, ...]:
        to_donor, to_acceptor = find_hydrogen_bonds(self._structure)
        hydrogen = Images.plain(to_donor.first)
        donor, acceptor = (Images.of(self._structure, own) for own in (to_donor, to_acceptor))
        corners = ((donor, hydrogen), (hydrogen, acceptor), (donor, acceptor), (donor, hydrogen, acceptor))
        return tuple(HydrogenBond(*row) for row in zip(*(self.measure(*own) for own in corners), strict=True))


def values_and_slopes(points: Array) -> tuple[Array, Array]:
    """From (n, 2 to 4, 3) Cartesian points: the distances or angles, and their derivatives by the points."""
    if points.shape[1] == 4:
        return _torsions_and_slopes(points)
    arms = points[:, ::2] - points[:, 1:2]
    lengths, directions = np.linalg.norm(arms, axis=2, keepdims=True), unit(arms)
    if points.shape[1] == 2:
        return lengths[:, 0, 0], directions * [[1], [-1]]
    cosine = np.clip(np.prod(directions, axis=1).sum(axis=1), -1, 1)[:, None, None]
    sine = np.sqrt(1 - cosine**2)
    ends = np.degrees((cosine * directions - directions[:, ::-1]) / (lengths * np.maximum(sine, 1e-3)))
    ends *= sine > 1e-5  # a straight angle has no derivative
    return np.degrees(np.arccos(cosine[:, 0, 0])), np.stack(
        [ends[:, 0], -ends.sum(axis=1), ends[:, 1]], axis=1
    )


def _torsions_and_slopes(points: Array) -> tuple[Array, Array]:
    """In degrees, positive if the far bond is turned clockwise from the near one."""
    near, middle, far = np.diff(points, axis=1).swapaxes(0, 1)
    first_normal, last_normal = np.cross(near, middle), np.cross(middle, far)
    length = np.linalg.norm(middle, axis=1, keepdims=True) + 1e-30
    sine, cosine = np.sum(length * near * last_normal, axis=1), np.sum(first_normal * last_normal, axis=1)
    first = -length * first_normal / (np.sum(first_normal**2, axis=1, keepdims=True) + 1e-12)
    last = length * last_normal / (np.sum(last_normal**2, axis=1, keepdims=True) + 1e-12)
    before, after = (np.sum(own * middle, axis=1, keepdims=True) / length**2 for own in (near, far))
    second = after * last - (1 + before) * first
    slopes = np.stack([first, second, -first - second - last, last], axis=1)
    return np.degrees(np.arctan2(sine, cosine)), np.degrees(slopes)
