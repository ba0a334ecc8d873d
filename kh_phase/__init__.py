"""kh-phase: crystal structure solution by Karle-Hauptman matrices and density recycling.

The names in __all__ are the public API. Everything in the submodules may change.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .version import VERSION

if TYPE_CHECKING:
    from .check import Validation, check
    from .compare import compare
    from .crystal.dataset import Dataset
    from .crystal.structure import Structure
    from .errors import InputError
    from .grow import grow, kh_matrix
    from .index import index
    from .io.growth_state import load_growth, save_growth
    from .io.outputs import write
    from .io.reading import read, read_model
    from .kh.growth import GrowthStep, NoDefinitePatternError
    from .load import load_solution
    from .maxdet.conic_settings import ConicSettings
    from .maxdet.exact import verify
    from .maxdet.multistart import maximize
    from .maxdet.problem import Problem, Result
    from .maxdet.quadratic import minimize_quadratic
    from .maxdet.subsets.selection import select
    from .modelling.finishing.refinement import Refinement
    from .powder.pattern import Pattern
    from .powder.solution import PowderSolution
    from .refine import refine
    from .search.solution import Solution
    from .solve import solve

_HOMES = {
    "ConicSettings": "maxdet.conic_settings",
    "Dataset": "crystal.dataset",
    "GrowthStep": "kh.growth",
    "InputError": "errors",
    "NoDefinitePatternError": "kh.growth",
    "Pattern": "powder.pattern",
    "PowderSolution": "powder.solution",
    "Problem": "maxdet.problem",
    "Refinement": "modelling.finishing.refinement",
    "Result": "maxdet.problem",
    "Solution": "search.solution",
    "Structure": "crystal.structure",
    "Validation": "check",
    "check": "check",
    "compare": "compare",
    "grow": "grow",
    "index": "index",
    "kh_matrix": "grow",
    "load_growth": "io.growth_state",
    "load_solution": "load",
    "maximize": "maxdet.multistart",
    "minimize_quadratic": "maxdet.quadratic",
    "read": "io.reading",
    "read_model": "io.reading",
    "refine": "refine",
    "save_growth": "io.growth_state",
    "select": "maxdet.subsets.selection",
    "solve": "solve",
    "verify": "maxdet.exact",
    "write": "io.outputs",
}
__all__ = list(_HOMES)
__version__ = VERSION
__path__.append(f"{__path__[0]}/_support/released")


class _Package(ModuleType):
    """Imports a name on first use, because importing everything takes as long as a routine solution."""

    def __getattr__(self, name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing a module such as solve must not hide the function of that name.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*__all__, "__version__"]


sys.modules[__name__].__class__ = _Package
