from dataclasses import replace

import numpy as np
import pytest
from simulation import random_structure, simulate

import kh_phase
from kh_phase import Structure
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.composition import Composition, atomic_number, estimate_composition, is_dummy
from kh_phase.crystal.group_names import parse_space_group
from kh_phase.crystal.scattering import Scattering
from kh_phase.modelling.naming.elements import name_atoms
from kh_phase.modelling.naming.powers import Powers


def named(structure, composition, occupancy=1.0, sigma=0.01):
    ones, s2 = np.ones(len(structure)), np.linspace(0.05, 1.4, 30)
    powers = Powers.of(occupancy * ones, sigma * ones, 0.01, s2, np.ones(30))
    return name_atoms(structure, powers, composition, Scattering("xray"), doubt=3)


def in_box(elements, points):
    ones = np.ones(len(elements))
    return Structure(
        Cell(15, 15, 15), parse_space_group("P1"), elements, np.array(points) / 15, ones, 0.02 * ones
    )


def tetrahedron(length):
    return [[0, 0, 0], *length / 3**0.5 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])]


@pytest.mark.parametrize(("length", "centre"), [(1.47, "S"), (1.63, "Si")])
def test_bond_lengths_tell_silicate_from_sulfate_where_the_data_cannot(length, centre):
    ion = in_box(("P", *"OOOO"), tetrahedron(length))
    assert named(ion, estimate_composition(["Si", "S", "O"], 3375), sigma=0.15).elements[0] == centre


def test_no_surroundings_halve_what_a_site_scatters():
    crowded = random_structure("P21/c", "CCNCCOCS")  # its sulfur atom has five contacts under 2.7 Å
    assert atomic_number(named(crowded, Composition(crowded.contents())).elements[-1]) >= atomic_number("S")


def test_a_trifluoromethyl_group_that_disorder_has_weakened_is_no_triol():
    points = np.array(tetrahedron(1.33))
    points[1] *= 1.52 / 1.33
    group = in_box(tuple("CCOOOO"), [*points, points[1] + [1.43, 0, 0]])
    occupancy = np.array([1, 1, 1.05, 1.05, 1.05, 1])
    naming = named(group, estimate_composition(["C", "O", "F"], 3375), occupancy, sigma=0.03)
    assert naming.elements == tuple("CCFFFO")


def test_clear_data_overrule_the_formula_and_poor_ones_leave_doubt(caffeine_model):
    atoms = caffeine_model.without_hydrogen()
    wrong = Composition({"C": 36, "N": 12, "O": 8})
    assert named(atoms, wrong).elements == atoms.elements
    lenient = estimate_composition(["C", "N", "O"], atoms.cell.volume)
    assert not named(atoms, lenient).alternatives and named(atoms, lenient, sigma=0.3).alternatives


@pytest.mark.parametrize("seed", range(3))
def test_refinement_mends_wrong_elements_and_finds_a_missing_atom(caffeine_solution, seed):
    rng, true = np.random.default_rng(seed), caffeine_solution.structure
    elements = np.array(true.elements)
    swapped = rng.choice(len(true), 4, replace=False)
    elements[swapped] = [{"C": "N", "N": "C", "O": "C"}[name] for name in elements[swapped]]
    spoilt = replace(true, elements=tuple(elements.tolist())).select(np.arange(len(true) - 1))
    solution = replace(caffeine_solution, candidates=(replace(caffeine_solution.best, structure=spoilt),))
    score = kh_phase.compare(kh_phase.refine(solution), true)
    assert score.matched == score.typed == 1


def test_a_wrong_element_of_the_user_is_marked_and_kept(caffeine_model):
    atoms = caffeine_model.without_hydrogen()
    place = atoms.elements.index("O")
    given = replace(atoms, elements=(*atoms.elements[:place], "C", *atoms.elements[place + 1 :]))
    refinement = kh_phase.refine(given, simulate(atoms))
    assert refinement.doubts[given.labels()[place]] == "O"
    assert refinement.structure.without_hydrogen().elements == given.elements


def test_doubts_outlast_a_refinement_that_is_cut_short(caffeine_solution):
    doubts = {caffeine_solution.structure.labels()[0]: "F"}
    solution = replace(caffeine_solution, candidates=(replace(caffeine_solution.best, doubts=doubts),))
    assert kh_phase.refine(solution, progress=lambda _: True).doubts == doubts
    assert not kh_phase.refine(solution).doubts


def test_a_unit_card_of_ones_is_a_placeholder_even_in_a_small_cell():
    assert is_dummy({"Fe": 1, "N": 1}, 41) and not is_dummy({"Na": 4, "Cl": 4}, 180)


def test_an_atom_that_clashes_as_any_element_is_in_doubt():
    water = estimate_composition(["N", "O"], 3375)
    apart, jammed = (in_box(("O",) * 5, tetrahedron(length)) for length in (2.75, 2.15))
    assert 0 not in named(apart, water).alternatives and 0 in named(jammed, water).alternatives
