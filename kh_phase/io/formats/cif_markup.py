"""CIF is ASCII, and writes Greek letters and accents with a backslash."""

from __future__ import annotations

import re
import unicodedata

_GREEK = dict(zip("αβχδεφγηικλμνοπθρστυωξψζ", "abcdefghiklmnopqrstuwxyz", strict=True))
_SIGNS = {letter: f"\\{code}" for letter, code in _GREEK.items()}
_SIGNS |= {letter.upper(): f"\\{code.upper()}" for letter, code in _GREEK.items()}
_SIGNS |= {
    "Å": r"\%A",
    "å": r"\%a",
    "°": r"\%",
    "ß": r"\&s",
    "ø": r"\/o",
    "Ø": r"\/O",
    "ł": r"\/l",
    "Ł": r"\/L",
}
_ACCENTS = {"\u0301": "'", "\u0300": "`", "\u0302": "^", "\u0308": '"', "\u0303": "~", "\u0327": ","}
_ACCENTS |= {"\u030c": "<", "\u030b": ">", "\u0304": "=", "\u0307": ".", "\u0328": ";", "\u0306": "("}
_ONE_WAY = {"µ": r"\m", "±": "+-", "×": "x", "—": "--", "²": "^2^", "³": "^3^"}


def to_markup(text: str) -> str:
    """A character that has no code becomes a question mark."""
    return text if text.isascii() else re.sub(r"[^\x00-\x7f]", _coded, unicodedata.normalize("NFC", text))


def from_markup(text: str) -> str:
    """The marks for raised and lowered text are dropped."""
    for accent, code in _ACCENTS.items():
        text = re.sub(rf"\\{re.escape(code)}([A-Za-z])", rf"\1{accent}", text)
    for sign, code in _SIGNS.items():
        text = text.replace(code, sign)
    return unicodedata.normalize("NFC", re.sub(r"([~^])(\S+?)\1", r"\2", text))


def _coded(found: re.Match[str]) -> str:
    letter, *accents = list(unicodedata.normalize("NFD", found[0]))
    if letter.isascii() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{letter}"
    return _SIGNS.get(found[0]) or _ONE_WAY.get(found[0], "?")
