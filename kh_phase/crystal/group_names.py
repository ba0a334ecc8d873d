"""Space-group symbols. A name is only a label here: the operators are what counts."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cache

import gemmi
import numpy as np

from .._support.arrays import Array
from .._support.records import frozen_value
from ..errors import InputError
from .cell import Cell
from .integer_algebra import is_integral, null_lattice
from .operators import format_operator, wrap
from .symmetry import IDENTITY, SpaceGroup


@frozen_value
class GroupName:
    symbol: str
    """Short Hermann-Mauguin symbol, such as P21/n."""
    full_symbol: str
    number: int
    tabulated: bool
    """False if the symbol holds only on other axes."""

    def __str__(self) -> str:
        return self.symbol if self.tabulated else f"{self.symbol} (on other axes)"


def parse_space_group(name: str, cell: Cell | None = None) -> SpaceGroup:
    """The group of a symbol or number, with any inversion centre at the origin.

    Where the symbol leaves the axes open (rhombohedral or hexagonal, the unique axis), the cell decides.
    """
    cleaned = re.sub(r"[()'\"]", "", name.replace("−", "-")).strip()
    # Front ends write "_" for "/"; typesetters write it for a subscript.
    spellings: tuple[str, ...] = (cleaned, re.sub(r"_(?=[a-zA-Z])", "/", cleaned).replace("_", ""))
    spellings += (_without_implied_axes(cleaned.replace("_", "")),)
    entry = None
    if cleaned.isascii() and len(cleaned) < 30 and not re.fullmatch(r"0*|\d{4,}", cleaned):
        entry = next(filter(None, map(gemmi.find_spacegroup_by_name, spellings)), None)
    if entry is None:
        raise InputError(f"unknown space group {name!r}", "Give a symbol such as P21/c or a number up to 230")
    settings = [entry]
    if ":" not in cleaned:
        if entry.ext == "1":
            settings = [gemmi.find_spacegroup_by_name(entry.hm + ":2")]
        settings += [
            other
            for other in gemmi.spacegroup_table_itb()
            if other.number == entry.number and _short_symbol(other) == _short_symbol(entry)
        ]
    groups = [SpaceGroup.from_gemmi(setting) for setting in settings]
    return next((group for group in groups if cell is None or group.fits(cell)), groups[0])


def _without_implied_axes(symbol: str) -> str:
    """The short symbol of a full one, such as P n m a of P 21/n 21/m 21/a."""
    has_main_axis = re.match(r"[A-Za-z]\s*[46][1-3]?/", symbol) and not re.search(r"/\s*\w\s*-?3", symbol)
    kept = symbol.index("/") + 1 if has_main_axis else 0
    if symbol.count("/") < 2 and "3" not in symbol:
        return symbol
    return symbol[:kept] + re.sub(r"(21?|4[1-3]?)/", "", symbol[kept:])


def conventional_origin(group: SpaceGroup) -> Array:
    """The origin of International Tables where they list the setting, and always on an inversion centre."""
    match = _find_in_table(group)
    origin = np.zeros(3) if match is None else match[1]
    centre = group.shifted(origin).inversion_centre
    return origin if centre is None else origin + centre


def name_group(group: SpaceGroup, cell: Cell) -> GroupName:
    for attempt, setting in enumerate(itertools.chain([group], _other_settings(group, cell))):
        if match := _find_in_table(setting):
            entry = gemmi.find_spacegroup_by_number(match[0].number) if attempt else match[0]
            return GroupName(_short_symbol(entry), entry.xhm(), entry.number, attempt == 0)
    return GroupName("unnamed group", "?", 0, False)


def hall_symbol(group: SpaceGroup) -> str | None:
    """With any shift of the origin. None on axes that International Tables do not list."""
    if (match := _find_in_table(group)) is None:
        return None
    entry, origin = match
    if not np.any(wrap(origin)):
        return str(entry.hall)
    plain, _, twelfths = entry.hall.rstrip(")").partition(" (")
    shift = wrap(origin + np.array(twelfths.split() or [0, 0, 0], dtype=int) / 12)
    if not is_integral(gemmi.Op.DEN * shift).all():
        return None
    return f"{plain} ({format_operator(IDENTITY, shift).replace(' ', '')})"


def _short_symbol(entry: gemmi.SpaceGroup) -> str:
    parts = entry.hm.split()
    if entry.crystal_system_str() == "monoclinic":
        parts = [part for part in parts if part != "1"]
    return "".join(parts)


@cache
def _table() -> dict[tuple[int, int, bool], list[gemmi.SpaceGroup]]:
    table = defaultdict(list)
    for entry in gemmi.spacegroup_table_itb():
        if entry.ext != "1":
            operations = entry.operations()
            table[len(operations.sym_ops), len(operations.cen_ops), entry.is_centrosymmetric()].append(entry)
    return table


@cache
def _tabulated_with(rotations: frozenset[bytes], centrings: int) -> list[tuple[gemmi.SpaceGroup, SpaceGroup]]:
    entries = _table()[len(rotations), centrings, (-IDENTITY).tobytes() in rotations]
    pairs = [(entry, SpaceGroup.from_gemmi(entry)) for entry in entries]
    return [pair for pair in pairs if _rotation_set(pair[1]) == rotations]


def _rotation_set(group: SpaceGroup) -> frozenset[bytes]:
    return frozenset(rotation.tobytes() for rotation in group.rotations)


# Space groups with different absences differ whatever the origin, and these indices show every absence.
_PROBES = np.array(list(itertools.product(range(-3, 4), repeat=3)), dtype=float)


@cache
def _absences(group: SpaceGroup) -> bytes:
    return group.is_absent(_PROBES).tobytes()


def _find_in_table(group: SpaceGroup) -> tuple[gemmi.SpaceGroup, Array] | None:
    absences = group.is_absent(_PROBES).tobytes()
    for entry, tabulated in _tabulated_with(_rotation_set(group), len(group.centring)):
        if _absences(tabulated) == absences and (origin := group.origin_matching(tabulated)) is not None:
            return entry, origin
    return None


def _other_settings(group: SpaceGroup, cell: Cell) -> Iterator[SpaceGroup]:
    primitive = cell.reduced_basis(group.centring)
    group, cell = group.transformed(primitive), cell.transformed(primitive)
    points = np.array(list(itertools.product(range(4), repeat=3)))
    for basis in bases_along_symmetry(group.proper_rotations, cell):
        shifts = wrap(points @ np.linalg.inv(basis).T)
        yield group.transformed(basis, shifts[np.unique(shifts.round(4), axis=0, return_index=True)[1]])


def bases_along_symmetry(rotations: Array, cell: Cell) -> Array:
    """(n, 3, 3): axes along these proper rotations of a primitive cell, or across the main one.

    One of them is conventional. Those on which the rotations are simplest come first.
    """
    rotations = rotations[1:]
    if not len(rotations):
        return np.eye(3)[None]
    vectors = [null_lattice(rotation - IDENTITY)[0] for rotation in rotations]
    main = max(rotations, key=np.trace)
    first, second = null_lattice(null_lattice((main - IDENTITY).T))
    vectors += [i * first + j * second for i, j in itertools.product(range(3), range(-2, 3)) if i or j]
    directions = np.unique(np.concatenate([vectors, -np.array(vectors)]), axis=0)
    directions = directions[np.argsort(cell.length(directions))]
    bases = directions[list(itertools.permutations(range(len(directions)), 3))].transpose(0, 2, 1)
    volumes = np.linalg.det(bases)
    bases = bases[(volumes > 0.5) & (volumes < 4.5)]
    moved = np.linalg.inv(bases)[:, None] @ rotations @ bases[:, None]
    usable = is_integral(moved).all(axis=(1, 2, 3))
    simplest = np.argsort(np.abs(moved[usable]).sum(axis=(1, 2, 3)).round(), kind="stable")
    return np.asarray(bases[usable][simplest])
