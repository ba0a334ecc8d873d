"""Changing a set of files so that all of it happens, or none."""

from __future__ import annotations

import errno
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import field
from pathlib import Path

from .._support.records import record
from ..errors import InputError

_NO_ROOM = {errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)}
_HELD_OPEN = {errno.EACCES, errno.EPERM, errno.EBUSY}
"""What renaming a file gives while another program holds it, as viewers do on Windows."""


@record
class Changes:
    written: Mapping[Path, bytes]
    moved: Mapping[Path, Path] = field(default_factory=dict)
    """The new place of each file that must get out of the way first."""
    removed: Iterable[Path] = ()

    def apply(self) -> None:
        """Every byte is on the disk before any file is touched, and the renames that follow can be undone."""
        discarded = [path for path in (*self.written, *self.removed) if path not in self.moved]
        holding = {path: _scratch_beside(path) for path in discarded if os.path.lexists(path)}
        staged = {path: _scratch_beside(path) for path in self.written}
        with ExitStack() as undo:
            for path, content in self.written.items():
                with _explained(path):
                    _make_folder(path.parent, undo)
                    undo.callback(_remove, staged[path])
                    staged[path].write_bytes(content)
            for path, place in {**self.moved, **holding}.items():
                with _explained(path, is_rename=True):
                    _rename(path, place, undo)
            for path, scratch in staged.items():
                with _explained(path, is_rename=True):
                    _rename(scratch, path, undo)
            undo.pop_all()
        for scratch in holding.values():
            _remove(scratch)


def replace_file(path: Path, content: bytes) -> None:
    """In one step, so that another process finds the old file or the new one, and never none."""
    scratch = _scratch_beside(path)
    try:
        scratch.write_bytes(content)
        scratch.replace(path)
    finally:
        _remove(scratch)


def as_bytes(content: str | bytes) -> bytes:
    return content.encode(errors="replace") if isinstance(content, str) else content


def check_writable(paths: Iterable[Path], inputs: Iterable[Path] = ()) -> None:
    """Makes the folders of these outputs and proves that they can be written, before any work is done."""
    protected = [source for source in inputs if source.exists()]
    proven = set()
    for path in paths:
        with _explained(path.parent):
            if path.is_dir():
                raise InputError("a folder stands where this output goes", "Choose another place", path)
            if path.exists() and any(path.samefile(source) for source in protected):
                remedy = "Rename the input, or choose another place for the output"
                raise InputError("this output would replace an input file", remedy, path)
            if path.parent not in proven:
                path.parent.mkdir(parents=True, exist_ok=True)
                (probe := _scratch_beside(path)).touch()
                probe.unlink()
                proven.add(path.parent)


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f".{os.urandom(6).hex()}.part")


def _make_folder(folder: Path, undo: ExitStack) -> None:
    missing = list(itertools.takewhile(lambda part: not part.exists(), [folder, *folder.parents]))
    for part in reversed(missing):
        part.mkdir(exist_ok=True)
        undo.callback(_remove, part)


def _rename(path: Path, place: Path, undo: ExitStack) -> None:
    def put_back() -> None:
        with suppress(OSError):
            place.rename(path)

    undo.callback(put_back)  # first, since Ctrl-C may come between the two lines
    path.rename(place)


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            path.rmdir()
        else:
            path.unlink()


@contextmanager
def _explained(path: Path, is_rename: bool = False) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in _NO_ROOM:
            remedy = "Make room on the disk or in your quota, or choose another folder"
        elif is_rename and error.errno in _HELD_OPEN:
            remedy = "Close the program that holds it open, or choose another folder"
        else:
            remedy = "Choose a folder that you can write to"
        raise InputError(
            f"cannot write here ({error.strerror}), so no file was changed", remedy, path
        ) from None
