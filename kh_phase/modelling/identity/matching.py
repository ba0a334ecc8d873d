"""Pairing the atoms of a model with those of the known molecule, by their bonds alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.compound.toolkit import rdkit_chem
from ...chemistry.images import Images
from ...crystal.composition import atomic_number
from ...crystal.molecule import Component, Molecule
from ...crystal.structure import Structure
from .fragments import Fragment, find_fragments

_MOST_PAIRINGS = 3000
_FLAT_VOLUME = 1.0
"""Å³, under half that of a tetrahedral atom. A flatter one is a stereocentre only by a guess of its bonds."""


@record
class Match:
    """A fragment with the skeleton of a component."""

    component: Component
    images: Images
    """The model's atom for each atom of the component."""
    hands: Array
    """For each of the component's centres: 1 if it has the given hand, -1 if not, and 0 if it has none."""


@record
class Matching:
    matches: tuple[Match, ...]
    others: tuple[Fragment, ...]
    """The fragments that have the skeleton of no component."""

    def elements(self) -> dict[int, str]:
        """What the molecule says of each atom that is matched."""
        pairs = (zip(own.images.atom.tolist(), own.component.elements, strict=True) for own in self.matches)
        return {atom: name for own in pairs for atom, name in own}

    def hydrogens(self, structure: Structure) -> dict[int, int]:
        """How many the molecule gives each matched atom of this structure that has the molecule's element."""
        return {
            atom: count
            for own in self.matches
            for atom, count, name in zip(
                own.images.atom.tolist(),
                own.component.hydrogens.tolist(),
                own.component.elements,
                strict=True,
            )
            if structure.elements[atom] == name
        }

    def count_hands(self) -> tuple[int, int]:
        """How many stereocentres have the given hand, and how many the other."""
        hands = np.concatenate([[], *(own.hands for own in self.matches)])
        return int(np.sum(hands > 0)), int(np.sum(hands < 0))


def match_molecule(structure: Structure, molecule: Molecule) -> Matching:
    matches, others = [], []
    bonded = {name for own in molecule.components if len(own) > 1 for name in own.elements}
    for fragment in find_fragments(structure, bonded):
        found = [
            own for component in molecule.components if (own := _best_pairing(structure, fragment, component))
        ]
        if found:
            matches.append(min(found, key=lambda pair: pair[0])[1])
        else:
            others.append(fragment)
    return Matching(tuple(matches), tuple(others))


def bare_graph(elements: Sequence[str], bonds: Array) -> Any:
    """For RDKit, with single bonds only."""
    chem = rdkit_chem()
    graph = chem.RWMol()
    for name in elements:
        graph.AddAtom(chem.Atom(name))
    for one, other in bonds.tolist():
        graph.AddBond(one, other, chem.BondType.SINGLE)
    graph.UpdatePropertyCache(strict=False)
    chem.FastFindRings(graph)
    return graph


def _best_pairing(
    structure: Structure, fragment: Fragment, component: Component
) -> tuple[float, Match] | None:
    """Of those that the skeleton allows: the nearest in elements, in bond lengths and in its
    stereocentres."""
    if len(fragment) != len(component) or len(fragment.bonds) != len(component.bonds):
        return None
    found = np.array(structure.elements)[fragment.images.atom]
    # Symmetric groups give very many pairings, so those with equal elements are listed first.
    listings = [(found.tolist(), component.elements), (["C"] * len(found),) * 2]
    orders = [
        order
        for own, given in listings
        for order in bare_graph(own, fragment.bonds).GetSubstructMatches(
            bare_graph(given, component.bonds), uniquify=False, maxMatches=_MOST_PAIRINGS
        )
    ]
    if not orders or (len(component) == 1 and found[0] != component.elements[0]):
        return None
    pairings, numbers = np.array(orders), np.array([*map(atomic_number, found)])
    if len(component) == 1:
        return 0.0, Match(component, fragment.images, np.zeros(0))
    points, ideal = fragment.images.points(structure)[pairings], component.points[None]
    costs = np.abs(np.log(numbers[pairings] / [*map(atomic_number, component.elements)])).sum(axis=1)
    costs += np.abs(_lengths(points, component) - _lengths(ideal, component)).sum(axis=1)
    hands = np.sign(_chiral_volumes(points, component) * _chiral_volumes(ideal, component))
    hands *= np.abs(_chiral_volumes(ideal, component)) > _FLAT_VOLUME
    costs += len(component.centres) - np.abs(hands.sum(axis=1)) - 1e-3 * hands.sum(axis=1)
    best = int(costs.argmin())
    return float(costs[best]), Match(component, fragment.images.select(pairings[best]), hands[best])


def _lengths(points: Array, component: Component) -> Array:
    """From (k, n, 3) to (k, bonds)."""
    return np.asarray(
        np.linalg.norm(points[:, component.bonds[:, 0]] - points[:, component.bonds[:, 1]], axis=2)
    )


def _chiral_volumes(points: Array, component: Component) -> Array:
    """From (k, n, 3) to (k, centres)."""
    centres = list(component.centres)
    arms = np.array([component.neighbours[own][:3] for own in centres], dtype=int).reshape(-1, 3)
    return np.asarray(np.linalg.det(points[:, arms] - points[:, centres, None]))
