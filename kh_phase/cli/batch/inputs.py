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
    REFLECTION_SUFFIXES,
    find_beside,
    locate,
    plain_or_packed,
    stem_of,
    suffix_of,
)
from ...io.formats.cif_reader import has_reflections
from ...io.outputs import is_output

DATA_SUFFIXES = (".ins", ".hkl", ".mtz", ".cif", ".fcf", ".sca", ".cif_pets", ".ent", ".int")
"""The best first, for files of one name."""
_MAY_BE_MODELS = (".cif", ".ent")


def find_datasets(paths: Iterable[Path], out: Path) -> tuple[dict[str, Path], list[Path]]:
    """One file for each data set, under a name that no other has in any letter case; and the files in the
    folders that belong to none."""
    passed_over: list[Path] = []
    found: dict[tuple[Path, str], Path] = {}
    for path in paths:
        for file in _search_folder(path, out.resolve(), passed_over) if path.is_dir() else [locate(path)]:
            # NAME.ins and NAME.hkl are one data set; two tables or CIFs of one name are two.
            is_pair = suffix_of(file) in (".ins", ".res", ".hkl", ".p4p")
            found.setdefault((file.resolve().parent, stem_of(file).lower() if is_pair else file.name), file)
    files = list(found.values())
    names = [stem_of(file).strip(". ") or "unnamed" for file in files]
    for widen in (
        lambda file: f"{file.resolve().parent.name}_{stem_of(file)}",
        lambda file: f"{stem_of(file)}_{hashlib.sha256(os.fsencode(file.resolve())).hexdigest()[:8]}",
    ):
        counts = Counter(name.lower() for name in [*names, "summary.csv", "index.html"])
        names = [
            widen(file) if counts[name.lower()] > 1 else name for name, file in zip(names, files, strict=True)
        ]
    return dict(zip(names, files, strict=True)), [f for f in passed_over if f not in files]


def _search_folder(top: Path, out: Path, passed_over: list[Path]) -> Iterator[Path]:
    for folder, subfolders, names in os.walk(top):
        subfolders[:] = sorted(
            name for name in subfolders if name[0] != "." and Path(folder, name).resolve() != out
        )
        files = [Path(folder, name) for name in sorted(names) if name[0] != "."]
        files = [file for file in files if not is_output(file) and ".bak" not in file.suffix]
        known, taken = [file for file in files if suffix_of(file) in DATA_SUFFIXES], set()
        for file in sorted(
            known, key=lambda file: (stem_of(file).lower(), DATA_SUFFIXES.index(suffix_of(file)))
        ):
            if stem_of(file).lower() not in taken and not _is_bare_model(file):
                taken.add(stem_of(file).lower())
                yield file
        passed_over += [file for file in files if stem_of(file).lower() not in taken]


def _is_bare_model(path: Path) -> bool:
    with suppress(InputError):
        return suffix_of(path) in _MAY_BE_MODELS and not has_reflections(read_text(path))
    return False


def gather_files(path: Path) -> tuple[Path, dict[str, bytes]]:
    """A folder, and the files under it that reading path may open, by relative name. path comes first."""
    path = Path(os.path.abspath(path))  # noqa: PTH100 (a link keeps its own name and neighbours)
    siblings = (
        find_beside(path.parent, stem_of(path), [suffix])
        for suffix in DESCRIPTION_SUFFIXES + REFLECTION_SUFFIXES + MOLECULE_SUFFIXES
    )
    files = list(dict.fromkeys([path, *filter(None, siblings)]))
    for file in files:
        if suffix_of(file) not in REFLECTION_SUFFIXES + MOLECULE_SUFFIXES:
            with suppress(InputError):
                for name in re.findall(r"(?m)^\++(.+)", read_text(file)):
                    included = Path(os.path.normpath(plain_or_packed(file.parent / name.strip())))
                    if included not in files and included.is_file():
                        files.append(included)
    root = Path(os.path.commonpath([file.parent for file in files]))
    return root, {file.relative_to(root).as_posix(): read_bytes(file) for file in files}
