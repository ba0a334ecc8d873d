"""The code of an AFIX card.

Its last digit n says how the atoms are refined, and the others, m, their shape.
"""

from __future__ import annotations

from ..._support.records import record
from ...chemistry.hydrogen_sites import (
    AS_PLACED,
    FIXED_HYDROXYL,
    HYDROXYL,
    METHYL,
    SHAPES,
    STAGGERED_METHYL,
    TURNING_AS_PLACED,
    Shape,
)
from ..formats.shelx_cards import Card

ALL_HELD, U_HELD, DEPENDENT = 1, 2, 5
"""Values of n. An atom that is dependent belongs to the rigid group of the last pivot."""
_RIDING, _TURNING, _STRETCHING, _PIVOT = (3, 4, 7, 8), (7, 8), (4, 8), (6, 9)
_OTHER_CODES = {37: METHYL, 87: HYDROXYL, 133: STAGGERED_METHYL, 143: FIXED_HYDROXYL}


@record
class Afix:
    code: int
    distance: float | None = None
    """Å, if the card gives one."""

    @staticmethod
    def of(card: Card) -> Afix:
        code, distance = [*card.numbers(), 0, 0][:2]
        return Afix(abs(round(code)), distance if distance > 0 else None)

    @property
    def m(self) -> int:
        return self.code // 10

    @property
    def n(self) -> int:
        return self.code % 10

    @property
    def shape(self) -> Shape:
        """That of its riding atoms."""
        plain, turning = (
            SHAPES.get(code) or _OTHER_CODES.get(code) for code in (10 * self.m + 3, 10 * self.m + 7)
        )
        if self.n in _TURNING:
            return turning or plain or TURNING_AS_PLACED
        return plain or AS_PLACED

    @property
    def hydrogens(self) -> int:
        """How many atoms its shape places, if it is one for hydrogen."""
        return self.shape.hydrogens

    @property
    def rides(self) -> bool:
        """Ideal hydrogen atoms on a rigid group follow it just as well by riding."""
        return self.n in _RIDING or (self.n == DEPENDENT and self.hydrogens > 0)

    @property
    def stretches(self) -> bool:
        return self.n in _STRETCHING

    @property
    def is_pivot(self) -> bool:
        return self.n in _PIVOT


def resumed(card: Card | None) -> str:
    """The card that takes this one up again, after some riding atoms."""
    if card is None:
        return "AFIX 0"
    afix, (_, *others) = Afix.of(card), card.text.split()
    return " ".join(["AFIX", str(10 * afix.m + DEPENDENT if afix.is_pivot else afix.code), *others])
