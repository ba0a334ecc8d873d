"""What the viewer of a report draws."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...chemistry.bonds import are_bonded
from ...chemistry.molecules import complete_molecules
from ...crystal.atoms import u_cartesian
from ...crystal.cell import Cell
from ...crystal.composition import covalent_radius
from ...crystal.neighbours import find_contacts
from ...crystal.structure import Structure
from ...crystal.symmetry import P1
from ...search.candidate import Candidate

MOST_ATOMS_DRAWN, MOST_PEAKS_DRAWN = 900, 10
_COLOURS = {
    **{"H": "#b8bcc0", "D": "#b8bcc0", "B": "#f0a0a0", "C": "#606468", "N": "#2f55e0", "O": "#e02a20"},
    **{"F": "#86d040", "Si": "#d8b088", "P": "#f08a14", "S": "#e0c818", "Cl": "#22b030", "Br": "#a02c28"},
    "I": "#8c1c9c",
}
_OTHER_COLOURS = ("#1a9aa8", "#a060e0", "#c87838", "#d858a8", "#5888b8", "#889828")


def describe_molecule(candidate: Candidate) -> dict[str, Any]:
    """Points are Cartesian, in Å. Each ellipsoid is three principal axes, as long as the rms displacement."""
    structure, refinement = candidate.structure, candidate.refinement
    whole = complete_molecules(structure, MOST_ATOMS_DRAWN)
    points = whole.sites @ structure.cell.axes
    centre = points.mean(axis=0)
    # Seen along its thinnest direction, by a rotation that keeps the hand.
    view = np.linalg.eigh((points - centre).T @ (points - centre))[1][:, ::-1]
    view *= np.sign(np.linalg.det(view))
    labels = [label + "?" * (label in candidate.doubts) for label in structure.labels()]
    labels += [""] * (len(whole) - len(structure))
    atoms = [
        {"at": point, "element": element, "label": label * (element != "H" or refinement is None)}
        for point, element, label in zip(
            ((points - centre) @ view).round(2).tolist(), whole.elements, labels, strict=True
        )
    ]
    for row in np.flatnonzero(whole.part > 1):
        atoms[row]["minor"] = True
    if whole.u_aniso is not None:
        rows = np.flatnonzero(whole.is_anisotropic)
        values, vectors = np.linalg.eigh(view.T @ u_cartesian(whole.u_aniso[rows], whole.cell) @ view)
        axes = vectors.swapaxes(1, 2) * np.sqrt(np.maximum(values, 1e-5))[:, :, None]
        for row, own in zip(rows, axes.round(3).tolist(), strict=True):
            atoms[row]["axes"] = own
    peaks = [
        {
            "at": ((peak.site @ structure.cell.axes - centre) @ view).round(2).tolist(),
            "label": f"Q{number} {peak.height:.2f}",
        }
        for number, peak in enumerate(refinement.peaks[:MOST_PEAKS_DRAWN] if refinement else (), 1)
    ]
    names = list(dict.fromkeys(structure.elements))
    others = [name for name in names if name not in _COLOURS]
    elements = {
        name: {
            "colour": _COLOURS.get(name) or _OTHER_COLOURS[others.index(name) % len(_OTHER_COLOURS)],
            "radius": round(covalent_radius(name), 2),
        }
        for name in names
    }
    drawn = {"atoms": atoms, "bonds": _bonds(whole), "peaks": peaks, "elements": elements}
    return drawn | {"has_minor_part": bool(np.any(whole.part > 1))}


def _bonds(whole: Structure) -> list[list[int]]:
    """Between the atoms where they are listed, so in a box that keeps their copies apart."""
    points, reach = whole.sites @ whole.cell.axes, 3.2
    box = Cell(*np.minimum(np.ptp(points, axis=0) + 2 * reach + 1, 1000))
    near = find_contacts(box, P1, points / box.lengths, points / box.lengths, reach)
    one, other = whole.part[near.first], whole.part[near.second]
    is_drawn = (near.first < near.second) & ((one == other) | (one * other == 0))
    is_drawn &= are_bonded(whole, near.first, near.second, near.distance)
    return list(np.column_stack([near.first, near.second])[is_drawn].tolist())
