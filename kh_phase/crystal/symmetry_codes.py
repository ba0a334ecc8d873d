"""The codes of CIF for symmetry images, such as 2_655: an operator, and 5 plus each lattice translation."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from .operators import Operator
from .symmetry import SpaceGroup


class SymmetryCodes:
    def __init__(self, operators: Sequence[Operator], ids: Sequence[str]):
        self._rotations, self._shifts = (np.array(part) for part in zip(*operators, strict=True))
        self._ids = list(ids)

    @staticmethod
    def of(group: SpaceGroup) -> SymmetryCodes:
        """For the operators in the order of group.triplets()."""
        operators = group.operators()
        return SymmetryCodes(operators, [str(number) for number in range(1, len(operators) + 1)])

    def code_of(self, operator: Operator) -> str:
        """A dot for the atom itself, and a question mark for an image too far away to have a code."""
        rotation, shift = operator
        if (rotation == np.eye(3)).all() and np.abs(shift).max() < 1e-3:
            return "."
        steps = shift - self._shifts
        misfit = np.abs(steps - np.rint(steps)).sum(axis=1) + np.abs(self._rotations - rotation).sum(
            axis=(1, 2)
        )
        digits = 5 + np.rint(steps[misfit.argmin()]).astype(int)
        is_codable = 0 <= digits.min() <= digits.max() <= 9
        return f"{self._ids[misfit.argmin()]}_{''.join(map(str, digits))}" if is_codable else "?"

    def operator_of(self, code: str) -> Operator | None:
        """None if the code cannot be read."""
        if code in ("", ".", "?"):
            return np.eye(3, dtype=int), np.zeros(3)
        found = re.fullmatch(r"([^_\s]+)(?:[_ ](\d{3}))?", code)
        if found is None or found[1] not in self._ids:
            return None
        at, steps = self._ids.index(found[1]), np.array([*map(int, found[2] or "555")]) - 5
        return self._rotations[at], self._shifts[at] + steps
