"""Starting phases from a few atoms that explain peaks of the Patterson map.

Two or three right sulfur atoms are enough to start a small protein. The hard part is the first, so several
fragments race: each gains an atom, and the half that agree worse with the intensities drop out.
"""

from __future__ import annotations

import numpy as np

from .._support.arrays import median
from .._support.parallel.work import Stopped
from ..crystal.symmetry import SpaceGroup
from .density.patterson import NO_ATOMS, Fragment, Patterson
from .prepared.data import PreparedData
from .starts import StartingPhases, random_start

FROM_PATTERSON = "Patterson superposition"
HEAVY_FROM = 1.7
"""Times the median atom: silicon among carbon. Lighter fragments start no better than random phases."""
_FRAGMENT_ATOMS = 6
"""Of the winner, in the asymmetric unit."""
_ATOMS_PER_FRAGMENT, _FRAGMENTS = 200, (4, 16)
"""More atoms hide the heavy ones better, so more fragments race."""
_PREFERENCE = 3
"""A first site is drawn at a random share of its list, raised to this power: half are in the best eighth."""


def has_heavy_atoms(data: PreparedData) -> bool:
    """A large cell without a formula is most often that of a protein, with sulfur."""
    weights = np.abs(data.point_atoms.weights)
    may_be_protein = (
        not data.composition.elements_known and len(weights) > _ATOMS_PER_FRAGMENT * _FRAGMENTS[0]
    )
    return may_be_protein or bool(weights.max() >= HEAVY_FROM * median(weights))


def patterson_start(
    data: PreparedData, group: SpaceGroup, rng: np.random.Generator, stopped: Stopped
) -> StartingPhases:
    patterson, count = (
        data.patterson,
        int(np.clip(data.composition.atom_count / _ATOMS_PER_FRAGMENT, *_FRAGMENTS)),
    )
    fragments = _first_fragments(patterson, group, count, rng)
    if not fragments:
        return random_start(data, group, rng, stopped)
    for _ in range(_FRAGMENT_ATOMS - len(fragments[0].sites)):
        fragments = [one if stopped() else patterson.grown(group, one, rng) for one in fragments]
        fragments = sorted(fragments, key=patterson.agreement, reverse=True)[: max(len(fragments) // 2, 1)]
    factors = fragments[0].factors
    return StartingPhases(FROM_PATTERSON, data.recycler.amplitudes * factors / (np.abs(factors) + 1e-9))


def _first_fragments(
    patterson: Patterson, group: SpaceGroup, count: int, rng: np.random.Generator
) -> list[Fragment]:
    if len(group) > 1:
        shared, sites = NO_ATOMS, patterson.first_sites(group)
    else:  # the first atom fixes the origin, so the fragments differ in the second
        shared = patterson.joined(group, NO_ATOMS, np.zeros(3))
        sites = patterson.next_sites(group, shared, rng)
    drawn = np.unique((len(sites) * rng.random(count) ** _PREFERENCE).astype(int))
    return [patterson.joined(group, shared, sites[at]) for at in drawn if at < len(sites)]
