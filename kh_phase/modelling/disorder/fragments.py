"""One way for a disordered group to lie, picked from sites that belong to several."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from itertools import combinations

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.bonds import WHOLE
from ...chemistry.images import Images
from ...crystal.atoms import SAME_SITE
from ...crystal.composition import are_light, atomic_number
from ...crystal.neighbours import find_contacts
from ...crystal.structure import Structure
from .links import (
    alike_atoms,
    atoms_around,
    find_links,
    find_spans,
    neighbour_sets,
    pieces_of,
    within_two_bonds,
)
from .picking import pick_sites
from .pool import make_pool
from .regions import Region
from .sites import possible_neighbours

_MOST_FRAGMENTS = 4
_MOST_PICKS = 16
_WORSE_PICK = 3.0
"""In atoms: how far a pick may score below the best, and still be tried in the density."""
_COST_OF_A_KIND = 0.2
"""In atoms, for each kind of atom that the graph of the bonds tells apart."""
_WORTH_A_SITE = 0.5
"""In atoms: by how much simpler a group must become for a site to be left out as a stray."""
_MOST_STRAYS = 3
_ONE_TOGETHER = 0.35
"""Free occupancies of two such sites add up to 1 within this."""
_MOST_SITES = 60
_NEAR_ELEMENT = 1.0
"""Å between the images of an atom that lies near a symmetry element."""


@record
class Fragment:
    """The atoms of a group, and after them those within two bonds, which stay where they are."""

    structure: Structure
    count: int
    """Of the group's own atoms."""
    sources: Array
    """For each atom, the one of the model that it is, or is an image of."""
    centres: Array
    """(count, 3): the fractional sites of those atoms. The group's own may lie at an end of the ellipsoid."""
    images: int
    """How many ways the symmetry makes of the group. If it is 1, the group needs a second copy."""
    dropped: frozenset[int]
    """The model's atoms that have no place in it."""

    @property
    def is_moving(self) -> Array:
        return np.arange(len(self.structure)) < self.count

    @property
    def names(self) -> list[str | int]:
        """What makes atoms alike. Each of those that stay is unlike any other."""
        return [*self.structure.elements[: self.count], *range(self.count, len(self.structure))]

    @property
    def intricacy(self) -> float:
        """In atoms. Groups with many like atoms are the commoner, and a stray site spoils that likeness."""
        return _COST_OF_A_KIND * len(set(alike_atoms(find_links(self.structure), self.names)[: self.count]))

    def without(self, atom: int) -> Fragment:
        is_kept = np.arange(len(self.structure)) != atom
        sources, centres = self.sources[is_kept], self.centres[is_kept[: self.count]]
        dropped = self.dropped | ({int(self.sources[atom])} - set(sources.tolist()))
        return Fragment(
            self.structure.select(is_kept), self.count - 1, sources, centres, self.images, dropped
        )

    def keeps_atoms_of(self, structure: Structure) -> bool:
        """Whether it drops none of them, and gives none another element."""
        return not self.dropped and self.structure.elements == structure.select(self.sources).elements

    def is_in_one_piece(self) -> bool:
        """Atoms that stay count as joined to each other."""
        links = find_links(self.structure)
        ends = replace(
            links, first=np.minimum(links.first, self.count), second=np.minimum(links.second, self.count)
        )
        atoms = set(range(min(len(self.structure), self.count + 1)))
        return len(pieces_of(atoms, neighbour_sets(ends, self.count + 1))) == 1


def with_one_of_two_ends(fragment: Fragment, occupancy: Array) -> list[Fragment]:
    """Without the lesser of two end atoms whose electrons are those of one, if it has such.

    They are one substituent on a ring that turns over. The lesser may pass for a whole atom of a lighter
    element. occupancy is that of the model's atoms.
    """
    structure, shares = fragment.structure, occupancy[fragment.sources]
    numbers = np.array([*map(atomic_number, structure.elements)])
    electrons = shares * numbers
    is_end = np.bincount(find_links(structure).first, minlength=len(structure)) == 1
    ends = np.flatnonzero(is_end & fragment.is_moving)
    for lesser, fuller in combinations(ends[np.argsort(electrons[ends])].tolist(), 2):
        together = (electrons[lesser] + electrons[fuller]) / numbers[fuller]
        if shares[fuller] < WHOLE and abs(together - 1) < _ONE_TOGETHER:
            return [fragment.without(lesser)]
    return []


def find_fragments(
    structure: Structure, region: Region, elements: Collection[str], random: np.random.Generator
) -> list[Fragment]:
    """Those that need a second copy, for a structure without hydrogen. The likeliest come first.

    Their atoms may be of any of these elements.
    """
    atoms = np.array(sorted(region.atoms))
    return _fragments_among(structure, structure.select(atoms), atoms, 1, elements, random)


def find_fragments_across_symmetry(
    structure: Structure, region: Region, elements: Collection[str], random: np.random.Generator
) -> list[Fragment]:
    """Those whose other ways are their own images. There are none unless the region lies on an element."""
    across = within_two_bonds(possible_neighbours(structure))
    largest = max(pieces_of(set(region.suspects), across), key=len)
    atoms = np.array(sorted(largest))
    sites = _whole_group(structure, atoms)
    if sites is None or len(np.unique(sites.atom)) < len(atoms):
        return []
    images = round(np.sum(sites.atom == atoms[0]) / structure.site_fraction[atoms[0]])
    if images == 1:
        return []
    pool = structure.select(sites.atom).moved_by(sites.rotation, sites.sites(structure))
    pool = replace(pool, parts=np.full(len(pool), -1))
    return _fragments_among(structure, pool, sites.atom, images, elements, random)


def _whole_group(structure: Structure, atoms: Array) -> Images | None:
    """Every image of the atoms that hangs together with the first; None if there is no end to them."""
    group = structure.select(atoms)
    spans = find_spans(structure, np.isin(np.arange(len(structure)), atoms), structure.elements)
    itself = find_contacts(structure.cell, structure.group, group.sites, group.sites, _NEAR_ELEMENT)
    is_inner = np.isin(spans.last.atom, atoms)
    steps = Images.joined([spans.last.select(is_inner), Images.of(group, itself)])
    steps = replace(steps, atom=np.append(np.searchsorted(atoms, spans.last.atom[is_inner]), itself.second))
    starts, found = np.append(np.searchsorted(atoms, spans.first[is_inner]), itself.first), Images.plain([0])
    for place in range(_MOST_SITES):
        if place == len(found.atom):
            return replace(found, atom=atoms[found.atom])
        rows = np.flatnonzero(starts == found.atom[place])
        reached = found.select([place] * len(rows)).then(steps.select(rows))
        for row, point in enumerate(reached.points(group)):
            if np.linalg.norm(found.points(group) - point, axis=1).min() > SAME_SITE:
                found = Images.joined([found, reached.select([row])])
    return None


def _fragments_among(
    structure: Structure,
    atoms: Structure,
    sources: Array,
    images: int,
    elements: Collection[str],
    random: np.random.Generator,
) -> list[Fragment]:
    """The atoms are images of these sources in the structure."""
    own = set(sources.tolist())
    staying = np.array(atoms_around(own, possible_neighbours(structure)), dtype=int)
    pool = make_pool(atoms, elements, sources if images > 1 else None, images)
    local, owners = pool.sites.joined(structure.select(staying)), pool.owners
    sources = np.append(sources[owners], staying)
    best: dict[object, tuple[float, Fragment]] = {}
    picks = pick_sites(local, pool, random)
    for score, pieces in [pick for pick in picks[:_MOST_PICKS] if pick[0] > picks[0][0] - _WORSE_PICK]:
        picked = max(pieces, key=len)
        rows = np.append(picked, np.arange(len(owners), len(local)))
        dropped, centres = frozenset(own - set(sources[rows].tolist())), atoms.sites[owners[picked]]
        fragment = Fragment(local.select(rows), len(picked), sources[rows], centres, images, dropped)
        if (shape := _shape_of(fragment)) not in best:
            fragment = _with_likely_elements(fragment) if dropped else fragment
            best[shape] = score - fragment.intricacy, fragment
    found = [fragment for _, fragment in sorted(best.values(), key=lambda pair: -pair[0])]
    if found and found[0].dropped:
        found[:2] = [_without_strays(own) for own in found[:2]] + found[:2]
        found.insert(1, _with_heaviest_ends(found[0], elements))
    distinct: dict[object, Fragment] = {}
    for fragment in found:
        distinct.setdefault((_shape_of(fragment), *sorted(fragment.structure.elements)), fragment)
    return list(distinct.values())[:_MOST_FRAGMENTS]


def _shape_of(fragment: Fragment) -> object:
    """The same for two picks with the same graph."""
    links = find_links(fragment.structure)
    degree = np.bincount(links.first, minlength=len(fragment.structure))
    degree += 10 * ~are_light(fragment.structure.elements)
    return tuple(sorted(zip(degree[links.first].tolist(), degree[links.second].tolist(), strict=True)))


def _with_likely_elements(fragment: Fragment) -> Fragment:
    """Partial sites get too light an element, so light atoms in like places take the heaviest among them."""
    structure = fragment.structure
    is_light = are_light(structure.elements) & fragment.is_moving
    names = ["light" if light else name for name, light in zip(fragment.names, is_light, strict=True)]
    colours, elements = alike_atoms(find_links(structure), names), np.array(structure.elements, dtype=object)
    for colour in set(colours[is_light].tolist()):
        elements[colours == colour] = max(elements[colours == colour], key=atomic_number)
    return replace(fragment, structure=replace(structure, elements=tuple(elements)))


def _without_strays(fragment: Fragment) -> Fragment:
    """A site of the other part can fit into a pick. It gives itself away by spoiling the group's symmetry."""
    for _ in range(min(_MOST_STRAYS, fragment.count - 1)):
        smaller = filter(Fragment.is_in_one_piece, map(fragment.without, range(fragment.count)))
        simplest = min(map(_with_likely_elements, smaller), key=lambda own: own.intricacy, default=fragment)
        if simplest.intricacy > fragment.intricacy - _WORTH_A_SITE:
            break
        fragment = simplest
    return fragment


def _with_heaviest_ends(fragment: Fragment, elements: Collection[str]) -> Fragment:
    """Light end atoms that are like each other become the heaviest light element."""
    structure, links = fragment.structure, find_links(fragment.structure)
    heaviest = max((name for name in (*elements, "B") if are_light([name]).item()), key=atomic_number)
    colours = alike_atoms(links, fragment.names)
    is_end = (np.bincount(links.first, minlength=len(structure)) == 1) & (np.bincount(colours)[colours] > 1)
    renamed = tuple(np.where(is_end & are_light(structure.elements), heaviest, structure.elements).tolist())
    return replace(fragment, structure=replace(structure, elements=renamed))
