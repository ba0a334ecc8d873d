"""Putting a known molecule into a model, in up to three places that take turns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ...crystal.labels import made_unique
from ...crystal.operators import Operator
from ...crystal.structure import Structure
from ...crystal.structure_factors import OCCUPANCY
from ...refinement.model import FreeVariable, Model, Restraint, Tie
from .pockets import Pocket
from .poses import Poses
from .ties import Guest, with_part_restraints

_SAME_ATOM = 0.45
"""Å. If each atom lies this near to an image of its like, the molecule has the symmetry of its site."""
_SUM_SIGMA = 0.001
_OVERFULL = 0.01
_LEAST_FOR_ELLIPSOID = 0.2
"""Of the occupancy. The restraints hold the ellipsoids of a guest."""


def with_guest(model: Model, pocket: Pocket, poses: Poses, is_full: bool, u_iso: float) -> Model:
    """The model must lack the pocket's atoms. If it is full, the occupancies add up to one molecule."""
    template, structure = poses.template, model.structure
    points, shares, images = poses.points, poses.shares.astype(float), poses.images
    copies, count, first = len(points), len(template), len(structure)
    sources, operators = np.arange(count), dict[int, Operator]()
    if copies == 1 and images > 1 and (symmetric := _as_on_special_position(pocket, poses)):
        (points, sources, operators), shares, images = symmetric, shares * images, 1
    unique, places = np.unique(sources, return_inverse=True)
    shares = shares / (shares.sum() * images if is_full else 1)
    parts = (1 + np.arange(copies)) * (-1 if images > 1 else 1) * (not is_full or copies * images > 1)
    elements = tuple(template.elements[own] for own in unique) * copies
    names = made_unique(
        [*filter(None, structure.labels()), *pocket.atoms.labels(), *[""] * len(elements)],
        [*["H"] * (sum(map(bool, structure.labels())) + len(pocket.atoms)), *elements],
    )
    added = Structure(
        structure.cell,
        structure.group,
        elements,
        points[:, unique].reshape(-1, 3) @ np.linalg.inv(structure.cell.axes),
        shares.repeat(len(unique)),
        np.full(len(elements), u_iso),
        names=tuple(names[-len(elements) :]),
        parts=parts.repeat(len(unique)),
    )
    added = added.made_anisotropic((added.occupancy >= _LEAST_FOR_ELLIPSOID) & structure.is_anisotropic.any())
    rows = first + np.arange(len(elements)).reshape(copies, -1)
    ties: list[Tie] = [
        Guest(tuple(own[places].tolist()), template, copy, images=operators) for copy, own in enumerate(rows)
    ]
    ties += _occupancy_ties(rows, 1 / images, is_full)
    return with_part_restraints(replace(model, structure=structure.joined(added)).with_ties(ties))


def not_overfull(model: Model, is_moving: Array) -> Model:
    """A guest whose free occupancies have come to more than a whole molecule is made a whole one."""
    firsts = {own.atoms[0] for own in model.ties_of(Guest) if is_moving[own.atoms[0]]}
    variables = [own for own in model.ties_of(FreeVariable) if own.atoms[0] in firsts and min(own.slopes) > 0]
    values = np.array([own.value(model.structure) for own in variables])
    if not variables or values.sum() < 1 + _OVERFULL and values.min() > 0:
        return model
    rows, whole = np.array([own.atoms for own in variables]), variables[0].slopes[0]
    values = values.clip(_OVERFULL)
    occupancy = model.structure.occupancy.copy()
    occupancy[rows] = whole * values[:, None] / max(values.sum(), 1)
    model = replace(model, structure=replace(model.structure, occupancy=occupancy))
    if values.sum() < 1:
        return model.without_ties(variables)
    sums = [own for own in model.ties_of(Restraint) if own.keyword == "SUMP" and own.atoms[0] in firsts]
    return model.without_ties([*variables, *sums]).with_ties(_occupancy_ties(rows, whole, True))


def _occupancy_ties(rows: Array, whole: float, is_full: bool) -> list[Tie]:
    """rows is (copies, atoms), and whole is what their occupancies add up to in a full pocket."""

    def variable(atoms: Array, slopes: Array, offsets: Array) -> FreeVariable:
        def each(numbers: Array | int) -> tuple:
            return tuple(np.broadcast_to(numbers, atoms.shape).ravel().tolist())

        return FreeVariable(each(atoms), each(OCCUPANCY), each(slopes), each(offsets))

    if is_full and len(rows) == 1:
        return []
    if is_full and len(rows) == 2:
        return [variable(rows, whole * np.array([[1], [-1]]), whole * np.array([[0], [1]]))]
    ties: list[Tie] = [variable(own, np.array(whole), np.array(0.0)) for own in rows]
    total = Restraint(tuple(rows[:, 0].tolist()), "SUMP", (1.0, _SUM_SIGMA, *[1 / whole] * len(rows)))
    return ties + [total] * is_full


def _as_on_special_position(pocket: Pocket, poses: Poses) -> tuple[Array, Array, dict[int, Operator]] | None:
    """The points made symmetric, the atom that each is an image of, and the operators of those images.

    None unless the molecule is its own image under all the symmetry of its pocket.
    """
    points, elements = poses.points[0].astype(float), np.array(poses.template.elements)
    images = (points - pocket.centre) @ pocket.turns + pocket.centre
    gaps = np.linalg.norm(images[:, :, None] - points, axis=3) + (elements[:, None] != elements)
    partners = gaps.argmin(axis=2)
    if gaps.min(axis=2).max() > _SAME_ATOM or any(len(set(own)) < len(own) for own in partners.tolist()):
        return None
    order = np.argsort(partners, axis=1)
    means, sources = np.take_along_axis(images, order[..., None], axis=1).mean(axis=0), partners.min(axis=0)
    axes, operators = pocket.atoms.cell.axes, {}
    centre = pocket.centre @ np.linalg.inv(axes)
    for atom in np.flatnonzero(sources != np.arange(len(points))).tolist():
        turn = pocket.turns[np.flatnonzero(partners[:, sources[atom]] == atom)[0]]
        rotation = np.rint(axes @ turn @ np.linalg.inv(axes)).T.astype(int)
        operators[atom] = rotation, np.rint(48 * (centre - rotation @ centre)) / 48
    return means[None], sources, operators
