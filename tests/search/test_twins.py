"""Twins with coinciding lattices, in simulated and in measured data."""

from dataclasses import replace

import numpy as np
import pytest
from simulation import random_structure, simulate, twinned

from kh_phase import compare, read, read_model, solve, write
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.observations import Observations
from kh_phase.crystal.scattering import Scattering
from kh_phase.crystal.twin_laws import Twinning
from kh_phase.modelling.checks.hand import measure_hand
from kh_phase.modelling.checks.hand_choice import choose_hand

MOLECULE = "CCCNCCCCOCCS"
SWAP = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
ABOUT_A = np.diag([1, -1, -1])


def structure_in(symbol, elements=MOLECULE):
    true = random_structure(symbol, elements)
    if symbol.startswith("P21"):  # β = 90.2° makes the lattice nearly orthorhombic
        cell = Cell(*true.cell.lengths, 90, 90.2, 90)
        return random_structure(symbol, elements, cell=cell)
    return true


def is_same_law(law, true, group):
    return any(np.allclose(law @ rotation, true) for rotation in group.laue_group().rotations)


@pytest.mark.parametrize("fraction", [0.25, 0.5])
@pytest.mark.parametrize(
    ("symbol", "law"), [("P41", SWAP), ("I41/a", SWAP), ("R-3", SWAP), ("P21/c", ABOUT_A), ("P21", ABOUT_A)]
)
def test_the_law_and_the_fraction_are_found(symbol, law, fraction):
    true = structure_in(symbol)
    solution = solve(twinned(simulate(true), true, law, (1 - fraction, fraction)))
    twinning, found = solution.best.twinning, solution.structure
    other_domain = replace(
        true, sites=true.sites @ law.T, group=true.group.transformed(law, true.group.centring)
    )
    assert solution.solved and any(compare(found, model).complete for model in (true, other_domain))
    assert len(found.group) == len(true.group) and is_same_law(twinning.law, law, true.group)
    assert min(twinning.fractions) == pytest.approx(fraction, abs=0.03) and solution.r1 < 0.06


@pytest.mark.parametrize("symbol", ["P41", "I41/a", "R-3", "P21/c"])
def test_a_single_crystal_gets_no_twin_even_with_a_twin_card(symbol):
    true = structure_in(symbol)
    hint = Twinning(ABOUT_A if symbol == "P21/c" else SWAP, (0.6, 0.4))
    solution = solve(simulate(true, twin_hint=hint))
    assert solution.solved and solution.best.twinning is None and "TWIN card" in solution.notes[-1]


def test_the_cards_that_are_written_give_back_the_measurements(tmp_path):
    """A threefold law is not its own transpose or inverse, so this holds the convention."""
    true = random_structure("P-1", MOLECULE, cell=Cell(9, 9, 7.6, 90, 90, 120))
    law = np.array([[0, -1, 0], [1, -1, 0], [0, 0, 1]])
    dataset = twinned(simulate(true, group_forced=True), true, law, (0.65, 0.25, 0.1))
    res = write(solve(dataset), tmp_path)[0]
    cards = {line.split()[0]: np.array(line.split()[1:]) for line in res.read_text().splitlines()}
    matrix, basf = cards["TWIN"][:9].astype(float).reshape(3, 3), cards["BASF"].astype(float)
    model, hkl = read_model(res), dataset.observations.hkl
    predicted = sum(
        fraction
        * np.abs(model.structure_factors((np.linalg.matrix_power(matrix, k) @ hkl.T).T, dataset.scattering))
        ** 2
        for k, fraction in enumerate([1 - basf.sum(), *basf])
    )
    assert int(cards["TWIN"][9]) == len(basf) + 1
    assert np.corrcoef(predicted, dataset.observations.intensity)[0, 1] > 0.995
    assert np.allclose(read(res).twin_hint.law, matrix.T)


def test_a_twin_card_brings_a_law_that_the_lattice_only_nearly_has():
    true = random_structure("P21/c", MOLECULE, cell=Cell(9, 10, 12, 90, 93, 90))
    dataset = twinned(simulate(true), true, ABOUT_A, (0.75, 0.25))
    assert solve(dataset).best.twinning is None
    hinted = solve(replace(dataset, twin_hint=Twinning(ABOUT_A, (0.5, 0.5))))
    assert hinted.best.twinning.fractions == pytest.approx((0.75, 0.25), abs=0.02)


@pytest.mark.parametrize(
    ("cards", "fractions"),
    [
        ("TWIN 1 0 0 0 -1 0 0 0 -1\nBASF 0.3", (0.7, 0.3)),
        ("twin 1 0 0 0 -1 0 0 0 -1 -4\nbasf 0.2 0.1 0.1", (0.7, 0.3)),
        ("TWIN 1 0 0 0 -1 0 0 0 -1 2", (0.5, 0.5)),
        ("TWIN\nBASF 0.3", None),
        ("TWIN 1 0 0 0", None),
        ("TWIN one", None),
    ],
)
def test_twin_cards_are_read_or_passed_over(folder, cards, fractions):
    ins = folder / "caffeine.ins"
    ins.write_text(ins.read_text().replace("HKLF", f"{cards}\nHKLF"))
    dataset = read(ins)
    assert (dataset.twin_hint and pytest.approx(dataset.twin_hint.fractions)) == fractions
    assert any("TWIN" in note for note in dataset.notes) == (fractions is None)


def test_an_inversion_twin_is_reported():
    true = random_structure("P212121", MOLECULE)
    dataset = simulate(true, 0.85, scattering=Scattering("xray", 1.54184), friedel_pairs=True)
    data = dataset.observations
    mixed = 0.6 * data.intensity + 0.4 * np.roll(data.intensity, len(data) // 2)
    assert not solve(dataset).best.hand.is_inversion_twin
    best = solve(replace(dataset, observations=Observations(data.hkl, mixed, data.sigma))).best
    assert "inversion twin" in str(best.hand) and not best.hand.determined and best.twinning is None
    assert best.hand.flack == pytest.approx(0.4, abs=0.08)


@pytest.mark.parametrize(
    ("path", "groups", "law"),
    [
        ("faults/twins/hibflq", ["I41/a"], SWAP),
        ("faults/twins/keen", ["P21/c"], np.array([[1, 0, -1], [0, -1, 0], [0, 0, -1]])),
        ("hard/p61_c15h20cs1n1/p61_c15h20cs1n1", ["P61", "P65"], SWAP),
    ],
)
def test_measured_twins(measured, path, groups, law):
    solution = solve(read(measured / path))
    assert solution.solved and solution.space_group in groups and solution.r1 < 0.1
    assert is_same_law(solution.best.twinning.law, law, solution.structure.group)


@pytest.mark.parametrize("hand", [1, -1])
def test_the_hand_of_a_twin_in_hklf_5(hand):
    true = random_structure("P21", ["Br", *"CCNCOCCC"])
    true = replace(true, sites=hand * true.sites)
    single = simulate(true, friedel_pairs=True)
    data = single.observations
    # Every measurement overlaps, so none alone is a Friedel mate of another.
    other = data.hkl[:, [2, 1, 0]] * [1, 1, -1] + np.sign(data.hkl[:, :1]) * [1, 0, 0]
    second = np.abs(true.structure_factors(other, single.scattering, anomalous=True)) ** 2
    rows = Observations(
        np.stack([other, data.hkl], axis=1).reshape(-1, 3),
        np.repeat(0.8 * data.intensity + 0.2 * second, 2),
        np.repeat(data.sigma, 2),
        np.tile([-2, 1], len(data)),
    )
    for start in (true, replace(true, sites=-true.sites)):
        chosen = choose_hand(start, measure_hand(start, rows, single.scattering))
        settled, found = chosen.structure, chosen.hand
        assert found.determined and abs(found.flack) < 0.1 and not compare(settled, true).inverted


def test_the_hand_heeds_the_resolution():
    true = random_structure("P21", ["Br", *"CCNCOCCC"])
    dataset = simulate(true, friedel_pairs=True)
    data = dataset.observations
    is_outer = ~dataset.cell.within(data.hkl, 1.1)
    mirrored_outside = replace(data, hkl=np.where(is_outer[:, None], -data.hkl, data.hkl))
    solution = solve(replace(dataset, observations=mirrored_outside), resolution=1.1)
    assert abs(solution.best.hand.flack) < 0.1 and not compare(solution, true).inverted


def test_a_large_perfect_twin_is_solved_whole():
    true = random_structure("P32", ("CCNCCOCCCO" * 5)[:48], volume_per_atom=20)
    solution = solve(twinned(simulate(true, 0.85), true, SWAP, (0.5, 0.5)), time_limit=None, jobs=1)
    domains = (true, replace(true, sites=true.sites @ SWAP.T, group=true.group.transformed(SWAP)))
    assert solution.solved and any(compare(solution, own).complete for own in domains)
