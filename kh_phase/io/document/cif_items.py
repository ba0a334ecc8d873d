"""The items of a CIF with their places in its text, so that one can change while all else stays."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ..._support.records import record

_TOKEN = re.compile(
    r"""^;[^\n]*(?:\n(?!;)[^\n]*)*+\n;|(?P<comment>\#[^\n]*)|'[^\n]*?'(?=\s|\Z)|"[^\n]*?"(?=\s|\Z)|\S+""",
    re.MULTILINE,
)
_LONGEST_LINE = 2000
"""CIF allows 2048 characters."""


@record
class Item:
    """A tag with its value, or a loop."""

    tags: list[str]
    """As they are written."""
    values: list[str]
    """With their quotes or semicolons, row after row."""
    is_loop: bool
    start: int
    end: int
    spans: list[tuple[int, int]]
    """Of each value, in the text."""

    @property
    def keys(self) -> list[str]:
        """The tags in lower case, and with _ for a dot."""
        return [tag.lower().replace(".", "_") for tag in self.tags]

    @property
    def rows(self) -> list[dict[str, str]]:
        keys, width = self.keys, len(self.tags)
        starts = range(0, len(self.values) - width + 1, width)
        return [dict(zip(keys, self.values[start : start + width], strict=True)) for start in starts]


@record
class ItemBlock:
    name: str
    items: list[Item]


def split_blocks(text: str) -> list[ItemBlock]:
    """Items before the first data_ line make a block without a name."""
    blocks, pieces = [ItemBlock("", [])], list[re.Match[str]]()
    for token in _tokens(text):
        word = token[0][:5].lower()
        is_heading = (
            bool(pieces)
            and pieces[0][0].lower() == "loop_"
            and all(own[0][0] == "_" for own in pieces[:0:-1])
        )
        if word in ("data_", "loop_") or (word[0] == "_" and not is_heading):
            blocks[-1].items.extend(_item_of(pieces))
            pieces = []
        if word == "data_":
            blocks.append(ItemBlock(token[0][5:], []))
        elif pieces or word == "loop_" or word[0] == "_":
            pieces.append(token)
    blocks[-1].items.extend(_item_of(pieces))
    return blocks


def unquoted(value: str) -> str:
    if value.startswith(";") and value.endswith("\n;"):
        return value[1:-2].strip("\n")
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" else value


def format_loop(tags: list[str], rows: list[list[str]]) -> str:
    lines = ["loop_", *(f" {tag}" for tag in tags)]
    for row in rows:
        line = ""
        for value in row:
            if "\n" in value or line.endswith("\n;") or len(line) + len(value) > _LONGEST_LINE:
                lines, line = lines + [line] * bool(line), ""
            line = f"{line} {value}" if line else value
        lines.append(line)
    return "\n".join(lines) if rows else ""


def spliced(text: str, changes: list[tuple[int, int, str]]) -> str:
    """With each (start, end, new text) applied. They do not overlap."""
    pieces, at = [], 0
    for start, end, new in sorted(changes, key=lambda change: change[:2]):
        pieces += [text[at:start], new]
        at = end
    return "".join([*pieces, text[at:]])


def _tokens(text: str) -> Iterator[re.Match[str]]:
    return (token for token in _TOKEN.finditer(text) if token["comment"] is None)


def _item_of(tokens: list[re.Match[str]]) -> list[Item]:
    """Nothing for a tag without a value, or a loop without tags."""
    is_loop = bool(tokens) and tokens[0][0].lower() == "loop_"
    tags = [token[0] for token in tokens if token[0][0] == "_"]
    values = tokens[is_loop + len(tags) :]
    if not tags or not (values or is_loop):
        return []
    spans = [token.span() for token in values]
    return [Item(tags, [token[0] for token in values], is_loop, tokens[0].start(), tokens[-1].end(), spans)]
