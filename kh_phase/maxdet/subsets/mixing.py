"""One relaxation or a mixture of two, with the scales and the weight that make its bound lowest.

The mixture α·f + (1 - α)·g shares its x, so it can be below both its parts (Chen, Fampa, Lambert and Lee,
Math. Program. 188, 2021). The bound is convex in α, with the slope f - g at the maximum.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from ..._support.arrays import Array
from ..._support.records import frozen
from ...errors import InputError
from .instance import Ceiling, Instance
from .interior import Goal, inside, maximise
from .linx import Linx
from .nlp import Nlp
from .terms import Complement, Expansion

BOUNDS = ("linx", "nlp", "nlp-complement", "bqp", "bqp-complement")
MOST_LIFTED_ORDER = 30
"""For BQP, whose cone has n² entries: a single solve takes seconds here, and minutes at twice the order."""
_ROOT_ROUNDS = 40
_ROOT_STRIDES, _NODE_STRIDES = (1.0, 0.25), (0.3, 0.05)
"""The longest step in log γ and in α. A stride is halved whenever its slope changes sign."""
_BLIND_SHARE = 0.3
"""Of the stride in log γ, for a relaxation that gives no curvature."""
_EDGE = 1e-6


@frozen
class Relaxed:
    ceiling: Ceiling
    x: Array
    tuning: Array | None
    """Each part's log γ and then α, for the children to start from."""


def parse_bound(name: str, order: int) -> tuple[str, ...]:
    parts = tuple(dict.fromkeys(part.strip().lower() for part in str(name).split("+")))
    if len(parts) > 2 or not set(parts) <= set(BOUNDS):
        raise InputError(f"unknown bound {name!r}", f"Choose from {', '.join(BOUNDS)}, or join two with +")
    if order > MOST_LIFTED_ORDER and any(map(_is_lifted, parts)):
        raise InputError(f"the BQP bound is too slow above order {MOST_LIFTED_ORDER}", "Use linx or nlp")
    return parts


def relax(instance: Instance, names: tuple[str, ...], x: Array, tuning: Array | None, goal: Goal) -> Relaxed:
    """The root tunes until nothing is gained. Any other node uses its parent's tuning, and takes one step."""
    best = Relaxed(instance.hadamard(), x, tuning)
    if best.ceiling.bound <= goal.cutoff or goal.seconds_left() <= 0:
        return best
    # Where rounding defeats a relaxation, the best ceiling so far still holds.
    with suppress(np.linalg.LinAlgError, FloatingPointError), np.errstate(all="raise", under="ignore"):
        mixture = _Mixture(instance, names, tuning)
        of_scale, of_weight = _ROOT_STRIDES if goal.is_root else _NODE_STRIDES
        strides, before = np.array([*[of_scale] * len(names), of_weight]), np.zeros(len(names) + 1)
        for round_ in range(_ROOT_ROUNDS if goal.is_root else 1):
            ceiling, x = mixture.solve(x, goal)
            # The root reports the bound that was asked for, even where Hadamard's is lower.
            is_kept = ceiling.bound < best.ceiling.bound or (goal.is_root and round_ == 0)
            best = Relaxed(ceiling if is_kept else best.ceiling, x, mixture.tuning)
            if ceiling.bound <= goal.cutoff or goal.seconds_left() <= 0:
                break
            slopes, curvatures = mixture.derivatives(x)
            strides, before = np.where(slopes * before < 0, strides / 2, strides), slopes
            gain = mixture.retune(slopes, curvatures, strides)
            best = Relaxed(best.ceiling, x, mixture.tuning)
            if gain < goal.tolerance:
                break
    return best


def _is_lifted(name: str) -> bool:
    return name.startswith("bqp")


def _make_term(name: str, instance: Instance) -> Any:
    matrix, size = instance.matrix, instance.size
    if _is_lifted(name):
        from .bqp import Bqp  # cvxpy takes a second to import

        return Bqp(matrix, size, name == "bqp-complement")
    return (
        Complement(Nlp, matrix, size)
        if name == "nlp-complement"
        else {"linx": Linx, "nlp": Nlp}[name](matrix, size)
    )


class _Mixture:
    def __init__(self, instance: Instance, names: tuple[str, ...], tuning: Array | None):
        self._instance, self._names, self._products = instance, names, np.zeros(0)
        self._terms = [_make_term(name, instance) for name in names]
        first = [*(term.first_scale() for term in self._terms), 1 / len(names)] if tuning is None else tuning
        self.tuning = np.array(first)

    def _parts(self, lifted: bool) -> list[tuple[float, Any, float]]:
        """The weight, the relaxation and the log γ of each part of this kind."""
        parts = zip(
            self._names, (self.tuning[-1], 1 - self.tuning[-1]), self._terms, self.tuning, strict=False
        )
        return [(weight, term, scale) for name, weight, term, scale in parts if _is_lifted(name) == lifted]

    def solve(self, start: Array, goal: Goal) -> tuple[Ceiling, Array]:
        if not self._parts(lifted=True):
            return maximise(self._expand, self._instance, start, goal)
        from .bqp import linear_above, solve_lifted

        instance, about = self._instance, inside(start, self._instance.size)
        # A smooth part enters as its quadratic model, first about the start and then about the answer.
        for _ in range(3 if self._parts(lifted=False) else 1):
            smooth = self._expand(about)
            rest = Expansion(smooth.value, smooth.gradient + instance.bonus, smooth.hessian)
            seconds = max(goal.seconds_left(), 0.01)
            self._products, duals = solve_lifted(
                self._parts(lifted=True), rest, about, instance.size, seconds
            )
            about = np.diag(self._products).clip(_EDGE, 1 - _EDGE)
        smooth = self._expand(about)
        constant, quadratic = smooth.value - smooth.gradient @ about, np.zeros_like(self._products)
        for weight, term, scale in self._parts(lifted=True):
            value, gradient = term.tangent(self._products, scale)
            constant += weight * (value - np.vdot(gradient, self._products))
            quadratic += weight * gradient
        offset, slopes = linear_above(quadratic, duals, about, instance.size)
        return instance.ceiling(float(constant + offset), slopes + smooth.gradient), about

    def _expand(self, x: Array) -> Expansion:
        """Of the smooth parts."""
        parts = [
            (weight, term.expand(x, scale)) for weight, term, scale in self._parts(lifted=False) if weight
        ]
        if len(parts) == 1 and parts[0][0] == 1:
            return parts[0][1]
        return Expansion(
            sum(weight * part.value for weight, part in parts),
            sum((weight * part.gradient for weight, part in parts), np.zeros(len(x))),
            sum((weight * part.hessian for weight, part in parts), np.zeros((len(x), len(x)))),
        )

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """The slope and curvature of the bound in each number of the tuning, with x held."""
        of_scales, values = [], []
        for name, term, scale in zip(self._names, self._terms, self.tuning, strict=False):
            point = self._products if _is_lifted(name) else x
            of_scales.append(term.scale_derivatives(point, scale))
            if len(self._names) > 1:
                values.append(
                    term.tangent(point, scale)[0] if _is_lifted(name) else term.expand(x, scale).value
                )
        slopes, curvatures = np.array([*of_scales, (values[0] - values[1] if values else 0, 0)]).T
        return slopes, curvatures

    def retune(self, slopes: Array, curvatures: Array, strides: Array) -> float:
        """Newton steps, within the strides. Gives about how much the bound should fall."""
        limits = np.where(curvatures > 0, strides, np.append(_BLIND_SHARE * strides[:-1], strides[-1]))
        tuning = self.tuning - np.clip(slopes / np.maximum(curvatures, 1e-12), -limits, limits)
        tuning[-1] = np.clip(tuning[-1], 0, 1)
        gain, self.tuning = float(slopes @ (self.tuning - tuning)), tuning
        return gain
