"""Names for atoms: at most four characters, as SHELX and the PDB demand, and unique whatever their case."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from string import ascii_letters, ascii_uppercase, digits

_STAND_IN = "J"
"""No element and no SHELX instruction begins with it. An element's own names can run out, at 12,959 for
carbon and 359 for chlorine. Files give the element apart from the name."""


def make_labels(elements: Sequence[str]) -> list[str]:
    spare = _spare_labels(set())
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


def hydrogen_labels(parent: str, count: int, taken: set[str]) -> list[str]:
    """For those on one atom: H5 or H5A, H5B on C5, and H5N or H5NA on N5. taken is in capitals, and grows."""
    name = re.sub(r"[_^].*|\W", "", parent)  # without a residue's number, or brackets
    number = name.lstrip(ascii_letters)
    element = name.removesuffix(number)
    residue = residue_suffix(parent)
    stem = f"H{number}" if element.upper() == "C" else f"H{number}{element[:1]}"
    ends = [""] * (count == 1) + list(ascii_uppercase)
    wishes = itertools.chain((own + end for own in (stem, f"H{number}") for end in ends), _own_labels("H"))
    short = (label + residue for label in wishes if 1 < len(label) <= 4 and label[1].isdigit())
    free = (label for label in short if label.upper() not in taken)
    labels = []
    for label in itertools.islice(itertools.chain(free, _spare_labels(taken)), count):
        taken.add(label.upper())
        labels.append(label)
    return labels


def _spare_labels(taken: set[str]) -> Iterator[str]:
    return (label for end in _ends_of_any_length() if (label := _STAND_IN + "".join(end)) not in taken)


def residue_suffix(label: str) -> str:
    """SHELX calls atom C1 of residue 3 C1_3. This gives the _3, or the _A:3 of chain A, or nothing."""
    found = re.search(r"_(\w:)?-?\d{1,4}$", label)
    return found[0] if found else ""


def made_unique(labels: Sequence[str], elements: Sequence[str]) -> list[str]:
    """An empty label, or one that came before in any case, gives way to a new one."""
    taken, seen, unique = {label.upper() for label in labels}, {""}, []
    for label, element in zip(labels, elements, strict=True):
        if label.upper() in seen:
            free = (own for own in _own_labels(element) if own.upper() not in taken)
            label = next(itertools.chain(free, _spare_labels(taken)))
            taken.add(label.upper())
        seen.add(label.upper())
        unique.append(label)
    return unique
