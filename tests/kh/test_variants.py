import itertools
from dataclasses import replace

import numpy as np
import pytest
from simulation import gemmi_structure_factors, random_structure, simulate

from kh_phase import grow, load_growth, save_growth
from kh_phase.crystal.observations import Observations
from kh_phase.grow import right_signs
from kh_phase.kh import variants
from kh_phase.kh.growth import SignSet
from kh_phase.kh.matrix import tie_cells
from kh_phase.kh.rows import RowChooser
from kh_phase.kh.tying_rows import TyingRowChooser
from kh_phase.maxdet.row_flips import find_row_flips
from kh_phase.phasing.prepared.sign_amplitudes import sign_amplitudes

MOLECULE = "CCCNCCCCOCCS"
GROUPS = ["P-1", "P21/c", "C2/c", "I2/a", "Pnnn:1", "Ibam", "Fddd", "I41/a", "R-3", "R-3:R", "Pa-3"]


def with_signs(step, signs):
    return replace(step, beam=(SignSet(tuple(signs), step.log_determinant),))


def signs_on_every_origin(structure, hkl):
    """By brute force: gemmi's signs after each shift by twelfths that leaves the structure in its group."""
    group = structure.group
    shifts = np.array(list(itertools.product(range(12), repeat=3))) / 12
    moved = shifts @ (group.rotations - np.eye(3)).transpose(0, 2, 1)
    kept = shifts[group.is_lattice_vector(moved).all(axis=0)]
    factors = gemmi_structure_factors(structure, hkl) * np.exp(2j * np.pi * kept @ hkl.T)
    return {tuple(row) for row in np.sign(factors.real)}


@pytest.mark.parametrize("symbol", GROUPS)
@pytest.mark.parametrize("order", [5, 9])
def test_variants_are_the_family_without_its_origin_shifts(symbol, order):
    structure = random_structure(symbol, "CCCOS")
    centre = structure.group.inversion_centre
    amplitudes, group = sign_amplitudes(simulate(structure, 1.0))
    structure = replace(structure, group=group, sites=structure.sites - centre)
    tied = tie_cells(RowChooser(amplitudes).complete(order), amplitudes, group)
    origins = signs_on_every_origin(structure, tied.hkl)
    true = np.array(next(iter(origins)))
    problem, family = tied.problem, set()
    for d in map(np.array, itertools.product((1, -1), repeat=order)):
        flipped = true.copy()
        flipped[problem.variables] = true[problem.variables] * d[problem.rows] * d[problem.columns]
        if np.allclose(problem.matrix(flipped), problem.matrix(true) * np.outer(d, d)):
            family.add(tuple(flipped))
    listed = variants.list_variants(true, variants.spare_flips(tied, group))
    assert origins <= family and len(listed) * len(origins) == len(family)
    assert {tuple(variant * true * origin) for variant in listed for origin in origins} == family


@pytest.mark.parametrize("symbol", ["P-1", "P21/c", "C2/c"])
def test_the_row_chooser_keeps_count_of_the_flips(symbol):
    amplitudes, group = sign_amplitudes(simulate(random_structure(symbol, MOLECULE)))
    chooser = TyingRowChooser(amplitudes, group)
    for order in (4, 9, 20):
        problem = tie_cells(chooser.complete(order), amplitudes, group).problem
        free_bits = np.bitwise_or.reduce(np.array(chooser._flips, dtype=object)).bit_count()
        assert free_bits - 1 == find_row_flips(problem).dimension  # negating every row changes nothing


def test_preferred_rows_leave_fewer_variants():
    dimensions = np.zeros(2)
    for seed in range(8):
        amplitudes, group = sign_amplitudes(simulate(random_structure("P-1", "C" * 24, seed)))
        for at, chooser in enumerate((RowChooser(amplitudes), TyingRowChooser(amplitudes, group))):
            dimensions[at] += len(
                variants.spare_flips(tie_cells(chooser.complete(11), amplitudes, group), group)
            )
    assert dimensions[1] < dimensions[0]


@pytest.mark.parametrize("symbol", ["P-1", "P21/c", "C2/c", "Pnnn:1", "R-3", "I41/a"])
def test_the_first_variant_has_the_true_signs(symbol):
    true = random_structure(symbol, MOLECULE)
    dataset = simulate(true)
    growth = grow(dataset, 11, 22, engine="ascent")
    step = list(growth)[-1]
    ranking = growth.rank_variants(step)
    ranked = [with_signs(step, variant.signs) for variant in ranking.variants]
    assert ranking.settled and ranking.count == len(ranked) == growth.count_variants(step)
    assert right_signs(ranked[0], dataset, true, growth.e_squared(step)) > 0.9
    assert [np.linalg.det(growth.matrix(item)) for item in ranked] == pytest.approx(
        [step.determinant] * len(ranked)
    )


def test_ranking_finds_the_truth_from_any_variant(caffeine, caffeine_model):
    growth = grow(caffeine, 19, 19, engine="ascent")
    step = next(growth)
    wrong = with_signs(step, growth.rank_variants(step).variants[-1].signs)
    best = with_signs(step, growth.rank_variants(wrong).variants[0].signs)
    assert (
        right_signs(wrong, caffeine, caffeine_model) < 0.8
        and right_signs(best, caffeine, caffeine_model) == 1
    )


def test_a_wrong_family_is_not_called_settled(caffeine):
    growth = grow(caffeine, 19, 19, engine="ascent")
    step = next(growth)
    spoilt = np.array(step.signs) * np.where(np.arange(len(step.signs)) % 4 == 0, -1, 1)
    ranking = growth.rank_variants(with_signs(step, spoilt.tolist()))
    assert not ranking.settled and "do not settle" in ranking.statement


def test_shuffled_intensities_settle_nothing():
    dataset = simulate(random_structure("P21/c", MOLECULE))
    data, rng = dataset.observations, np.random.default_rng(0)
    order = np.argsort(dataset.cell.inverse_d_squared(data.hkl))
    source = np.concatenate([rng.permutation(shell) for shell in np.array_split(order, 15)])
    noise = Observations(data.hkl[order], data.intensity[source], data.sigma[source])
    growth = grow(replace(dataset, observations=noise), 12, 12, engine="ascent")
    assert not growth.rank_variants(next(growth)).settled


def test_data_too_coarse_for_a_map_still_grow():
    growth = grow(simulate(random_structure("P-1", "C" * 150), d_min=4.2), 6, 8, engine="ascent")
    ranking = growth.rank_variants(list(growth)[-1])
    assert not ranking.settled and "no atom can be seen" in ranking.statement
    assert ranking.variants[0].merit is None


def test_rows_without_reflections_or_off_the_lattice():
    dataset = simulate(random_structure("C2/c", MOLECULE))
    growth = grow(dataset, 2, 12, engine="ascent", rows=[(1, 0, 0), (300, 0, 0)])
    steps = list(growth)
    assert steps[0].reflections == () and not growth.rank_variants(steps[0]).settled
    assert growth.rank_variants(steps[-1]).variants[0].merit > 0.5


def test_only_so_many_variants_are_listed(caffeine, monkeypatch):
    monkeypatch.setattr(variants, "MOST_VARIANTS", 2)
    growth = grow(caffeine, 11, 11, engine="ascent")
    ranking = growth.rank_variants(next(growth))
    assert len(ranking.variants) == 2 < ranking.count


def test_a_beam_holds_different_families(caffeine):
    growth = grow(caffeine, 5, 10, engine="ascent", beam=4, certify=True)
    step = list(growth)[-1]
    spectra = [np.linalg.eigvalsh(growth.matrix(replace(step, beam=(item,)))) for item in step.beam]
    assert len(spectra) == 4
    assert not any(np.allclose(one, other) for one, other in itertools.combinations(spectra, 2))


@pytest.mark.parametrize("engine", ["ascent", "conic"])
def test_revising_mends_an_early_wrong_sign(caffeine, caffeine_model, engine):
    growth = grow(caffeine, 8, 8, engine="ascent")
    step = next(growth)
    spoilt = with_signs(step, (-step.signs[0], *step.signs[1:]))
    spoilt = replace(spoilt, beam=(SignSet(spoilt.signs, np.linalg.slogdet(growth.matrix(spoilt))[1]),))
    fixed, revised = (
        list(grow(caffeine, stop=12, engine=engine, starts=5, resume=spoilt, revise=revise))[-1]
        for revise in (False, True)
    )
    assert fixed.signs[: len(step.signs)] == spoilt.signs != revised.signs[: len(step.signs)]
    assert revised.log_determinant > fixed.log_determinant
    assert np.linalg.det(growth.matrix(revised)) == pytest.approx(revised.determinant)
    assert right_signs(revised, caffeine, caffeine_model) == 1


def test_a_revised_run_resumes_as_one_run(caffeine, tmp_path):
    choices = {"engine": "ascent", "revise": True, "beam": 2}
    save_growth(tmp_path / "state.json", list(grow(caffeine, 8, 13, **choices)), caffeine)
    saved = load_growth(tmp_path / "state.json", caffeine)
    assert saved + list(grow(caffeine, stop=18, resume=saved[-1], **choices)) == list(
        grow(caffeine, 8, 18, **choices)
    )
