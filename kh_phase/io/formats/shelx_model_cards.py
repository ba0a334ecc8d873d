"""A model as SHELXL cards: its restraints, its free variables and its atoms."""

from __future__ import annotations

import re
from collections.abc import Mapping

from ..._support.arrays import Array
from ...chemistry.hydrogen_sites import AS_PLACED
from ...crystal.atoms import SAME_SITE
from ...crystal.labels import made_unique, residue_suffix
from ...crystal.operators import format_operator
from ...crystal.special_positions import on_special_positions
from ...crystal.structure import Structure
from ...crystal.structure_factors import OCCUPANCY, U_ANISO, U_ISO
from ...refinement.model import (
    FreeOccupancy,
    FreeVariable,
    Held,
    Link,
    Model,
    Restraint,
    Riding,
    RidingU,
    SharedSite,
    SharedU,
    TieOfImages,
    values_of,
)
from .shelx_cards import format_card, is_reserved, plain_numbers

_HELD = 10
"""Added to a value that is not refined."""


def shelx_labels(structure: Structure) -> list[str]:
    """The labels, with a new one for each that SHELX could not read."""
    labels = []
    for label in structure.labels():
        name = label.upper().removesuffix(residue_suffix(label))
        is_readable = re.fullmatch(r"[A-Z][A-Z0-9'\"*#()]{0,3}", name) and not is_reserved(name)
        labels.append(label if is_readable else "")
    unique = made_unique(labels, structure.elements)
    return unique if structure.names else [label.upper() for label in unique]


def tie_cards(model: Model, labels: list[str] | None = None, first_image: int = 1) -> list[str]:
    """The cards that name atoms.

    They come before the atom list. first_image is the number of the first EQIV.
    """
    labels, images, cards = labels or shelx_labels(model.structure), dict[str, int](), []

    def names(tie: TieOfImages) -> list[str]:
        found = [labels[atom] for atom in tie.atoms]
        for place, operator in tie.images.items():
            image = format_operator(*operator, wraps=False).upper()
            found[place] += f"_${images.setdefault(image, len(images) + first_image)}"
        return found

    for link in model.ties_of(Link):
        cards += format_card("BIND" if link.is_bond else "FREE", *names(link))
    for restraint in model.restraints_in_force():
        if restraint.keyword == "SUMP":
            cards += format_card("SUMP", *plain_numbers(*_sum_of_variables(model, restraint)))
        else:
            cards += format_card(restraint.keyword, *plain_numbers(*restraint.numbers), *names(restraint))
    for keyword, ties in (("EXYZ", model.ties_of(SharedSite)), ("EADP", model.ties_of(SharedU))):
        cards += [
            line for tie in ties for line in format_card(keyword, *(labels[atom] for atom in tie.atoms))
        ]
    return [f"EQIV ${number} {image}" for image, number in images.items()] + cards


def _sum_of_variables(model: Model, restraint: Restraint) -> list[float]:
    """The numbers of a SUMP card. It names the free variables that the atoms' occupancies follow."""
    numbers = list(restraint.numbers[:2])
    for atom, factor in zip(restraint.atoms, restraint.numbers[2:], strict=True):
        for number, variable in enumerate(model.ties_of(FreeVariable), 2):
            if atom in variable.atoms:
                numbers += [factor * variable.slopes[variable.atoms.index(atom)], number]
    return numbers


def special_card(model: Model) -> list[str]:
    """A SPEC card, if an atom was refined so near a special position that it would be put on it without."""
    structure = model.structure.select(model.parents < 0)
    moves = structure.cell.length(on_special_positions(structure).sites - structure.symmetrised().sites)
    return [f"SPEC {SAME_SITE / 2:g}"] if moves.max() > SAME_SITE / 10 else []


def atom_cards(model: Model, elements: list[str], scale: float) -> list[str]:
    """FVAR, and the atoms with RESI, PART and AFIX. Riding atoms must follow their parents."""
    structure = model.structure
    numbers = {variable: number for number, variable in enumerate(model.ties_of(FreeVariable), 2)}
    values = [round(variable.value(structure), 5) for variable in numbers]
    lines = format_card("FVAR", *plain_numbers(float(f"{scale:.6g}"), *values))
    coded = coded_values(model, numbers)
    ridings = {atom: riding for riding in model.ties_of(Riding) for atom in riding.atoms[1:]}
    residue, part, group = "", 0, None
    for atom, label in enumerate(shelx_labels(structure)):
        if group is not None and atom not in ridings:
            lines.append("AFIX 0")
        if residue != residue_suffix(label):
            residue = residue_suffix(label)
            lines.append(f"RESI {residue[1:] or 0}")
        if part != structure.part[atom]:
            lines.append(f"PART {(part := structure.part[atom])}")
        if atom in ridings and ridings[atom] is not group:
            lines.append(f"AFIX {afix_words(ridings[atom])}")
        group, number = ridings.get(atom), elements.index(structure.elements[atom]) + 1
        lines += atom_lines(
            label.removesuffix(residue), number, coded[:, atom], structure.is_anisotropic[atom]
        )
    left_open = {"AFIX": group is not None, "PART": part, "RESI": residue}
    return lines + [f"{keyword} 0" for keyword, is_open in left_open.items() if is_open]


def afix_words(riding: Riding) -> str:
    return str(riding.shape.afix) + ("" if riding.shape is AS_PLACED else f" {riding.length:g}")


def atom_lines(label: str, number: int, coded: Array, is_anisotropic: bool) -> list[str]:
    x, y, z = coded[:3].round(6) + 0.0
    start = f"{label:<5}{number:2d} {x:11.6f} {y:11.6f} {z:11.6f} {coded[OCCUPANCY]:11.5f}"
    if not is_anisotropic:
        return [f"{start} {coded[U_ISO]:10.5f}"]
    u_texts = [f"{value:10.5f}" for value in coded[U_ANISO].round(5) + 0.0]
    return [f"{start} {' '.join(u_texts[:2])} =", f"    {' '.join(u_texts[2:])}"]


def coded_values(model: Model, numbers: Mapping[FreeVariable, int]) -> Array:
    """(values, atoms): 10m + p, where m says whether the value is free, held, or tied to a free variable."""
    structure, coded = model.structure, values_of(model.structure)
    coded[OCCUPANCY] = structure.occupancy * structure.site_fraction + _HELD
    coded[OCCUPANCY, [tie.atoms[0] for tie in model.ties_of(FreeOccupancy)]] -= _HELD
    for held in model.ties_of(Held):
        coded[held.kinds, held.atoms[0]] = values_of(structure)[held.kinds, held.atoms[0]] + _HELD
    for riding in model.ties_of(RidingU):
        coded[U_ISO, riding.atoms[1]] = -riding.factor
    for variable, number in numbers.items():
        for atom, kind, slope, offset in zip(
            variable.atoms, variable.kinds, variable.slopes, variable.offsets, strict=True
        ):
            share = structure.site_fraction[atom] if kind == OCCUPANCY else 1
            coded[kind, atom] = slope * share + _HELD * number * (-1 if offset else 1)
    return coded
