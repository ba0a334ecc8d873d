import dataclasses
import itertools
import json

import numpy as np
import pytest

from kh_phase import InputError, NoDefinitePatternError, grow, load_growth, read, save_growth
from kh_phase.crystal.density.grid import Grid
from kh_phase.grow import right_signs


@pytest.mark.parametrize("engine", ["conic", "ascent"])
def test_each_step_keeps_the_signs_and_lowers_the_true_determinant(caffeine, caffeine_model, engine):
    growth = grow(caffeine, 9, 16, engine=engine, starts=5)
    steps = list(growth)
    assert [step.order for step in steps] == list(range(9, 17))
    for before, after in itertools.pairwise(steps):
        assert after.signs[: len(before.signs)] == before.signs and after.rows[:-1] == before.rows
        assert after.determinant <= before.determinant
        assert np.linalg.det(growth.matrix(after)) == pytest.approx(after.determinant)
    assert (np.diag(growth.matrix(steps[-1])) == 1).all()
    assert right_signs(steps[-1], caffeine, caffeine_model) > 0.5
    with pytest.raises(dataclasses.FrozenInstanceError):
        steps[0].ridge = 0


@pytest.mark.parametrize("beam", [1, 3])
def test_certified_rows_equal_brute_force(caffeine, beam):
    growth = grow(caffeine, 6, 15, engine="ascent", certify=True, beam=beam)
    steps = list(growth)
    assert steps[0].proven_optimal is None
    for before, after in itertools.pairwise(steps):
        values = {}
        for parent, row in itertools.product(before.beam, itertools.product((1, -1), repeat=after.new_signs)):
            trial = dataclasses.replace(after, beam=(dataclasses.replace(parent, signs=parent.signs + row),))
            matrix = growth.matrix(trial)
            # No flip of rows changes a product round a triangle, and those products name the family.
            triangles = np.sign(matrix[:, :, None] * matrix[None] * matrix[:, None]) + 0.0
            values[triangles.tobytes()] = np.linalg.slogdet(matrix)[1]
        assert after.proven_optimal and after.gap == 0
        best = sorted(values.values(), reverse=True)[:beam]
        assert [item.log_determinant for item in after.beam] == pytest.approx(best)


def test_right_signs_sees_through_origins_but_not_through_noise(caffeine, caffeine_model):
    step = list(grow(caffeine, 30, 30, engine="ascent"))[0]
    hkl = np.array(step.reflections)
    true = np.sign(caffeine_model.structure_factors(hkl, caffeine.scattering).real) * (-1.0) ** (
        hkl[:, 0] + hkl[:, 2]
    )
    noise = np.random.default_rng(0).choice((1, -1), len(hkl))
    shares = [
        right_signs(
            dataclasses.replace(step, beam=(dataclasses.replace(step.beam[0], signs=tuple(signs)),)),
            caffeine,
            caffeine_model,
        )
        for signs in (true, noise)
    ]
    assert shares[0] == 1 and shares[1] < 0.7


def test_steering(caffeine):
    growth = grow(caffeine, 4, 6, engine="ascent", rows=[(0, 0, 0), (1, 1, 1), (2, 0, 2)])
    assert next(growth).rows[:3] == ((0, 0, 0), (1, 1, 1), (2, 0, 2))
    growth.use_row((90, 0, 0))
    assert next(growth).rows[-1] == (90, 0, 0)
    with pytest.raises(InputError, match="already"):
        growth.use_row((1, 1, 1))


def test_resuming_equals_one_run(caffeine, tmp_path):
    whole = list(grow(caffeine, 8, 18, engine="ascent", beam=2))
    save_growth(tmp_path / "state.json", list(grow(caffeine, 8, 12, engine="ascent", beam=2)), caffeine)
    saved = load_growth(tmp_path / "state.json", caffeine)
    assert saved + list(grow(caffeine, stop=18, engine="ascent", beam=2, resume=saved[-1])) == whole


def test_version_1_states_still_open(root):
    caffeine = read(root / "tests" / "stored" / "growth-1.ins")  # the simulated data that it was saved from
    steps = load_growth(root / "tests" / "stored" / "growth-1.json", caffeine)
    growth = grow(caffeine, stop=10, engine="ascent", resume=steps[-1])
    assert [step.order for step in steps] == [6, 7, 8]
    assert np.linalg.det(growth.matrix(steps[-1])) == pytest.approx(steps[-1].determinant, rel=0.02)
    assert list(growth)[-1].signs[: len(steps[-1].signs)] == steps[-1].signs


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "newer"),
        ({"data": "x"}, "other data"),
        ({"steps": [{}]}, "damaged"),
        ({"reflections": []}, "damaged"),
    ],
)
def test_unusable_states(caffeine, root, tmp_path, change, cause):
    state = json.loads((root / "tests" / "stored" / "growth-1.json").read_text())
    (tmp_path / "state.json").write_text(json.dumps(state | change))
    with pytest.raises(InputError, match=cause):
        load_growth(tmp_path / "state.json", caffeine)


@pytest.mark.parametrize("change", [{"log_determinant": -0.04}, {"gap": "none"}])
def test_a_state_with_a_changed_number_is_refused(caffeine, tmp_path, change):
    save_growth(path := tmp_path / "state.json", list(grow(caffeine, 6, 9, engine="ascent")), caffeine)
    state = json.loads(path.read_text())
    state["steps"][-1] |= change
    path.write_text(json.dumps(state))
    with pytest.raises(InputError, match="damaged"):
        list(grow(caffeine, stop=10, engine="ascent", resume=load_growth(path, caffeine)[-1]))


def test_resuming_in_another_group_is_refused(caffeine, root):
    step = next(grow(caffeine, 12, 12, engine="ascent"))
    with pytest.raises(InputError, match="does not fit"):
        grow(read(root / "data" / "caffeine.ins", space_group="P-1"), resume=step)


def test_without_a_ridge_growth_ends_in_a_clear_error(caffeine):
    with pytest.raises(NoDefinitePatternError):
        list(grow(caffeine, 8, 90, engine="ascent", ridge=0))


@pytest.mark.parametrize("engine", ["ascent", "conic"])
def test_the_beam_is_full_wherever_that_many_families_exist(caffeine, engine):
    growth, sizes = grow(caffeine, 3, 8, engine=engine, beam=6, starts=2, probes=False), []
    parents = [()]
    for step in growth:
        problem = growth.tied_matrix(step).problem
        every = (
            np.array(p + new, dtype=float)
            for p in parents
            for new in itertools.product((1, -1), repeat=step.new_signs)
        )
        families = {problem.canonical(x).tobytes() for x in every if np.isfinite(problem.log_determinant(x))}
        carried = {problem.canonical(np.array(item.signs)).tobytes() for item in step.beam}
        assert len(step.beam) == len(carried) == min(6, len(families)) and carried <= families
        parents = [item.signs for item in step.beam]
        sizes.append(len(parents))
    assert sizes[0] < 6 == sizes[-1]


def test_without_probes_no_map_is_made_and_no_variant_is_ranked(caffeine, cli, monkeypatch):
    monkeypatch.setattr(Grid, "density", lambda *_: pytest.fail("a map was made"))
    growth = grow(caffeine, 8, 12, engine="ascent", probes=False)
    last = list(growth)[-1]
    ranking = growth.rank_variants(last)
    assert len(ranking.variants) == growth.count_variants(last) > 1 and not ranking.settled
    assert ranking.variants[0].signs == last.signs and {v.merit for v in ranking.variants} == {None}
    said = cli("grow", "caffeine", "--from", 8, "--to", 12, "--engine", "ascent", "--no-probes").stdout
    assert "no variant is ranked: the determinant alone" in said
