from dataclasses import replace

import numpy as np
import pytest
from fitting import refine, target_of
from simulation import gemmi_structure_factors, random_structure, simulate

from kh_phase import InputError, Structure, compare
from kh_phase.chemistry.molecules import assemble
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.composition import Composition
from kh_phase.crystal.group_names import parse_space_group
from kh_phase.crystal.scattering import Scattering
from kh_phase.crystal.symmetry import P1
from kh_phase.modelling.building.builder import Draft
from kh_phase.modelling.building.elements import ElementChooser
from kh_phase.modelling.checks.evidence import judge
from kh_phase.modelling.checks.hand import measure_hand
from kh_phase.modelling.checks.hand_choice import choose_hand
from kh_phase.search.ranking import left_out_amplitudes


def test_heavy_atoms_alone_are_no_solution():
    true = random_structure("P21/c", ("U", "U", *"O" * 16))
    dataset = simulate(true)
    target, verdicts = target_of(dataset), []
    for atoms in (true, true.select(np.arange(2))):
        fit = refine(atoms, target, 3)
        draft = replace(Draft.of(refine(fit.structure, target, 1, True)), fit=fit)
        verdicts.append(judge(draft, dataset.composition))
    whole, heavy = verdicts
    assert whole.convincing
    assert heavy.misfit < 0.3 and not heavy.solved and "fill only" in heavy.objections[0]


def test_comparison_over_origin_hand_and_group():
    true = random_structure("P212121", "C" * 9 + "O")
    sites, atoms = true.expanded()
    elements = tuple(np.array(true.elements)[atoms])
    moved = Structure(true.cell, P1, elements, [0.13, 0.57, 0.81] - sites, np.ones(40), np.ones(40))
    score = compare(moved, true)
    assert score.complete and score.inverted and score.typed == 1 and score.rms_distance < 1e-6
    assert compare(replace(moved, elements=("C",) * 40), true).typed == pytest.approx(0.9)
    assert compare(true.select(np.arange(7)), true).matched == pytest.approx(0.7)
    assert compare(replace(true, sites=np.random.default_rng(0).random((10, 3))), true).matched < 0.35


def test_comparison_counts_only_major_atoms_and_limits_the_models_size():
    true = random_structure("P-1", "C" * 10)
    assert compare(
        true.select(np.arange(8)), replace(true, occupancy=np.array([1.0] * 8 + [0.5] * 2))
    ).complete
    padded = compare(true.joined(replace(true, sites=true.sites + 0.3)), true)
    assert padded.matched == 1 and not padded.solved
    with pytest.raises(InputError, match="cells differ"):
        compare(replace(true, cell=Cell(20, 5, 5)), true)


def test_assembly_joins_a_scattered_molecule(caffeine_model):
    rng = np.random.default_rng(0)
    sites = caffeine_model.group.images(caffeine_model.sites)[rng.integers(4, size=14), np.arange(14)]
    joined = assemble(replace(caffeine_model, sites=sites + rng.integers(-2, 3, (14, 3))))
    distances = joined.cell.length(joined.sites[:, None] - joined.sites)
    assert np.triu(distances < 1.6, 1).sum() == 15
    assert (np.abs(joined.sites.mean(axis=0) - 0.5) <= 0.5).all() and compare(joined, caffeine_model).complete


@pytest.mark.parametrize("symbol", ["P21", "P41", "Fdd2", "I41"])
def test_the_hand_follows_the_friedel_pairs(symbol):
    true, copper = random_structure(symbol, "CCCCCOS"), Scattering("xray", 1.54184)
    observations = simulate(true, 0.85, scattering=copper, friedel_pairs=True).observations
    for start in (true, replace(true, group=true.group.inverted(), sites=-true.sites)):
        chosen = choose_hand(start, measure_hand(start, observations, copper))
        settled, hand = chosen.structure, chosen.hand
        assert hand.determined and abs(hand.flack) < 0.2
        factors = (
            s.structure_factors(observations.hkl[:200], copper, anomalous=True) for s in (settled, true)
        )
        assert np.abs(next(factors)) == pytest.approx(np.abs(next(factors)), abs=0.01)


def test_no_hand_is_claimed_without_signal():
    true = random_structure("P21", "C" * 12)
    for pairs in (False, True):
        dataset = simulate(true, friedel_pairs=pairs)
        assert not measure_hand(true, dataset.observations, dataset.scattering).determined


def test_labels_are_unique_in_four_characters():
    elements = ("C",) * 2500 + ("Cl",) * 300
    labels = Structure(
        Cell(9, 9, 9), P1, elements, np.zeros((2800, 3)), np.ones(2800), np.ones(2800)
    ).labels()
    assert len({label.upper() for label in labels}) == 2800 and max(map(len, labels)) == 4


def anisotropic_target(structure, rng):
    """Amplitudes from gemmi for atoms with random ellipsoids, with errors of 2 %."""
    target = target_of(simulate(structure))
    amplitude = np.abs(
        gemmi_structure_factors(structure, target.merged.hkl, rng.normal(0, 0.006, (len(structure), 6)))
    )
    intensity = amplitude**2 * rng.normal(1, 0.04, len(amplitude))
    return replace(target, merged=replace(target.merged, intensity=intensity), scattering=Scattering())


@pytest.mark.parametrize("symbol", ["P21/c", "P212121", "R-3"])
def test_anisotropic_atoms_fit_down_to_the_noise(symbol):
    true = random_structure(symbol, "CCCNCCOS")
    target = anisotropic_target(true, np.random.default_rng(0))
    isotropic = refine(true, target, 4)
    assert 0.012 < target.r1(left_out_amplitudes(isotropic.structure, target)) < 0.02 < 0.5 * isotropic.r1


def test_a_subgroup_gains_nothing_on_reflections_that_are_left_out():
    true = random_structure("P-1", "CCCNCCOS")
    target = anisotropic_target(true, np.random.default_rng(0))
    target = replace(target, merged=target.merged.select(true.cell.within(target.merged.hkl, 1.0)))
    sites, atoms = true.expanded()
    sites += np.random.default_rng(1).normal(0, 0.003, sites.shape)
    low = replace(true.select(atoms), group=P1, sites=sites)
    low_target = replace(target, group=P1)
    high_fit, low_fit = refine(true, target, 6), refine(low, low_target, 6)
    assert low_fit.r1 < high_fit.r1
    left_out = [
        t.r1(left_out_amplitudes(fit.structure, t)) for fit, t in ((high_fit, target), (low_fit, low_target))
    ]
    assert left_out[0] < left_out[1]


def test_the_formula_tells_neighbouring_elements_apart_despite_noise():
    sites, ones = np.outer([0.5, 0.125, 0.2624], np.ones(3)), np.ones(3)
    spinel = Structure(
        Cell(8.08, 8.08, 8.08), parse_space_group("Fd-3m"), ("Al", "Mg", "O"), sites, ones, ones / 100
    )
    chooser, rng = ElementChooser(Composition(spinel.contents()), Scattering()), np.random.default_rng(0)
    for _ in range(20):
        noisy = replace(spinel, occupancy=rng.normal(1, 0.005, 3))
        assert chooser.choose(noisy, 0.017 * ones).elements == spinel.elements
