"""The settings of a search for low rank. They were tuned on light-atom structures cut at 1.8 Å."""

from __future__ import annotations

from .._support.records import record


@record
class RankSettings:
    rank_share: float
    """The rank over the number of atoms. Bonded atoms overlap, which makes the last eigenvalues small."""
    contrast: float
    """The amplitudes are raised to this power."""
    slack: float
    """An amplitude is free within this many σ of its measurement."""
    ceiling: float = 1.7
    """The most that an eigenvalue may exceed that of a lone atom by, as a factor. Three bonds give that."""
    memory: float = 0.995
    """The share of the gap between the two constraints that is carried to the next step."""


FIRM = RankSettings(rank_share=0.82, contrast=1.25, slack=0.0)
"""Asks for more than the true phases can give, which drives the search fastest on good data."""
LENIENT = RankSettings(rank_share=1.0, contrast=1.0, slack=1.0)
"""Slower, but noisy data and unequal U do not shake it out of a solution."""
SETTLED = RankSettings(rank_share=0.92, contrast=1.0, slack=0.0, ceiling=2.0, memory=0.7)
"""Takes the noise out at the end."""
