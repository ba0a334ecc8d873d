"""The interface that phasing methods share, and the search around it."""

import pickle
import re

import numpy as np
import pytest
from simulation import random_structure, simulate

import kh_phase
from kh_phase.density.recycling import ATOMIC
from kh_phase.phasing.method import Budget
from kh_phase.phasing.recycled import Recycled
from kh_phase.phasing.spreading import random_coefficients
from kh_phase.phasing.starts import Start
from kh_phase.prepared.symmetry_guess import guess_symmetry
from kh_phase.search import schedule, trial
from kh_phase.search.options import Options
from kh_phase.search.space import make_space


def space_of(dataset):
    return make_space(dataset, guess_symmetry(dataset)[0], Options())


def test_every_scheduled_method_repeats_and_tells_right_phases_from_wrong(caffeine):
    space = space_of(caffeine)
    data, group = space.data, space.odds.likeliest[0]
    merits = []
    for method in schedule.later_turns(data, Options()):
        one, again = (method(data, group, np.random.default_rng(1), Budget(60)) for _ in range(2))
        assert one.coefficients.shape == (len(data.grid.hkl),)
        assert (one.coefficients == again.coefficients).all()
        merits.append(one.merit)
    unsolved = schedule.first_turn(data, group, Options("random"))(
        data, group, np.random.default_rng(1), Budget(1)
    )
    assert max(merits) > unsolved.merit + 0.1


def test_the_method_in_the_manual_solves_the_example(root, caffeine, caffeine_model, monkeypatch):
    page = (root / "docs" / "architecture.md").read_text("utf-8")
    names = {}
    exec(re.search(r"(?ms)^```python\n(.*?)^```", page)[1], names)
    monkeypatch.setattr(schedule, "first_turn", lambda *_: names["charge_flipping"])
    monkeypatch.setattr(schedule, "later_turns", lambda *_: [names["charge_flipping"]])
    solution = kh_phase.solve(caffeine)
    assert solution.solved and solution.start == "charge flipping"
    assert kh_phase.compare(solution.structure, caffeine_model).complete


def test_the_variant_that_fits_best_wins_the_race(caffeine, caffeine_model):
    space = space_of(caffeine)
    data, group = space.data, space.odds.likeliest[0]
    hkl = np.rint(data.grid.hkl @ np.linalg.inv(data.basis))
    true = np.sign(caffeine_model.structure_factors(hkl, caffeine.scattering).real) * data.recycler.amplitudes
    rng = np.random.default_rng(0)
    for place in range(3):
        field = [random_coefficients(data, rng) for _ in range(2)]
        field.insert(place, true + 0j)
        method = Recycled(lambda *_, field=field: Start("test", iter(field)), ATOMIC)
        found = method(data, group, rng, Budget(6)).coefficients
        assert np.average(found.real * true > 0, weights=true**2) > 0.95


@pytest.mark.parametrize("engine", ["ascent", "conic"])
def test_a_kh_start_offers_every_variant(caffeine, engine):
    space, options = space_of(caffeine), Options(engine)
    group = space.odds.likeliest[0]
    starter = schedule.first_turn(space.data, group, options).starter
    starts = [starter(space.data, group, np.random.default_rng(seed), Budget(1)) for seed in range(2)]
    counts = [len(list(start.alternatives)) for start in starts]
    assert set(counts) <= {1, 2, 4, 8, 16} and max(counts) > 1


def test_a_copy_of_the_given_group_is_the_given_group():
    space = space_of(simulate(random_structure("Pna21", "CCCNCCOS")))
    given, *others = sorted(space.odds.possible, key=space.odds.is_given, reverse=True)
    copy = pickle.loads(pickle.dumps(given))
    assert copy is not given and space.odds.is_given(copy)
    assert others and not any(map(space.odds.is_given, others))
    assert space.odds.of_absences(copy) == 0 and not space.on_conventional_origin(copy)[1].any()


def test_the_phases_of_most_merit_give_the_best_attempt(caffeine, caffeine_model, monkeypatch):
    monkeypatch.setattr(trial, "LARGE_CELL", 0)
    monkeypatch.setattr(trial, "LEAST_AGREEMENT", 2)
    monkeypatch.setattr(schedule, "FIRST_CYCLES", (1, 100, 1))
    solution = kh_phase.solve(caffeine, engine="random", jobs=1, progress=lambda state: state.trials >= 3)
    assert [record.r1 is not None for record in solution.trials] == [False, True, False]
    assert kh_phase.compare(solution.structure, caffeine_model).matched == pytest.approx(1, abs=0.2)
