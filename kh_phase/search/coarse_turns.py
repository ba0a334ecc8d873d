"""The turns that coarse data add to the schedule: the rank engine, and long runs of recycling.

The mixture was tuned on the routine benchmark, cut at 1.2, 1.5 and 1.8 Å.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..density.recycling import CONTRASTED, CONTRASTED_IN_GROUP, LOW_CEILING
from ..phasing.method import Method
from ..phasing.rank_regimes import FIRM, LENIENT
from ..phasing.rank_size import MOST_ORDER_IN_P1, matrix_order
from ..phasing.recycled import Recycled
from ..phasing.starts import random_start
from ..prepared.data import PreparedData

RANK_LEADS_FROM, RECYCLING_ENDS_AT = 1.35, 1.65
"""Å. Between these the two methods solve different structures. Beyond, recycling solves heavy atoms only."""
CHEAP_ORDER = 900
"""Up to this order, a run of the rank engine costs no more than a few of recycling."""
RANK_STEPS, RECYCLING_CYCLES = 200, 600
CYCLES_PER_ATOM = 5
"""Large structures need longer runs: this many cycles per atom of the primitive cell, if that is more."""


@dataclass(frozen=True)
class Turn:
    method: Method
    cycles: int


def rank_turns(data: PreparedData) -> list[Turn]:
    from ..phasing.rank import LowRank  # needs scipy, which routine data never wait for

    in_p1 = matrix_order(data) <= MOST_ORDER_IN_P1
    is_centrosymmetric = data.likeliest_group.is_centrosymmetric
    methods = [
        LowRank(FIRM, keeps_symmetry=not (in_p1 and is_centrosymmetric)),
        LowRank(FIRM, keeps_symmetry=True),
        LowRank(LENIENT, keeps_symmetry=True),
        LowRank(FIRM, keeps_symmetry=not in_p1),
        LowRank(FIRM, keeps_symmetry=True),
        LowRank(LENIENT, keeps_symmetry=not (in_p1 and is_centrosymmetric)),
    ]
    return [Turn(method, RANK_STEPS) for method in methods]


def recycling_turns(data: PreparedData) -> list[Turn]:
    cycles = max(RECYCLING_CYCLES, round(CYCLES_PER_ATOM * data.composition.atom_count))
    methods = [
        Recycled(random_start, CONTRASTED, contrasted=True),
        Recycled(random_start, CONTRASTED_IN_GROUP, keeps_symmetry=True, contrasted=True),
        Recycled(random_start, LOW_CEILING, keeps_symmetry=True),
    ]
    return [Turn(method, cycles) for method in methods]


def coarse_round(data: PreparedData, usual: list[Turn], with_rank: bool) -> list[list[Turn]]:
    """A round takes the next turn from each of these lists. One that is named twice gives two."""
    recycling, resolution = recycling_turns(data), data.effective_resolution
    if not with_rank:
        return [recycling, recycling, usual]
    rank = rank_turns(data)
    if matrix_order(data) > CHEAP_ORDER:
        return [recycling, recycling, usual] * (1 if resolution > RANK_LEADS_FROM else 10) + [rank]
    if resolution > RECYCLING_ENDS_AT:
        return [rank, rank, usual, rank, rank, recycling]
    if resolution > RANK_LEADS_FROM:
        return [rank, recycling, usual, rank, recycling]
    return [recycling, usual, recycling, usual, rank]
