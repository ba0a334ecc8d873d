"""Scoring a model against a reference, whatever form they come in."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

from ._support.arguments import PathName, checks_types, class_once_loaded
from .crystal.structure import Structure
from .io.reading import read_model
from .modelling.checks.comparison import Comparison, compare_structures
from .modelling.finishing.refinement import Refinement
from .search.candidate import Candidate
from .search.solution import Solution

if TYPE_CHECKING:
    from .powder.solution import PowderSolution
else:
    PowderSolution = class_once_loaded("kh_phase.powder.solution", "PowderSolution")

AnyModel: TypeAlias = Structure | Solution | Candidate | Refinement | PowderSolution | PathName


def as_structure(model: AnyModel) -> Structure:
    if isinstance(model, Solution | Candidate | Refinement | PowderSolution):
        return model.structure
    return model if isinstance(model, Structure) else read_model(model)


@checks_types
def compare(model: AnyModel, reference: AnyModel) -> Comparison:
    """How much of a reference a model holds, over every origin and both hands.

    A major atom (not hydrogen, occupancy 0.6 or more) is matched by a model atom within 0.5 Å.

    Args:
        model, reference: Each a Structure, a Solution, one of its candidates, a Refinement, or the path of a
            model. They must be on the same axes. Their space groups may differ.

    Returns:
        An object with matched (the share of the major atoms), typed (the share of those with the right
        element), solved (80 % matched), complete (95 %), rms_distance in Å, inverted and a fractional shift.
        A model with over 1.5 atoms per site of the reference is neither solved nor complete.

    Raises:
        InputError: If the cells differ.
    """
    return compare_structures(as_structure(model), as_structure(reference))
