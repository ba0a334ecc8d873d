"""The parts of a report that only a refined model has."""

from __future__ import annotations

from base64 import b64encode

import numpy as np

from ..._support.text.uncertain_numbers import with_uncertainty
from ...chemistry.compound.depiction import structural_formula
from ...crystal.structure import Structure
from ...modelling.finishing.refinement import Refinement
from ...refinement.measures import Geometry, Measure
from .facts import MAP_UNITS
from .plots import Plot, Table, make_plot

MOST_POINTS = 1200
"""Of each kind in the plot of the amplitudes: the worst, and an even sample of the rest."""
_OUTLIERS = 30
_MOST_DRAWINGS = 8
_ELECTRONS = "These are the voids of the whole cell. The count is too low if inner reflections are missing."


def structural_formulae(refinement: Refinement) -> list[tuple[str, str]]:
    """For each moiety that has a SMILES: its caption, and its picture as a data address."""
    moieties = [own for own in refinement.moieties if own.smiles and refinement.verdict.solved]
    pictures = [(str(own), structural_formula(str(own.smiles))) for own in moieties[:_MOST_DRAWINGS]]
    return [
        (caption, f"data:image/svg+xml;base64,{b64encode(svg.encode()).decode()}")
        for caption, svg in pictures
        if svg
    ]


def geometry_tables(refinement: Refinement) -> list[Table]:
    peaks = [
        (f"Q{number}", f"{peak.height:.2f}", peak.nearest, f"{peak.distance:.2f}")
        for number, peak in enumerate(refinement.peaks, 1)
    ]
    height = f"Height ({MAP_UNITS[refinement.scattering.radiation]})"
    of_peaks = Table("Residual peaks", ("Peak", height, "Nearest atom", "Distance (Å)"), peaks)
    return [*bond_tables(refinement.structure, refinement.geometry), of_peaks]


def bond_tables(structure: Structure, geometry: Geometry) -> list[Table]:
    """Bonds and angles to hydrogen are left to the CIF."""
    hydrogens = set(np.array(structure.labels())[structure.is_hydrogen].tolist())
    bonds, angles = (
        [(_name(own), _number(own, places)) for own in measures if hydrogens.isdisjoint(own.atoms)]
        for measures, places in ((geometry.bonds, 3), (geometry.angles, 1))
    )
    hydrogen_bonds = [
        (
            _name(own.angle, "–", "···"),
            *(_number(part, 2) for part in (own.to_acceptor, own.across)),
            _number(own.angle, 0),
        )
        for own in geometry.hydrogen_bonds
    ]
    images = "A code in brackets names a symmetry image, as in the CIF."
    return [
        Table("Bonds", ("Atoms", "Length (Å)"), bonds, images * any("[" in row[0] for row in bonds)),
        Table("Angles", ("Atoms", "Angle (°)"), angles),
        Table("Hydrogen bonds", ("D–H···A", "H···A (Å)", "D···A (Å)", "Angle (°)"), hydrogen_bonds),
    ]


def disorder_tables(refinement: Refinement) -> list[Table]:
    groups = [
        (
            " ".join(group.first),
            " ".join(group.second) + f"; then {' '.join(group.third)}" * bool(group.third)
            or group.instead_of_second,
            with_uncertainty(group.occupancy, group.sigma, 2),
            group.name,
        )
        for group in refinement.disorder
    ]
    voids = [
        (
            str(number),
            " ".join(f"{own:.3f}" for own in void.centre),
            f"{void.volume:.0f}",
            f"{void.electrons:.0f}",
            " or ".join(void.solvents) or "no common solvent alone",
        )
        for number, void in enumerate(refinement.voids, 1)
    ]
    return [
        Table("Disorder", ("First part", "Second part", "Occupancy of the first", "Recognised as"), groups),
        Table(
            "Masked voids", ("Void", "Centre", "Volume (Å³)", "Electrons", "Could hold"), voids, _ELECTRONS
        ),
    ]


def amplitude_plot(refinement: Refinement) -> tuple[Plot, str]:
    merged, calculated = refinement.merged, np.abs(refinement.calculated)
    observed = np.sqrt(np.maximum(merged.intensity, 0)) / refinement.scale
    rows = np.argsort(calculated)[np.unique(np.geomspace(1, len(merged), MOST_POINTS).astype(int)) * -1]
    rows = np.union1d(rows, np.argsort(-np.abs(observed - calculated))[:_OUTLIERS])
    plot = make_plot(
        "|Fc|", "|Fo|", calculated[rows].tolist(), observed[rows].tolist(), ["dot"] * len(rows), diagonal=True
    )
    caption = "Strong reflections below the line suggest extinction, and weak ones above it a twin."
    return plot, caption + " The worst are all drawn, and a sample of the others." * (len(rows) < len(merged))


def _name(measure: Measure, *joints: str) -> str:
    names = [
        atom + f"[{code}]" * (code != ".") for atom, code in zip(measure.atoms, measure.symmetry, strict=True)
    ]
    return "".join(joint + name for joint, name in zip(("", *(joints or "––")), names, strict=False))


def _number(measure: Measure, places: int) -> str:
    return with_uncertainty(measure.value, measure.sigma, places)
