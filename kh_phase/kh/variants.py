"""Variants: sign sets with the same determinant that are different structures.

Of the row flips that a tied matrix allows, some only move the origin to another inversion centre. The rest
are its spare dimensions, and each of those doubles the number of variants.
"""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from ..crystal.origins import origin_flips
from ..crystal.symmetry import SpaceGroup
from ..maxdet.parity import Span, pack
from ..maxdet.row_flips import find_row_flips
from .matrix import TiedMatrix

MOST_VARIANTS = 64
"""Only this many are examined and listed. Rows chosen from the data seldom leave more than 32."""


def allowed_flips(tied: TiedMatrix, held: Array | None = None) -> Array:
    """(dimensions, reflections): a basis of the sign changes that keep the determinant.

    held marks any reflections whose signs may not change.
    """
    if held is None:
        return find_row_flips(tied.problem).changed()
    of_free = find_row_flips(tied.problem.with_fixed(held * 1.0)).changed()
    flips = np.zeros((len(of_free), len(held)), dtype=bool)
    flips[:, ~held] = of_free
    return flips


def spare_flips(tied: TiedMatrix, group: SpaceGroup, held: Array | None = None) -> Array:
    """Those of the allowed flips that are still independent once origin shifts count for nothing."""
    origins, flips = origin_flips(tied.hkl, group), allowed_flips(tied, held)
    span = Span(pack(origins if held is None else origins[~origins[:, held].any(axis=1)]))
    return flips[np.array([span.add(flip) for flip in pack(flips)], dtype=bool)]


def list_variants(signs: Array, flips: Array) -> Array:
    """(variants, reflections), the given signs first. Past the limit, the later flips are left out."""
    variants = np.asarray(signs)[None]
    for flip in flips[: int(np.log2(MOST_VARIANTS))]:
        variants = np.concatenate([variants, np.where(flip, -variants, variants)])
    return variants


def nearest_member(signs: Array, wanted: Array, flips: Array) -> Array:
    """A member of the family of these signs that is near the wanted ones. flips is from allowed_flips."""
    # Each flip has a sign that no other changes. Matching those is exact if the wanted are of this family.
    own = (flips & (flips.sum(axis=0) == 1)).argmax(axis=1) if len(flips) else np.zeros(0, dtype=int)
    signs = np.where(np.logical_xor.reduce(flips[signs[own] != wanted[own]], axis=0), -signs, signs)
    while (gains := flips @ -(signs * wanted)).max(initial=0) > 0:
        signs = np.where(flips[gains.argmax()], -signs, signs)
    return signs
