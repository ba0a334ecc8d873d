"""The one record of which files kh-phase wrote into a folder: the digest of each, by name.

A file counts as ours only while it has that digest. Dates would not do, since copying a folder changes them.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from .atomic import replace_file
from .own_files import BATCH_ENTRY, BATCH_FORMAT, BATCH_PAGE, BATCH_TABLE, SUMMARY_FORMATS, summary_name_for

LEDGER = ".kh-phase-files.json"
FORMAT, VERSION = "kh-phase files", 1
OWN_DIGEST = "0" * 64
"""Stands for a summary's own digest while that is computed."""


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class Ledger:
    """Names are relative to the folder, with forward slashes."""

    def __init__(self, folder: Path):
        self.folder = folder
        self._digests = self._read()
        self._quoted: dict[str, dict[str, Any]] = {}

    def lists(self, name: str) -> bool:
        return name in self._digests or name in self._quoted_by_summary(name)

    def is_as_written(self, name: str) -> bool:
        path = self.folder / name
        with suppress(OSError):
            content = path.read_bytes()
            if path.is_symlink():
                return False
            if digest_of(content) == self._digests.get(name):
                return True
            quoted = self._quoted_by_summary(name).get(name)
            is_digest = isinstance(quoted, str) and quoted.isascii()
            return is_digest and quoted == digest_of(
                content.replace(str(quoted).encode(), OWN_DIGEST.encode())
            )
        return False

    def enter(self, contents: Mapping[str, bytes], instead_of: Collection[str]) -> None:
        """A failure only costs a needless backup later, and so must not fail a run whose files are there."""
        # It is read again, since other runs may share the folder.
        digests = {name: own for name, own in self._read().items() if name not in instead_of}
        digests |= {name: digest_of(content) for name, content in contents.items()}
        text = json.dumps(
            {"format": FORMAT, "version": VERSION, "digests": digests}, indent=1, sort_keys=True
        )
        with suppress(OSError):
            replace_file(self.folder / LEDGER, text.encode())

    def _read(self) -> dict[str, Any]:
        ledger = _read_json(self.folder / LEDGER, [FORMAT])
        return _digests_in(ledger) if ledger.get("version") == VERSION else {}

    def _quoted_by_summary(self, name: str) -> dict[str, Any]:
        """For folders of releases that kept no ledger, and for results that were copied without theirs."""
        source = BATCH_PAGE if name in (BATCH_PAGE, BATCH_TABLE) else summary_name_for(name) or name
        if source not in self._quoted:
            self._quoted[source] = _quoted_in(self.folder / source)
        return self._quoted[source]


def _quoted_in(path: Path) -> dict[str, Any]:
    """By name; None for a file that is listed without its digest."""
    with suppress(OSError):
        if path.name == BATCH_PAGE:
            found = re.search(r"<!-- digests (\w+) (\w+) -->", path.read_text("latin-1"))
            return dict(zip((BATCH_TABLE, BATCH_PAGE), found.groups(), strict=True)) if found else {}
        if path.name == BATCH_ENTRY:
            return {BATCH_ENTRY: digest_of(path.read_bytes())} if _read_json(path, [BATCH_FORMAT]) else {}
    summary = _read_json(path, SUMMARY_FORMATS) if summary_name_for(path.name) else {}
    files = summary["files"] if isinstance(summary.get("files"), list) else []
    return {own: None for own in files if isinstance(own, str)} | _digests_in(summary)


def _digests_in(record: Mapping[str, Any]) -> dict[str, Any]:
    return dict(record["digests"]) if isinstance(record.get("digests"), dict) else {}


def _read_json(path: Path, formats: Collection[str]) -> dict[str, Any]:
    """Empty if the file is missing, or is not ours."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        if (found := json.loads(path.read_bytes()))["format"] in formats:
            return dict(found)
    return {}
