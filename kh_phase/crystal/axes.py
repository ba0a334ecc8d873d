"""One crystal on other axes of the same lattice.

A basis holds the new axes as columns, in fractions of the old ones. So h becomes h @ basis.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import gemmi
import numpy as np

from .._support.arrays import Array
from .._support.records import record
from .atoms import u_from_star, u_star
from .cell import Cell
from .cell_checks import constrained
from .dataset import Dataset, Hklf, Records
from .group_names import bases_along_symmetry, name_group, parse_space_group
from .integer_algebra import is_integral
from .observations import Observations
from .operators import Operator, wrap
from .structure import Structure
from .symmetry import SpaceGroup, rotation_keys
from .twins import whole_measurements


@record
class AxesChange:
    basis: Array
    origin: Array
    """In fractions of the new axes."""
    group: SpaceGroup
    """On the new axes and origin."""

    def __str__(self) -> str:
        """Such as "a' = a + b, b' = -a + b, c' = c"."""
        axes = []
        for column in self.basis.T.round(4) + 0.0:
            terms = [f"{size:+g}{axis}" for size, axis in zip(column, "abc", strict=True) if size]
            text = "".join(term[0] + term[2:] if term[1:-1] == "1" else term for term in terms)
            axes.append(text[0].strip("+") + text[1:].replace("+", " + ").replace("-", " - "))
        return ", ".join(f"{name}' = {axis}" for name, axis in zip("abc", axes, strict=True))

    def of_structure(self, structure: Structure) -> Structure:
        inverse, cell = (
            np.linalg.inv(self.basis),
            constrained(structure.cell.transformed(self.basis), self.group),
        )
        tensors = structure.u_aniso
        if tensors is not None:
            tensors = u_from_star(inverse @ u_star(tensors, structure.cell) @ inverse.T, cell)
        sites = structure.sites @ inverse.T - self.origin
        return replace(structure, cell=cell, group=self.group, sites=sites, u_aniso=tensors)

    def of_operator(self, operator: Operator) -> Operator:
        inverse = np.linalg.inv(self.basis)
        rotation = np.rint(inverse @ operator[0] @ self.basis).astype(np.int64)
        return rotation, inverse @ operator[1] + rotation @ self.origin - self.origin

    def of_dataset(self, dataset: Dataset) -> Dataset:
        """Its records are the observations, indexed afresh: on one scale, and without any that were
        omitted."""
        old, size = dataset.observations, round(float(np.linalg.det(self.basis)), 6)
        old = whole_measurements(old, np.asarray(is_integral(old.hkl @ self.basis).all(axis=1)))
        new = Observations(
            np.rint(old.hkl @ self.basis).astype(np.int32), old.intensity, old.sigma, old.component
        )
        hklf = Hklf(4 if new.component is None else 5)
        # These name indices or directions of the old axes.
        cards = [
            card
            for card in dataset.experiment.cards
            if (card[0], len(card[1])) not in (("OMIT", 3), ("ANSC", 6))
        ]
        details = tuple(own for own in dataset.experiment.details if own.holds_on_any_axes)
        return replace(
            dataset,
            cell=constrained(dataset.cell.transformed(self.basis), self.group),
            cell_esd=dataset.cell_esd and self._cell_esd(dataset.cell, dataset.cell_esd),
            space_group=self.group,
            composition=dataset.composition.scaled(size),
            formula_units=dataset.formula_units and dataset.formula_units * size,
            observations=new,
            records=Records(
                new.hkl, new.intensity, new.sigma, new.component, hklf, trailer=dataset.records.trailer
            ),
            experiment=replace(dataset.experiment, cards=tuple(cards), details=details),
            twin_hint=None,
            free_flags=None,
        )

    def _cell_esd(self, cell: Cell, esd: tuple[float, ...]) -> tuple[float, ...]:
        """As if the six old errors were independent."""
        cells = [Cell(*own) for own in np.array(cell.parameters) + np.vstack([np.zeros(6), np.diag(esd)])]
        new = np.array([constrained(own.transformed(self.basis), self.group).parameters for own in cells])
        return tuple(np.linalg.norm(new[1:] - new[0], axis=0).round(5).tolist())


def conventional_change(group: SpaceGroup, cell: Cell) -> AxesChange | None:
    """To the first setting of International Tables, on the shortest axes, with β obtuse."""
    number = name_group(group, cell).number
    if not number:
        return None
    standard = parse_space_group(gemmi.find_spacegroup_by_number(number).hm)
    for basis in _bases_for(standard, group.proper_rotations, cell, group.centring):
        if (origin := group.transformed(basis, standard.centring).origin_matching(standard)) is not None:
            return AxesChange(basis, origin, standard)
    return None


def settings_of(group: SpaceGroup, rotations: Array, cell: Cell, centring: Array) -> Iterator[SpaceGroup]:
    """The group on this cell and lattice, in each way that gives it these proper rotations."""
    for basis in _bases_for(group, rotations, cell, centring):
        if is_integral(basis @ group.rotations @ np.linalg.inv(basis)).all():
            yield group.transformed(np.linalg.inv(basis), centring)


def onto_cell(structure: Structure, cell: Cell, centring: Array) -> Iterator[Structure]:
    """The structure on this cell, for each way in which the two lattices are alike."""
    own, other = structure.cell.reduced_basis(structure.group.centring), cell.reduced_basis(centring)
    primitive = AxesChange(own, np.zeros(3), structure.group.transformed(own)).of_structure(structure)
    wanted = cell.transformed(other)
    steps = np.array(list(itertools.product((0, 1, -1), repeat=3)))
    choices = [steps[np.abs(primitive.cell.length(steps) / length - 1) < 0.05] for length in wanted.lengths]
    for axes in itertools.product(*choices):
        turn = np.transpose(axes)
        if round(np.linalg.det(turn)) == 1 and primitive.cell.transformed(turn).is_like(wanted):
            basis = turn @ np.linalg.inv(other)
            keeps_group = is_integral(np.linalg.inv(basis) @ primitive.group.rotations @ basis).all()
            atoms = primitive if keeps_group else primitive.in_p1()
            change = AxesChange(basis, np.zeros(3), atoms.group.transformed(basis, centring))
            yield replace(change.of_structure(atoms), cell=cell)


def _bases_for(group: SpaceGroup, rotations: Array, cell: Cell, centring: Array) -> Iterator[Array]:
    """Those on which these proper rotations and this lattice are the group's. The most usual come first."""
    primitive = cell.reduced_basis(centring)
    rotations = np.rint(np.linalg.inv(primitive) @ rotations @ primitive).astype(np.int64)
    bases = bases_along_symmetry(rotations, cell.transformed(primitive))
    inverses = np.linalg.inv(bases)
    keys = rotation_keys(np.rint(inverses[:, None] @ rotations @ bases[:, None]).astype(np.int64))
    is_fit = np.isin(keys, rotation_keys(group.proper_rotations)).reshape(len(bases), -1).all(axis=1)
    is_fit &= np.rint(np.linalg.det(bases)) == len(group.centring)
    is_fit &= group.is_lattice_vector(wrap(inverses.swapaxes(1, 2))).all(axis=1)
    bases = primitive @ bases[is_fit]
    lengths, metrics = cell.length(bases.swapaxes(1, 2)).round(3), bases.swapaxes(1, 2) @ cell.metric @ bases
    change = np.abs(bases - np.eye(3)).sum(axis=(1, 2))
    is_acute = metrics[:, 0, 2] > 1e-3
    yield from bases[
        np.lexsort((change, lengths[:, 1], lengths[:, 0], is_acute, lengths.sum(axis=1).round(2)))
    ]
