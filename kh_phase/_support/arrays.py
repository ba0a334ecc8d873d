"""The array type used in annotations, whose shapes and units the docstrings give, and a quick median."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]

SIGMA_PER_MEDIAN = 1.48
"""The σ of a normal distribution, over the median size of its errors."""


def median(values: Array | list[float]) -> float:
    """As np.median, whose first call imports numpy.ma and so adds a fiftieth to a routine solution."""
    flat = np.ravel(values)
    if flat.size == 0 or np.isnan(flat).any():
        return float("nan")
    middle = [(flat.size - 1) // 2, flat.size // 2]
    return float(np.partition(flat, middle)[middle].mean())
