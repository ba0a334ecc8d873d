"""Whether the parts of a salt or a co-crystal are there in the ratio that was given."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ...chemistry.compound.toolkit import rdkit_chem
from ...crystal.composition import format_formula
from ...crystal.molecule import Component, Molecule
from ...crystal.structure import Structure
from .matching import Match, Matching, bare_graph

_SOLVENTS = (
    *("O", "CO", "CCO", "CC(C)O", "CC#N", "CC(C)=O", "CCOCC", "C1CCOC1", "C1COCCO1", "CCOC(C)=O", "CN(C)C=O"),
    *("CS(C)=O", "ClCCl", "ClC(Cl)Cl", "CCCCC", "CCCCCC", "c1ccccc1", "Cc1ccccc1"),
)
"""As RDKit writes them. How much of these a crystal holds is seldom known beforehand."""
_SAME_RATIO = 1.15
"""The occupancies of a disordered ion may add up to this much more or less."""


def compare_ratios(
    structure: Structure, molecule: Molecule, matching: Matching
) -> tuple[list[str], list[str]]:
    """A difference, or else a remark, with both ratios.

    All the molecule's parts must be among the matches.
    """
    given, found = defaultdict[str, float](float), defaultdict[str, float](float)
    kinds = {component: skeleton_of(component) for component in molecule.components}
    names = {kind: format_formula(own.formula).replace(" ", "") for own, kind in reversed(kinds.items())}
    for component, kind in kinds.items():
        given[kind] += component.count
    for match in matching.matches:
        found[kinds[match.component]] += _copies_in_cell(structure, match)
    if not molecule.has_ratio or _are_alike([found[kind] / count for kind, count in given.items()]):
        return [], []
    main = next(iter(given))
    in_crystal, in_yours = (
        " : ".join(f"{round(own[kind] / min(own.values()), 2):g}" for kind in given) for own in (found, given)
    )
    sentence = (
        f"The crystal holds {' : '.join(names[kind] for kind in given)} as {in_crystal}, "
        f"where you gave {in_yours}."
    )
    firm = {kind for component, kind in kinds.items() if component.smiles not in _SOLVENTS}
    # A molecule that the model does not resolve may be the missing ion.
    may_hide_more = any(len(fragment) > 1 for fragment in matching.others)
    is_lacking = any(found[kind] / given[kind] < found[main] / given[main] for kind in firm)
    if _are_alike([found[kind] / given[kind] for kind in firm]) or (may_hide_more and is_lacking):
        return [], [sentence]
    return [sentence], []


def _are_alike(units: list[float]) -> bool:
    return max(units, default=1) <= _SAME_RATIO * min(units, default=1)


def skeleton_of(component: Component) -> str:
    """An acid and its anion have the same, and a model cannot tell them apart."""
    return str(rdkit_chem().MolToSmiles(bare_graph(component.elements, component.bonds)))


def _copies_in_cell(structure: Structure, match: Match) -> float:
    atoms, repeats = np.unique(match.images.atom, return_counts=True)
    occupancy = np.where(structure.part[atoms] > 0, 1, structure.occupancy[atoms])
    return float(np.median(occupancy * structure.site_fraction[atoms] / repeats)) * structure.group.order
