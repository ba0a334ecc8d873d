"""Simulated crystals: random chains of atoms in any space group, and their noisy intensities."""

from dataclasses import replace

import gemmi
import numpy as np
from scipy.spatial.transform import Rotation

from kh_phase.crystal.cell import Cell
from kh_phase.crystal.composition import Composition
from kh_phase.crystal.dataset import Dataset, Records
from kh_phase.crystal.expansion import find_equivalents
from kh_phase.crystal.group_names import parse_space_group
from kh_phase.crystal.neighbours import find_contacts
from kh_phase.crystal.observations import Observations
from kh_phase.crystal.scattering import Scattering
from kh_phase.crystal.statistics import half_sphere
from kh_phase.crystal.structure import Structure

MOLYBDENUM = Scattering("xray", 0.71073)


def cell_for(group, volume):
    """A cell with no more symmetry than the group demands."""
    metric = Cell(9, 10.5, 12.5, 97, 104, 94).metric
    metric = np.mean(group.rotations.transpose(0, 2, 1) @ metric @ group.rotations, axis=0)
    basis = np.linalg.cholesky(metric).T * (volume / np.sqrt(np.linalg.det(metric))) ** (1 / 3)
    return Cell(*(round(value, 4) for value in Cell(1, 1, 1).transformed(basis).parameters))


def random_structure(symbol, elements, seed=0, volume_per_atom=22, cell=None):
    """Chains with bonds of 1.45 Å and open angles, on general positions."""
    rng, group = np.random.default_rng(seed), parse_space_group(symbol)
    cell = cell or cell_for(group, volume_per_atom * len(elements) * group.order)
    sites, everything, misses = [], np.zeros((0, 3)), 0
    while len(sites) < len(elements):
        bonded = (
            bool(sites)
            and misses % 60 < 50
            and {elements[len(sites)], elements[len(sites) - 1]} <= set("CNO")
        )
        step = rng.standard_normal(3)
        site = (
            sites[-1] + 1.45 * step / np.linalg.norm(step) @ np.linalg.inv(cell.axes)
            if bonded
            else rng.random(3)
        )
        images = (group.images(site[None]) + group.centring[:, None, None]).reshape(-1, 3)
        offsets = np.concatenate([everything, images[1:]]) - site
        if (cell.length(offsets - np.rint(offsets)) < 2.3).sum() == bonded:
            sites.append(site)
            everything, misses = np.concatenate([everything, images]), 0
        else:
            misses += 1
            if misses > 5000:
                sites, everything, misses = [], np.zeros((0, 3)), 0
    return Structure(
        cell,
        group,
        tuple(elements),
        np.array(sites),
        np.ones(len(sites)),
        rng.uniform(0.02, 0.03, len(sites)),
    )


def packed(symbol, elements, points, volume, seed=0, closest=2.9):
    """A molecule, given in Å, on a general position that keeps so many Å from its neighbours."""
    rng, group = np.random.default_rng(seed), parse_space_group(symbol)
    cell, count = cell_for(group, volume * group.order), len(elements)
    points = np.array(points) - np.mean(points, axis=0)
    own = np.sum(np.linalg.norm(points[:, None] - points, axis=2) <= closest)
    for _ in range(100_000):
        turned = Rotation.from_quat(rng.standard_normal(4)).apply(points)
        sites = turned @ np.linalg.inv(cell.axes) + rng.random(3)
        if len(find_contacts(cell, group, sites, sites, closest).first) == own:
            return Structure(
                cell, group, tuple(elements), sites, np.ones(count), rng.uniform(0.02, 0.03, count)
            )
    raise ValueError("the molecule does not fit")


def twinned(dataset, structure, law, fractions):
    """The data set once more, each measurement now the sum over domains that the law's powers turn."""
    hkl = dataset.observations.hkl
    true = sum(
        fraction
        * np.abs(structure.structure_factors(hkl @ np.linalg.matrix_power(law, k), dataset.scattering)) ** 2
        for k, fraction in enumerate(fractions)
    )
    sigma = 0.03 * true + 0.02 * np.median(true)
    intensity = np.random.default_rng(0).normal(true, sigma)
    return replace(
        dataset, observations=Observations(hkl, intensity, sigma), records=Records(hkl, intensity, sigma)
    )


def simulate(structure, d_min=0.8, seed=0, scattering=MOLYBDENUM, friedel_pairs=False, **changes):
    """A data set of the half or whole sphere, with 3 % errors over a background."""
    hkl = half_sphere(structure.cell, d_min)
    hkl = hkl[~structure.group.is_off_lattice(hkl)]
    if friedel_pairs:
        hkl = np.concatenate([hkl, -hkl])
        true = np.abs(structure.structure_factors(hkl, scattering, anomalous=True)) ** 2
    else:
        equivalents = find_equivalents(hkl, structure.group)
        true = np.abs(structure.structure_factors(equivalents.unique, scattering))[equivalents.row] ** 2
    sigma = 0.03 * true + 0.02 * np.median(true) + 1e-3
    intensity = np.random.default_rng(seed).normal(true, sigma)
    dataset = Dataset(
        name="simulated",
        cell=structure.cell,
        space_group=structure.group,
        composition=Composition(structure.contents()),
        scattering=scattering,
        observations=Observations(hkl, intensity, sigma),
        records=Records(hkl, intensity, sigma),
    )
    return replace(dataset, **changes)


def gemmi_structure_factors(structure, hkl, anisotropy=None):
    """anisotropy is (atoms, 6), in Å²: it is added to each U."""
    crystal = gemmi.SmallStructure()
    crystal.cell, crystal.symops = gemmi.UnitCell(*structure.cell.parameters), structure.group.triplets()
    crystal.determine_and_set_spacegroup("S")
    for element, site, occupancy, u_iso in zip(
        structure.elements, structure.sites, structure.occupancy, structure.u_iso, strict=True
    ):
        atom = gemmi.SmallStructure.Site()
        atom.element, atom.fract, atom.occ, atom.u_iso = (
            gemmi.Element(element),
            gemmi.Fractional(*site),
            occupancy,
            u_iso,
        )
        if anisotropy is not None:
            atom.aniso = gemmi.SMat33d(*(anisotropy[len(crystal.sites)] + u_iso * np.repeat([1, 0], 3)))
        crystal.add_site(atom)
    crystal.change_occupancies_to_crystallographic()
    calculator = gemmi.StructureFactorCalculatorX(crystal.cell)
    return np.array([calculator.calculate_sf_from_small_structure(crystal, index) for index in hkl.tolist()])


def random_matrix(order, seed, largest=0.4, density=1.0):
    rng = np.random.default_rng([order, seed])
    upper = np.triu(rng.uniform(0, largest, (order, order)) * (rng.random((order, order)) < density), 1)
    return np.eye(order) + upper + upper.T
