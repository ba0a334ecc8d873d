"""What a reader finds in a file, before it is checked."""

from __future__ import annotations

from dataclasses import field
from typing import NoReturn

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ..._support.text.decoding import parse_number
from ...errors import InputError
from ...io.header import Header

MOST_POINTS = 1_000_000
MOST_BYTES = 100_000_000
"""Of a file, and of each member of an archive once it is unpacked."""


@record
class Scan:
    two_theta: Array
    """(n,) in degrees."""
    counts: Array
    sigma: Array | None = None
    wavelength: float | None = None
    """Å."""
    others: int = 0
    """How many further scans the file holds."""
    header: Header = field(default_factory=Header)
    """What it says of the crystal."""


def even_angles(first: float, step: float, count: int) -> Array:
    check_count(count)
    return np.asarray(first + step * np.arange(count))


def check_count(count: int) -> None:
    if not 0 <= count <= MOST_POINTS:
        cause = f"the file claims {count:,} points, and the limit is {MOST_POINTS:,}"
        raise InputError(cause, "Check that it is whole, or export a shorter pattern")


def numbers_in(text: str | None, what: str) -> Array:
    words = (text or "").replace(",", " ").split(maxsplit=10 * MOST_POINTS)
    return np.array([parse_number(word, what) for word in words])


def refuse_time_of_flight() -> NoReturn:
    raise InputError("this is a time-of-flight pattern", "Give one that was measured at a single wavelength")


def refuse_damaged(what: str) -> NoReturn:
    raise InputError(f"this {what} is damaged or cut short", "Copy it again, or export it as .xy")
