from dataclasses import replace

import numpy as np
import pytest
from fitting import refine, target_of

import kh_phase
from kh_phase.chemistry.expected_distances import find_expected_distances
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.density.grid import Grid
from kh_phase.crystal.density.peaks import values_at
from kh_phase.crystal.density.sites import in_group
from kh_phase.crystal.expansion import find_equivalents
from kh_phase.crystal.group_names import parse_space_group
from kh_phase.modelling.building.builder import Builder
from kh_phase.modelling.building.maps import Maps
from kh_phase.modelling.building.settings import AMPLE, SCARCE, settings_for
from kh_phase.modelling.checks.evidence import count_parameters


def in_a_box(elements, points, symbol="P1"):
    count = len(elements)
    return kh_phase.Structure(
        Cell(12, 12, 12),
        parse_space_group(symbol),
        tuple(elements),
        np.array(points) / 12,
        *np.ones((2, count)),
    )


def test_caffeine_has_fifteen_bonds_and_twenty_three_angles(caffeine_model):
    restraints = find_expected_distances(caffeine_model.without_hydrogen())
    assert np.bincount(restraints.steps).tolist() == [0, 2 * 15, 2 * 23]
    assert np.abs((restraints.distance - restraints.pairs.distance) / restraints.sigma).max() < 3


def test_a_straight_angle_and_one_at_a_heavy_atom_are_free_and_a_bump_is_not():
    nitrile = in_a_box("CCN", [[0, 0, 0], [1.46, 0, 0], [2.6, 0, 0]])
    sulfoxide = in_a_box("CSO", [[1.8, 0, 0], [0, 0, 0], [-0.3, 1.47, 0]])
    bump = in_a_box("C", [[1.1, 0, 0]], "P-1")
    assert find_expected_distances(nitrile).steps.tolist() == [1] * 4
    assert find_expected_distances(sulfoxide).steps.tolist() == []
    assert find_expected_distances(bump).steps.tolist() == [0]


def test_scarcity_follows_resolution_and_completeness(caffeine):
    fine = target_of(caffeine, 1.2)
    half = replace(fine, merged=fine.merged.select(np.arange(len(fine)) % 2 == 0))
    assert [settings_for(target) for target in (fine, half, target_of(caffeine, 1.5))] == [
        AMPLE,
        SCARCE,
        SCARCE,
    ]


def test_restraints_bring_noisy_atoms_nearer_the_truth_and_cost_fewer_parameters(caffeine, caffeine_model):
    errors, counts = np.zeros(2), []
    for seed in range(4):
        true, target, rng = (
            caffeine_model.without_hydrogen(),
            target_of(caffeine, 1.8),
            np.random.default_rng(seed),
        )
        noisy = target.merged.intensity * rng.lognormal(0, 0.5, len(target))
        for at, is_restrained in enumerate((False, True)):
            own = replace(target, merged=replace(target.merged, intensity=noisy))
            fit = refine(true, own, 10, is_restrained=is_restrained)
            errors[at] += kh_phase.compare(fit.structure, true).rms_distance
        counts.append(count_parameters(fit, is_restrained=True))
        assert fit.structure.u_iso.std() < 0.004
    assert errors[1] < errors[0]
    assert 14 < min(counts) <= max(counts) < 3 * 14


def test_a_third_of_the_atoms_are_mostly_found_again_at_coarse_resolution(caffeine, caffeine_model):
    target, whole = target_of(caffeine, 1.8), caffeine_model.without_hydrogen()
    grid = Grid(target.cell, 1.8, 0.6)
    maps = Maps(target, grid, find_equivalents(grid.hkl, target.group))
    builder = Builder(maps, caffeine.composition, lambda: False)
    successes = 0
    for seed in range(30):
        kept = whole.select(np.random.default_rng(seed).permutation(14)[:9])
        found = builder.finish(builder.complete(kept)).fit.structure
        successes += kh_phase.compare(found, whole).complete and len(found) == 14
    assert successes > 20


def test_interpolation_is_exact_for_a_plane_and_wraps_round():
    density = np.indices((8, 8, 8)).T.dot([1.0, 2, 3]).T
    assert values_at(density, np.array([[0.3, 0.2, 0.1], [-0.7, 1.2, 2.1]])) == pytest.approx([8.0, 8.0])


def test_a_model_without_symmetry_returns_to_its_group(caffeine_model):
    whole, origin = caffeine_model.without_hydrogen(), np.array([0.1, 0.2, 0.3])
    loose = in_group(whole, parse_space_group("P1"), -origin)
    again = in_group(loose, whole.group, origin)
    assert (len(loose), len(again)) == (56, 14) and kh_phase.compare(again, whole).rms_distance < 1e-3
