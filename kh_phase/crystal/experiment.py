"""What the input says of the measurement, beyond the reflections themselves."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import field

from .._support.arrays import Array
from .._support.records import frozen, frozen_value

ZERO_CELSIUS = 273.15
"""K."""


@frozen_value
class Detail:
    """One CIF item or loop that only the instrument or the laboratory knows."""

    tags: tuple[str, ...]
    values: tuple[str, ...]
    """As plain text, row after row."""
    is_loop: bool = False
    is_laboratorys: bool = False
    """Whether it is from the user's file of details, which overrules every other source."""

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(tag.lower().replace(".", "_") for tag in self.tags)

    @property
    def holds_on_any_axes(self) -> bool:
        return not self.keys[0].startswith(("_exptl_crystal_face", "_diffrn_orient"))


def first_of_each(details: Iterable[Detail]) -> tuple[Detail, ...]:
    """Without any that has a tag of an earlier one."""
    kept, seen = [], set[str]()
    for detail in details:
        if seen.isdisjoint(detail.keys):
            kept.append(detail)
            seen.update(detail.keys)
    return tuple(kept)


@frozen_value
class Experiment:
    temperature: float | None = None
    """°C."""
    crystal_size: tuple[float, ...] | None = None
    """mm."""
    cards: tuple[tuple[str, tuple[float, ...]], ...] = ()
    """The other SHELX cards on the data, such as MERG and OMIT: each a keyword with its numbers."""
    details: tuple[Detail, ...] = field(default=(), repr=False)

    def numbers_of(self, keyword: str) -> list[tuple[float, ...]]:
        return [numbers for own, numbers in self.cards if own == keyword]


@frozen
class FreeFlags:
    """The input's choice of reflections for the free R, in its own numbering."""

    hkl: Array
    flags: Array
