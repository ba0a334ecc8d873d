"""From the atoms that a search found to a model with restraints, shared U and hydrogen."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ...chemistry.expected_distances import is_light
from ...chemistry.hydrogen_sites import FIXED_HYDROXYL, HYDROXYL, METHYL, STAGGERED_METHYL
from ...chemistry.molecules import assemble
from ...chemistry.prior.tables import AtomType
from ...crystal.molecule import Molecule
from ...crystal.special_positions import on_special_positions
from ...crystal.structure import Structure
from ...modelling.finishing.labelling import labelled
from ...modelling.hydrogen.adding import with_hydrogens
from ...modelling.hydrogen.sites import HydrogenSites
from ...modelling.identity.geometry import own_restraints
from ...modelling.identity.matching import Matching, match_molecule
from ...refinement.model import Model, SharedU
from ..pattern import Pattern

_SPECIAL_REACH = 0.35
"""Å. The placer holds a molecule on its symmetry element only by springs."""
_HELD_SHAPES = {METHYL: STAGGERED_METHYL, HYDROXYL: FIXED_HYDROXYL}
"""A pattern does not show how these groups are turned."""


def first_model(atoms: Structure, molecule: Molecule | None) -> tuple[Model, Matching | None]:
    """The atoms of one element share a U, as do all the light atoms of molecules."""
    atoms = assemble(atoms if molecule is None else on_special_positions(atoms, _SPECIAL_REACH))
    matching = None if molecule is None else match_molecule(atoms, molecule)
    alike = defaultdict[str, list[int]](list)
    for atom, (name, light) in enumerate(zip(atoms.elements, is_light(atoms), strict=True)):
        alike["light" if light and molecule is not None else name].append(atom)
    shared = [SharedU(tuple(own)) for own in alike.values() if len(own) > 1]
    restraints = [] if matching is None else own_restraints(atoms, matching)
    return labelled(Model(atoms, (*shared, *restraints)), False, {}), matching


def with_riding_hydrogen(model: Model, matching: Matching, pattern: Pattern) -> Model:
    """As many as the molecule says. Those that can turn point where the hydrogen bonds are best."""
    structure, kinds = model.structure, dict[int, AtomType]()
    for match in matching.matches:
        own = match.component
        for place, atom in enumerate(match.images.atom.tolist()):
            bonds, is_flat = len(own.neighbours[place]), bool(own.is_flat[place])
            kinds[atom] = AtomType(own.elements[place], bonds, int(own.hydrogens[place]), is_flat)
    finder = HydrogenSites(
        model, lambda _: np.zeros((2, 2, 2)), pattern.radiation, pattern.experiment.temperature
    )
    finder.classes[list(kinds)] = [own.contact_class for own in kinds.values()]
    groups = {}
    for atom, kind in kinds.items():
        if kind.hydrogens and (shape := finder.shape_of(atom, kind)) is not None:
            group = finder.group(atom, shape, kind.hydrogens)
            groups[atom] = replace(group, shape=_HELD_SHAPES.get(shape, shape), is_shared=False)
            finder.placed[atom] = group.offsets
    named = replace(model, structure=replace(structure, names=tuple(structure.labels())))
    return labelled(with_hydrogens(named, finder.surroundings, groups, finder.length_of), True, {})
