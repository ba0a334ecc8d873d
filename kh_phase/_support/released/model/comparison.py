"""Where released programs and their pickles look for these two."""

from kh_phase.compare import compare
from kh_phase.modelling.checks.comparison import Comparison

__all__ = ["Comparison", "compare"]
