"""Where each wanted item stands in a table, when some are not in it."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .._support.records import record

MISSING = -1


@record
class Lookup:
    rows: Array
    """The table's row for each wanted item, or MISSING. Use take: as an index, MISSING is the last row."""

    @property
    def found(self) -> Array:
        return np.asarray(self.rows != MISSING)

    def take(self, column: Array, missing: float = 0) -> Array:
        """Each wanted item's value, from one value per row of the table."""
        padded = np.empty(len(column) + 1, dtype=np.result_type(column, missing))
        padded[:MISSING], padded[MISSING] = column, missing
        return padded[self.rows]

    def select(self, wanted: Array) -> Lookup:
        return Lookup(self.rows[wanted])
