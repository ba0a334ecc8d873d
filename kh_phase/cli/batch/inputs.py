"""Finding the data sets among files and folders, and gathering each one's files for a worker."""

from __future__ import annotations

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from ..._support.text.decoding import read_bytes, read_text
from ...errors import InputError
from ...io.file_names import (
    DESCRIPTION_SUFFIXES,
    MOLECULE_SUFFIXES,
    PATTERN_SUFFIXES,
    REFLECTION_SUFFIXES,
    find_beside,
    locate,
    plain_or_packed,
    stem_of,
    suffix_of,
)
from ...io.folders import WORKING_FOLDERS, data_sets_among, input_files, with_patterns, without_variants
from ...io.instrument import find_instrument_files, is_instrument_file
from ...io.own_files import BATCH_PAGE, BATCH_TABLE
from ...io.pattern_signs import find_pattern


def find_datasets(paths: Iterable[Path], out: Path) -> tuple[dict[str, Path], list[Path]]:
    """One file for each data set, under a name that no other has in any letter case; and the files in the
    folders that belong to none."""
    passed_over: list[Path] = []
    found: dict[tuple[Path, str], Path] = {}
    for path in paths:
        for file in (
            _search_folder(path, out.resolve(), passed_over)
            if path.is_dir()
            else [find_pattern(path) or locate(path)]
        ):
            # NAME.ins and NAME.hkl are one data set; two tables or CIFs of one name are two.
            is_pair = suffix_of(file) in (".ins", ".res", ".hkl", ".p4p")
            found.setdefault((file.resolve().parent, stem_of(file).lower() if is_pair else file.name), file)
    files = list(found.values())
    names = [stem_of(file).strip(". ") or "unnamed" for file in files]
    for widen in (
        lambda file: f"{file.resolve().parent.name}_{stem_of(file)}",
        lambda file: f"{stem_of(file)}_{hashlib.sha256(os.fsencode(file.resolve())).hexdigest()[:8]}",
    ):
        counts = Counter(name.lower() for name in [*names, BATCH_TABLE, BATCH_PAGE])
        names = [
            widen(file) if counts[name.lower()] > 1 else name for name, file in zip(names, files, strict=True)
        ]
    return dict(zip(names, files, strict=True)), [f for f in passed_over if f not in files]


def _search_folder(top: Path, out: Path, passed_over: list[Path]) -> Iterator[Path]:
    for folder, subfolders, _ in os.walk(top):
        files = input_files(Path(folder))
        found, is_instruments = data_sets_among(files), any(map(is_instrument_file, files))
        if is_instruments:
            found = without_variants(found)
        found = with_patterns(found, files)
        skipped = WORKING_FOLDERS if found and is_instruments else ()
        subfolders[:] = sorted(
            name
            for name in subfolders
            if name[0] != "." and name.lower() not in skipped and Path(folder, name).resolve() != out
        )
        yield from found
        taken = {stem_of(file).lower() for file in found}
        others = [file for file in files if stem_of(file).lower() not in taken]
        passed_over += [file for file in others if not (found and is_instrument_file(file))]


def gather_files(path: Path) -> tuple[Path, dict[str, bytes]]:
    """A folder, and the files under it that reading path may open, by relative name. path comes first."""
    path = Path(os.path.abspath(path))  # noqa: PTH100 (a link keeps its own name and neighbours)
    siblings = (
        find_beside(path.parent, stem_of(path), [suffix])
        for suffix in DESCRIPTION_SUFFIXES + REFLECTION_SUFFIXES + MOLECULE_SUFFIXES
    )
    files = list(dict.fromkeys([path, *filter(None, siblings)]))
    for file in files:
        if suffix_of(file) not in REFLECTION_SUFFIXES + MOLECULE_SUFFIXES + PATTERN_SUFFIXES:
            with suppress(InputError):
                for name in re.findall(r"(?m)^\++(.+)", read_text(file)):
                    included = Path(os.path.normpath(plain_or_packed(file.parent / name.strip())))
                    if included not in files and included.is_file():
                        files.append(included)
    contents = {}
    for file in dict.fromkeys([*files, *find_instrument_files(path)]):
        try:
            contents[file] = read_bytes(file, may_be_zip=suffix_of(file) in PATTERN_SUFFIXES)
        except InputError:
            if file == path or not is_instrument_file(file):
                raise
            contents[file] = b"\0"  # the worker will say that it is damaged
    root = Path(os.path.commonpath([file.parent for file in contents]))
    return root, {file.relative_to(root).as_posix(): content for file, content in contents.items()}
