"""The strictest scores of a refined model: its formula, its hydrogen atoms, and whether it is finished."""

from collections import Counter
from dataclasses import replace

import numpy as np

import kh_phase
from kh_phase.chemistry.bonds import find_bonds
from kh_phase.crystal.composition import is_metal
from kh_phase.modelling.checks.comparison import MAJOR_OCCUPANCY, MOST_ATOMS_PER_SITE, SOLVED_SHARE

SAME_COUNT, SAME_SHARE = 0.45, 0.03
BOND_TO_HYDROGEN = 0.95
R1_MARGIN = {True: 0.01, False: 0.02}
"""By whether the structure is ordered."""


def with_a_whole_atom(reference):
    """If no published atom is whole, the major ones are reckoned from the fullest."""
    fullest = reference.without_hydrogen().occupancy.max()
    return replace(reference, occupancy=reference.occupancy / min(fullest, 1))


def best_domain(model, reference, twin_law):
    """The model as the twin domain that matches best. The law acts on indices."""
    domains = [model]
    if twin_law is not None:
        whole = model.in_p1()
        domains.append(replace(whole, sites=whole.sites @ np.array(twin_law)))
    return max(domains, key=lambda own: kh_phase.compare(own, reference).matched)


def is_solved(model, comparison):
    """A minor site counts as half an atom towards the limit on the number of atoms."""
    if not len(atoms := model.without_hydrogen()):
        return False
    weights = np.where(atoms.occupancy < MAJOR_OCCUPANCY, 0.5, 1)
    crowding = comparison.atoms_per_site * np.average(weights, weights=atoms.site_fraction)
    return bool(comparison.matched >= SOLVED_SHARE and crowding <= MOST_ATOMS_PER_SITE)


def has_the_formula(model, reference):
    found, published = (own.without_hydrogen().contents() for own in (model, reference))
    order = reference.group.order
    return all(
        abs(found.get(name, 0) - published.get(name, 0))
        <= max(SAME_COUNT * order, SAME_SHARE * published.get(name, 0))
        for name in {*found, *published}
    )


def carriers(structure):
    """For each C, N and hydroxyl O: its element, its hydrogen atoms, and how often the cell holds it."""
    bonds = find_bonds(structure)
    elements, count = np.array(structure.elements), len(structure)
    to_parent = bonds.select(structure.is_hydrogen[bonds.first])
    # A reference has no part numbers, so an atom of the other part may lie nearer than the parent.
    to_parent = to_parent.select(np.lexsort((np.abs(to_parent.distance - BOND_TO_HYDROGEN), to_parent.first)))
    to_parent = to_parent.select(np.unique(to_parent.first, return_index=True)[1])
    amounts = structure.occupancy * structure.site_fraction * structure.group.order
    hydrogens = np.bincount(to_parent.second, amounts[to_parent.first], count)
    is_covalent = ~structure.is_hydrogen & ~np.array([*map(is_metal, structure.elements)])
    is_water = (elements == "O") & (np.bincount(bonds.first, is_covalent[bonds.second], count) == 0)
    rows = np.flatnonzero(np.isin(elements, ("C", "N", "O")) & ~is_water)
    return [(str(elements[row]), hydrogens[row], amounts[row]) for row in rows]


def has_the_hydrogens(model, reference):
    is_whole = all(own.without_hydrogen().occupancy.min() > 0.999 for own in (model, reference))
    tallies = [Counter(), Counter()]
    for tally, structure in zip(tallies, (model, reference), strict=True):
        for element, hydrogens, amount in carriers(structure):
            if not is_whole:
                tally[element] += hydrogens
            elif hydrogens or element != "O":
                tally[element, round(hydrogens / amount)] += amount
    limit = 0.1 if is_whole else SAME_COUNT * reference.group.order
    return all(abs(tallies[0][key] - tallies[1][key]) <= limit for key in {*tallies[0], *tallies[1]})


def is_exact(run):
    return run["claimed"] and run["right_group"] and run["solved"] and run["matched"] == run["typed"] == 1


def is_finished(case):
    ours, published = case["ours"], case["published_r1"]
    is_fitted = published is None or ours["r1"] <= published + R1_MARGIN[case["is_ordered"]]
    return is_exact(ours) and ours["formula"] and ours["all_hydrogens"] and is_fitted


def summarise_journal(cases):
    for label, is_ordered in (("ordered", True), ("not ordered", False)):
        chosen = [case for case in cases if case["is_ordered"] == is_ordered]
        runs = [case["ours"] for case in chosen]
        figures = {
            "solved and claimed": sum(run["solved"] and run["claimed"] for run in runs),
            "exact": sum(map(is_exact, runs)),
            "formula": sum(run["formula"] for run in runs),
            "hydrogens": sum(run["all_hydrogens"] for run in runs),
            "finished": sum(map(is_finished, chosen)),
            "split": sum(run["groups"] > 0 for run in runs),
        }
        print(f"{label} ({len(runs)}): " + ", ".join(f"{key} {value}" for key, value in figures.items()))
