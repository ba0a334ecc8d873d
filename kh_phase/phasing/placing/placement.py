"""Where one run of the search ended."""

from __future__ import annotations

from ..._support.records import record
from ...crystal.structure import Structure


@record
class Placement:
    atoms: Structure
    cost: float
    """The squared misfit, with what clashes and unusual torsion angles add."""
    misfit: float
    """The rms error in |E|, over that of an unrelated model."""
    spare_reflections: int
    """How many more there are than free values."""
    work: int
    """Terms of structure factors, added up over the descents."""
