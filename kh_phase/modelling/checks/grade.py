"""Whether anyone must still look at a model, and why."""

from __future__ import annotations

from collections.abc import Iterable

from ..._support.records import frozen_value
from .verdict import Verdict

FINISHED, CHECK, UNSOLVED = "finished", "check", "unsolved"
GRADES = (UNSOLVED, CHECK, FINISHED)
"""In the order in which they need a person."""


@frozen_value
class Alert:
    """Something that an expert would look at.

    Attributes:
        kind: A word or two, such as "ellipsoid" or "charge".
        text: The evidence, in a sentence.
        level: "A" if the model is wrong or incomplete, "B" if someone must look, and "C" if it is only worth
            knowing.
        remedy: What to try.
    """

    kind: str
    text: str
    level: str = "C"
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.remedy}".strip()


NOT_REFINED = Alert(
    "unrefined",
    "The model is not refined, and has no hydrogen.",
    "B",
    "Use --refine, or kh-phase refine on its .res file.",
)


def gravest_first(alerts: Iterable[Alert]) -> tuple[Alert, ...]:
    """Those of one level keep their order."""
    return tuple(sorted(alerts, key=lambda own: own.level))


def reasons_to_check(alerts: Iterable[Alert]) -> tuple[Alert, ...]:
    return gravest_first(own for own in alerts if own.level in ("A", "B"))


def grade_of(verdict: Verdict, alerts: Iterable[Alert]) -> str:
    return UNSOLVED if not verdict.solved else CHECK if reasons_to_check(alerts) else FINISHED
