"""Lists of names within a sentence."""

from __future__ import annotations

from collections.abc import Sequence

_MOST_NAMED = 6


def listed(items: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    more = len(items) - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def counted(count: int, noun: str) -> str:
    """Such as "1 restraint" and "3 restraints"."""
    return f"{count} {noun}{'s' * (count != 1)}"
