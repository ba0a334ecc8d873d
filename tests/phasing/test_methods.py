"""The interface that phasing methods share, and the search around it."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from simulation import random_structure, simulate, twinned

import kh_phase
from kh_phase.phasing.method import Task
from kh_phase.phasing.prepared.space import make_space
from kh_phase.phasing.prepared.symmetry_guess import guess_symmetry
from kh_phase.search import runner, schedule, trial
from kh_phase.search.options import Options


def space_of(dataset):
    return make_space(dataset, guess_symmetry(dataset)[0], None, Options().admits)


@pytest.fixture(scope="module")
def twin():
    true = random_structure("P4", "CCNCOCCS")
    return twinned(simulate(true), true, np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), (0.65, 0.35)), true


def test_every_scheduled_step_repeats_and_tells_right_phases_from_wrong(caffeine):
    space = space_of(caffeine)
    data, group = space.data, space.odds.likeliest[0]

    def run(step, cycles):
        rng = np.random.default_rng(1)
        start = step.start(data, group, rng, lambda: False)
        return step.method(Task(data, group if step.in_group else None, start.coefficients, cycles, rng))

    merits = []
    for step in dict.fromkeys(
        step for steps in (schedule.OPENING, *schedule.ROUNDS.values()) for step in steps
    ):
        one, again = run(step, 40), run(step, 40)
        assert one.coefficients.shape == (len(data.grid.hkl),)
        assert (one.coefficients == again.coefficients).all()
        merits.append(one.merit)
    assert max(merits) > run(schedule.SHORT_IN_GROUP, 1).merit + 0.1


def test_trial_17_is_what_the_table_says(caffeine):
    step = schedule.step_of_trial(space_of(caffeine), Options(), 17)[0]
    assert step is schedule.ROUNDS["ordinary"][2] is schedule.SHORT_COARSE


@pytest.mark.parametrize("is_twin", [False, True])
def test_the_method_in_the_manual_solves_a_crystal(
    root, caffeine, caffeine_model, twin, is_twin, monkeypatch
):
    names, page = {}, (root / "docs" / "architecture.md").read_text("utf-8")
    exec(re.search(r"(?ms)^```python\n(.*?)^```", page)[1], names)
    tasks = []

    def method(task):
        tasks.append(task)
        return names["FLIPPING"].method(task)

    # Only the table changes, as the manual says, so the rest of the search is the real one.
    monkeypatch.setattr(schedule, "OPENING", ())
    monkeypatch.setitem(schedule.ROUNDS, "ordinary", (replace(names["FLIPPING"], method=method),))
    dataset, true = twin if is_twin else (caffeine, caffeine_model)
    solution = kh_phase.solve(dataset, jobs=1)
    assert solution.solved and solution.method == "charge flipping"
    assert kh_phase.compare(solution.structure, true).complete
    assert (solution.best.twinning is not None) == is_twin
    trial.Trials(dataset, Options()).run(1, lambda: False)
    assert (tasks[-1].data.recycler.twinning is not None) == is_twin


def test_a_copy_of_the_given_group_is_the_given_group():
    space = space_of(simulate(random_structure("Pna21", "CCCNCCOS")))
    given, *others = sorted(space.odds.possible, key=space.odds.is_given, reverse=True)
    copy = pickle.loads(pickle.dumps(given))
    assert copy is not given and space.odds.is_given(copy)
    assert others and not any(map(space.odds.is_given, others))
    assert space.odds.of_absences(copy) == 0 and not space.on_conventional_origin(copy)[1].any()


def test_the_phases_of_most_merit_give_the_best_attempt(caffeine, caffeine_model, monkeypatch):
    monkeypatch.setattr(trial, "LEAST_AGREEMENT", 2)
    monkeypatch.setattr(runner, "MOST_TRIALS", 3)
    monkeypatch.setattr(
        schedule, "OPENING", [replace(schedule.SHORT, cycles=cycles) for cycles in (1, 100, 1)]
    )
    solution = kh_phase.solve(caffeine, engine="random", jobs=1)
    assert [record.r1 is not None for record in solution.trials] == [False, True, False]
    assert kh_phase.compare(solution.structure, caffeine_model).matched == pytest.approx(1, abs=0.2)
