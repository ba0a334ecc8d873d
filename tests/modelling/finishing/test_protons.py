"""Hydrogen on a metal, and a proton that two groups share, in simulated crystals."""

import numpy as np
import pytest
from disordered import site_errors
from from_smiles import shaped
from scipy.spatial.transform import Rotation
from simulation import packed, simulate

import kh_phase
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.group_names import parse_space_group
from kh_phase.crystal.structure import Structure


def carbonyl(metal, directions, hydrides):
    """Each is (n, 3): unit vectors from the metal."""
    elements = [metal, *"C" * len(directions), *"O" * len(directions), *"H" * len(hydrides)]
    points = np.vstack([np.zeros((1, 3)), 1.83 * directions, 2.97 * directions, 1.55 * hydrides])
    return packed("P21/c", elements, points, 260)


def test_a_hydride_completes_its_octahedron():
    corners = np.vstack([np.eye(3), -np.eye(3)])
    true = carbonyl("Mn", corners[:5], corners[5:])
    refinement = kh_phase.solve(simulate(true), refine=True, jobs=1).refinement
    assert site_errors(refinement.structure, true, true.is_hydrogen)[0].max() < 0.2
    assert [own.formula for own in refinement.moieties] == ["C5 H Mn O5"]


def test_an_open_site_alone_makes_no_hydride():
    true = carbonyl("Fe", np.vstack([np.eye(3), -np.eye(3)])[:5], np.zeros((0, 3)))
    assert not kh_phase.solve(simulate(true), refine=True, jobs=1).structure.is_hydrogen.any()


def test_two_acetates_share_a_proton_across_a_centre():
    elements, points = shaped("CC(=O)O")
    oxygen, proton = points[3], points[-1]
    centre = oxygen + 1.22 * (proton - oxygen) / np.linalg.norm(proton - oxygen)
    points[-1] = centre
    cell = Cell(8.1, 8.9, 9.6, 93, 98, 101)
    sites = Rotation.random(random_state=0).apply(points - centre) @ np.linalg.inv(cell.axes)
    sites = np.vstack([sites, [0.5, 0.5, 0.5]])
    count = len(sites)
    true = Structure(
        cell, parse_space_group("P-1"), (*elements, "K"), sites, np.ones(count), np.full(count, 0.025)
    )
    refinement = kh_phase.refine(true.without_hydrogen(), simulate(true))
    assert refinement.structure.contents() == pytest.approx(true.contents())
