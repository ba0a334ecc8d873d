"""What the viewer of a report draws, and from which side."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.whole_molecules import WholeMolecules, whole_molecules
from ...crystal.atoms import u_cartesian
from ...crystal.composition import covalent_radius
from ...crystal.neighbours import find_contacts
from ...crystal.structure import Structure
from ...search.candidate import Candidate

MOST_ATOMS_DRAWN, MOST_PEAKS_DRAWN = 900, 10
_COLOURS = {
    **{"H": "#b8bcc0", "D": "#b8bcc0", "B": "#f0a0a0", "C": "#606468", "N": "#2f55e0", "O": "#e02a20"},
    **{"F": "#86d040", "Si": "#d8b088", "P": "#f08a14", "S": "#e0c818", "Cl": "#22b030", "Br": "#a02c28"},
    "I": "#8c1c9c",
}
_OTHER_COLOURS = ("#1a9aa8", "#a060e0", "#c87838", "#d858a8", "#5888b8", "#889828")
_DIRECTIONS = 400
"""So many views are compared, about 7° apart."""
_MOST_COMPARED = 400
"""Points. A larger model is seen along its thinnest direction."""
_CLEARANCE = 1.3
"""Å on the page, within which two atoms are in each other's way."""
_HYDROGEN_WEIGHT, _BOND_WEIGHT = 0.15, 0.5
"""Beside another atom's: how much it matters to hide a hydrogen atom, or the middle of a bond."""


@record
class Scene:
    """Whole molecules in a frame whose x runs to the right, y upwards and z towards the eye."""

    whole: WholeMolecules
    centre: Array
    """(3,), Cartesian in Å."""
    view: Array
    """(3, 3): its columns are the axes of the frame."""

    def placed(self, sites: Array) -> Array:
        return np.asarray((sites @ self.whole.atoms.cell.axes - self.centre) @ self.view)

    @property
    def half_axes(self) -> Array:
        """(n, 3, 3) in Å: the principal axes of each atom as rows, as long as its rms displacements."""
        atoms = self.whole.atoms
        values, vectors = np.linalg.eigh(self.view.T @ u_cartesian(atoms.tensors, atoms.cell) @ self.view)
        return np.asarray(vectors.swapaxes(1, 2) * np.sqrt(np.maximum(values, 1e-5))[:, :, None])


def make_scene(structure: Structure, seeks_view: bool) -> Scene:
    whole = whole_molecules(structure, MOST_ATOMS_DRAWN)
    points = whole.atoms.sites @ structure.cell.axes
    centre = points.mean(axis=0)
    flattened = arms = points - centre
    if seeks_view and (direction := _clearest_direction(arms, whole)) is not None:
        flattened = arms - np.outer(arms @ direction, direction)
    view = np.linalg.eigh(flattened.T @ flattened)[1][:, ::-1]
    return Scene(whole, centre, view * np.sign(np.linalg.det(view)))  # a reflection would change the hand


def colours_of(structure: Structure) -> dict[str, str]:
    names = list(dict.fromkeys(structure.elements))
    others = [name for name in names if name not in _COLOURS]
    return {
        name: _COLOURS.get(name) or _OTHER_COLOURS[others.index(name) % len(_OTHER_COLOURS)] for name in names
    }


def are_minor(atoms: Structure) -> Array:
    return np.asarray(np.abs(atoms.part) > 1)


def describe_molecule(candidate: Candidate) -> dict[str, Any]:
    refinement = candidate.refinement
    peaks = refinement.peaks[:MOST_PEAKS_DRAWN] if refinement else ()
    return describe_atoms(candidate.structure, refinement is not None, candidate.doubts, peaks)


def describe_atoms(
    structure: Structure, is_refined: bool, doubts: Collection[str] = (), peaks: Sequence[Any] = ()
) -> dict[str, Any]:
    """Points are in the frame of the scene, in Å."""
    scene = make_scene(structure, is_refined)
    whole, atoms = scene.whole, []
    is_labelled = ~whole.is_repeat & (~whole.atoms.is_hydrogen | (not is_refined))
    points, molecules = scene.placed(whole.atoms.sites).round(2).tolist(), whole.molecule.tolist()
    for row, (label, element) in enumerate(zip(whole.atoms.labels(), whole.atoms.elements, strict=True)):
        shown = label + "?" * (label in doubts) if is_labelled[row] else ""
        atoms.append({"at": points[row], "element": element, "label": shown, "molecule": molecules[row]})
    for row in np.flatnonzero(are_minor(whole.atoms)).tolist():
        atoms[row]["minor"] = True
    if whole.atoms.is_anisotropic.any():
        axes = scene.half_axes.round(3).tolist()
        for row in np.flatnonzero(whole.atoms.is_anisotropic).tolist():
            atoms[row]["axes"] = axes[row]
    elements = {
        name: {"colour": colour, "radius": round(covalent_radius(name), 2)}
        for name, colour in colours_of(structure).items()
    }
    return {
        "atoms": atoms,
        "bonds": whole.bonds.tolist(),
        "peaks": _peaks(peaks, scene),
        "elements": elements,
        "has_minor_part": bool(are_minor(whole.atoms).any()),
        "origin": scene.placed(np.zeros(3)).round(4).tolist(),
        "edges": (structure.cell.axes @ scene.view).round(4).tolist(),
        "operators": [
            [turn.tolist(), shift.round(5).tolist()] for turn, shift in structure.group.operators()
        ],
    }


def _peaks(peaks: Sequence[Any], scene: Scene) -> list[dict[str, Any]]:
    """Each beside the image of its nearest atom that is drawn."""
    atoms, found = scene.whole.atoms, []
    for number, peak in enumerate(peaks, 1):
        beside = atoms.sites[atoms.labels().index(peak.nearest)]
        near = find_contacts(
            atoms.cell, atoms.group, beside[None], np.array([peak.site]), peak.distance + 0.1
        )
        point = scene.placed(beside + near.offset[near.distance.argmin()])
        found.append({"at": point.round(2).tolist(), "label": f"Q{number} {peak.height:.2f}"})
    return found


def _clearest_direction(points: Array, whole: WholeMolecules) -> Array | None:
    """That along which the atoms and the bonds hide each other least."""
    weights = np.where(whole.atoms.is_hydrogen | are_minor(whole.atoms), _HYDROGEN_WEIGHT, 1.0)
    bonds = whole.bonds[weights[whole.bonds].min(axis=1, initial=1) == 1]
    points = np.concatenate([points, points[bonds].mean(axis=1)])
    weights = np.append(weights, np.full(len(bonds), _BOND_WEIGHT))
    if np.sum(weights == 1) > _MOST_COMPARED:
        return None
    chosen = np.argsort(-weights, kind="stable")[:_MOST_COMPARED]
    one, other = chosen[np.array(np.triu_indices(len(chosen), 1))]
    gaps, steps = (points[one] - points[other]).astype(np.float32), np.arange(_DIRECTIONS) + 0.5
    heights, turns = (
        steps / _DIRECTIONS,
        np.pi * (1 + np.sqrt(5)) * steps,
    )  # an even spiral over half a sphere
    rings = np.sqrt(1 - heights**2)
    directions = np.column_stack([rings * np.cos(turns), rings * np.sin(turns), heights]).astype(np.float32)
    squares, both = np.sum(gaps**2, axis=1), (weights[one] * weights[other]).astype(np.float32)
    costs = [
        both @ np.maximum(1 - (squares - (gaps @ own) ** 2) / _CLEARANCE**2, 0) ** 3 for own in directions
    ]
    return np.asarray(directions[np.argmin(costs)], dtype=float)
