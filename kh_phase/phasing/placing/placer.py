"""Runs of basin hopping for one set of data, and the atoms that they give."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np

from ..._support.arrays import Array
from ..._support.parallel.work import Stopped
from ...crystal.cell import Cell
from ...crystal.molecule import Component, Molecule
from ...crystal.structure import Structure
from ...crystal.symmetry import SpaceGroup
from ..prepared.reduced import ReducedData
from .amplitudes import atom_powers, point_amplitudes
from .bodies import Body, Site, make_body, make_packing, make_skeleton
from .contents import Contents, permutations_for, symmetry_elements
from .hopping import WARMTH, Hopper, Minimum
from .kernel import Amplitudes
from .placement import Placement

FINEST = 1.6
"""Å. Ideal bonds and angles do not fit finer data."""
PER_FREE_VALUE = 4
"""The search uses only so many of the innermost reflections, whose basins are the widest. Tuned."""
SEARCH_PATIENCE, LAST_PATIENCE = 1 / 3, 0.7
"""Idle hops that end a run: times the square of the free values in the search, and then, on all the data,
times their number. Tuned."""
TORSION_WEIGHT = 1.5
"""Over the number of reflections: the squared misfit that is worth one unit of log probability. Tuned."""
_WRONG_SHARE, _RIGHT_SHARE = 0.9, 0.35
"""Of the usual cost of a start: the least that a wrong model has, and the most that a right one has."""
_ROUNDS_PER_SHARE = 50
"""Idle rounds, times the distance to the nearer of those two. Tuned."""
_CLEAR_GAIN = 0.05
"""The share of its cost that a round must gain not to be idle."""
_WARMTHS = (WARMTH, 0.1)
"""Rounds take turns between them."""
_START_U = 0.04
"""Å²."""


class Measured(Protocol):
    """What the placer needs of the data."""

    def __len__(self) -> int:
        """The number of independent values."""

    def innermost(self, count: int) -> Amplitudes: ...


class Placer:
    def __init__(
        self,
        cell: Cell,
        group: SpaceGroup,
        molecule: Molecule,
        contents: Contents,
        amplitudes: Measured,
        powers: Mapping[Component, Array],
    ):
        """The cell is primitive and reduced."""
        self._cell, self._group, self._molecule, self._contents = cell, group, molecule, contents
        self._amplitudes, self._powers = amplitudes, powers
        self._is_one_of_pair = group.inverted().origin_matching(group) is None

    @staticmethod
    def of_crystal(data: ReducedData, group: SpaceGroup, molecule: Molecule, contents: Contents) -> Placer:
        resolution, scattering = max(data.d_min, FINEST), data.dataset.scattering
        merged = data.merged.select(
            data.cell.within(data.merged.hkl, resolution) & ~group.is_absent(data.merged.hkl)
        )
        amplitudes = point_amplitudes(merged, data.cell, group, molecule.components[0], scattering)
        powers = {own: atom_powers(own, scattering, resolution) for own in molecule.components}
        return Placer(data.cell, group, molecule, contents, amplitudes, powers)

    def run(self, rng: np.random.Generator, stopped: Stopped = lambda: False) -> Placement:
        return self.run_with_variants(rng, stopped, 1, ())[0]

    def run_with_variants(
        self, rng: np.random.Generator, stopped: Stopped, starts: int, variants: Sequence[Contents]
    ) -> list[Placement]:
        """Of several random starts, only the best goes on, and for longer.

        One more placement follows for each variant, which has other numbers of the small parts. It starts
        from the first. In P41, say, the crystal may hold either hand.
        """
        bodies = list(self._bodies(self._contents, rng))
        is_mirrored = self._is_one_of_pair and rng.random() < 0.5
        hopper = self._hopper(bodies, rng, is_mirrored)
        freedom = hopper.freedom
        inner = self._amplitudes.innermost(PER_FREE_VALUE * freedom)
        whole = self._amplitudes.innermost(len(self._amplitudes))
        patience, ends = SEARCH_PATIENCE * freedom**2, list[Minimum]()
        while len(ends) < starts and not (ends and stopped()):
            rough = hopper.run(hopper.random_start(), inner, patience, stopped)
            ends.append(hopper.run(rough.points, whole, LAST_PATIENCE * freedom, stopped))
        best = min(ends, key=lambda own: own.cost)
        if starts > 1:
            usual = float(np.median([own.cost for own in ends]))
            best = _followed_up(hopper, best, usual, whole, patience * starts / 3, stopped)
        placements = [self._placement(bodies, hopper, best)]
        placed = np.split(best.points, hopper.skeleton.bodies[1:, 0])
        for contents in variants:
            others, kept = _matched(list(self._bodies(contents, rng)), bodies, placed, rng)
            varied = self._hopper(others, rng, is_mirrored)
            start = varied.random_start()
            for number, points in kept.items():
                start[slice(*varied.skeleton.bodies[number])] = points
            placements.append(self._placement(others, varied, varied.run(start, whole, patience, stopped)))
        return placements

    def _hopper(self, bodies: list[Body], rng: np.random.Generator, is_mirrored: bool) -> Hopper:
        powers = [self._powers[own.component] for own in bodies]
        skeleton = make_skeleton(bodies, powers, TORSION_WEIGHT / len(self._amplitudes))
        if is_mirrored:
            skeleton.preferences[:, :, 1] *= -1
        packing = make_packing(bodies, self._cell, self._group)
        return Hopper(bodies, skeleton, packing, self._cell, rng, is_mirrored)

    def _placement(self, bodies: list[Body], hopper: Hopper, end: Minimum) -> Placement:
        misfit, spare = np.sqrt(max(end.squared_misfit, 0)), len(self._amplitudes) - hopper.freedom
        return Placement(self._atoms(bodies, end.points), end.cost, misfit, spare, hopper.work)

    def _bodies(self, contents: Contents, rng: np.random.Generator) -> Iterator[Body]:
        for component, copies in zip(self._molecule.components, contents.copies, strict=True):
            yield from [make_body(component)] * int(copies)
            if copies % 1:
                order = round(1 / (copies % 1))
                sites = [
                    Site(operator, permutation, order)
                    for operator in symmetry_elements(self._group, order)
                    for permutation in permutations_for(component, self._group.rotations[operator], order)
                ]
                yield make_body(component, sites[rng.integers(len(sites))])

    def _atoms(self, bodies: list[Body], points: Array) -> Structure:
        elements = np.concatenate([np.array(own.component.elements)[own.atoms] for own in bodies])
        is_there = np.concatenate([own.shares > 0 for own in bodies])
        sites, ones = points[is_there] @ np.linalg.inv(self._cell.axes), np.ones(is_there.sum())
        return Structure(
            self._cell, self._group, tuple(elements[is_there].tolist()), sites, ones, _START_U * ones
        )


def _followed_up(
    hopper: Hopper, best: Minimum, usual_cost: float, data: Amplitudes, patience: float, stopped: Stopped
) -> Minimum:
    """A cost between those of a wrong and a right model means that most atoms are right. That repays more
    and warmer rounds."""

    def rounds_for(cost: float) -> float:
        share = cost / (usual_cost + 1e-30)
        return _ROUNDS_PER_SHARE * max(min(_WRONG_SHARE - share, share - _RIGHT_SHARE), 0)

    idle = 0
    while idle <= rounds_for(best.cost):
        found = hopper.run(best.points, data, patience, stopped, _WARMTHS[idle % 2])
        idle = 0 if found.cost < (1 - _CLEAR_GAIN) * best.cost and not stopped() else idle + 1
        best = min(best, found, key=lambda own: own.cost)
    return best


def _matched(
    wanted: list[Body], bodies: list[Body], points: list[Array], rng: np.random.Generator
) -> tuple[list[Body], dict[int, Array]]:
    """The wanted bodies, each replaced by a placed one of its kind if there is any; and their points."""
    chosen, kept, unused = list(wanted), dict[int, Array](), rng.permutation(len(bodies)).tolist()
    for number, own in enumerate(wanted):
        for other in unused:
            if _kind_of(bodies[other]) == _kind_of(own):
                chosen[number], kept[number] = bodies[other], points[other]
                unused.remove(other)
                break
    return chosen, kept


def _kind_of(body: Body) -> tuple[str, int]:
    return body.component.smiles, 1 if body.site is None else body.site.order
