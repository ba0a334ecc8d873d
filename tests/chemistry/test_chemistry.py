"""Unusual but real chemistry is claimed, on simulated data."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from simulation import packed, random_structure, simulate

from kh_phase import Structure, compare, solve
from kh_phase.chemistry.bonds import find_neighbours
from kh_phase.chemistry.plausibility import examine, holds_together
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.composition import estimate_composition
from kh_phase.crystal.group_names import parse_space_group
from kh_phase.crystal.scattering import Scattering
from kh_phase.modelling.naming.elements import name_atoms
from kh_phase.modelling.naming.powers import Powers


def ring(count, side, height=0.0, turn=0.0):
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    radius = side / 2 / np.sin(np.pi / count)
    return [(radius * np.cos(angle), radius * np.sin(angle), height) for angle in angles]


def icosahedron(side):
    corners = [(0, one, other * (1 + 5**0.5) / 2) for one, other in itertools.product((1, -1), repeat=2)]
    return [np.roll(corner, shift) * side / 2 for corner in corners for shift in range(3)]


def carbonyl_cluster():
    """Ru3(CO)12"""
    elements, points = [], []
    for metal in np.array(ring(3, 2.85)):
        out, up = metal / np.linalg.norm(metal), np.array([0, 0, 1])
        sideways = np.cross(up, out)
        elements += ["Ru", *"CO" * 4]
        points.append(metal)
        for direction in (up, -up, 0.62 * out + 0.785 * sideways, 0.62 * out - 0.785 * sideways):
            points += [metal + 1.93 * direction, metal + 3.06 * direction]
    return elements, points, 750


OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])
MOLECULES = {
    "ethylene oxide": ("CCO", [(-0.73, 0, 0), (0.73, 0, 0), (0, 1.23, 0)], 65),
    "cyclopropenone": ("CCCO", [(-0.67, 0, 0), (0.67, 0, 0), (0, 1.25, 0), (0, 2.46, 0)], 85),
    "cubane": ("C" * 8, 1.56 * np.array(list(itertools.product((0, 1), repeat=3))), 150),
    "borane": ("B" * 12, icosahedron(1.78), 220),
    "carborane": ("CC" + "B" * 10, icosahedron(1.72), 220),
    "sulfur hexafluoride": ("S" + "F" * 6, [(0, 0, 0), *(1.56 * OCTAHEDRON)], 150),
    "ferrocene": (["Fe", *"C" * 10], [(0, 0, 0), *ring(5, 1.42, 1.65), *ring(5, 1.42, -1.65, 0.5)], 210),
    "side-on peroxide": (
        ["Cr", *"OOOOO"],
        [(0, 0, 0), (0, 0, 1.58), *((1.63 * x, 0.71 * y, -0.45) for x in (1, -1) for y in (1, -1))],
        110,
    ),
    "carbonyl cluster": carbonyl_cluster(),
}


def crystal(symbol, cell, atoms, u_iso=0.01):
    elements, sites = zip(*atoms, strict=True)
    ones = np.ones(len(atoms))
    return Structure(
        Cell(*cell), parse_space_group(symbol), elements, np.array(sites, dtype=float), ones, u_iso * ones
    )


FRAMEWORK = crystal(
    "Fm-3m",
    (25.83,) * 3,
    [
        ("Zn", (0.2934, 0.2066, 0.2066)),
        ("O", (0.25, 0.25, 0.25)),
        ("O", (0.2819, 0.2181, 0.134)),
        ("C", (0.25, 0.25, 0.1113)),
        ("C", (0.25, 0.25, 0.0538)),
        ("C", (0.2829, 0.2171, 0.0269)),
    ],
    0.03,
)


def assert_claimed(dataset, true):
    solution = solve(dataset)
    assert solution.solved and solution.ended_by == "solution" and compare(solution.structure, true).complete
    return solution


@pytest.mark.parametrize("name", MOLECULES)
def test_molecules(name):
    true = packed("P21/c", *MOLECULES[name])
    chemistry = examine(true)
    assert chemistry.implausible == chemistry.irregular == 0
    assert_claimed(simulate(true), true)


@pytest.mark.parametrize(
    "true",
    [
        crystal("Fd-3m:2", (7.03,) * 3, [("Mg", (0.125,) * 3), ("Cu", (0.5,) * 3)]),
        crystal(
            "P6/mmm",
            (5.01, 5.01, 3.98, 90, 90, 120),
            [("La", (0, 0, 0)), ("Ni", (1 / 3, 2 / 3, 0)), ("Ni", (0.5, 0, 0.5))],
        ),
        crystal("Pm-3m", (4.157,) * 3, [("La", (0, 0, 0)), ("B", (0.1996, 0.5, 0.5))], 0.005),
    ],
    ids=["MgCu2", "LaNi5", "LaB6"],
)
def test_intermetallics(true):
    assert_claimed(simulate(true, 0.5), true)


def test_a_framework_with_large_voids_and_no_formula():
    solution = assert_claimed(
        simulate(FRAMEWORK, composition=estimate_composition([], FRAMEWORK.cell.volume)), FRAMEWORK
    )
    assert solution.best.verdict.filled < 0.6 and solution.best.verdict.is_framework


def test_nodes_without_their_linkers_do_not_hold_together():
    assert holds_together(FRAMEWORK) and not holds_together(FRAMEWORK.select(np.arange(4)))


def test_random_atoms_have_no_chemistry():
    true = random_structure("P21/c", "C" * 30)
    scattered = examine(replace(true, sites=np.random.default_rng(0).random((30, 3))))
    assert scattered.implausible > 0 and scattered.irregular > 0.4
    squashed = packed("P-1", "CCC", [(0, 0, 0), (1.5, 0, 0), (0.5, 1.05, 0)], 80)
    assert examine(squashed).implausible == 1


def paracetamol():
    def step(start, length, degrees):
        return np.add(start, length * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0]))

    benzene = ring(6, 1.39)
    nitrogen = step(benzene[0], 1.42, 0)
    carbonyl = step(nitrogen, 1.34, 52)
    others = [
        step(benzene[3], 1.37, 180),
        nitrogen,
        carbonyl,
        step(carbonyl, 1.23, 109),
        step(carbonyl, 1.51, -13),
    ]
    return packed("P21/c", "CCCCCCONCOC", [*benzene, *others], 260, closest=3.3)


def test_electrons_get_their_elements_from_the_formula_and_the_bonds():
    true = paracetamol()
    dataset = simulate(true, scattering=Scattering("electron", 0.0251))
    assert compare(assert_claimed(dataset, true).structure, true).typed == 1
    # As dynamical scattering leaves them: every atom is as strong as any other.
    powers = Powers.of(np.ones(11), np.full(11, 0.3), 0.01, np.linspace(0.05, 1.4, 30), np.ones(30))
    for name in "CNO":
        alike = replace(true, elements=(name,) * 11)
        assert name_atoms(alike, powers, dataset.composition, dataset.scattering, 3).elements == true.elements


def test_cyanides_are_not_taken_for_alkynes():
    true = packed(
        "P21/c", ["Fe", *"C" * 6, *"N" * 6], [(0, 0, 0), *(1.92 * OCTAHEDRON), *(3.06 * OCTAHEDRON)], 600
    )
    # End atoms move most, and a large U makes nitrogen look light.
    true = replace(true, u_iso=np.repeat([0.04, 0.06, 0.11], [1, 6, 6]))
    assert compare(assert_claimed(simulate(true), true).structure, true).typed == 1


def test_the_formula_counts_partial_sites_apart():
    true = random_structure("P21/c", ("Cu", *"CCCNCCCCOCC", "Cl"))
    solution = solve(simulate(replace(true, occupancy=np.array([1.0] * 12 + [0.6]))))
    assert "." not in solution.formula and sum(solution.best.partial_sites.values()) == 1
    assert solution.best.formula_in_words.startswith(f"{solution.formula}, and 1 partial site (")


@pytest.mark.parametrize("off_axis", [0, 0.002])
def test_an_atom_on_an_axis_is_one_neighbour_even_if_a_hair_off_it(off_axis):
    sites, ones = np.array([[0, 0, 0], [0.04 + off_axis, 0.04, 0.04]]), np.ones(2)
    pair = Structure(Cell(14, 14, 14), parse_space_group("P213"), ("N", "H"), sites, ones, 0.02 * ones)
    assert np.sum(find_neighbours(pair).first == 0) == 1
