"""Which of a structure's two hands is written. Intensities without anomalous signal fit both alike."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.peptides import count_amino_acids
from ...crystal.group_names import conventional_origin
from ...crystal.structure import Structure
from ...crystal.symmetry import SpaceGroup
from .hand import Hand

OPEN_HAND = "The data leave the hand open"
DETERMINED_HAND = "The model is not inverted, since the Friedel pairs determine its hand."
OWN_MIRROR_IMAGE = "The model is not inverted, since it is its own mirror image."


@record
class ChosenHand:
    structure: Structure
    hand: Hand
    note: str | None = None


def inverse_of(structure: Structure, given: SpaceGroup | None = None) -> Structure:
    """The mirror image, with the same operators or else the given ones. That of P41 is in P43."""
    mirrored = structure.group.inverted()
    for group in filter(None, (structure.group, given)):
        if (origin := mirrored.origin_matching(group)) is not None:
            return replace(structure, group=group, sites=_in_the_cell(-structure.sites - origin))
    origin = conventional_origin(mirrored)
    return replace(structure, group=mirrored.shifted(origin), sites=_in_the_cell(-structure.sites - origin))


def _in_the_cell(sites: Array) -> Array:
    """Moved together by the lattice vector that brings their centre into the cell."""
    return np.asarray(sites - np.floor(sites.mean(axis=0))) if len(sites) else sites


def choose_hand(
    structure: Structure,
    hand: Hand,
    given: SpaceGroup | None = None,
    keeps_group: bool = False,
    invert: bool = False,
    centres: tuple[int, int] | None = None,
) -> ChosenHand:
    """The Friedel pairs decide. Failing that, L-amino acids do, then the given group, then the lower Flack x.

    invert asks for the other hand, which is granted if the Friedel pairs have not decided. centres counts
    those that have the hand of a known molecule, and those that have the other. They stand in for amino
    acids.
    """
    own, other = ChosenHand(structure, hand), ChosenHand(inverse_of(structure, given), hand.of_inverse())
    changes_group = other.structure.group != structure.group
    if changes_group and keeps_group:
        note = "The model is not inverted, since that would change the forced space group."
        return replace(own, note=note if invert else None)
    for choice in (own, other):
        if choice.hand.determined:
            return replace(choice, note=DETERMINED_HAND if invert else None)
    left, right = (centres or count_amino_acids(structure)) if structure.group.is_sohncke else (0, 0)
    if left != right:
        is_other_better = right > left
    elif changes_group:
        is_other_better = other.structure.group == given
    else:
        is_other_better = (hand.flack or 0) > 0.5
    choice = other if is_other_better != invert else own
    if invert:
        return replace(choice, note=f"{OPEN_HAND}, and the model is inverted as asked.")
    written = "L-amino acids are" if centres is None else "that of your molecule is"
    note = f"{OPEN_HAND}, so {written} written. --invert gives the other hand."
    return replace(choice, note=note if left != right else None)
