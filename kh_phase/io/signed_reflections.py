"""The signs of a KH matrix as files: an E map, or a list of phases."""

from __future__ import annotations

from pathlib import Path

import gemmi
import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.cell import Cell
from ..crystal.expansion import Spreader, find_equivalents
from ..crystal.statistics import half_sphere
from ..crystal.symmetry import SpaceGroup
from ..errors import InputError
from .formats.ccp4_map import format_density
from .formats.macromolecule import format_columns, tabulated

MAP_SUFFIXES, PHASE_SUFFIXES = (".ccp4", ".map"), (".mtz", ".csv")


@record
class SignedReflections:
    cell: Cell
    group: SpaceGroup
    """With the inversion centre that the signs refer to at its origin."""
    hkl: Array
    e: Array
    """(n,): |E| times the sign."""

    def format_for(self, path: Path) -> bytes:
        suffix = checked_suffix(path, MAP_SUFFIXES + PHASE_SUFFIXES)
        if not len(self.hkl):
            raise InputError("the matrix holds no measured reflection", "Grow it further", path)
        if suffix in MAP_SUFFIXES:
            return format_density(self.cell, self.group, self.hkl, self.e + 0j)
        return self._as_mtz() if suffix == ".mtz" else self._as_table()

    def _as_table(self) -> bytes:
        rows = zip(self.hkl.tolist(), self.e.tolist(), strict=True)
        lines = ("{},{},{},{:.4f},{}".format(*hkl, abs(e), 180 * (e < 0)) for hkl, e in rows)
        return "\n".join(["h,k,l,E,phase", *lines, ""]).encode()

    def _as_mtz(self) -> bytes:
        hkl, e, group = self.hkl, self.e, tabulated(self.group)
        if group is None:
            hkl = half_sphere(self.cell, 0.999 * self.cell.inverse_d_squared(hkl).max() ** -0.5)
            e = Spreader(find_equivalents(hkl, self.group), self.hkl)(e + 0j).real
            hkl, e, group = hkl[e != 0], e[e != 0], gemmi.SpaceGroup("P 1")
        return format_columns(self.cell, group, hkl, {("E", "F"): np.abs(e), ("PHI", "P"): 180.0 * (e < 0)})


def checked_suffix(path: Path, allowed: tuple[str, ...]) -> str:
    if path.suffix.lower() not in allowed:
        raise InputError("the name gives no format", f"End it in one of {', '.join(allowed)}", path)
    return path.suffix.lower()
