"""What the input says of the measurement, beyond the reflections themselves."""

from __future__ import annotations

from .._support.arrays import Array
from .._support.records import frozen, frozen_value

ZERO_CELSIUS = 273.15
"""K."""


@frozen_value
class Experiment:
    temperature: float | None = None
    """°C."""
    crystal_size: tuple[float, ...] | None = None
    """mm."""
    cards: tuple[tuple[str, tuple[float, ...]], ...] = ()
    """The other SHELX cards on the data, such as MERG and OMIT: each a keyword with its numbers."""

    def numbers_of(self, keyword: str) -> list[tuple[float, ...]]:
        return [numbers for own, numbers in self.cards if own == keyword]


@frozen
class FreeFlags:
    """The input's choice of reflections for the free R, in its own numbering."""

    hkl: Array
    flags: Array
