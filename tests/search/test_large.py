"""Structures of hundreds of atoms: starts from the Patterson map, and the naming of their atoms."""

from dataclasses import replace

import numpy as np
import pytest
from simulation import random_structure, simulate

import kh_phase
from kh_phase.chemistry.bonds import find_neighbours
from kh_phase.modelling.building.elements import ElementChooser
from kh_phase.phasing.density.patterson import NO_ATOMS, SHORTEST_VECTOR
from kh_phase.phasing.method import Task
from kh_phase.phasing.model_start import ModelStart
from kh_phase.phasing.prepared.space import make_space
from kh_phase.phasing.prepared.symmetry_guess import guess_symmetry
from kh_phase.phasing.starts import random_start
from kh_phase.phasing.superposition import FROM_PATTERSON, patterson_start
from kh_phase.search import schedule
from kh_phase.search.options import Options

CHAIN = "CCCNCCO"


@pytest.fixture(scope="module")
def crystal():
    """Simulated: four sulfur atoms among 126 light ones in P212121."""
    true = random_structure("P212121", "SSSS" + CHAIN * 18)
    dataset = simulate(true, d_min=1.0)
    return true, dataset, make_space(dataset, guess_symmetry(dataset)[0], None, Options().admits)


def test_the_sum_function_leads_from_one_sulfur_atom_to_the_others(crystal):
    true, _, space = crystal
    data, group, rng = space.data, space.odds.given, np.random.default_rng(0)
    sulfur = replace(true.select(np.arange(4)), cell=data.cell, group=group)
    sulfur = replace(sulfur, sites=sulfur.sites @ np.linalg.inv(data.basis).T)
    patterson, agreements = data.patterson, []
    fragment = patterson.joined(group, NO_ATOMS, sulfur.sites[0])
    for _ in range(3):
        fragment = patterson.grown(group, fragment, rng)
        agreements.append(patterson.agreement(fragment))
    found = replace(sulfur, sites=fragment.sites)
    assert kh_phase.compare(found, sulfur).matched == 1 and agreements == sorted(agreements)
    assert not len(find_neighbours(found, SHORTEST_VECTOR).first)


def test_a_start_does_not_depend_on_the_trials_before_it(crystal):
    _, dataset, used = crystal
    starts = []
    for space, seeds in (
        (used, (5, 1)),
        (make_space(dataset, guess_symmetry(dataset)[0], None, Options().admits), (1,)),
    ):
        for seed in seeds:
            start = patterson_start(space.data, space.odds.given, np.random.default_rng(seed), lambda: False)
        starts.append(start.coefficients)
    assert (starts[0] == starts[1]).all()


def test_a_large_cell_is_solved_from_its_patterson_map(crystal, monkeypatch):
    true, dataset, _ = crystal
    monkeypatch.setattr(schedule, "HUGE_FROM", 500)
    solution = kh_phase.solve(dataset, jobs=1)
    score = kh_phase.compare(solution.structure, true)
    assert solution.solved and solution.start == FROM_PATTERSON and score.complete and score.typed > 0.9


def test_a_start_that_is_right_at_once_is_hopeful_and_a_wrong_one_is_not(crystal):
    true, _, space = crystal
    data, group, rng = space.data, space.odds.given, np.random.default_rng(0)
    hopes = [
        schedule.PATTERSON.method(
            Task(data, None, start(data, group, rng, lambda: False).coefficients, 10, rng)
        ).is_hopeful
        for start in (ModelStart(true), random_start)
    ]
    assert hopes == [True, False]


def test_the_scale_of_many_atoms_does_not_rest_on_the_oxygen_alone():
    true = random_structure("P1", "S" * 6 + CHAIN * 90)
    dataset, rng = simulate(true, d_min=3.0), np.random.default_rng(0)
    power = np.array([dataset.scattering.power(name) for name in true.elements])
    # An atom's σ is the same whatever its element, so the strongest atoms are the best determined.
    refined = (power + rng.normal(0, 0.25, len(true))) / dataset.scattering.power("C")
    peaks = replace(true, elements=("C",) * len(true), occupancy=0.8 * refined)
    named = ElementChooser(dataset.composition, dataset.scattering).choose(peaks, np.full(len(true), 0.07))
    assert named.elements[:6] == ("S",) * 6 and np.median(named.occupancy) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("name", "least_typed"), [("p21_crambin", 0.85), ("p1_7n2l", 0.5)])
def test_measured_peptides(measured, name, least_typed):
    solution = kh_phase.solve(kh_phase.read(measured / "hard" / name / name), time_limit=120)
    score = kh_phase.compare(
        solution.structure, kh_phase.read_model(measured / "hard" / name / "reference.cif")
    )
    assert solution.solved and score.solved and score.typed > least_typed
