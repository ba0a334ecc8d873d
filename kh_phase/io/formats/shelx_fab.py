"""Writing a solvent mask as the .fab file that SHELXL's ABIN card reads."""

from __future__ import annotations

import numpy as np

from ...crystal.symmetry import SpaceGroup
from ...refinement.solvent_mask import SolventMask
from ..tables.number_table import format_table


def format_fab(mask: SolventMask, group: SpaceGroup) -> str:
    """h, k, l, A and B. Friedel mates are listed too, since such a file need not obey Friedel's law."""
    hkl, factors = mask.hkl, mask.factors
    has_mate = ~group.is_centric(hkl)
    hkl = np.concatenate([hkl, -hkl[has_mate], [[0, 0, 0]]])
    factors = np.concatenate([factors, factors[has_mate].conj(), [0]])
    return format_table([*((column, 0) for column in hkl.T), (factors.real, 2), (factors.imag, 2)])
