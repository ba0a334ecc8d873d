"""Replacing the outputs of an earlier run without losing anything that a person made.

Each run records a digest of every file that it writes. Only a file that still has its digest is replaced or
removed; any other is moved to a numbered backup. Dates would not do, since copying a folder changes them.
A model and its reflection file stay or move together.
"""

from __future__ import annotations

import hashlib
import itertools
import os
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from .._support.records import record
from .atomic import Changes
from .own_files import earlier_summary

OWN_DIGEST = "0" * 64
"""Stands for the digest of the file that holds the record, until that file is sealed."""
_MODELS_OF = {".hkl": (".res", ".cif", ".ins"), ".fab": (".res", ".ins"), ".mtz": (".pdb",)}
"""The suffixes of the models that belong to a reflection file of the same name, the main one first."""


@record
class Written:
    paths: list[Path]
    backups: dict[str, str]
    """The new name of each file that was moved aside."""


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def sealed(summary: bytes) -> bytes:
    """With its own digest in the place of the last OWN_DIGEST, so that a change to the record shows too."""
    return digest_of(summary).encode().join(summary.rsplit(OWN_DIGEST.encode(), 1))


def plan_changes(
    contents: Mapping[Path, bytes],
    recorded: Mapping[Path, str],
    barred: Collection[Path] = (),
    inputs: Collection[Path] = (),
) -> Changes:
    """What it takes to write these contents and lose nothing. Its moves are the backups.

    Recorded files that are not written again go, unless they were changed. Under a barred name nothing stays.
    """
    present = {path for path in (*contents, *recorded, *barred) if os.path.lexists(path)}
    same = {path for path in present & contents.keys() if _is_unchanged(path, digest_of(contents[path]))}
    precious = {path for path in present - same if not _is_unchanged(path, recorded.get(path))}
    in_the_way = present & {*contents, *barred}
    endangered, kept, copied = precious & in_the_way, set(precious), set()
    for reflections in {path.with_suffix(suffix) for path in present for suffix in _MODELS_OF} & present:
        main, *others = (reflections.with_suffix(suffix) for suffix in _MODELS_OF[reflections.suffix])
        # A model of the user's own, such as NAME_a.ins, matters only if its reflections would change.
        at_risk = {
            path for path in others if path not in present and reflections not in same and path.is_file()
        }
        owned = at_risk | (precious & {reflections, main, *others})
        together = owned | (present & {reflections, main}) if owned else set()
        if together & in_the_way:
            endangered |= together
            copied |= {path for path in at_risk if any(path.samefile(source) for source in inputs)}
        kept |= together
    backups = _backup_names(endangered)
    return Changes(
        written={**contents, **{backups[path]: path.read_bytes() for path in copied}},
        moved={path: backup for path, backup in backups.items() if path not in copied},
        removed=present - kept - contents.keys(),
    )


def write_safely(contents: Mapping[Path, bytes], recorded: Mapping[Path, str]) -> Mapping[Path, Path]:
    """Gives the backups that it made."""
    changes = plan_changes(contents, recorded)
    changes.apply()
    return changes.moved


def write_with_summary(
    contents: Mapping[str, bytes],
    summary: Path,
    format_summary: Callable[[dict[str, str]], bytes],
    own_names: Collection[str],
    sources: Collection[Path],
    barred: Collection[str] = (),
) -> Written:
    """Write a run's files, and the summary that records them. Names are relative to the summary's folder.

    format_summary is given the backups. The earlier summary's digests count only for own_names.
    """
    folder, earlier = summary.parent, earlier_summary(summary).get("digests")
    recorded = earlier if isinstance(earlier, dict) else {}
    changes = plan_changes(
        {folder / name: content for name, content in contents.items()},
        {folder / name: recorded[name] for name in own_names if name in recorded},
        barred=[summary, *(folder / name for name in barred)],
        inputs=[source for source in sources if source.exists()],
    )
    backups = relative_names(changes.moved, folder)
    written = {**changes.written, summary: format_summary(backups)}
    replace(changes, written=written, removed=set(changes.removed) - {summary}).apply()
    return Written([*(folder / name for name in contents), summary], backups)


def relative_names(backups: Mapping[Path, Path], folder: Path) -> dict[str, str]:
    return {
        old.relative_to(folder).as_posix(): new.relative_to(folder).as_posix() for old, new in backups.items()
    }


def _backup_names(paths: Collection[Path]) -> dict[Path, Path]:
    """One number for all, so that the files of one refinement stay together."""
    for number in itertools.count(1):
        backups = {path: path.with_name(f"{path.name}.bak{number}") for path in sorted(paths)}
        if not any(map(os.path.lexists, backups.values())):
            break
    return backups


def describe_backups(backups: Mapping[str, str] | Mapping[Path, Path]) -> str:
    moves = ", ".join(f"{name} as {backup}" for name, backup in backups.items())
    return f"Files that may hold your own work are kept: {moves}."


def _is_unchanged(path: Path, digest: object) -> bool:
    if not isinstance(digest, str) or not digest.isascii():
        return False
    with suppress(OSError):
        unsealed = path.read_bytes().replace(digest.encode(), OWN_DIGEST.encode())
        return not path.is_symlink() and digest_of(unsealed) == digest
    return False
