"""Names for atoms: at most four characters, as SHELX and the PDB demand, and unique whatever their case."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from string import ascii_uppercase, digits

_STAND_IN = "J"
"""No element and no SHELX instruction begins with it. An element's own names can run out, at 12,959 for
carbon and 359 for chlorine. Files give the element apart from the name."""


def make_labels(elements: Sequence[str]) -> list[str]:
    spare = (_STAND_IN + "".join(end) for end in _ends_of_any_length())
    own = {element: itertools.chain(_own_labels(element), spare) for element in set(elements)}
    return [next(own[element]) for element in elements]


def _own_labels(element: str) -> Iterator[str]:
    """C1 to C999, C00A to C99Z, and then C0A0 to C9ZZ. A digit comes first, or C could pass for Ca."""
    places = 4 - len(element)
    yield from (f"{element}{number}" for number in range(1, 10**places))
    for letter, number in itertools.product(ascii_uppercase, range(10 ** (places - 1))):
        yield f"{element}{number:0{places - 1}d}{letter}"
    if places == 3:
        ends = itertools.product(digits, ascii_uppercase, digits + ascii_uppercase)
        yield from (element + "".join(end) for end in ends)


def _ends_of_any_length() -> Iterator[tuple[str, ...]]:
    """A fifth character comes only after 46,656 names, more atoms than any grid here can hold."""
    for length in itertools.count(3):
        yield from itertools.product(digits + ascii_uppercase, repeat=length)
