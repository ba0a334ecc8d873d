"""Every space group of a Laue class, on whatever primitive axes the class is given.

The translations of a point group's generators must obey its relations modulo the lattice. The solutions
fall into finitely many families, one per space group, whose members differ only in origin
(Zassenhaus, Comment. Math. Helv. 21, 1948).
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from .._support.arrays import Array
from .integer_algebra import homogeneous_solutions
from .operators import wrap
from .symmetry import IDENTITY, SpaceGroup


def close_rotations(generators: Sequence[Array]) -> Array:
    """The finite group that these rotations generate, the identity first."""
    elements, seen = [IDENTITY], {IDENTITY.tobytes()}
    for element in elements:
        for generator in generators:
            product = generator @ element
            if product.tobytes() not in seen:
                seen.add(product.tobytes())
                elements.append(product)
    return np.array(elements)


def groups_in_laue_class(laue: SpaceGroup) -> list[SpaceGroup]:
    """All space groups with the Laue symmetry of this primitive group, each on an arbitrary origin."""
    proper = laue.proper_rotations
    generators = _find_generators(proper)
    point_groups = [[*generators, -IDENTITY]]
    for signs in itertools.product((1, -1), repeat=len(generators)):
        signed = [sign * generator for sign, generator in zip(signs, generators, strict=True)]
        if len(close_rotations(signed)) == len(proper):
            point_groups.append(signed)
    return [group for signed in point_groups for group in _groups_with_rotations(signed)]


def _find_generators(proper: Array) -> list[Array]:
    candidates = itertools.chain.from_iterable(itertools.combinations(proper, size) for size in (1, 2))
    return next(list(chosen) for chosen in candidates if len(close_rotations(chosen)) == len(proper))


def _groups_with_rotations(generators: list[Array]) -> list[SpaceGroup]:
    # Each element's translation is a linear function of the generators' translations.
    unknowns = 3 * len(generators)
    rotations = [IDENTITY]
    functions = {IDENTITY.tobytes(): np.zeros((3, unknowns), dtype=np.int64)}
    relations = []
    for rotation in rotations:
        for number, generator in enumerate(generators):
            product = generator @ rotation
            function = generator @ functions[rotation.tobytes()] + np.eye(3, unknowns, 3 * number, dtype=int)
            if product.tobytes() in functions:
                relations.append(function - functions[product.tobytes()])
            else:
                rotations.append(product)
                functions[product.tobytes()] = function
    distinct = sorted(set(map(tuple, np.concatenate(relations).tolist())))
    stacked, linear = np.array(rotations), np.array(list(functions.values()))
    return [
        SpaceGroup(stacked, wrap(linear @ chosen)) for chosen in homogeneous_solutions(np.array(distinct))
    ]
