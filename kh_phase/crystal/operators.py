"""Symmetry operators as text: "-x, y+1/2, 0.5-z"."""

from __future__ import annotations

import re
from typing import TypeAlias

import numpy as np

from .._support.arrays import Array
from ..errors import InputError

Operator: TypeAlias = tuple[Array, Array]

_TERM = re.compile(r"([+-]?)(?:(\d?)\*?([xyz])|(\d{1,4})/([1-9]\d{0,3})|(\d{1,4}\.?\d*|\.\d+))")


def wrap(translations: Array) -> Array:
    """Translations in [0, 1), with rounding noise at the ends removed."""
    return np.abs(translations - np.floor(translations + 1e-6))


def parse_operator(text: str) -> Operator:
    error = InputError(f"cannot read the symmetry operator {text.strip()!r}", "Write it like -x, y+1/2, -z")
    parts = re.sub(r"[\s'\"]", "", text.lower().replace("−", "-")).split(",")
    if len(parts) != 3:
        raise error
    rotation, translation = np.zeros((3, 3), dtype=np.int64), np.zeros(3)
    for row, part in enumerate(parts):
        for term in re.split(r"(?<=.)(?=[+-])", part):
            match = _TERM.fullmatch(term)
            if match is None:
                raise error
            sign = -1 if match[1] == "-" else 1
            if match[3]:
                rotation[row, "xyz".index(match[3])] += sign * int(match[2] or 1)
            elif match[4]:
                translation[row] += sign * int(match[4]) / int(match[5])
            else:
                translation[row] += sign * _exact_fraction(match[6])
    if abs(round(np.linalg.det(rotation))) != 1:
        raise error
    return rotation, translation


def _exact_fraction(decimal: str) -> float:
    """0.33 and 0.6667 stand for thirds; 0.1 is an origin shift and stays."""
    value, places = float(decimal), len(decimal.partition(".")[2])
    twelfths = round(value * 12) / 12
    return twelfths if abs(value - twelfths) < max(10.0 ** -max(places, 2), 5e-4) * 0.7 else value


def format_operator(rotation: Array, translation: Array, wraps: bool = True) -> str:
    """Without wraps, whole lattice translations are kept."""
    parts = []
    for row, shift in zip(
        rotation.tolist(), (wrap(translation) if wraps else translation).tolist(), strict=True
    ):
        text = "".join(
            f"{'-' if factor < 0 else '+'}{abs(factor) if abs(factor) > 1 else ''}{axis}"
            for factor, axis in zip(row, "xyz", strict=True)
            if factor
        )
        denominator = next((d for d in range(1, 49) if abs(shift * d - round(shift * d)) < 1e-4), None)
        if denominator is None:
            text += f"{shift:+.5f}"
        elif denominator > 1:
            text += f"{round(shift * denominator):+}/{denominator}"
        elif round(shift) and not wraps:
            text += f"{round(shift):+}"
        parts.append(text.removeprefix("+"))
    return ", ".join(parts)
