"""The cell of a pattern: found by indexing, or given, and then fitted to it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gemmi

from .._support.parallel.tuning import one_blas_thread
from .._support.parallel.work import Clock
from .._support.records import frozen_value
from ..crystal.cell import Cell
from ..crystal.group_names import name_group
from ..crystal.symmetry import SpaceGroup
from ..errors import InputError, located
from ..search.options import Options
from .fitting.cell_fit import aligned
from .fitting.lines import cell_of, metric_values
from .fitting.peaks import Peaks, find_peaks
from .fitting.points import Points
from .groups import standard_axes
from .indexing.lattices import LATTICES, Lattice
from .indexing.ranking import RankedCell, find_cells, rank_cell
from .indexing.search import RoughCell, Rounds
from .pattern import Pattern
from .watch import Watch

MOST_LISTED = 10
_SAME_METRIC = 0.006
"""Of the product of two edges: by this much a given cell may miss a lattice."""
_OWN_AXES = 5.0
"""In log probability: so much better must other axes fit, to take the place of the given ones."""


@frozen_value
class IndexedCell:
    """One cell that a pattern may have.

    Attributes:
        cell: a, b, c in Å, then alpha, beta, gamma in degrees.
        centring: "P", "C", "I", "F", or "R" on hexagonal axes.
        system: That of the lattice, such as "monoclinic".
        volume: Å³.
        score: Its log probability, less that of the best cell.
        rwp: Of the Pawley fit over the first peaks.
        unexplained: The share of those peaks' area that is on no line.
        zero: The shift of 2θ, in degrees.
        space_groups: Those that suit the absences best.
    """

    cell: tuple[float, ...]
    centring: str
    system: str
    volume: float
    score: float
    rwp: float
    unexplained: float
    zero: float
    space_groups: tuple[str, ...]


def describe_cells(ranked: list[RankedCell]) -> tuple[IndexedCell, ...]:
    found = []
    for own in ranked[:MOST_LISTED]:
        fit, cell = own.fit, own.fit.cell
        found.append(
            IndexedCell(
                cell=tuple(round(value, 4) for value in cell.parameters),
                centring=own.lattice.centring,
                system=own.lattice.system,
                volume=round(cell.volume, 2),
                score=round(own.score - ranked[0].score, 1),
                rwp=round(fit.rwp, 4),
                unexplained=round(fit.unexplained_share, 4),
                zero=round(fit.zero, 4),
                space_groups=tuple(
                    dict.fromkeys(str(name_group(group, cell)) for group in own.absences[0].groups)
                ),
            )
        )
    return tuple(found)


def indexed(pattern: Pattern, peaks: Peaks, watch: Watch, options: Options, share: float) -> list[RankedCell]:
    """A given space group restricts the lattices. share is that of the time left which the search may
    take."""
    watch.begin("indexing")
    lattices = LATTICES if pattern.space_group is None else (lattice_of(pattern.space_group),)
    if not (ranked := find_cells(peaks, watch, options.seed, options.jobs, lattices, share)):
        raise InputError("no cell explains the peaks", "Check the wavelength, or give the cell with --cell")
    return [_in_standard_setting(peaks, ranked[0]), *ranked[1:]]


def _in_standard_setting(peaks: Peaks, best: RankedCell) -> RankedCell:
    """With its axes exchanged so that its likeliest group is Pnma, say, and not Pmcn."""
    group = max(best.absences[0].groups, key=len)
    axes = standard_axes(group, best.fit.cell)
    if axes is None or not group.is_lattice_vector(group.centring @ axes).all():
        return best
    turned = rank_cell(peaks, replace(best.fitted, cell=best.fit.cell.transformed(axes)))
    return best if turned is None else replace(turned, score=best.score)


def lattice_of(group: SpaceGroup) -> Lattice:
    entry = gemmi.find_spacegroup_by_number(name_group(group, Cell(10, 10, 10)).number or 1)
    system = entry.crystal_system_str().replace("trigonal", "hexagonal")
    centring = entry.centring_type().replace("A", "C")
    return next(own for own in LATTICES if (own.system, own.centring) == (system, centring))


def lattice_for_cell(peaks: Peaks, cell: Cell) -> RankedCell:
    """A cell was given without a group: the symmetry and the centring that suit the pattern best."""
    own_axes = []
    for lattice in LATTICES:
        nearest = cell_of(lattice.basis, metric_values(lattice.basis, cell))
        if abs((nearest.metric - cell.metric) / cell.lengths / cell.lengths[:, None]).max() < _SAME_METRIC:
            own_axes.append(RoughCell(lattice, *aligned(peaks, nearest, lattice.group), 0.0))
    others = Rounds(peaks, LATTICES, 0).in_usual_settings(own_axes[0].cell, own_axes[0].zero)
    ranked = [own for rough in (*own_axes, *others) if (own := rank_cell(peaks, rough)) is not None]
    if not ranked:
        raise InputError(f"the cell {cell} has no lines among the peaks, or far too many", "Check it")
    return max(ranked, key=lambda own: own.score + _OWN_AXES * (own.rough in own_axes))


def index_pattern(
    pattern: Pattern, options: Options, progress: Callable[[Any], bool | None] | None
) -> tuple[IndexedCell, ...]:
    watch = Watch(Clock(options.time_limit), progress)
    with located(pattern.path), one_blas_thread():
        watch.begin("finding peaks")
        return describe_cells(
            indexed(
                replace(pattern, space_group=None),
                find_peaks(Points.of(pattern), watch.stopped),
                watch,
                options,
                1.0,
            )
        )
