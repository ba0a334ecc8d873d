"""Linear algebra over GF(2). A vector is a Python integer, one bit for each coordinate."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._support.arrays import Array


class Span:
    """The subspace that the vectors added so far generate."""

    def __init__(self, vectors: Iterable[int] = ()):
        self._by_highest_bit: dict[int, int] = {}
        for vector in vectors:
            self.add(vector)

    def __len__(self) -> int:
        """The dimension."""
        return len(self._by_highest_bit)

    def __contains__(self, vector: int) -> bool:
        return not self._remainder(vector)

    def add(self, vector: int) -> bool:
        """Whether the vector was new, and so raised the dimension."""
        if remainder := self._remainder(vector):
            self._by_highest_bit[remainder.bit_length()] = remainder
        return bool(remainder)

    def _remainder(self, vector: int) -> int:
        while known := self._by_highest_bit.get(vector.bit_length()):
            vector ^= known
        return vector


def impose(values: list[int], equation: int, among: int = -1) -> list[int]:
    """Values that are sums of free bits, once the sum given as equation must be zero.

    The equation is solved for its highest bit within the mask among. That bit then occurs in no value.
    """
    highest = 1 << ((equation & among).bit_length() - 1)
    return [value ^ equation if value & highest else value for value in values]


def pack(bits: Array) -> list[int]:
    """One vector for each row of a table of truth values."""
    return [int.from_bytes(row.tobytes(), "little") for row in np.packbits(bits, axis=1, bitorder="little")]


def unpack(vectors: list[int], width: int) -> Array:
    """(vectors, width) truth values."""
    size = (width + 7) // 8
    octets = np.frombuffer(b"".join(vector.to_bytes(size, "little") for vector in vectors), dtype=np.uint8)
    bits = np.unpackbits(octets.reshape(len(vectors), size), axis=1, count=width, bitorder="little")
    return bits.astype(bool)
