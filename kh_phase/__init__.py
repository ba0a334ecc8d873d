"""kh-phase: crystal structure solution by maximising Karle-Hauptman determinants.

The names listed here are the public API. Everything in the submodules may change.
"""

from .crystal.dataset import Dataset
from .crystal.structure import Structure
from .errors import InputError
from .grow import grow, kh_matrix
from .io.growth_state import load_growth, save_growth
from .io.outputs import write
from .io.reading import read, read_model
from .kh.growth import GrowthStep, NoDefinitePatternError
from .maxdet.conic_settings import ConicSettings
from .maxdet.exact import verify
from .maxdet.multistart import maximize
from .maxdet.problem import Problem, Result
from .maxdet.quadratic import minimize_quadratic
from .model.comparison import compare
from .search.solution import Solution
from .solve import solve
from .version import VERSION as __version__  # noqa: F401

__all__ = [
    "ConicSettings",
    "Dataset",
    "GrowthStep",
    "InputError",
    "NoDefinitePatternError",
    "Problem",
    "Result",
    "Solution",
    "Structure",
    "compare",
    "grow",
    "kh_matrix",
    "load_growth",
    "maximize",
    "minimize_quadratic",
    "read",
    "read_model",
    "save_growth",
    "solve",
    "verify",
    "write",
]
