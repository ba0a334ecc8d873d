"""SHELX instruction files as cards, with continuations joined and includes followed."""

from __future__ import annotations

import itertools
import re
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._support.records import record
from ..._support.text.decoding import NUMBER, parse_number, read_text
from ...errors import InputError
from ..file_names import plain_or_packed

_READ = ("TITL", "CELL", "ZERR", "LATT", "SYMM", "SFAC", "UNIT", "NEUT", "HKLF", "END")
_OTHER_INSTRUCTIONS = re.compile(
    "ABIN|ACTA|AFIX|ANIS|ANSC|ANSR|BASF|BEDE|BIND|BLOC|BOND|BUMP|CGLS|CHIV|CONF|CONN|DAMP|DANG|DEFS|DELU|DFIX|"
    "DISP|EADP|EQIV|EXTI|EXYZ|FEND|FLAT|FMAP|FRAG|FREE|FVAR|GRID|HFIX|HOPE|HTAB|ISOR|L[.]S[.]|LAUE|LIST|LONE|MERG|"
    "MOLE|MORE|MOVE|MPLA|NCSY|OMIT|PART|PLAN|PRIG|RESI|RIGU|RTAB|SADI|SAME|SHEL|SIMU|SIZE|SPEC|STIR|SUMP|SWAT|"
    "TEMP|TIME|TREF|TWIN|TWST|WGHT|WIGL|WPDB|XNPD|PATT|INIT|PHAN|ESEL|EGEN|"
    "CCWT|DSUL|FIND|GROP|KEEP|MIND|NTPR|NTRY|PATS|PHAS|PLOP|PREJ|PSEE|PSMF|SEED|SKIP|SPIN|TANG|TEST|TEXP|VECT|WEED"
)
_WITH_WORDS = re.compile(
    "ANIS|BIND|BLOC|BOND|CHIV|CONF|CONN|DANG|DELU|DFIX|DISP|EADP|EQIV|EXYZ|FLAT|FREE|HFIX|HTAB|ISOR|LAUE|MPLA|"
    "NCSY|OMIT|RESI|RIGU|RTAB|SADI|SAME|SFAC|SIMU|SYMM"
)
"""The instructions that may hold names. All others hold numbers only."""
_NAME = re.compile(r"[<>]|\$?[^\s_^]{1,4}([_^]\S*)?")
_MOST_INCLUDES, _MOST_INCLUDED_CHARACTERS, _DEEPEST_INCLUDE = 10_000, 20_000_000, 20
REMARK_WIDTH = 74
NO_INSTRUCTIONS = ("", "REM")
"""The keywords of blank lines and comments, and of remarks."""


@record
class Card:
    keyword: str
    text: str
    path: Path
    line: int
    word: str = ""
    """The first word in full and as written: an atom's label, or a keyword with its residue."""
    source: str = ""
    """Its lines as they stand in the file. Empty for a card of an included file."""
    comment: str = ""
    """What follows a ! or an = on them."""

    def numbers(self) -> list[float]:
        # A comma between digits could be a decimal mark or a separator; parse_number refuses it.
        words = re.sub(r",(?=\s|$)", " ", self.text).split()
        if self.keyword in ("TEMP", "SIZE"):  # these are often copied from a CIF, with their uncertainties
            words = [re.sub(r"\(\d+\)$", "", word) for word in words]
        return [parse_number(word, self.keyword) for word in words]

    @property
    def is_atom(self) -> bool:
        """Q peaks are not. Nor is an unknown instruction: a word, followed by whole numbers only."""
        if is_reserved(self.keyword) or not self.word:
            return False
        words = self.text.split()
        is_instruction = re.fullmatch("[A-Z]{4}", self.keyword) and "." not in self.text
        return len(words) >= 4 and words[0].isdecimal() and not is_instruction


def is_reserved(word: str) -> bool:
    """Whether a line that begins with these capitals is an instruction or a peak, and so can be no atom."""
    return word in _READ or bool(_OTHER_INSTRUCTIONS.fullmatch(word) or re.match(r"Q\d|REM", word))


def looks_like_instructions(text: str) -> bool:
    return re.search(r"(?im)^[ \t]*(CELL|SFAC|LATT)\b", text[:100_000]) is not None


def read_cards(text: str, path: Path, first_line: int = 1) -> list[Card]:
    """The instructions and atoms up to END."""
    return instructions_of(_Reader().cards(text, path, first_line, (path.resolve(),)))


def read_document(text: str, path: Path, first_line: int = 1) -> list[Card]:
    """Every line of the file as part of some card, with remarks, blank lines and all that follows END."""
    return list(_Reader().cards(text, path, first_line, (path.resolve(),)))


def instructions_of(document: Iterable[Card]) -> list[Card]:
    before_end = itertools.takewhile(lambda card: card.keyword != "END", document)
    return [card for card in before_end if card.keyword not in NO_INSTRUCTIONS]


def new_card(words: str, beside: Card) -> Card:
    """A card that kh-phase adds. Messages on it point to the line of the other."""
    word, _, text = words.partition(" ")
    source = "\n".join(format_card(words))
    return Card(word[:4].upper(), text.strip(), beside.path, beside.line, word, source)


class _Reader:
    def __init__(self) -> None:
        self._includes = self._included_characters = 0

    def cards(self, text: str, path: Path, first_line: int, including: tuple[Path, ...]) -> Iterator[Card]:
        lines = text.rstrip("\n").split("\n")
        if re.search(r"(?m)^\S", text) is None:  # an indented line is a comment, unless all are indented
            lines = [line.lstrip() for line in lines]
        at, has_ended = 0, False
        while at < len(lines):
            if lines[at].startswith("+") and not has_ended:
                yield from self._included(lines[at], path, first_line + at, including)
                at += 1
                continue
            card = _card_at(lines, at, path, first_line + at)
            has_ended |= card.keyword == "END"
            at += card.source.count("\n") + 1
            yield card

    def _included(self, line: str, path: Path, number: int, including: tuple[Path, ...]) -> Iterator[Card]:
        """Only instructions get through, since the file may be anybody's. Other lines are FOREIGN cards."""
        target = plain_or_packed(path.parent / line.partition("!")[0].lstrip("+").strip())
        if not target.is_file():
            yield Card("MISSING", target.name, path, number, source=line)
            return
        if target.resolve() in including:
            raise InputError(f"{target.name} is included in a loop", "Remove this line", path, number)
        text = read_text(target)
        self._includes += 1
        self._included_characters += len(text)
        for count, limit, what in (
            (self._includes, _MOST_INCLUDES, "includes"),
            (self._included_characters, _MOST_INCLUDED_CHARACTERS, "included characters"),
            (len(including), _DEEPEST_INCLUDE, "includes within each other"),
        ):
            if count > limit:
                raise InputError(f"there are more than {limit:,} {what}", "Join the files", path, number)
        yield Card("INCLUDE", "", target, 1, source=line)
        for card in instructions_of(self.cards(text, target, 1, (*including, target.resolve()))):
            if card.keyword in ("INCLUDE", "MISSING", "FOREIGN") or _is_instruction(card):
                yield replace(card, source="", comment="")
            else:
                yield Card("FOREIGN", "", card.path, card.line)


def _card_at(lines: list[str], at: int, path: Path, number: int) -> Card:
    line = lines[at]
    if re.match(r"(?i)\s+(LATT\s+[+-]?\d|SYMM\s.*,.*,.*|HKLF\s+\d[-\d.\s]*|NEUT)\s*$", line):
        return Card("INDENTED", line.strip(), path, number, source=line)
    if not line or line[0] in "!#=" or line[0].isspace():
        return Card("", "", path, number, source=line)
    word = re.split(r"[\s!=]", line)[0]
    keyword, text, comments, last = word[:4].upper(), line, [], at
    if keyword.startswith("REM"):
        return Card("REM", line[3:].strip(), path, number, word, line)
    if keyword != "TITL":
        text = ""
        while True:
            piece, mark, comment = re.split(r"([!=]|$)", lines[last], maxsplit=1)
            text += f" {piece}" if text else piece
            comments.append(comment.strip(" !\t"))
            following = next((row for row in range(last + 1, len(lines)) if lines[row].strip()), None)
            # Text after an = may also be a comment that has lost its !, so the next line must be indented.
            is_plain = not comment.partition("!")[0].strip()
            if mark != "=" or following is None or not (is_plain or lines[following][0].isspace()):
                break
            last = following
    is_glued = re.match(r"[-+.\d]", word[4:]) or (keyword in _READ and not word[4:5].isalpha())
    if is_glued and is_reserved(keyword):  # no blank follows the keyword
        word = word[:4]
    source, comment = "\n".join(lines[at : last + 1]), " ".join(filter(None, comments))
    return Card(keyword, text[len(word) :].strip(), path, number, word, source, comment)


def _is_instruction(card: Card) -> bool:
    """Whether a line of an included file has the form of an instruction or an atom, and not that of prose."""
    words = card.text.replace(",", " ").split()
    if card.keyword in ("SYMM", "EQIV"):
        return card.text.count(",") == 2 and not re.search("(?i)[a-w]", card.text)
    if not (is_reserved(card.keyword) or card.is_atom) or len(card.word.partition("_")[0]) > 4:
        return False
    may_name = _WITH_WORDS.fullmatch(card.keyword) is not None
    return all(NUMBER.match(word) or (may_name and _NAME.fullmatch(word)) for word in words)


def plain_numbers(*values: float) -> list[str]:
    return [
        np.format_float_positional(float(value) + 0.0, precision=10, fractional=False, trim="-")
        for value in values
    ]


def format_card(*words: str) -> list[str]:
    """Its lines, each short enough for SHELX."""
    lines = textwrap.wrap(" ".join(words), 76, subsequent_indent="   ", break_on_hyphens=False)
    return [f"{line} =" for line in lines[:-1]] + lines[-1:]
