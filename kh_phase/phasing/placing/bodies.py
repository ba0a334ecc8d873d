"""The molecules of an asymmetric unit, as trees of rotors, and the distances that their atoms keep."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.cell import Cell
from ...crystal.composition import is_metal
from ...crystal.molecule import Component, Rotor
from ...crystal.symmetry import SpaceGroup
from .kernel import Packing, Skeleton
from .torsions import fourier_terms

CLASH_WEIGHT = 0.5
"""Per atom, beside the squared misfit."""
TIE_WEIGHT = 0.5
"""Per Å², for the mean of the ties of a molecule on a symmetry element."""
_CLOSEST, _CLOSEST_POLAR, _CLOSEST_TO_METAL = 3.3, 2.65, 2.0
_CLOSEST_IN_MOLECULE = 2.85
"""Å. The last is for atoms four bonds apart. Those that are fewer apart keep no distance."""
_NO_LIMIT = 1e6
_POLAR = ("N", "O", "F")


@record
class Site:
    """Where a molecule lies on a symmetry element: the operator takes each atom to its permutation."""

    operator: int
    permutation: Array
    order: int


@record
class OpenCentre:
    """A tetrahedral atom whose hand was not given. Its numbers are places in its body."""

    atom: int
    kept: tuple[int, int]
    """The neighbours that lead to its two largest branches."""
    turned: Array
    """The atoms of its other branches. Half a turn between the kept bonds gives the other hand."""


@record
class Body:
    """One molecule. If it lies on a symmetry element, only its unique atoms and their next neighbours."""

    component: Component
    atoms: Array
    """Their numbers in the component, from the middle outwards, so that each rotor turns a range."""
    shares: Array
    """Of each atom's scattering: 0 for an image, and a fraction for an atom on the symmetry element."""
    rotors: Array
    """(rotors, 6), as in a Skeleton."""
    kinds: tuple[str, ...]
    site: Site | None
    open_centres: tuple[OpenCentre, ...]


def make_body(component: Component, site: Site | None = None) -> Body:
    shares = np.ones(len(component)) if site is None else _unique_shares(component, site)
    is_kept = np.asarray((component.steps[shares > 0] <= 2).any(axis=0))
    reach = np.where(is_kept, component.steps[:, is_kept].max(axis=1), len(component))
    order, ends = _depth_first(component, int(reach.argmin()), is_kept)
    place = {atom: number for number, atom in enumerate(order)}
    rotors = []
    for rotor in component.rotors:
        if is_kept[list(rotor.atoms[1:3])].all() and (atoms := _kept_angle(component, rotor, is_kept)):
            a, b, c, d = (place[own] for own in (atoms if place[atoms[1]] < place[atoms[2]] else atoms[::-1]))
            rotors.append(
                ((a, b, c, d, c + 1, ends[order[c]]), rotor.kind if atoms == rotor.atoms else "free")
            )
    rotors.sort(key=lambda own: own[0][2])
    table = np.array([own for own, _ in rotors], dtype=np.int64).reshape(-1, 6)
    kinds, centres = tuple(kind for _, kind in rotors), () if site else tuple(_open_centres(component, place))
    return Body(component, np.array(order), shares[order], table, kinds, site, centres)


def _open_centres(component: Component, place: Mapping[int, int]) -> Iterator[OpenCentre]:
    steps, symmetries = component.steps, component.symmetries
    for atom, neighbours in enumerate(component.neighbours):
        if len(neighbours) not in (3, 4) or component.is_flat[atom] or atom in component.centres:
            continue
        around = list(neighbours)
        if (symmetries[symmetries[:, atom] == atom][:, around] != around).any():
            continue  # two of its branches are alike
        branches = {own: steps[own] < steps[atom] for own in around}
        is_in_ring = {own: np.sum(steps[np.ix_(rows, ~rows)] == 1) > 1 for own, rows in branches.items()}
        *smaller, one, other = sorted(around, key=lambda own: (is_in_ring[own], branches[own].sum()))
        if not any(is_in_ring[own] for own in smaller):
            turned = np.flatnonzero(np.any([branches[own] for own in smaller], axis=0)).tolist()
            yield OpenCentre(
                place[atom], (place[one], place[other]), np.array([place[own] for own in turned])
            )


def _kept_angle(component: Component, rotor: Rotor, is_kept: Array) -> tuple[int, ...]:
    """The rotor's atoms, with any outer one that is not kept replaced. Empty if none can be."""
    first, one, other, last = rotor.atoms
    ends = [
        next(
            (own for own in (end, *component.neighbours[at]) if is_kept[own] and own not in (one, other)),
            None,
        )
        for end, at in ((first, one), (last, other))
    ]
    return () if ends[0] is None or ends[1] is None else (ends[0], one, other, ends[1])


def _depth_first(component: Component, root: int, is_kept: Array) -> tuple[list[int], dict[int, int]]:
    """The atoms in order, and for each the end of its branch."""
    order, ends = list[int](), dict[int, int]()

    def visit(atom: int) -> None:
        order.append(atom)
        for other in component.neighbours[atom]:
            if is_kept[other] and other not in order:
                visit(other)
        ends[atom] = len(order)

    visit(root)
    return order, ends


def _unique_shares(component: Component, site: Site) -> Array:
    """One atom of each orbit is chosen, so that the chosen ones hang together."""
    shares, seen = np.zeros(len(component)), set[int]()
    queue = [int(component.steps.max(axis=1).argmax())]
    for atom in queue:
        orbit = {int(own[atom]) for own in _powers(site)}
        if not orbit & seen:
            shares[atom] = len(orbit) / site.order
            seen |= orbit
            queue += component.neighbours[atom]
    return shares


def _powers(site: Site) -> list[Array]:
    powers = [np.arange(len(site.permutation))]
    for _ in range(site.order - 1):
        powers.append(site.permutation[powers[-1]])
    return powers


def make_skeleton(bodies: Sequence[Body], powers: Sequence[Array], torsion_weight: float) -> Skeleton:
    """powers has those of each body's whole component."""
    starts = np.cumsum([0, *(len(own.atoms) for own in bodies)])
    terms = [fourier_terms(kind) for body in bodies for kind in body.kinds]
    return Skeleton(
        powers=np.concatenate(
            [own[body.atoms] * body.shares for body, own in zip(bodies, powers, strict=True)]
        ),
        bodies=np.column_stack([starts[:-1], starts[1:]]),
        rotors=np.concatenate([body.rotors + start for body, start in zip(bodies, starts, strict=False)]),
        preferences=torsion_weight * np.reshape(terms, (-1, 3, 2)),
    )


def make_packing(bodies: Sequence[Body], cell: Cell, group: SpaceGroup) -> Packing:
    elements = np.concatenate([np.array(own.component.elements)[own.atoms] for own in bodies])
    is_there = np.concatenate([own.shares > 0 for own in bodies])
    is_polar, metal = np.isin(elements, _POLAR), np.array([*map(is_metal, elements)])
    closest = np.where(
        np.outer(elements != "C", is_polar) | np.outer(is_polar, elements != "C"), _CLOSEST_POLAR, _CLOSEST
    )
    closest = np.where(
        np.outer(is_polar, elements == "C") | np.outer(elements == "C", is_polar), 3.1, closest
    )
    closest = np.where(metal[:, None] | metal, _CLOSEST_TO_METAL, closest) * np.outer(is_there, is_there)
    beyond = np.repeat(closest[:, None], len(group), axis=1)
    within, ties, start = beyond.copy(), list[tuple[int, ...]](), 0
    for number, body in enumerate(bodies):
        own, rotation = slice(start, start + len(body.atoms)), group.rotations[0]
        for power, permutation in enumerate(
            _powers(body.site) if body.site else [np.arange(len(body.component))]
        ):
            operator = int(np.flatnonzero((group.rotations == rotation).all(axis=(1, 2)))[0])
            steps = body.component.steps[np.ix_(body.atoms, permutation[body.atoms])]
            limit = np.select([steps < 4, steps == 4], [0, _CLOSEST_IN_MOLECULE], np.inf)
            within[own, operator, own] = np.minimum(within[own, operator, own], limit)
            if power:  # the symmetry element may lie in any cell
                beyond[own, operator, own] = within[own, operator, own]
            rotation = rotation @ group.rotations[body.site.operator if body.site else 0]
        if body.site is not None:
            place = {atom: start + at for at, atom in enumerate(body.atoms.tolist())}
            images = ((at, place.get(int(body.site.permutation[atom]))) for atom, at in place.items())
            ties += [(number, body.site.operator, at, image) for at, image in images if image is not None]
        start += len(body.atoms)
    return Packing(
        axes=cell.axes.astype(np.float32),
        to_fractional=np.linalg.inv(cell.axes),
        operators=np.concatenate([group.rotations, group.translations[:, :, None]], axis=2),
        within=_inverse_squares(within),
        beyond=_inverse_squares(beyond),
        has_short_axis=bool(1 / cell.reciprocal_lengths[0] < 2 * _CLOSEST),
        weight=CLASH_WEIGHT / int(is_there.sum()),
        ties=np.array(ties, dtype=np.int64).reshape(-1, 4),
        tie_weight=TIE_WEIGHT / max(len(ties), 1),
    )


def _inverse_squares(closest: Array) -> Array:
    return np.asarray(1 / (closest**2 + 1 / _NO_LIMIT), dtype=np.float32).reshape(len(closest), -1)
