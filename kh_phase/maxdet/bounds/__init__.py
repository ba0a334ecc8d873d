"""Lower bounds on min xᵀQx over signs, from the relaxation min <Q, X> with diag X = 1 and X ⪰ 0."""

from .coordinate_ascent import coordinate_ascent_bound
from .interior_point import interior_point_bound
from .low_rank import low_rank_bound
from .relaxation import Bound

BOUNDS: dict[str, Bound] = {
    "interior-point": interior_point_bound,
    "coordinate-ascent": coordinate_ascent_bound,
    "low-rank": low_rank_bound,
}
LOW_RANK_FROM = 50
"""From this size the low-rank method gives the quickest proofs; see docs/benchmarks.md."""


def fastest_bound(size: int) -> Bound:
    return low_rank_bound if size >= LOW_RANK_FROM else interior_point_bound
