"""Simulated crystals with a group that lies in two ways, or with smeared solvent."""

from dataclasses import replace

import numpy as np
from molecules import points_of
from scipy.spatial.transform import Rotation
from simulation import packed

import kh_phase
from kh_phase.crystal.neighbours import find_contacts

RING = [
    ("C",),
    ("C", 0, 1.39),
    ("C", 1, 1.39, 0, 120),
    *(("C", k, 1.39, k - 1, 120, k - 2, 0) for k in (2, 3, 4)),
]
CHLOROPHENYL = [*RING, ("Cl", 3, 1.74, 2, 120, 1, 180)]
CHLOROPHENYL += [("H", atom, 0.93, atom - 1, 120, (atom - 2) % 6, 180) for atom in (1, 2, 4, 5)]
NEXT = len(CHLOROPHENYL)
"""The number of the atom that is put on carbon 0."""


def trifluoromethyl(turn):
    fluorine = [("F", NEXT, 1.33, 0, 112, 1, turn + step) for step in (0, 120, 240)]
    return [*CHLOROPHENYL, ("C", 0, 1.49, 1, 120, 2, 180), *fluorine]


def tert_butyl(turn):
    carbon = [("C", NEXT, 1.53, 0, 110, 1, turn + step) for step in (0, 120, 240)]
    hydrogen = [("H", NEXT + k, 0.96, NEXT, 109.5, 0, step) for k in (1, 2, 3) for step in (60, 180, 300)]
    return [*CHLOROPHENYL, ("C", 0, 1.53, 1, 120, 2, 180), *carbon, *hydrogen]


def ethyl(turn):
    """The methylene carbon stays where it is, and its hydrogen atoms turn with the methyl group."""
    rows = [*CHLOROPHENYL, ("C", 0, 1.51, 1, 120, 2, 180), ("C", NEXT, 1.52, 0, 113, 1, turn)]
    rows += [("H", NEXT, 0.97, 0, 109, 1, turn + step) for step in (121, -121)]
    return rows + [("H", NEXT + 1, 0.96, NEXT, 109.5, 0, step) for step in (60, 180, 300)]


def thienyl(turn):
    rows = [*CHLOROPHENYL, ("C", 0, 1.47, 1, 120, 2, 180), ("S", NEXT, 1.72, 0, 121, 1, turn)]
    rows += [("C", NEXT, 1.37, 0, 128.5, 1, turn + 180), ("C", NEXT + 2, 1.42, NEXT, 113, 0, 180)]
    rows += [("C", NEXT + 3, 1.35, NEXT + 2, 113, NEXT, 0), ("H", NEXT + 2, 0.93, NEXT, 123.5, 0, 0)]
    return [
        *rows,
        ("H", NEXT + 3, 0.93, NEXT + 2, 123.5, NEXT, 180),
        ("H", NEXT + 4, 0.93, NEXT + 3, 124, NEXT + 2, 180),
    ]


def benzothienyl(turn):
    rows = thienyl(turn)[: NEXT + 5]
    rows += [
        ("C", NEXT + 3, 1.41, NEXT + 4, 120, NEXT + 2, 180),
        ("C", NEXT + 4, 1.41, NEXT + 3, 120, NEXT + 2, 180),
    ]
    rows += [
        ("C", NEXT + 5, 1.38, NEXT + 3, 120, NEXT + 4, 0),
        ("C", NEXT + 6, 1.38, NEXT + 4, 120, NEXT + 3, 0),
    ]
    ring = [NEXT + own for own in (4, 3, 5, 7, 8, 6)]
    rows += [("H", ring[k], 0.93, ring[k - 1], 120, ring[k - 2], 180) for k in range(2, 6)]
    return [*rows, ("H", NEXT + 2, 0.93, NEXT, 123.5, 0, 0)]


def turned_group(rows_for, turns, share, symbol="P-1", volume=330, seed=0):
    """The same molecule at two torsion angles, the first with this occupancy."""
    elements = [row[0] for row in rows_for(0)]
    return in_two_parts(elements, *(points_of(rows_for(turn)) for turn in turns), share, symbol, volume, seed)


def turned_perchlorate(share, seed=0):
    """Beside chlorobenzene, and turned about no axis of its own."""
    corners = 1.42 / np.sqrt(3) * np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    rows = [*CHLOROPHENYL, ("H", 0, 0.93, 1, 120, 2, 180)]
    ring = points_of(rows)
    ions = (corners, Rotation.from_rotvec([0.3, 0.5, 0.6]).apply(corners))
    one, other = (np.vstack([ring, ion + ring[:6].mean(axis=0) + [0, 0, 4.3]]) for ion in ions)
    return in_two_parts([*(row[0] for row in rows), "Cl", *"OOOO"], one, other, share, "P-1", 380, seed)


def in_two_parts(elements, one, other, share, symbol, volume, seed):
    is_split = np.linalg.norm(one - other, axis=1) > 1e-3
    both = packed(symbol, [*elements, *np.array(elements)[is_split]], [*one, *other[is_split]], volume, seed)
    parts = np.append(1 * is_split, np.full(is_split.sum(), 2))
    occupancy, u_iso = (
        np.array([1, share, 1 - share])[parts],
        0.03 + 0.01 * (parts > 0) + 0.01 * both.is_hydrogen,
    )
    return replace(
        both, elements=tuple(map(str, both.elements)), occupancy=occupancy, u_iso=u_iso, parts=parts
    )


def host_around_origin(clearance, volume, seed=0):
    """In P-1, with no atom within so many Å of the inversion centre at the origin."""
    rows = trifluoromethyl(20)
    for attempt in range(1000):
        host = packed("P-1", [row[0] for row in rows], points_of(rows), volume, 1000 * seed + attempt)
        for centre in np.indices((2, 2, 2)).reshape(3, -1).T / 2:
            if not len(find_contacts(host.cell, host.group, centre[None], host.sites, clearance).first):
                return replace(host, sites=host.sites - centre, u_iso=np.full(len(host), 0.03))
    raise ValueError("there is no such room")


def with_guests(host, elements, points, occupancy, u_iso, part=0):
    count = len(elements)
    guests = replace(
        host.select(np.zeros(count, dtype=int)),
        elements=tuple(elements),
        sites=points @ np.linalg.inv(host.cell.axes),
        occupancy=np.full(count, occupancy),
        u_iso=np.full(count, u_iso),
        parts=np.full(count, part),
    )
    return host.joined(guests)


def solvent_on_a_centre(rows, seed=0):
    """A molecule without a centre of its own, a little off the crystal's."""
    points = points_of(rows)
    points = Rotation.random(random_state=seed).apply(points - points[:7].mean(axis=0))
    host = host_around_origin(np.linalg.norm(points, axis=1).max() + 1.6, 520, seed)
    return with_guests(host, [row[0] for row in rows], points + [0.1, 0.25, 0.1], 0.5, 0.05, part=-1)


TOLUENE = [
    *RING,
    ("C", 0, 1.51, 1, 120, 2, 180),
    *(("H", 6, 0.96, 0, 109.5, 1, turn) for turn in (0, 120, 240)),
]
TOLUENE += [("H", atom, 0.93, atom - 1, 120, (atom - 2) % 6, 180) for atom in range(1, 6)]
DICHLOROMETHANE = [("C",), ("Cl", 0, 1.76), ("Cl", 0, 1.76, 1, 112)]
DICHLOROMETHANE += [("H", 0, 0.97, 1, 109, 2, turn) for turn in (121, -121)]


def smeared_solvent(electrons, seed=0):
    """So many per cell, in a shapeless cloud about the origin."""
    points = np.random.default_rng(seed).uniform(-2, 2, (20, 3))
    return with_guests(host_around_origin(4.8, 420, seed), "C" * 20, points, electrons / (2 * 20 * 6), 0.5)


def site_errors(found, true, wanted):
    """For these true atoms: the Å to the nearest site of their element, and its error in occupancy."""
    score, (sites, source) = kh_phase.compare(found, true), found.expanded()
    offsets = true.sites[wanted, None] - (sites * (-1 if score.inverted else 1) + score.shift)
    distances = true.cell.length(offsets - np.rint(offsets))
    distances += 9 * (np.array(true.elements)[wanted, None] != np.array(found.elements)[source])
    return distances.min(axis=1), found.occupancy[source[distances.argmin(axis=1)]] - true.occupancy[wanted]
