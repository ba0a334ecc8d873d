"""Picking sets of sites whose bonds and angles are those of a molecule."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ...crystal.composition import are_light
from ...crystal.structure import Structure
from .links import bond_range, find_links
from .pool import Pool

_PICKINGS = 60
"""So many picks are grown side by side."""
_SCATTER = 0.3
"""It is added at random to the worth of each site, which is 1 for a whole atom."""
_LIGHT_BOND = (1.25, 1.56)
"""Å: the range of bonds between light atoms, whose elements are not trusted."""
_BOND_ERROR = 0.17
"""Å: a bond so far out of its range costs as much as an atom is worth."""
_NARROWEST_ANGLE = {True: 103, False: 85}
"""Degrees, by whether the atom at the corner is light."""
_ANGLE_ERROR = 17
"""Degrees: an angle so much narrower costs as much as an atom is worth."""
_BRIDGING_FLUORINE = 1.0
"""The cost, in atoms, of a fluorine atom with two bonds."""
_LOOSE_PIECE = 2.0
"""The cost, in atoms, of a piece that no bond joins to the sites that are always there."""
_SITES_PER_ROUND = 6
"""The picks are torn open and grown again once for every so many sites."""
_MOST_ROUNDS = 12
_TORN_RADII = (1.0, 2.8)
"""Å: from one site with its rivals, to an atom with all its neighbours."""


def pick_sites(
    structure: Structure, pool: Pool, random: np.random.Generator
) -> list[tuple[float, list[Array]]]:
    """Distinct picks from the pool, the best first. Each has a score, and its pieces.

    The structure has the pool's sites, and then those that are always there. A pick grows site by site, and
    the best are then torn open somewhere and grown again.
    """
    picker, count = _Picker(structure, pool), len(pool.owners)
    points = structure.sites[:count] @ structure.cell.axes
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    picked = starts = np.zeros((_PICKINGS, count), dtype=np.float32)
    for _ in range(1 + min(count // _SITES_PER_ROUND, _MOST_ROUNDS)):
        picked = np.unique(np.concatenate([picked, picker.grown(starts, random)]), axis=0)
        scores = picker.scores(picked)
        order = np.argsort(-scores, kind="stable")[:_PICKINGS]
        picked, scores = picked[order], scores[order]
        parents = picked[(len(picked) * random.random(_PICKINGS) ** 3).astype(int)]
        radii = random.uniform(*_TORN_RADII, (_PICKINGS, 1))
        starts = parents * (distances[random.integers(count, size=_PICKINGS)] > radii)
    return [
        (float(score), [np.flatnonzero(own == piece) for piece in np.unique(own[own < np.inf])])
        for score, own in zip(scores, picker.pieces(picked), strict=True)
        if own.min() < np.inf
    ]


class _Picker:
    """Picks are (picks, sites) arrays of ones and zeros."""

    def __init__(self, structure: Structure, pool: Pool):
        count, links, self._worth = len(pool.owners), find_links(structure), pool.worth
        self._members, self._penalties = _strains(structure, count)
        self._sizes = self._members.sum(axis=1)
        is_linked = np.zeros((len(structure), len(structure)), dtype=np.float32)
        is_linked[links.first, links.second] = is_linked[links.second, links.first] = 1
        self._is_linked, self._is_anchored = is_linked[:count, :count], is_linked[count:, :count].any(axis=0)
        self._is_rival = pool.is_rival.astype(np.float32)

    def grown(self, starts: Array, random: np.random.Generator) -> Array:
        picked, growing = starts.copy(), np.arange(len(starts))
        liking = _SCATTER * np.asarray(random.normal(size=picked.shape))
        while len(growing):
            own = picked[growing]
            lacks_one = own @ self._members.T == self._sizes - 1
            gains = self._worth - (lacks_one * self._penalties) @ self._members
            is_open = (own @ self._is_rival == 0) & (gains > 0)
            is_reached = (own @ self._is_linked > 0) | self._is_anchored
            best = np.where(is_open, gains + liking[growing] + 10 * is_reached, -np.inf).argmax(axis=1)
            rows = np.flatnonzero(is_open.any(axis=1))
            growing = growing[rows]
            picked[growing, best[rows]] = 1
        return picked

    def scores(self, picked: Array) -> Array:
        strain = (picked @ self._members.T == self._sizes) @ self._penalties
        loose = np.sum(self.pieces(picked) == np.arange(picked.shape[1]), axis=1)
        return np.asarray(picked @ self._worth - strain - _LOOSE_PIECE * loose)

    def pieces(self, picked: Array) -> Array:
        """For each picked site, the lowest number in its piece, or -1 if that is anchored; else infinity."""
        numbers = np.where(self._is_anchored, -1, np.arange(picked.shape[1])).astype(np.float32)
        lowest, (first, second) = np.where(picked > 0, numbers, np.inf), np.nonzero(self._is_linked)
        linked, starts = np.unique(first, return_index=True)
        while len(linked):
            reached = lowest.copy()
            reached[:, linked] = np.minimum(
                lowest[:, linked], np.minimum.reduceat(lowest[:, second], starts, axis=1)
            )
            reached[picked == 0] = np.inf
            if np.array_equal(reached, lowest):
                break
            lowest = reached
        return np.asarray(lowest)


def _strains(structure: Structure, count: int) -> tuple[Array, Array]:
    """(strains, count): the sites that make each strained bond or angle; and what it costs, in atoms."""
    links, elements, is_light = (
        find_links(structure),
        np.array(structure.elements),
        are_light(structure.elements),
    )
    limits = np.tile(_LIGHT_BOND, (len(links.first), 1))
    for row in np.flatnonzero(~is_light[links.first] | ~is_light[links.second]).tolist():
        limits[row] = bond_range(elements[links.first[row]], elements[links.second[row]])
    # Each bond comes from both its ends.
    of_bonds = ((links.distance - np.clip(links.distance, *limits.T)) / _BOND_ERROR) ** 2 / 2
    one, other = np.nonzero(np.triu(links.first[:, None] == links.first, 1))
    arms, corner = links.offset @ structure.cell.axes / links.distance[:, None], links.first[one]
    angles = np.degrees(np.arccos(np.sum(arms[one] * arms[other], axis=1).clip(-1, 1)))
    narrowest = np.where(is_light[corner], _NARROWEST_ANGLE[True], _NARROWEST_ANGLE[False])
    of_angles = (np.maximum(narrowest - angles, 0) / _ANGLE_ERROR) ** 2
    of_angles += _BRIDGING_FLUORINE * (elements[corner] == "F")
    sites = np.hstack(
        [[links.first, links.second, links.second], [corner, links.second[one], links.second[other]]]
    )
    penalties = np.append(of_bonds, of_angles).astype(np.float32)
    members = np.zeros((len(penalties), len(structure)), dtype=np.float32)
    members[np.arange(len(penalties)), sites] = 1
    return members[penalties > 0, :count], penalties[penalties > 0]
