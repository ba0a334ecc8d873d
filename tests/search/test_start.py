"""Completing atoms that the user already has."""

from dataclasses import replace

import pytest
from simulation import random_structure, simulate

import kh_phase
from kh_phase.crystal.density.sites import in_group
from kh_phase.crystal.symmetry import P1


def first_trial(dataset, **options):
    return kh_phase.solve(dataset, jobs=1, progress=lambda state: state.trials >= 1, **options)


@pytest.fixture(scope="module")
def hard():
    """No first trial solves this unaided."""
    structure = random_structure("C2", "CCNCO" * 9 + "C", seed=2)
    dataset = simulate(structure, 1.3)
    assert not first_trial(dataset).solved
    return structure, dataset


@pytest.mark.parametrize("symmetry", ["its own", "none, on another origin"])
def test_a_fragment_is_completed_in_the_first_trial(hard, symmetry):
    structure, dataset = hard
    fragment = structure.select(slice(0, 18))
    if symmetry != "its own":
        sites, source = fragment.expanded()
        fragment = replace(fragment.select(source), group=P1, sites=sites + 0.17)
    solution = first_trial(dataset, start=fragment)
    assert solution.start == "given model" and kh_phase.compare(solution.structure, structure).complete


def test_heavy_atoms_with_a_false_inversion_centre_are_completed():
    structure = random_structure("P21", ["Br", *"CCNCO" * 5], seed=1)
    solution = kh_phase.solve(simulate(structure, 1.1), start=structure.select([0]), jobs=1)
    assert solution.solved and solution.start == "given model"
    assert kh_phase.compare(solution.structure, structure).complete


def test_a_wrong_start_does_not_prevent_a_solution(caffeine, caffeine_model):
    wrong = in_group(random_structure("P21/c", "SSS", cell=caffeine.cell), P1, 0)
    solution = kh_phase.solve(caffeine, start=wrong, jobs=1)
    assert solution.solved and kh_phase.compare(solution.structure, caffeine_model).complete


@pytest.mark.parametrize("seed", range(5))
def test_random_atoms_get_no_credit(caffeine, seed):
    wrong = random_structure("P21/c", "CCCNCCCOCCCCCC", seed, cell=caffeine.cell)
    solution = kh_phase.solve(caffeine, start=wrong, jobs=1)
    assert solution.solved and solution.start != "given model" and "no credit" in " ".join(solution.notes)


def test_the_command_checks_the_cell_and_never_replaces_the_start(cli, folder):
    assert "given model" in cli("solve", "caffeine.ins", "--start", "caffeine_model.res").stdout
    before = (folder / "caffeine_a.res").read_text()
    assert "replace an input" in cli("solve", "caffeine.ins", "--start", "caffeine_a.res", status=2).stderr
    assert (folder / "caffeine_a.res").read_text() == before
    (folder / "other.res").write_text(before.replace(" 16.8 ", " 20 "))
    assert (
        "other.res: the cells differ" in cli("solve", "caffeine.ins", "--start", "other.res", status=2).stderr
    )
