"""Scores for a finished model: its elements, its marks of doubt, its hydrogen, its parts and its R1."""

import csv
import re

import numpy as np
from scipy.optimize import linear_sum_assignment

import kh_phase
from kh_phase.chemistry.bonds import find_neighbours
from kh_phase.crystal.neighbours import find_contacts
from kh_phase.crystal.symmetry import P1
from kh_phase.modelling.checks.comparison import MAJOR_OCCUPANCY, MATCH_DISTANCE

FITTED_WITHIN, SAME_OCCUPANCY, OVERLAP = 0.01, 0.1, 1.15
LONGEST_TO_HYDROGEN, SAME_COUNT = 1.25, 0.35


def published_facts(case, reference):
    """Its R1 and whether it is ordered, from the index.tsv beside the cases; by its notes if it has any."""
    index = case.parent / "index.tsv"
    rows = csv.DictReader(index.open(encoding="utf-8"), delimiter="\t") if index.exists() else ()
    row = next((own for own in rows if own["id"] == case.name), {})
    is_ordered = bool(np.all(reference.without_hydrogen().occupancy > 0.999))
    if "notes" in row:
        is_ordered = not re.search("disorder|solvent mask", row["notes"])
    r1 = row.get("R1", "")
    return {"published_r1": float(r1) if r1[:1].isdigit() else None, "is_ordered": is_ordered}


def partners(model, reference, wanted):
    """For each of these atoms of the reference, the nearest of the model within 0.5 Å, or -1."""
    score, rows = kh_phase.compare(model, reference), np.flatnonzero(~model.is_hydrogen)
    sites, source = model.select(rows).expanded()
    sites = sites * (-1 if score.inverted else 1) + score.shift
    near = find_contacts(reference.cell, P1, reference.sites[wanted], sites, MATCH_DISTANCE)
    near = near.select(np.lexsort((model.occupancy[rows[source[near.second]]], -near.distance.round(6))))
    found = np.full(len(wanted), -1)
    found[near.first] = rows[source[near.second]]
    return found


def hydrogen_counts(structure):
    near = find_neighbours(structure, LONGEST_TO_HYDROGEN)
    near = near.select(structure.is_hydrogen[near.second] & ~structure.is_hydrogen[near.first])
    counts = np.bincount(near.first, structure.occupancy[near.second], len(structure))
    return counts / np.maximum(structure.occupancy, 0.01)


def score_atoms(model, reference, doubts):
    major = np.flatnonzero(~reference.is_hydrogen & (reference.occupancy >= MAJOR_OCCUPANCY - 1e-6))
    found, elements = partners(model, reference, major), np.array(reference.elements)[major]
    is_right = (np.array(model.elements)[found] == elements)[found >= 0]
    is_marked = np.isin(np.array(model.labels())[found], list(doubts))[found >= 0]
    is_alike = np.abs(hydrogen_counts(model)[found] - hydrogen_counts(reference)[major]) < SAME_COUNT
    return {
        "wrong": [int(is_marked[~is_right].sum()), int(np.sum(~is_right))],
        "right": [int(is_marked[is_right].sum()), int(is_right.sum())],
        "hydrogens": bool(np.all((is_alike & (found >= 0))[np.isin(elements, ("C", "N"))])),
    }


def score_parts(model, reference):
    """Counts of the reference's minor sites: all, those found, and those found with the right occupancy.

    The references have no part numbers. "minor" counts every site with an occupancy from 0.2 to 0.5, and
    "second" only those of a second part. A site is found by a partial atom that stands for no other site.
    """
    score, model, reference = (
        kh_phase.compare(model, reference),
        model.without_hydrogen(),
        reference.without_hydrogen(),
    )
    partial, (sites, source) = reference.select(reference.occupancy < 0.999), model.expanded()
    sites, occupancy = sites * (-1 if score.inverted else 1) + score.shift, model.occupancy[source]
    if not len(partial):
        return {"minor": [0, 0, 0], "second": [0, 0, 0]}
    near = find_contacts(reference.cell, P1, partial.sites, sites, MATCH_DISTANCE)
    near = near.select(occupancy[near.second] < 0.95)
    errors = np.abs(occupancy[near.second] - partial.occupancy[near.first])
    costs = np.full((len(partial), len(sites) + len(partial)), 10.0)
    costs[near.first, near.second] = near.distance + errors
    rows, columns = linear_sum_assignment(costs)
    is_found = costs[rows, columns] < 10
    is_right = is_found & (np.abs(occupancy[columns * is_found] - partial.occupancy) <= SAME_OCCUPANCY)
    is_minor = (partial.occupancy > 0.195) & (partial.occupancy < 0.505)
    kinds = {"minor": is_minor, "second": is_minor & are_second_parts(partial)}
    return {
        name: [int(np.sum(own & mark)) for mark in (True, is_found, is_right)] for name, own in kinds.items()
    }


def are_second_parts(partial):
    """Sites with one occupancy are a part. The second overlaps exactly one fuller part, or itself."""
    near = find_contacts(partial.cell, partial.group, partial.sites, partial.sites, OVERLAP)
    near, occupancy = near.select(near.distance > 0.01), partial.occupancy.round(3)
    is_second = np.zeros(len(partial), dtype=bool)
    for value in set(occupancy):
        others = set(occupancy[near.second[occupancy[near.first] == value]])
        fuller = [own for own in others if own > value]
        is_second[occupancy == value] = len(fuller) == 1 or (not fuller and value in others)
    return is_second


def summarise_disorder(cases):
    for kind in ("minor", "second"):
        counts = np.array([case["ours"][kind] for case in cases if not case["is_ordered"]]).reshape(-1, 3)
        if len(counts := counts[counts[:, 0] > 0]):
            (total, found, right), shares = counts.sum(axis=0), np.mean(counts / counts[:, :1], axis=0)
            print(
                f"{kind} sites ({total} in {len(counts)} structures): found {found}, "
                f"with the occupancy {right}; mean over the structures {shares[1]:.0%} and {shares[2]:.0%}"
            )
    ordered = [case for case in cases if case["is_ordered"]]
    gained = [case["name"] for case in ordered if case["ours"]["groups"] or case["ours"]["voids"]]
    print(f"ordered ({len(ordered)}): {len(gained)} gained a split or a mask", *gained)


def summarise_finish(cases):
    claimed = [case for case in cases if case["ours"]["claimed"]]
    for kind in ("wrong", "right"):
        marked, count = np.sum([case["ours"][kind] for case in claimed] or [[0, 0]], axis=0)
        print(f"{kind} elements marked as doubtful: {marked} of {count}")
    refined = [case for case in claimed if case["ours"]["refined"] and case["is_xray"]]
    summarise_disorder([case for case in claimed if case["ours"]["refined"]])
    for label, is_ordered in (("ordered", True), ("not ordered", False)):
        chosen = [case for case in refined if case["is_ordered"] == is_ordered]
        pairs = [(case["ours"]["r1"], case["published_r1"]) for case in chosen if case["published_r1"]]
        if not pairs:
            continue
        ours, published = np.transpose(pairs)
        right_hydrogens = sum(case["ours"]["hydrogens"] for case in chosen)
        print(
            f"{label}, X-rays ({len(chosen)}): hydrogens {right_hydrogens}, "
            f"median s {np.median([case['ours']['seconds'] for case in chosen]):.2f}; "
            f"with a published R1 ({len(pairs)}): fitted {np.sum(ours <= published + FITTED_WITHIN)}, "
            f"within 0.02 {np.sum(ours <= published + 0.02)}, median ratio {np.median(ours / published):.2f}"
        )
