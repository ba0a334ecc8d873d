"""Replacing the outputs of an earlier run without losing anything that a person made.

Only a file that is still as the ledger has it is replaced or removed. Any other is moved to a numbered
backup. A model and its reflection file stay or move together.
"""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from .._support.records import record
from .atomic import Changes
from .ledger import Ledger

_MODELS_OF = {".hkl": (".res", ".cif", ".ins"), ".fab": (".res", ".ins"), ".mtz": (".pdb",)}
"""The suffixes of the models that belong to a reflection file of the same name, the main one first."""


@record
class Written:
    paths: list[Path]
    backups: dict[str, str]
    """The new name of each file that was moved aside."""


def write_results(
    folder: Path,
    contents: Mapping[str, bytes],
    own_names: Collection[str] = (),
    summary: tuple[str, Callable[[dict[str, str]], bytes]] | None = None,
    sources: Collection[Path] = (),
    barred: Collection[str] = (),
) -> Written:
    """Write the files that a run names itself, and enter them in the folder's ledger.

    Args:
        contents: By names relative to the folder.
        own_names: Others that such a run may write. Those of an earlier run go, unless they were changed.
        summary: The name of one more file, and what makes it from the backups.
        sources: The input files.
        barred: Names under which nothing may stay.
    """
    ledger, last = Ledger(folder), [] if summary is None else [summary[0]]
    names = {name for name in (*own_names, *contents, *last) if os.path.lexists(folder / name)}
    changes = _plan_changes(
        {folder / name: content for name, content in contents.items()},
        {folder / name: ledger.is_as_written(name) for name in names if ledger.lists(name)},
        barred=[folder / name for name in (*barred, *last)],
        inputs=[source for source in sources if source.exists()],
    )
    backups = {_name_in(folder, old): _name_in(folder, new) for old, new in changes.moved.items()}
    contents = {**contents, **({} if summary is None else {summary[0]: summary[1](backups)})}
    written = {**changes.written, **{folder / name: contents[name] for name in last}}
    replace(changes, written=written, removed=set(changes.removed) - written.keys()).apply()
    ledger.enter(contents, instead_of=own_names)
    return Written([folder / name for name in contents], backups)


def write_named(contents: Mapping[Path, bytes], needless: Collection[Path] = ()) -> Mapping[Path, Path]:
    """Write files that the user named, and give the backups. Only the needless ones go without."""
    changes = _plan_changes(contents, dict.fromkeys(needless, True))
    changes.apply()
    return changes.moved


def _plan_changes(
    contents: Mapping[Path, bytes],
    is_as_written: Mapping[Path, bool],
    barred: Collection[Path] = (),
    inputs: Collection[Path] = (),
) -> Changes:
    """What it takes to write these contents and lose nothing. Its moves are the backups."""
    present = {path for path in (*contents, *is_as_written, *barred) if os.path.lexists(path)}
    same = {path for path in present & contents.keys() if _holds(path, contents[path])}
    precious = {path for path in present - same if not is_as_written.get(path)}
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


def _name_in(folder: Path, path: Path) -> str:
    return path.relative_to(folder).as_posix()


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


def _holds(path: Path, content: bytes) -> bool:
    with suppress(OSError):
        return not path.is_symlink() and path.read_bytes() == content
    return False
