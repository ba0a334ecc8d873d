"""Where one run of a search ended, and the score by which all runs are compared."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.structure import Structure

PRICE = 2.0
"""Of each free value, in log probability. A subgroup gains about half of this by fitting errors alone."""


def score_of(cost: float, freedom: int, intensities: float) -> float:
    """Negative log probability, where the size of the errors is not known beforehand."""
    return float(intensities / 2 * np.log(cost + 1e-9) + PRICE * freedom)


@record
class Attempt:
    atoms: Structure
    filling: int
    """Which of its hypothesis's fillings the atoms are."""
    cost: float
    """The share of the squares of the observed values that is left, with what odd chemistry adds."""
    freedom: int
    """How many values place the atoms."""
    predicted: Array
    """What the atoms give for each observed value."""
    work: int
    """Terms of structure factors, added up over the descents."""
