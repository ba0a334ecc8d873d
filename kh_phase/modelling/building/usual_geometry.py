"""The distances that light atoms are expected to keep, as the restraints of a model."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ...chemistry.expected_distances import ExpectedDistances, is_light
from ...chemistry.images import Images
from ...crystal.structure import Structure
from ...refinement.model import Restraint
from .priors import SHARED_U_SIGMA

_LONGEST_SIMU_BOND = 2.0
"""Å: SHELXL's own default."""
_KEYWORD_FOR_STEPS = {1: "DFIX", 2: "DANG"}


def usual_restraints(
    structure: Structure, expected: ExpectedDistances, has_known_bonds: bool = False
) -> list[Restraint]:
    pairs, ends = expected.pairs, Images.of(structure, expected.pairs)
    rows_by_card, seen = defaultdict[tuple[int, float, float], list[int]](list), set()
    for row in np.flatnonzero(expected.steps).tolist():
        # Each pair comes from both its ends.
        key = (*sorted((pairs.first[row], pairs.second[row])), round(float(pairs.distance[row]), 4))
        if key not in seen:
            seen.add(key)
            distance, sigma = (round(float(own[row]), 2) for own in (expected.distance, expected.sigma))
            rows_by_card[int(expected.steps[row]), distance, sigma].append(row)
    restraints, is_plain = [], ends.is_plain
    for (steps, *numbers), rows in sorted(rows_by_card.items(), key=lambda item: item[0][0]):
        atoms = tuple(np.column_stack([pairs.first[rows], pairs.second[rows]]).ravel().tolist())
        images = {
            2 * place + 1: (ends.rotation[row], ends.translation[row])
            for place, row in enumerate(rows)
            if not is_plain[row]
        }
        restraints.append(Restraint(atoms, _KEYWORD_FOR_STEPS[steps], tuple(numbers), images=images))
    if not expected.steps.all():
        # Not DFIX with a negative distance, which cctbx takes for a target. BUMP also spares hydrogen bonds.
        restraints.append(Restraint((), "BUMP", ()))
    if rows_by_card or has_known_bonds:
        light = tuple(np.flatnonzero(is_light(structure)).tolist())
        restraints.append(Restraint(light, "SIMU", (SHARED_U_SIGMA, 2 * SHARED_U_SIGMA, _LONGEST_SIMU_BOND)))
    return restraints
