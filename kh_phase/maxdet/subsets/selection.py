"""The public face of maximum-entropy sampling."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._support.arguments import checks_types
from ..._support.arrays import Array
from ..._support.parallel.tuning import one_blas_thread
from ..._support.records import frozen_value
from ...errors import InputError
from ..matrix_input import as_matrix
from .branching import Tree
from .exchange import greedy_rows
from .instance import Instance
from .mixing import parse_bound

_ROUNDING = 1e-8
"""An eigenvalue of the correlations this far below zero, per row, is taken for zero."""
_WIDEST_SPREAD = 1e4
"""Of the diagonal. Beyond it the bounds work on the correlations, since linx squares the matrix."""
_SECONDS_BETWEEN_REPORTS = 0.1


@frozen_value
class Selection:
    rows: tuple[int, ...]
    """In rising order, from 0."""
    log_determinant: float
    """-inf if the rank of the matrix is below the size."""
    log_upper_bound: float
    """No subset has a higher log determinant."""
    proven_optimal: bool
    log_root_bound: float
    """The bound before any branching."""
    nodes: int

    @property
    def gap(self) -> float:
        """By how much another subset could still raise the log determinant."""
        return 0.0 if self.proven_optimal else self.log_upper_bound - self.log_determinant


@checks_types
def select(
    matrix: Any,
    size: int,
    *,
    bound: str = "linx",
    time_limit: float | None = None,
    progress: Callable[[int, Selection], bool | None] | None = None,
) -> Selection:
    """The rows whose principal submatrix has the largest determinant (maximum-entropy sampling).

    Args:
        matrix: Symmetric and positive semidefinite, (n, n); or the path of such a matrix.
        size: How many rows to choose, from 1 to n.
        bound: "linx", "nlp", "nlp-complement", "bqp" or "bqp-complement"; or a mixture of two, such as
            "nlp+linx". The BQP bounds take n up to 30.
        time_limit: Seconds. By default there is none.
        progress: Called after the root and then several times a second, with the nodes visited and the result
            so far. It ends the search by returning True.

    Returns:
        An object with rows (from 0), log_determinant, proven_optimal, log_upper_bound, gap, log_root_bound
        and nodes. If the search was ended early, the bound still holds. If the rank of the matrix is below
        size, every log determinant is -inf.

    Raises:
        InputError: For a matrix, a size or a bound that cannot be used.
    """
    deadline = np.inf if time_limit is None else time.monotonic() + time_limit
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"impossible time limit {time_limit}", "Give a positive number of seconds")
    with one_blas_thread():
        instance = _make_instance(as_matrix(matrix, magnitudes=False), size)
        names = parse_bound(bound, len(instance))
        if (rows := greedy_rows(instance)) is None:
            return Selection(tuple(range(instance.size)), -np.inf, -np.inf, True, -np.inf, 0)
        tree, next_report = Tree(instance, rows, names, lambda: deadline - time.monotonic()), 0.0
        while not tree.is_finished and (now := time.monotonic()) < deadline:
            if progress is not None and tree.nodes and now > next_report:
                next_report = now + _SECONDS_BETWEEN_REPORTS
                if progress(tree.nodes, _result(tree)):
                    break
            tree.visit_next()
    return _result(tree)


def _result(tree: Tree) -> Selection:
    rows, root_bound = tuple(sorted(tree.rows.tolist())), max(tree.root_bound, tree.value)
    return Selection(rows, tree.value, tree.upper_bound, tree.is_finished, root_bound, tree.nodes)


def _make_instance(matrix: Array, size: int) -> Instance:
    count, diagonal = len(matrix), np.diag(matrix)
    if not 1 <= size <= count:
        raise InputError(f"cannot choose {size!r} of {count} rows", f"Give a whole number from 1 to {count}")
    unit = np.where(diagonal > 0, diagonal, max(diagonal.max(), 1e-300))
    correlations = matrix / np.sqrt(unit) / np.sqrt(unit)[:, None]
    if not np.abs(correlations).max() < 1e100 or np.linalg.eigvalsh(correlations)[0] < -_ROUNDING * count:
        lowest = np.linalg.eigvalsh(matrix)[0]
        raise InputError(
            f"the matrix is not positive semidefinite: it has an eigenvalue of {lowest:.3g}",
            "Give a covariance matrix; if it was rounded, give more digits or add that much to its diagonal",
        )
    if unit.max() > _WIDEST_SPREAD * unit.min():
        return Instance(correlations, int(size), np.log(unit))
    return Instance(matrix / unit.max(), int(size), np.full(count, np.log(unit.max())))
