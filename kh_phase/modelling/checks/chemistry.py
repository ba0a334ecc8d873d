"""Whether a model is a compound that could exist, and the one whose formula was given."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..._support.arrays import Array
from ..._support.text.listing import listed
from ...chemistry.bonds import WHOLE, find_bonds
from ...chemistry.charges.moieties import Compound
from ...crystal.composition import Composition, format_formula, is_metal
from ...crystal.formula import parse_formula
from ...crystal.structure import Structure
from .grade import Alert

_ODD_CHARGE = 2.9
"""The cost of a formal charge from which it is rare, as on carbon or as a cation of oxygen."""
_BROKEN_SHELL = 7.0
"""The cost of an unpaired electron that is on none of the usual radicals."""
_ODD_ATOM = {"B": 12.0, "C": 8.0}
"""By level: the cost of an atom's bonds, angles and contacts under the prior."""
_SAME_COUNT = 0.45
"""Atoms in the asymmetric unit."""
_OTHER_Z = 0.3
"""In the logarithm of the number of atoms. A formula that is further off was given with another Z."""
_MOST_OPTIONAL = 5
"""Of the smallest moieties, any of which a given formula may leave out."""
_LOOK_AT_THE_MAP = "Look at the difference map there."


def chemistry_alerts(
    structure: Structure, compound: Compound | None, composition: Composition, atom_costs: Array
) -> Iterator[Alert]:
    """atom_costs are those of the prior, for the atoms that are not hydrogen."""
    atoms = structure.select(~structure.is_hydrogen)
    labels = np.array(structure.labels())[~structure.is_hydrogen]
    if compound is None:
        yield Alert("hydrogen", "The model has no hydrogen.", "B", "Give the molecule, or add it by hand.")
    else:
        yield from _charge_alerts(compound)
    if (is_loose := (atoms.part == 0) & (atoms.occupancy < 1)).any():
        names = listed(labels[is_loose].tolist())
        text = f"These sites are partly occupied, and belong to no whole molecule: {names}."
        yield Alert("partial site", text, "B", "They may be solvent, a second part, or a lighter element.")
    if foreign := sorted(set(atoms.elements) - set(composition.counts) if composition.elements_known else ()):
        text = f"The model has {listed(foreign)}, which the formula lacks."
        is_solvent = set(foreign) <= {"C", "N", "O"}
        yield Alert(
            "formula", text, "C" if is_solvent else "B", "Think of the solvents and reagents that were used."
        )
    if compound is not None and (other := _other_formula(compound, structure, composition)):
        yield Alert("formula", other, "B", "If the formula is right, look for missing or misnamed atoms.")
    for level, least in _ODD_ATOM.items():
        if atom_costs.max(initial=0) > least:
            worst = [own for own in np.argsort(-atom_costs).tolist() if atom_costs[own] > _ODD_ATOM["C"]]
            odd = [
                f"{labels[worst[0]]} ({_surroundings_in_words(atoms, worst[0])})",
                *labels[worst[1:]].tolist(),
            ]
            text = f"Published structures hardly ever have the bonds, angles or contacts of {listed(odd)}."
            yield Alert("geometry", text, level, "Check the elements there, and look for disorder.")
            break


def _surroundings_in_words(atoms: Structure, atom: int) -> str:
    bonds = find_bonds(atoms)
    bonds = bonds.select(bonds.first == atom)
    if not len(bonds.first):
        return "no bonds"
    arms = bonds.offset @ atoms.cell.axes / bonds.distance[:, None]
    angles = np.degrees(np.arccos((arms @ arms.T)[np.triu_indices(len(arms), 1)].clip(-1, 1)))
    ranges = [(bonds.distance, ".2f", " Å"), (angles, ".0f", "°")][: 1 + bool(len(angles))]
    return ", ".join(
        " to ".join(dict.fromkeys(format(own, form) for own in (values.min(), values.max()))) + unit
        for values, form, unit in ranges
    )


def _charge_alerts(compound: Compound) -> Iterator[Alert]:
    labels, elements = compound.atoms.labels(), compound.atoms.elements
    states = [
        (labels[atom], own) for atom, own in compound.charges.atom_states() if not is_metal(elements[atom])
    ]
    if radicals := {label: own.cost for label, own in states if own.unpaired}:
        text = f"An electron is left unpaired, at or near {listed(list(radicals))}."
        if broken := [label for label, cost in radicals.items() if cost > _BROKEN_SHELL]:
            # The hydrogen of disordered solvent is often left out on purpose.
            level = "A" if (compound.atoms.occupancy[np.isin(labels, broken)] >= WHOLE).any() else "B"
            yield Alert(
                "radical", text, level, f"A hydrogen atom or an element is likely wrong. {_LOOK_AT_THE_MAP}"
            )
        else:
            yield Alert("radical", text, "B", "Such radicals exist. Check that you expect one.")
    if excess := compound.charges.excess:
        text = f"The charges add up to {round(excess / compound.units, 1):+g} for each formula unit."
        yield Alert(
            "charge", text, "B", "An ion or a proton is missing, or a metal has an unusual oxidation state."
        )
    odd = {
        f"{label} ({own.charge:+d})": 0
        for label, own in states
        if not own.unpaired and own.cost > _ODD_CHARGE
    }
    if odd:
        text = f"The bonds need an unusual charge or valence at or near {listed(list(odd))}."
        yield Alert("charge", text, "B", f"Check the hydrogen and the elements. {_LOOK_AT_THE_MAP}")


def _other_formula(compound: Compound, structure: Structure, given: Composition) -> str | None:
    """None if the given formula is that of the compound, for any Z, with or without its small molecules."""
    if not given.counts_known or given.is_of_molecule:
        return None
    wanted = Counter[str]()
    for name, count in given.counts.items():
        wanted["H" if name == "D" else name] += count  # type: ignore[assignment]
    parts = [(parse_formula(own.formula), own.count * compound.units) for own in compound.moieties]
    parts.sort(key=lambda own: -sum(own[0].values()))
    optional = range(max(len(parts) - _MOST_OPTIONAL, 1), len(parts))
    for left_out in (own for size in range(len(optional) + 1) for own in combinations(optional, size)):
        kept = [own for number, own in enumerate(parts) if number not in left_out]
        if _is_a_multiple(kept, wanted, _SAME_COUNT * structure.group.order):
            return None
    found = structure.contents()
    scale = sum(count for name, count in found.items() if name not in ("H", "D")) / given.atom_count
    units = compound.units / (scale if abs(np.log(scale)) > _OTHER_Z else 1)
    texts = (
        format_formula({name: round(count / own, 1) for name, count in counts.items() if count})
        for counts, own in ((found, compound.units), (given.counts, units))
    )
    return "The model is {}, where the formula says {}.".format(*texts)


def _is_a_multiple(
    parts: list[tuple[dict[str, float], float]], wanted: Counter[str], tolerance: float
) -> bool:
    """Each part is a formula with its count in the cell. Formulae often lack all hydrogen, or water's."""
    found, of_water = Counter[str](), 0.0
    for formula, count in parts:
        found.update({name: own * count for name, own in formula.items()})
        of_water += formula.get("H", 0) * count * (set(formula) == {"H", "O"})
    heavy = {*found, *wanted} - {"H"}
    scale = sum(found[name] for name in heavy) / sum(wanted[name] for name in heavy)
    surplus = found["H"] - scale * wanted["H"]
    has_hydrogen = not wanted["H"] or -tolerance < surplus < tolerance or abs(surplus - of_water) < tolerance
    return has_hydrogen and all(abs(found[name] - scale * wanted[name]) < tolerance for name in heavy)
