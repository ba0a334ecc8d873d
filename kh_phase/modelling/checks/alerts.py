"""What an expert would look at in a refined model. The limits are close to those of the IUCr's checkCIF."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import gemmi
import numpy as np

from ..._support.arrays import Array
from ..._support.records import frozen_value
from ..._support.text.listing import listed
from ...chemistry.bonds import WHOLE, find_bonds, find_neighbours, is_image, within_bonds
from ...chemistry.hydrogen_bonds import ACCEPTORS
from ...chemistry.hydrogen_sites import unit
from ...chemistry.voids import SMALLEST_VOID, find_voids
from ...crystal.atoms import u_cartesian
from ...crystal.composition import atomic_number, is_metal
from ...crystal.neighbours import find_contacts
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from ...crystal.structure_factors import U_ANISO
from ..displacements import principal_values
from .grade import Alert

SigmasOfSums = Callable[[Array, Array, Array], Array]
"""As Covariance.of_sums."""

_CLASH = 1.7
"""Å, between two hydrogen atoms that are always there. Crowded molecules bring them to 1.9."""
_LONGEST_ELLIPSOID = 8.0
"""The largest principal value over the least."""
_LARGEST_U = 0.2
"""Å²."""
_RIGID_BOND_SIGMAS = 5.0
_RIGID_BOND_DIFFERENCE = 0.005
"""Å². Spherical atoms leave smaller differences even in a right model."""
_PEAK_PER_ELECTRON = 0.075
"""A peak is large if it exceeds this share of the strongest atom's scattering, per Å³."""
_PEAK_SIGMAS = 5.0
"""A large peak also stands so far above the noise."""
_ABOVE_BONDING = 1.0
"""e/Å³. Bonds and lone pairs leave lower peaks, even in the sharpest map."""
_RIPPLES_FROM = 30
"""An atomic number. Absorption leaves peaks beside such atoms."""
_RIPPLE_REACH = 1.3
"""Å."""
_LARGE_VOID = 100.0
"""Å³: room for a small organic molecule."""
_OVERLAP = 0.45
"""Å: by how much van der Waals spheres may overlap."""
_OVERLAP_OF_HYDROGEN_BOND = 0.75
"""Å: by how much they may overlap in a hydrogen bond."""
_VOID_SPACING = 0.45
"""Å."""


@frozen_value
class Peak:
    """A maximum of the difference map."""

    site: tuple[float, ...]
    height: float
    """Per Å³: electrons for X-rays, Å for electrons, and fm for neutrons."""
    nearest: str
    """The label of the nearest atom that is not hydrogen."""
    distance: float
    """Å."""


def peaks_beside_atoms(structure: Structure, sites: Array, heights: Array) -> tuple[Peak, ...]:
    """Each at the image that is nearest to the atoms as they are listed."""
    atoms, radius = structure.without_hydrogen(), 3.0
    labels = [
        label
        for label, is_hydrogen in zip(structure.labels(), structure.is_hydrogen, strict=True)
        if not is_hydrogen
    ]
    while len(set((near := find_contacts(atoms.cell, atoms.group, atoms.sites, sites, radius)).second)) < len(
        sites
    ):
        radius *= 1.6
    near = near.select(np.lexsort((near.distance, near.second)))
    near = near.select(np.unique(near.second, return_index=True)[1])
    placed = atoms.sites[near.first] + near.offset
    return tuple(
        Peak(tuple(site), height, labels[atom], distance)
        for site, height, atom, distance in zip(
            *(own.tolist() for own in (placed, heights, near.first, near.distance)), strict=True
        )
    )


def peak_alerts(
    structure: Structure, peaks: Sequence[Peak], noise: float, scattering: Scattering
) -> list[Alert]:
    strongest = max(abs(float(scattering.factor(name, np.zeros(1))[0])) for name in set(structure.elements))
    large = [own for own in peaks if own.height > max(_PEAK_PER_ELECTRON * strongest, _PEAK_SIGMAS * noise)]
    elements = dict(zip(structure.labels(), structure.elements, strict=True))
    is_atom = any(_may_be_an_atom(own, elements[own.nearest], scattering.radiation) for own in large)
    return _alert_on(
        [f"{own.height:.2f} at {own.distance:.2f} Å from {own.nearest}" for own in large],
        "peak",
        "Large peaks may be missing atoms, disorder or absorption",
        "B" if is_atom else "C",
        "Look at the difference map there.",
    )


def atom_alerts(structure: Structure, sigmas: SigmasOfSums, is_masked: bool) -> list[Alert]:
    voids, largest = ([], 0.0) if is_masked else _voids(structure)
    is_impossible = (principal_values(structure)[:, 0] < 0) & ~structure.is_hydrogen
    contacts, clashes = _short_contacts(structure)
    return [
        *_alert_on(
            np.array(structure.labels())[is_impossible].tolist(),
            "ellipsoid",
            "No motion could give these atoms their U, which is not positive",
            "B",
            "Check their elements, and the absorption correction.",
        ),
        *_alert_on(
            clashes,
            "hydrogen",
            "These hydrogen atoms clash",
            "B",
            "Turn the group, or take one of them away.",
        ),
        *_alert_on(
            voids,
            "void",
            "The cell has room for solvent",
            "B" if largest > _LARGE_VOID else "C",
            "Look for atoms there, or try --force-mask.",
        ),
        *_alert_on(
            _odd_ellipsoids(structure),
            "ellipsoid",
            "Odd ellipsoids may mean disorder or a wrong element",
            "C",
            "Try to split these atoms.",
        ),
        *_alert_on(
            _unequal_bonds(structure, sigmas),
            "rigid bond",
            "These bonded atoms move unequally along their bond",
            "C",
            "Check their elements.",
        ),
        *_alert_on(
            contacts,
            "contact",
            "These atoms are closer than atoms without a bond should be",
            "C",
            "Look for disorder, or a hydrogen bond that lacks its hydrogen.",
        ),
    ]


def _alert_on(items: Sequence[str], kind: str, opening: str, level: str, remedy: str) -> list[Alert]:
    """None unless there are items."""
    return [Alert(kind, f"{opening}: {listed(items)}.", level, remedy)] if items else []


def _may_be_an_atom(peak: Peak, nearest: str, radiation: str) -> bool:
    """Unless it is bonding density, or the ripple of a heavy atom."""
    is_ripple = atomic_number(nearest) >= _RIPPLES_FROM and peak.distance < _RIPPLE_REACH
    return not is_ripple and (radiation != "xray" or peak.height > _ABOVE_BONDING)


def _odd_ellipsoids(structure: Structure) -> list[str]:
    values, labels = principal_values(structure), structure.labels()
    ratio = values[:, 2] / np.maximum(values[:, 0], 1e-6)
    oddness = np.maximum(ratio / _LONGEST_ELLIPSOID, structure.u_iso / _LARGEST_U) * ~structure.is_hydrogen
    return [
        f"{labels[atom]} (U from {values[atom, 0]:.3f} to {values[atom, 2]:.3f} Å²)"
        for atom in np.argsort(-oddness, kind="stable")
        if oddness[atom] > 1
    ]


def _unequal_bonds(structure: Structure, sigmas: SigmasOfSums) -> list[str]:
    """Hirshfeld's test (Acta Cryst. A32, 239, 1976). Bonds to metals and hydrogen are not that stiff."""
    if structure.u_aniso is None:
        return []
    is_tested = (
        structure.is_anisotropic & ~structure.is_hydrogen & ~np.array([*map(is_metal, structure.elements)])
    )
    bonds, cell = find_bonds(structure), structure.cell
    bonds = bonds.select(is_tested[bonds.first] & is_tested[bonds.second] & (bonds.first < bonds.second))
    back = np.einsum("nij,nj->ni", np.linalg.inv(structure.group.rotations)[bonds.operator], bonds.offset)
    along = unit(np.stack([bonds.offset, back], axis=1) @ cell.axes)
    slopes = np.einsum("nai,kij,naj->nak", along, u_cartesian(np.eye(6), cell), along) * [[1], [-1]]
    atoms = np.column_stack([bonds.first, bonds.second])
    difference = np.abs(np.sum(slopes * structure.u_aniso[atoms], axis=(1, 2)))
    kinds = np.tile(np.arange(U_ANISO.start, U_ANISO.stop), (len(atoms), 2))
    sigma = sigmas(kinds, np.repeat(atoms, 6, axis=1), slopes.reshape(kinds.shape))
    labels, is_failed = (
        structure.labels(),
        difference > np.maximum(_RIGID_BOND_SIGMAS * sigma, _RIGID_BOND_DIFFERENCE),
    )
    return [
        f"{labels[atoms[row, 0]]}–{labels[atoms[row, 1]]} (by {difference[row]:.3f} Å²)"
        for row in np.argsort(-difference, kind="stable")
        if is_failed[row]
    ]


def _short_contacts(structure: Structure) -> tuple[list[str], list[str]]:
    """All but the clashes of hydrogen atoms, and then those."""
    labels = np.array(structure.labels())
    is_counted = (structure.occupancy > 0.5) & ~np.array([*map(is_metal, structure.elements)])
    radii = np.array([gemmi.Element(name).vdw_r for name in structure.elements])
    is_polar = np.isin(structure.elements, ACCEPTORS)
    near = find_neighbours(structure, 2 * radii[is_counted].max(initial=1) - _OVERLAP)
    is_hydrogen = structure.is_hydrogen[near.first].astype(int) + structure.is_hydrogen[near.second]
    overlap = radii[near.first] + radii[near.second] - near.distance
    excess = overlap - np.where(
        is_polar[near.first] & is_polar[near.second], _OVERLAP_OF_HYDROGEN_BOND, _OVERLAP
    )
    is_short = (excess > 0) & (is_hydrogen != 1) & is_counted[near.first] & is_counted[near.second]
    near = near.select(np.flatnonzero(is_short & (near.first <= near.second)))
    near = near.select(~within_bonds(structure, near, find_bonds(structure), 3))
    primes = np.where(is_image(structure, near), "′", "")
    is_whole_hydrogen = structure.is_hydrogen & (structure.occupancy > WHOLE)
    is_clash = is_whole_hydrogen[near.first] & is_whole_hydrogen[near.second] & (near.distance < _CLASH)
    found = {}
    for row in np.argsort(near.distance, kind="stable").tolist():
        names = f"{labels[near.first[row]]}···{labels[near.second[row]]}{primes[row]}"
        found[f"{names} ({near.distance[row]:.2f} Å)"] = row
    return [text for text, row in found.items() if not is_clash[row]], [
        text for text, row in found.items() if is_clash[row]
    ]


def _voids(structure: Structure) -> tuple[list[str], float]:
    """In words, and the Å³ of the largest."""
    shape = tuple(np.ceil(structure.cell.lengths / _VOID_SPACING).astype(int).tolist())
    numbers = find_voids(structure, shape)
    volumes = np.sort(np.bincount(numbers.ravel())[1:])[::-1] * structure.cell.volume / numbers.size
    volumes = volumes[volumes > SMALLEST_VOID]
    if not len(volumes):
        return [], 0.0
    count = "one void" if len(volumes) == 1 else f"{len(volumes)} voids"
    share = volumes.sum() / structure.cell.volume
    return [f"{count} of up to {volumes[0]:.0f} Å³, or {share:.0%} of its volume"], float(volumes[0])
