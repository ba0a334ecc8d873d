"""A proposed change to a model, and the record of what became of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from .._support.arrays import Array
from .._support.records import record
from ..crystal.dataset import Dataset
from ..refinement.intensities import IntensityTarget
from ..refinement.model import Model
from .score import Score


@record
class Decision:
    """One line of the log."""

    kind: str
    atoms: tuple[str, ...]
    gain: float
    """The log odds in favour of the change."""
    is_kept: bool
    subject: Any = None
    """What the change would bring: an element, a number of hydrogen atoms, a site, or a sentence of
    advice."""
    score: Score | None = None


@record
class Move:
    """It is judged by refining the atoms that it touches, unless it comes with a score test."""

    kind: str
    atoms: tuple[str, ...] = ()
    """The names of those that it changes or removes. Moves that share one are rivals."""
    model: Model | None = None
    """The workspace's frame with the change. Each new atom needs a name of its own."""
    nearby: tuple[str, ...] = ()
    """Further atoms that are refined with it."""
    simplified: Callable[[Model, Array], Model] | None = None
    """Takes away what refining has made idle. It gets the model, and a mask of the atoms that moved."""
    tested: Score | None = None
    """The change in the score, if a test gives it without refining. The next three fields need one."""
    whole_model: Model | None = None
    """In the place of model, for a change to every atom."""
    retarget: Callable[[IntensityTarget], IntensityTarget] | None = None
    """The change to the target. A proposer's moves that have this or a whole model are all rivals."""
    dataset: Dataset | None = None
    """The measurements, described in another way."""
    is_allowed: bool = True
    """Otherwise it is only advice, as for a model that a person has finished."""
    subject: Any = None
    steps: Sequence[Decision] = ()
    """The single decisions of a joint move. They take its place in the log."""

    @property
    def gain(self) -> float:
        """The log odds in its favour, once it has been judged."""
        gain = -math.inf if self.tested is None else self.tested.gain
        return gain if math.isfinite(gain) else -math.inf


@record
class Search:
    """Rival moves that take long to find, so that several searches may run side by side. It must pickle."""

    find: Callable[[], Sequence[Move]]
    fallbacks: Sequence[Search] = ()
    """They are tried if none of its moves gains."""
