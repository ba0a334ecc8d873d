"""The remarks that kh-phase puts at the top of a .res file, and finding them again."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable
from pathlib import Path

from ..._support.records import record
from ..formats.shelx_cards import REMARK_WIDTH, Card, instructions_of, read_document

STEERING_KEYWORDS = (
    *("L.S.", "CGLS", "DAMP", "ACTA", "LIST", "FMAP", "GRID", "PLAN", "MORE", "TIME", "MOLE", "WPDB"),
    *("BOND", "CONF", "HTAB", "MPLA", "RTAB"),
)
"""These only steer SHELXL's cycles, or ask it for tables. They are no part of the model."""
_SETTLED = "kh-phase settled"
_OPENINGS = re.compile(
    rf"kh-phase \S+: |{_SETTLED}|R1 = \S+ for I > 2sig|Formula found: |Hand: |The wavelength is a guess|"
    "The structure is |The molecule was assumed|The model lacks the bonds"
)


@record
class Settled:
    """What a refinement by kh-phase has looked for in a model, and the R1 at which it ended."""

    work: frozenset[str]
    """Some of "hydrogen", "disorder" and "mask"."""
    r1: float


def with_settled_remark(res: str, settled: Settled, path: Path) -> str:
    """The remark has a checksum of the cards, so that an edit of the model makes it void.

    Includes are sought beside path.
    """
    checksum = _checksum(read_document(res, path))
    remark = f"REM {_SETTLED} {', '.join(sorted(settled.work))}: R1 {settled.r1:.4f}, cards {checksum}"
    return re.sub(r"(?m)^REM R1 = \S+ for I > 2sig.*", lambda line: f"{line[0]}\n{remark}", res, count=1)


def read_settled(document: list[Card]) -> Settled | None:
    """None if there is no such remark, or if the cards have changed since."""
    for card in (card for card in document if card.keyword == "REM"):
        found = re.fullmatch(rf"{_SETTLED} (.*): R1 (\d+\.\d+), cards (\w+)", card.text)
        if found and found[3] == _checksum(document):
            return Settled(frozenset(found[1].split(", ")), float(found[2]))
    return None


def own_remarks(document: Iterable[Card]) -> set[Card]:
    """They stand before CELL, from the one that names the program on. A long one fills several lines."""
    found, before = set[Card](), None
    for card in document:
        if card.keyword == "CELL":
            break
        words = card.text.split() if card.keyword == "REM" else []
        goes_on = before is not None and bool(words) and len(before.text) + 1 + len(words[0]) > REMARK_WIDTH
        is_opening = bool(words and _OPENINGS.match(card.text)) and (bool(found) or words[0] == "kh-phase")
        before = card if is_opening or goes_on else None
        found |= {card} if before else set()
    return found


def _checksum(document: list[Card]) -> str:
    idle = ("TITL", "INCLUDE", "FOREIGN", *STEERING_KEYWORDS)
    cards = (card for card in instructions_of(document) if card.keyword not in idle)
    words = " ".join(word for card in cards for word in (card.word, *card.text.split()))
    return f"{zlib.crc32(words.upper().encode()):08x}"
