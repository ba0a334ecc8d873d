"""Origins, centres and hands that the strong reflections leave open."""

from dataclasses import replace

import numpy as np
import pytest
from simulation import random_structure, simulate

import kh_phase
from kh_phase import Structure, compare, solve
from kh_phase.chemistry.peptides import count_amino_acids
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.composition import Composition
from kh_phase.crystal.group_names import parse_space_group
from kh_phase.crystal.scattering import Scattering
from kh_phase.modelling.checks.hand import Hand
from kh_phase.modelling.checks.hand_choice import choose_hand, inverse_of

# Å, from the ideal L-alanine of the Chemical Component Dictionary: N, CA, C, O, CB, OXT.
ALANINE = np.array(
    [
        [-0.966, 0.493, 1.500],
        [0.257, 0.418, 0.692],
        [-0.094, 0.017, -0.716],
        [-1.056, -0.682, -0.923],
        [1.204, -0.620, 1.296],
        [0.661, 0.439, -1.742],
    ]
)


def make(symbol, cell, elements, sites, u_iso=0.01):
    ones = np.ones(len(elements))
    return Structure(
        Cell(*cell), parse_space_group(symbol), tuple(elements), np.array(sites), ones, u_iso * ones
    )


def alanine(symbol="P212121", cell=(7.5, 8.5, 9.5)):
    return make(symbol, cell, "NCCOCO", ALANINE @ np.linalg.inv(Cell(*cell).axes) + [0.2, 0.3, 0.05], 0.02)


@pytest.mark.parametrize("seed", range(8))
def test_a_superstructure_is_put_on_its_true_origin(seed):
    sites = [(0.4665, 0, 1 / 3), (0.467, 0, 5 / 6), (0.4164, 0.2919, 0.3977), (0.415, 0.2574, 0.8836)]
    berlinite = make("P3121", (4.941, 4.941, 10.94, 90, 90, 120), ("Al", "P", "O", "O"), sites)
    solution = solve(simulate(berlinite, 0.7), seed=seed)
    assert solution.solved and solution.formula == "Al O4 P" and solution.r1 < 0.03


def test_an_element_that_is_not_found_gets_a_note(caffeine):
    composition = Composition({**caffeine.composition.counts, "Br": 4})
    assert any(
        "has Br, but the model has none" in note
        for note in solve(replace(caffeine, composition=composition)).notes
    )
    assert not any("has none" in note for note in solve(caffeine).notes)


@pytest.mark.parametrize("symbol", ["P31", "P41212", "P65"])
@pytest.mark.parametrize("seed", range(3))
def test_the_given_group_of_a_pair_stands_without_evidence(symbol, seed):
    true = random_structure(symbol, "CCNCOCC", seed)
    for given in (true.group, inverse_of(true).group):
        solution = solve(simulate(true, space_group=given), seed=seed)
        assert solution.solved and solution.structure.group.origin_matching(given) is not None
        assert not any("was not the best" in note for note in solution.notes)


def test_the_given_group_of_a_pair_yields_to_the_friedel_pairs():
    true, copper = random_structure("P41", "CCNCOCS"), Scattering("xray", 1.54184)
    dataset = simulate(
        true, 0.85, scattering=copper, friedel_pairs=True, space_group=parse_space_group("P43")
    )
    solution = solve(dataset, invert=True)
    assert solution.space_group == "P41" and solution.best.hand.determined
    assert any("not inverted" in note for note in solution.notes)


def test_amino_acids_are_told_by_their_shape():
    assert count_amino_acids(alanine()) == (1, 0) and count_amino_acids(inverse_of(alanine())) == (0, 1)
    assert count_amino_acids(random_structure("P21", "CCNCOCC")) == (0, 0)


def test_l_amino_acids_outweigh_the_given_group_unless_it_is_forced():
    mirrored = inverse_of(alanine("P41", (11, 11, 12)))
    assert count_amino_acids(choose_hand(mirrored, Hand(False), mirrored.group).structure) == (1, 0)
    assert choose_hand(mirrored, Hand(False), mirrored.group, keeps_group=True).structure is mirrored


@pytest.mark.parametrize("seed", range(4))
def test_an_open_hand_is_written_as_l_and_inverted_on_request(seed):
    true = alanine()
    dataset = simulate(true)
    plain, inverted = (solve(dataset, seed=seed, invert=invert) for invert in (False, True))
    assert compare(plain, true).complete and not compare(plain, true).inverted
    assert any("L-amino acids are written" in note for note in plain.notes)
    assert compare(inverted, true).inverted


def test_refine_inverts_a_model_on_request():
    true = alanine()
    refinement = kh_phase.refine(true, simulate(true), invert=True)
    assert compare(refinement, true).inverted and refinement.r1 < 0.05


def test_a_centrosymmetric_model_is_not_inverted(cli):
    assert "its own mirror image" in cli("solve", "caffeine.ins", "--invert").stdout


def test_the_doubts_reach_the_summary_and_the_report(caffeine_solution, tmp_path):
    best = replace(caffeine_solution.best, doubts={"N1": "C"})
    kh_phase.write(replace(caffeine_solution, candidates=(best,)), tmp_path)
    assert '"doubts": {\n    "N1": "C"' in (tmp_path / "caffeine_a.json").read_text("utf-8")
    page = (tmp_path / "caffeine_a.html").read_text("utf-8")
    assert "N1 may be C" in page and "N or C" in page and "N1?" in page
