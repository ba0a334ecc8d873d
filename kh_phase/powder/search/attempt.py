"""Where one run of a search ended."""

from __future__ import annotations

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.structure import Structure


@record
class Attempt:
    atoms: Structure
    cost: float
    """The share of the squares of the observed values that is left, with what odd chemistry adds."""
    freedom: int
    """How many values place the atoms."""
    predicted: Array
    """What the atoms give for each observed value."""
    work: int
    """Terms of structure factors, added up over the descents."""
