"""CIF text as blocks of tags, with slips mended or passed over where solving does not depend on them."""

from __future__ import annotations

import re
from pathlib import Path

import gemmi
import numpy as np

from ..._support.arrays import Array
from ..._support.text.decoding import parse_number
from ...crystal.experiment import Detail
from ...errors import InputError, located
from .cif_markup import to_markup

_NEEDED = re.compile(
    r"(?i)_cell[_.](length|angle)|_refln[_.]|_atom_site[_.]fract|_file\b|_iucr_refine|symop|equiv_pos"
)
_MOST_NOTES = 3


class Block:
    """A data block whose tags are found whatever their case, and with "." for "_"."""

    def __init__(self, block: gemmi.cif.Block, path: Path, notes: tuple[str, ...]):
        self.name, self.path, self.notes, self._block = str(block.name), path, notes, block
        self._tags: dict[str, tuple[str, int]] = {}
        for item in block:
            for tag in [item.pair[0]] if item.pair else item.loop.tags if item.loop else []:
                self._tags.setdefault(tag.lower().replace(".", "_"), (tag, item.line_number))

    def first(self, *tags: str) -> str | None:
        """The first of these tags that has a value."""
        for tag in tags:
            if tag in self._tags:
                values = self._block.find_values(self._tags[tag][0])
                if len(values) > 1 or (len(values) == 1 and values[0] not in "?."):
                    return tag
        return None

    def details(self, wanted: re.Pattern[str]) -> list[Detail]:
        """The items and loops that have a value, and whose first tag starts so in lower case."""
        found = []
        for item in self._block:
            tags = [item.pair[0]] if item.pair else item.loop.tags if item.loop else []
            if tags and wanted.match(tags[0].lower().replace(".", "_")):
                words = item.loop.values if item.loop else [item.pair[1]]
                values = [own if own in "?." else gemmi.cif.as_string(own).strip() for own in words]
                if any(own not in "?." for own in values) and len(values) % len(tags) == 0:
                    found.append(Detail(tuple(tags), tuple(values), item.loop is not None))
        return found

    def line(self, tag: str) -> int:
        return self._tags[tag][1]

    def column(self, tag: str) -> list[str]:
        return list(self._block.find_values(self._tags[tag][0]))

    def words(self, tag: str) -> list[str]:
        """A column without its quotes; nothing if the tag has no value."""
        return [str(gemmi.cif.as_string(word)) for word in self.column(tag)] if self.first(tag) else []

    def text(self, *tags: str) -> str:
        tag = self.first(*tags)
        return "" if tag is None else str(gemmi.cif.as_string(self._block.find_values(self._tags[tag][0])[0]))

    def numbers(self, tag: str) -> Array:
        """A column without its uncertainties; NaN where the value is unknown."""
        words = self.column(tag)
        try:
            if np.isfinite(values := np.array(words, dtype=float)).all():
                return values
        except ValueError:
            pass
        with located(self.path, self.line(tag)):
            bare = [re.sub(r"\(\d*\)?$", "", word.strip("'\"")) for word in words]
            return np.array([np.nan if word in "?." else parse_number(word, tag) for word in bare])


def looks_like_cif(text: str) -> bool:
    return re.match(r"(?i)(?:[ \t]*(?:#.*)?\n)*[ \t]*(data_|loop_|global_|_\w)", text) is not None


def read_blocks(text: str, path: Path) -> list[Block]:
    if not re.search(r"(?im)^[ \t]*data_", text):
        text = "data_unnamed " + text
    # CIF 1.1 is ASCII; other characters occur only in prose.
    plain = to_markup(text)
    try:
        return [Block(block, path, ()) for block in _parse(plain, path)]
    except InputError:
        mended, lines = _mend(plain)
    notes = tuple(f"{path.name}, line {line}: this is not valid CIF, and is {what}." for line, what in lines)
    return [Block(block, path, notes[:_MOST_NOTES]) for block in _parse(mended, path)]


def _parse(text: str, path: Path | None) -> gemmi.cif.Document:
    try:
        return gemmi.cif.read_string(text, check_level=0)
    except (ValueError, RuntimeError) as error:
        place = re.match(r"\w*:(\d+)\S*\s*(.*)", str(error), re.S)
        line, cause = (int(place[1]), place[2]) if place else (None, str(error))
        cause = f"not valid CIF ({' '.join(cause.split())})"
        raise InputError(cause, "Mend it; if it was cut, copy it again", path, line) from None


def _mend(text: str) -> tuple[str, list[tuple[int, str]]]:
    """The text with every line in its place, and the first line of each item that was changed, with how."""
    kept, changes, line = [], [], 1
    for item in _split_items(text):
        if not _is_valid(item):
            breaks = "\n" * item.count("\n")
            pair = re.fullmatch(r"((?:data_\S+ )?\s*_\S+)[ \t]+([^\n]*\S)\s*", item)
            if pair is not None:
                value = pair[2].replace('"', " ").strip("' ")
                item = f'{pair[1]} "{value}"{breaks}'
                changes.append((line, f"read as {value[:40]!r}"))
            elif not _NEEDED.search(item):
                item = (item.split()[0] if item.lstrip().lower().startswith("data_") else "") + breaks
                changes.append((line, "ignored"))
        kept.append(item)
        line += item.count("\n")
    return "".join(kept), changes


def _split_items(text: str) -> list[str]:
    """Pieces that each hold one tag with its value, one loop, or the name of a block."""
    items: list[list[str]] = [[]]
    in_field = in_loop_heading = False
    for line in text.splitlines(keepends=True):
        word = line.lstrip()[:5].lower()
        if line.startswith(";"):
            in_field, in_loop_heading = not in_field, False
        elif not in_field and word and not word.startswith("#"):
            if word in ("loop_", "data_") or (word.startswith("_") and not in_loop_heading):
                items.append([])
            in_loop_heading = word == "loop_" or (in_loop_heading and word.startswith("_"))
        items[-1].append(line)
    return ["".join(lines) for lines in items]


def _is_valid(item: str) -> bool:
    try:
        _parse(f"data_item\n{item}", None)
    except InputError:
        return False
    return True
