"""Restraints from the known molecule's own bond lengths, angles and planes."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ..._support.arrays import Array
from ...chemistry.expected_distances import find_expected_distances
from ...chemistry.images import Images
from ...crystal.structure import Structure
from ...refinement.amplitudes import AmplitudeTarget
from ...refinement.model import Model, Restraint
from ...refinement.ties.geometry_terms import GeometryTerms
from ..building.priors import IsotropicRefiner
from ..building.usual_geometry import usual_restraints
from .matching import Match, Matching

_CARDS = {1: ("DFIX", 0.02), 2: ("DANG", 0.04)}
"""By the bonds between two atoms. The σ in Å are about the errors of the force field."""
_FLAT_SIGMA = 0.1
"""Å³, SHELXL's default. It lets an atom stray about 0.05 Å from the plane of its neighbours."""


def known_restraints(structure: Structure, matching: Matching) -> list[Restraint]:
    """With the usual restraints for whatever is not matched, and for contacts and U."""
    generic = find_expected_distances(structure).without_bonds_among(_are_matched(structure, matching))
    return [
        *own_restraints(structure, matching),
        *usual_restraints(structure, generic, has_known_bonds=True),
    ]


def known_refiner(target: AmplitudeTarget, structure: Structure, matching: Matching) -> IsotropicRefiner:
    """For isotropic atoms with fixed occupancies."""
    model = Model(structure, tuple(own_restraints(structure, matching)))
    terms = GeometryTerms(model)
    return IsotropicRefiner(
        target, True, False, _are_matched(structure, matching), further_restraints=terms.restraints
    )


def _are_matched(structure: Structure, matching: Matching) -> Array:
    return np.isin(np.arange(len(structure)), list(matching.elements()))


def own_restraints(structure: Structure, matching: Matching) -> list[Restraint]:
    by_card, planes = defaultdict[tuple[int, float], list[Images]](list), []
    for match in matching.matches:
        for steps, distance, pair in _unique_pairs(structure, match):
            by_card[steps, round(distance, 2)].append(pair)
        groups = {frozenset(match.images.atom[list(own)]): list(own) for own in match.component.flat_groups}
        planes += [_restraint(match.images.select(own), "FLAT", (_FLAT_SIGMA,)) for own in groups.values()]
    distances = [
        _restraint(Images.joined(pairs), _CARDS[steps][0], (distance, _CARDS[steps][1]))
        for (steps, distance), pairs in sorted(by_card.items(), key=lambda item: item[0])
    ]
    return distances + planes


def _unique_pairs(structure: Structure, match: Match) -> list[tuple[int, float, Images]]:
    """Bonds and angles, each with its ideal distance. Those that symmetry repeats come once."""
    component, images, found = match.component, match.images, {}
    points, is_plain = images.points(structure), images.is_plain
    for one, other in np.argwhere((component.steps > 0) & (component.steps < 3) & is_plain[:, None]).tolist():
        key = (
            *sorted(images.atom[[one, other]].tolist()),
            round(float(np.linalg.norm(points[one] - points[other])), 4),
        )
        distance = float(np.linalg.norm(component.points[one] - component.points[other]))
        found[key] = int(component.steps[one, other]), distance, images.select([one, other])
    return list(found.values())


def _restraint(images: Images, keyword: str, numbers: tuple[float, ...]) -> Restraint:
    moved = {
        at: (images.rotation[at], images.translation[at]) for at in np.flatnonzero(~images.is_plain).tolist()
    }
    return Restraint(tuple(images.atom.tolist()), keyword, numbers, images=moved)
