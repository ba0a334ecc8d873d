"""How a model differs from the known molecule, in words."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..._support.arrays import Array
from ...chemistry.bonds import find_bonds
from ...crystal.composition import format_formula, is_metal
from ...crystal.molecule import Component, Molecule
from ...crystal.structure import Structure
from ..checks.hand import Hand
from .fragments import Fragment
from .matching import Match, Matching, bare_graph, match_molecule
from .ratios import compare_ratios, skeleton_of

_OTHER_ORDER = {"xray": 0.125, "neutron": 0.125, "electron": 0.2}
"""Å. A double bond is 0.2 shorter than a single one, and an acid's C-O differs from its anion's by 0.1."""
_WELL_MODELLED = {"C", "N", "O", "F", "Si", "P", "S", "Cl", "Br", "I"}
"""The elements of the force field MMFF. Beside others, its stand-in errs by as much."""
_LOOSE_U = 0.1
"""Å². The bonds of an atom that moves more look too short."""
_LONGEST_DOUBLE = 1.36
"""Å. A longer bond between light atoms can turn, whatever order was guessed for it."""
_SECONDS_FOR_COMMON_PART = 2


def find_differences(
    structure: Structure, molecule: Molecule, hand: Hand | None, radiation: str, is_coarse: bool
) -> tuple[list[str], tuple[str, ...]] | None:
    """The differences, and remarks on what is none. None if coarse data gave a model with other bonds."""
    matching, main = match_molecule(structure, molecule), molecule.components[0]
    matched, differences = {own.component for own in matching.matches}, list[str]()
    if is_coarse and main not in matched:
        return None
    others = list(matching.others)
    # A fragment of over half the size of the molecule is no solvent.
    while others and (len(others[0]) > max(len(main) / 2, 6) or main not in matched) and not is_coarse:
        differences += _other_skeleton(structure, others.pop(0), main)
        matched.add(main)
    for match in matching.matches:
        differences += _other_elements(structure, match) + _other_stereochemistry(structure, match)
        differences += [] if is_coarse else _other_bonds(structure, match, _OTHER_ORDER[radiation])
    present = {skeleton_of(own) for own in matched}
    differences += [
        f"{own.smiles} was not found." for own in molecule.components if skeleton_of(own) not in present
    ]
    of_ratios, remarks = ([], []) if differences else compare_ratios(structure, molecule, matching)
    differences += [] if is_coarse else of_ratios
    left, right = matching.count_hands()
    if right and not left and hand is not None and hand.determined and structure.group.is_sohncke:
        differences.append("It is the other enantiomer, by the Friedel pairs.")
    return list(dict.fromkeys(differences)), (
        *remarks,
        *of_ratios * is_coarse,
        *_remarks(structure, matching, others, hand),
    )


def _remarks(
    structure: Structure, matching: Matching, others: list[Fragment], hand: Hand | None
) -> tuple[str, ...]:
    remarks, chiral = [], [own for own in matching.matches if own.component.is_chiral and own.hands.any()]
    if chiral and (not structure.group.is_sohncke or len({own.hands.sum() > 0 for own in chiral}) > 1):
        remarks.append("The crystal holds both its hands.")
    elif chiral and not (hand and hand.determined):
        remarks.append("Its hand was not tested.")
    if others:
        formulae = Counter(
            format_formula(Counter(np.array(structure.elements)[own.images.atom])) for own in others
        )
        listed = ", ".join(f"{count} × {name}" if count > 1 else name for name, count in formulae.items())
        remarks.append(f"The model also has atoms that you did not name: {listed}.")
    return tuple(remarks)


def _labels(structure: Structure, atoms: Array) -> list[str]:
    return list(np.array(structure.labels())[atoms].tolist())


def _other_elements(structure: Structure, match: Match) -> list[str]:
    found = zip(
        _labels(structure, match.images.atom), match.images.atom, match.component.elements, strict=True
    )
    return [
        f"{label} is {structure.elements[atom]}, where yours has {given}."
        for label, atom, given in found
        if structure.elements[atom] != given
    ]


def _other_bonds(structure: Structure, match: Match, limit: float) -> list[str]:
    """Not for a ligand's atoms at a metal, whose bonds change with it; nor where the orders are
    only guesses."""
    component = match.component
    if component.has_guessed_orders or len(component) == 1 or not set(component.elements) <= _WELL_MODELLED:
        return []
    labels, points, ideal = (
        _labels(structure, match.images.atom),
        match.images.points(structure),
        component.points,
    )
    bonds, differences = find_bonds(structure), []
    at_metal = set(bonds.first[np.array([*map(is_metal, structure.elements)])[bonds.second]].tolist())
    for ends in (own for own in component.bonds if at_metal.isdisjoint(match.images.atom[own].tolist())):
        found, given = (float(np.linalg.norm(np.subtract(*own[ends]))) for own in (points, ideal))
        atoms = match.images.atom[ends]
        is_firm = structure.u_iso[atoms].max() < _LOOSE_U and structure.occupancy[atoms].min() == 1
        is_light = {match.component.elements[own] for own in ends} <= {"C", "N", "O"}
        if abs(found - given) > limit and is_firm and is_light:
            name = "–".join(sorted(labels[own] for own in ends))
            differences.append(f"The bond {name} is {found:.2f} Å long, where yours would have {given:.2f}.")
    return differences


def _other_stereochemistry(structure: Structure, match: Match) -> list[str]:
    """Relative to the other centres of the molecule, so that the hand of the whole does not count."""
    labels, component = _labels(structure, match.images.atom), match.component
    usual = 1 if match.hands.sum() >= 0 else -1
    centres = zip(component.centres, match.hands, strict=True)
    differences = [
        f"The stereocentre {labels[atom]} is inverted." for atom, hand in centres if hand == -usual
    ]
    for atoms in map(list, component.double_bonds):
        if (
            component.has_guessed_orders
            and np.linalg.norm(np.subtract(*component.points[atoms[1:3]])) > _LONGEST_DOUBLE
        ):
            continue
        if _is_cis(match.images.points(structure)[atoms]) != _is_cis(component.points[atoms]):
            differences.append(
                f"The double bond {labels[atoms[1]]}={labels[atoms[2]]} is the other isomer, E for Z."
            )
    return differences


def _is_cis(points: Array) -> bool:
    first, middle, last = np.diff(points, axis=0)
    return bool(np.cross(first, middle) @ np.cross(middle, last) > 0)


def _other_skeleton(structure: Structure, fragment: Fragment, component: Component) -> list[str]:
    """What lies outside the largest part that the two have in common."""
    from rdkit.Chem import rdFMCS

    labels, elements = (
        _labels(structure, fragment.images.atom),
        np.array(structure.elements)[fragment.images.atom],
    )
    graphs = bare_graph(elements.tolist(), fragment.bonds), bare_graph(component.elements, component.bonds)
    common = rdFMCS.FindMCS(graphs, timeout=_SECONDS_FOR_COMMON_PART).queryMol
    own, given = (graph.GetSubstructMatch(common) if common else () for graph in graphs)
    if len(own) < len(component) / 2:
        return [f"The model holds {format_formula(Counter(elements))}, which has little in common with it."]
    partner, differences = dict(zip(given, own, strict=True)), []
    found = {frozenset(ends) for ends in fragment.bonds.tolist()}
    wanted = {
        frozenset(partner[at] for at in ends) for ends in component.bonds.tolist() if set(ends) <= set(given)
    }
    for ends in sorted(sorted(pair) for pair in {pair for pair in found if pair <= set(own)} ^ wanted):
        has, lacks = ("The model", "yours") if frozenset(ends) in found else ("Yours", "the model")
        differences.append(f"{has} has a bond {labels[ends[0]]}–{labels[ends[1]]}, which {lacks} lacks.")
    if extra := [atom for atom in range(len(labels)) if atom not in own]:
        anchors = {labels[at] for ends in found if ends & set(extra) for at in ends if at in own}
        names = ", ".join(dict.fromkeys(labels[atom] for atom in extra))
        differences.append(f"The model has {names} on {', '.join(sorted(anchors))}, which yours lacks.")
    if missing := [atom for atom in range(len(component)) if atom not in partner]:
        anchors = {
            labels[partner[at]] for atom in missing for at in component.neighbours[atom] if at in partner
        }
        lost = format_formula(Counter(component.elements[atom] for atom in missing))
        differences.append(f"Yours has {lost} on {', '.join(sorted(anchors))}, which the model lacks.")
    return differences
