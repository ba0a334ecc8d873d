"""The nearest matrix of low rank to one that is kept in blocks, with limits on its eigenvalues."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .block_family import BlockFamily
from .leading_eigenpairs import LeadingEigenpairs

_SPARE_SHARE, _SPARE_VECTORS = 0.15, 2
"""A block follows this many vectors beyond its share of the rank, so that new ones can come in. Tuned."""
_SHIFT = 0.3
"""Of the mean expected eigenvalue. Tuned."""


class RankProjection:
    def __init__(self, family: BlockFamily, expected: Array, ceiling: float):
        """expected holds an eigenvalue for each unit of the rank. Negative ones are allowed.

        Of each sign, as many eigenvalues are kept as are expected. They are scaled together with the
        expected ones, and none may be larger than ceiling times its own.
        """
        self._family = family
        parts = {1: expected[expected > 0], -1: -expected[expected < 0]}
        self._ends = {sign: _End(family, part, ceiling) for sign, part in parts.items() if len(part)}

    def __call__(self, matrix: Array) -> Array:
        result = np.empty_like(matrix)
        factors = {
            sign: end.factors(self._family.blocks(matrix if sign > 0 else -matrix))
            for sign, end in self._ends.items()
        }
        for at, block in enumerate(self._family.blocks(result)):
            left = np.concatenate([roots[at] for roots in factors.values()], axis=1)
            right = np.concatenate([sign * roots[at].T for sign, roots in factors.items()])
            np.matmul(left, right, out=block)
        return result


class _End:
    """The positive end of the spectrum. The blocks compete for the rank."""

    def __init__(self, family: BlockFamily, expected: Array, ceiling: float):
        order = sum(family.orders)
        expected = np.sort(expected)[::-1][:order]
        self._limits = ceiling * expected / expected.mean()
        counts = (
            np.ceil(np.array(family.orders) / order * len(expected) * (1 + _SPARE_SHARE)) + _SPARE_VECTORS
        )
        self._eigenpairs = [LeadingEigenpairs(int(count), _SHIFT * expected.mean()) for count in counts]

    def factors(self, blocks: list[Array]) -> list[Array]:
        """For each block the G whose G·Gᵀ is its part of the projection."""
        pairs = [eigenpairs.of(block) for eigenpairs, block in zip(self._eigenpairs, blocks, strict=True)]
        values = np.concatenate([own for own, _ in pairs])
        largest = np.argsort(-values)[: len(self._limits)]
        kept = np.maximum(values[largest], 0)
        roots = np.zeros_like(values)
        roots[largest] = np.sqrt(np.minimum(kept, self._limits * kept.mean()))
        factors, start = [], 0
        for own, vectors in pairs:
            own_roots = roots[start : start + len(own)]
            unused = len(own) - np.count_nonzero(own_roots)
            factors.append(vectors[:, unused:] * own_roots[unused:])
            start += len(own)
        return factors
