"""Finding the data sets in a folder, among all the other files that instruments and programs leave."""

from __future__ import annotations

import filecmp
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from .._support.text.decoding import read_text
from .._support.text.listing import listed
from ..errors import InputError
from .file_names import (
    DESCRIPTION_SUFFIXES,
    PATTERN_SUFFIXES,
    REFLECTION_SUFFIXES,
    files_in,
    find_beside,
    locate,
    stem_of,
    suffix_of,
)
from .formats.cif_reader import has_reflections
from .ledger import Ledger
from .own_files import ASIDE, summary_name_for
from .pattern_signs import is_pattern

DATA_SUFFIXES = (".ins", ".hkl", ".mtz", ".cif", ".fcf", ".sca", ".cif_pets", ".ent", ".int")
"""The best first, for files of one name."""
WORKING_FOLDERS = ("olex2", "struct", "tmp")
"""Beside an instrument's data set, these hold only copies of it."""
_MAY_BE_MODELS = (".cif", ".ent")
_REFINED_FROM = (".cif", ".fcf")
_DEEPEST = 3
"""Levels of subfolders. Bruker's programs write into work/."""
_OVERLAPPING_LINE = re.compile(r"(?m)^[ \d-]{12}[ \d.-]{16} +-\d")
"""Of an HKLF 5 file: its domain is negative."""


def choose_data_set(top: Path) -> tuple[Path, tuple[str, ...]]:
    """A file of the one data set in this folder, or else in its nearest subfolders. Also any notes.

    The name of a data set that lies beside the folder still means that data set.
    """
    if (beside := locate(top)) != top and _reflections_of(beside) and not _is_bare_model(beside):
        return beside, ()
    folders = [top]
    for _ in range(_DEEPEST + 1):
        listings = [[*filter(_reflections_of, data_sets_among(input_files(own)))] for own in folders]
        if every := [own for listing in listings for own in listing]:
            chosen = [own for listing in listings for own in without_variants(listing)]
            if len(chosen) > 1:
                names = ", ".join(str(own.relative_to(top)) for own in chosen[:50])
                remedy = "Name one of these files, or use kh-phase batch for all"
                raise InputError(f"this folder holds {len(chosen)} data sets: {names}", remedy, top)
            others = [str(own.relative_to(top)) for own in every if own not in chosen]
            note = f"These seem to be other forms of the same data, and are not used: {listed(others)}."
            return chosen[0], (note,) * bool(others)
        folders = [own for folder in folders for own in _subfolders(folder)]
    raise InputError("this folder holds no reflections", "Give one with an .hkl file, or name a file", top)


def input_files(folder: Path) -> list[Path]:
    """Without our own results and backups."""
    ledger, is_aside = Ledger(folder), folder.name.endswith(ASIDE)

    def is_ours(file: Path) -> bool:
        return ledger.lists(file.name) or bool(is_aside and summary_name_for(file.name))

    return [own for own in files_in(folder) if not is_ours(own) and ".bak" not in own.suffix]


def data_sets_among(files: Sequence[Path]) -> list[Path]:
    """The best file of each name."""
    known, found = [own for own in files if suffix_of(own) in DATA_SUFFIXES], dict[str, Path]()
    for file in sorted(known, key=lambda own: (stem_of(own).lower(), DATA_SUFFIXES.index(suffix_of(own)))):
        if stem_of(file).lower() not in found and not _is_bare_model(file):
            found[stem_of(file).lower()] = file
    return list(found.values())


def with_patterns(data_sets: Sequence[Path], files: Sequence[Path]) -> list[Path]:
    """And one powder pattern of each other name, which takes the place of an .ins without reflections."""
    found = {stem_of(own).lower(): own for own in data_sets}
    for file in files:
        present = found.get(stem_of(file).lower())
        is_free = present is None or _reflections_of(present) is None
        if is_free and suffix_of(file) in (*PATTERN_SUFFIXES, ".cif") and is_pattern(file):
            found[stem_of(file).lower()] = file
    return list(found.values())


def without_variants(data_sets: Sequence[Path]) -> list[Path]:
    """Of those in one folder, only the first form of each measurement."""
    measured = [own for own in data_sets if suffix_of(own) not in _REFINED_FROM] or data_sets
    by_stem = {stem_of(own).lower(): own for own in measured}
    kept = list[Path]()
    for file in sorted(measured, key=_lacks_description):
        if not _is_variant(stem_of(file).lower(), by_stem) and not any(
            _are_copies(file, own) for own in kept
        ):
            kept.append(file)
    return sorted(kept)


def _is_variant(stem: str, by_stem: dict[str, Path]) -> bool:
    """A solver's result, one of the runs that were merged, or the detwinned form of a twin's data."""
    base, _, ending = stem.rpartition("_")
    if re.fullmatch("[a-z]|auto", ending) and base in by_stem:
        return True
    if re.fullmatch(r"0\d|0m[a-z]", ending) and f"{base}_0m" in by_stem:
        return True
    if stem.endswith("4") and (twin := by_stem.get(f"{stem[:-1]}5")) and (file := _reflections_of(twin)):
        with suppress(InputError):
            return _OVERLAPPING_LINE.search(read_text(file)) is not None
    return False


def _are_copies(one: Path, other: Path) -> bool:
    first, second = _reflections_of(one), _reflections_of(other)
    with suppress(OSError):
        return first is not None and second is not None and filecmp.cmp(first, second, shallow=False)
    return False


def _reflections_of(path: Path) -> Path | None:
    return (
        path
        if suffix_of(path) not in (".ins", ".res")
        else find_beside(path.parent, stem_of(path), REFLECTION_SUFFIXES)
    )


def _lacks_description(path: Path) -> tuple[bool, bool]:
    return suffix_of(path) != ".ins", find_beside(path.parent, stem_of(path), DESCRIPTION_SUFFIXES) is None


def _is_bare_model(path: Path) -> bool:
    with suppress(InputError):
        return suffix_of(path) in _MAY_BE_MODELS and not has_reflections(read_text(path))
    return False


def _subfolders(folder: Path) -> list[Path]:
    _, names, _ = next(os.walk(folder), ("", list[str](), None))
    return [folder / name for name in sorted(names) if name[0] != "."]
