"""Reading back the JSON file of a result, of this release or an earlier one."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from .._support.text.decoding import read_bytes, read_text
from .._support.text.listing import listed
from ..errors import InputError
from .file_names import files_in
from .ledger import digest_of
from .own_files import SUMMARY_FORMATS, summary_name_for

Kind = TypeVar("Kind")
_NEWEST_VERSION = 1


class SavedSummary:
    def __init__(self, given: Path):
        self.path = _summary_for(given)
        text = read_text(self.path)
        with self.explaining_damage():
            self.keys: dict[str, Any] = json.loads(text)
            if self.keys["format"] not in SUMMARY_FORMATS:
                raise ValueError
            if self.keys["version"] > _NEWEST_VERSION:
                cause = f"format version {self.keys['version']} is newer than this program"
                raise InputError(cause, "Upgrade kh-phase", self.path)

    @contextmanager
    def explaining_damage(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError):
            cause = "this is no saved result, or it is damaged"
            raise InputError(cause, "Give the NAME_a.json of a run", self.path) from None

    def unchanged(self, file: Path) -> Path:
        """The file, if the summary's verdict is still about it. The first release kept no digests."""
        content = read_bytes(file)
        if self.keys.get("digests", {}).get(file.name, digest_of(content)) != digest_of(content):
            cause = f"it was changed after {self.path.name} was written, so the verdict there is not its own"
            raise InputError(cause, "Use read_model or refine for it", file)
        return file


def rebuilt(kind: type[Kind], stored: Mapping[str, Any], **more: Any) -> Kind:
    """A record from what asdict made of it. A field that its release lacked gets the default."""
    names = {own.name for own in fields(kind)}  # type: ignore[arg-type]
    values = {name: tuple(own) if isinstance(own, list) else own for name, own in stored.items()}
    return kind(**{name: own for name, own in values.items() if name in names} | more)


def _summary_for(given: Path) -> Path:
    if not given.is_dir():
        return given.with_name(summary_name_for(given.name) or given.name) if given.name else given
    found = [own for own in files_in(given) if summary_name_for(own.name) == own.name]
    if len(found) != 1:
        cause = f"this folder holds several results: {listed([own.name for own in found])}"
        raise InputError(cause if found else "this folder holds no result", "Name a NAME_a.json", given)
    return found[0]
