"""Which files belong to one data set. Letter case and a final .gz make no difference."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

MOLECULE_SUFFIXES = (".smi", ".mol")
"""A batch takes such a file beside the data for their molecule."""
DESCRIPTION_SUFFIXES = (".ins", ".res", ".p4p", ".cif", ".cif_od", ".cfx")
INSTRUMENT_SUFFIXES = (".cif_od", ".cfx", ".p4p", ".pcf", "._ls", ".abs")
"""Where two such files give one item, the earlier is believed."""
REFLECTION_SUFFIXES = (".hkl", ".fcf", ".mtz", ".cif", ".sca", ".cif_pets", ".ent", ".int")
PATTERN_SUFFIXES = (
    *(".xye", ".xy", ".xrdml", ".brml", ".rasx", ".ras", ".uxd", ".raw", ".xyd"),
    *(".fxye", ".gsa", ".gsas", ".gss", ".xra"),
)
_PACKED = ".gz"


def stem_of(path: Path) -> str:
    return _unpacked(path).stem


def suffix_of(path: Path) -> str:
    return _unpacked(path).suffix.lower()


def _unpacked(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == _PACKED else path


def plain_or_packed(path: Path) -> Path:
    """The file itself or, if only that exists, its gzipped form."""
    packed = Path(f"{path}{_PACKED}")
    return packed if not path.exists() and packed.is_file() else path


def files_in(folder: Path) -> list[Path]:
    """In order, without hidden ones. None if the folder cannot be listed."""
    try:
        with os.scandir(folder) as entries:
            return sorted(folder / own.name for own in entries if own.name[0] != "." and own.is_file())
    except (OSError, ValueError):
        return []


def locate(path: Path) -> Path:
    """The file that a name stands for: itself, or the name with a known suffix."""
    with suppress(OSError, ValueError):
        if path.is_file():
            return path
    found = find_beside(path.parent, path.name, ("", *DESCRIPTION_SUFFIXES[:2], *REFLECTION_SUFFIXES))
    if found is None and suffix_of(path) in (".ins", ".res"):
        found = find_beside(path.parent, stem_of(path), (".ins", ".res"))
    return found or path


def find_beside(folder: Path, stem: str, suffixes: Sequence[str], besides: Path | None = None) -> Path | None:
    try:
        names = sorted(entry.name for entry in folder.iterdir())
    except (OSError, ValueError):
        return None
    for suffix in suffixes:
        wanted = (stem + suffix).lower()
        matches = [name for name in names if name.lower() in (wanted, wanted + _PACKED)]
        for name in sorted(matches, key=lambda name: not name.startswith(stem)):
            if (folder / name).is_file() and folder / name != besides:
                return folder / name
    return None


def is_saved_growth(path: Path) -> bool:
    """Among the files that may start a solution, only it is JSON."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(1) == b"{"
    return False
