"""The notes on cards that are not applied as they stand."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from ..._support.text.listing import listed
from ..formats.shelx_cards import Card


class CardNotes:
    """Collects cards under sentences, so that a hundred like slips make one note."""

    def __init__(self) -> None:
        self._cards = defaultdict[tuple[str, str], list[Card]](list)
        self._names = defaultdict[tuple[str, str], list[str]](list)

    def add(self, sentence: str, card: Card, names: Iterable[str] = ()) -> None:
        """The sentence may have places for the {file}, the {cards} or their {lines}, and the {names}."""
        self._cards[sentence, card.path.name].append(card)
        self._names[sentence, card.path.name] += names

    def sentences(self) -> tuple[str, ...]:
        return tuple(
            sentence.format(
                file=file,
                cards=_by_keyword(cards),
                lines=listed([str(line) for line in sorted({card.line for card in cards})]),
                names=listed(list(dict.fromkeys(self._names[sentence, file]))),
            )
            for (sentence, file), cards in self._cards.items()
        )


def _by_keyword(cards: list[Card]) -> str:
    lines = defaultdict[str, list[int]](list)
    for keyword, line in dict.fromkeys((card.keyword, card.line) for card in cards):
        lines[keyword].append(line)
    return ", ".join(
        f"{keyword} (line {own[0]}{f' and {len(own) - 1} more' * (len(own) > 1)})"
        for keyword, own in lines.items()
    )
