"""The one engine, against gemmi, finite differences and refinements without each reflection."""

from dataclasses import replace

import numpy as np
import pytest
from fitting import refine, target_of
from simulation import cell_for, gemmi_structure_factors, random_structure, simulate, twinned

from kh_phase.crystal.atoms import u_star
from kh_phase.crystal.group_names import parse_space_group
from kh_phase.crystal.scattering import Scattering
from kh_phase.crystal.structure_factors import DirectSum, count_values
from kh_phase.crystal.twin_laws import Twinning
from kh_phase.refinement import driver
from kh_phase.refinement.model import FreeOccupancy, Model
from kh_phase.refinement.overlaps import overlaps_of_law
from kh_phase.refinement.parameters import free_displacements, free_occupancies, free_sites
from kh_phase.search.candidate import make_target


def all_free(structure):
    return free_sites(structure) + free_displacements(structure) + free_occupancies(structure, True)


def jolted(structure, distance=0.08):
    shifts = np.random.default_rng(0).normal(0, distance, structure.sites.shape) / structure.cell.lengths
    return replace(structure, sites=structure.sites + shifts)


@pytest.mark.parametrize(("symbol", "atoms"), [("P21/c", 10), ("P212121", 10), ("R-3", 5), ("P-1", 80)])
def test_refinement_returns_to_the_truth(symbol, atoms):
    true = random_structure(symbol, "C" * atoms + "S")
    target = target_of(simulate(true))
    fit = refine(replace(jolted(true), u_iso=true.u_iso * 1.6), target, 8)
    assert fit.r1 < 1.05 * refine(true, target, 0).r1
    assert true.cell.length(fit.structure.sites - true.sites).max() < 0.02
    assert fit.structure.u_iso == pytest.approx(true.u_iso, abs=0.003)


def test_special_positions_stay_special():
    true = random_structure("C2/c", "CCCCS")
    true = replace(true, sites=np.vstack([true.sites[:4], [0, 0.3, 0.25]]))
    fit = refine(replace(true, sites=true.sites + [0, 0.008, 0]), target_of(simulate(true)), 6, True)
    assert fit.structure.sites[4] == pytest.approx([0, 0.3, 0.25], abs=1e-3)
    assert fit.structure.sites[4, [0, 2]] == pytest.approx([0, 0.25], abs=1e-12)


@pytest.mark.parametrize(
    ("symbol", "site", "coordinates", "displacements"),
    [
        ("P-1", (0, 0, 0), 0, 6),
        ("C2/c", (0, 0.3, 0.25), 1, 4),
        ("P6/mmm", (0.2, 0.4, 0), 1, 3),
        ("P-3", (1 / 3, 2 / 3, 0.2), 1, 2),
        ("Fm-3m", (0.25, 0.25, 0.25), 0, 1),
    ],
)
def test_a_site_frees_only_what_its_symmetry_allows(symbol, site, coordinates, displacements):
    group = parse_space_group(symbol)
    atom = replace(
        random_structure("P1", "C"), cell=cell_for(group, 900), group=group, sites=np.array([site], float)
    )
    atom = atom.made_anisotropic()
    assert (len(free_sites(atom)), len(free_displacements(atom))) == (coordinates, displacements)
    parameters = all_free(atom)
    moved = parameters.applied(atom, np.random.default_rng(0).normal(0, 0.005, len(parameters)))
    tensor, rotations = u_star(moved.u_aniso[0], atom.cell), group.rotations[atom.stabilisers[:, 0]]
    assert np.abs(moved.u_aniso - atom.u_aniso).max() > 1e-4 and moved.site_fraction == atom.site_fraction
    assert np.abs(rotations @ tensor @ rotations.transpose(0, 2, 1) - tensor).max() < 1e-12


@pytest.mark.parametrize("symbol", ["P21/c", "P3121", "Cc"])
def test_anisotropic_structure_factors_are_those_of_gemmi(symbol):
    structure = random_structure(symbol, "CCNOS")
    hkl, extra = target_of(simulate(structure, 1.0)).hkl, np.random.default_rng(0).normal(0, 0.005, (5, 6))
    in_gemmi_order = extra + np.outer(structure.u_iso, [1, 1, 1, 0, 0, 0])
    found = replace(structure, u_aniso=in_gemmi_order[:, [0, 1, 2, 5, 4, 3]]).structure_factors(
        hkl, Scattering()
    )
    assert found == pytest.approx(gemmi_structure_factors(structure, hkl, extra), abs=0.01)


@pytest.mark.parametrize("symbol", ["P21/c", "P3121"])
@pytest.mark.parametrize("anomalous", [0, 2j])
def test_derivatives_are_those_of_finite_differences(symbol, anomalous):
    structure = random_structure(symbol, "CNS").made_anisotropic()
    target, rng = target_of(simulate(structure, 1.2)), np.random.default_rng(0)
    slopes, parameters = rng.normal(size=(len(target), 2)) @ [1, 1j], all_free(structure)

    def terms(atoms):
        return DirectSum(
            atoms, target.hkl, target.inverse_d_squared, lambda name: target.factor(name) + anomalous
        )

    table = terms(structure).jacobian(np.arange(3), np.arange(len(target)), slopes)
    assert table.shape == (count_values(structure), 3, len(target))
    for found, step in zip(parameters.reduced(table), 1e-3 * np.eye(len(parameters)), strict=True):
        ahead, behind = (terms(parameters.applied(structure, sign * step)).calculated for sign in (1, -1))
        expected = (slopes.conj() * (ahead - behind)).real / 2e-3
        assert found == pytest.approx(expected, abs=0.01 * np.abs(expected).max())


def test_leverages_add_up_to_the_number_of_parameters():
    structure = random_structure("P21/c", "CCNCO")
    model = Model(structure, tuple(FreeOccupancy((atom,)) for atom in range(5)))
    (equations,) = driver.refine(model, target_of(simulate(structure)), driver.Goal(0)).cycle.equations
    # Five values for each atom. The scale does the same as all the occupancies together, and adds nothing.
    assert equations.leverages(1e-6).sum() == pytest.approx(25, abs=0.1)
    assert equations.total_leverage(1e-6) == pytest.approx(25, abs=0.1)


def test_a_twin_is_refined_against_its_measurements():
    group, law = parse_space_group("P4"), np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
    true = random_structure("P4", "CCNCOS")
    single = target_of(twinned(simulate(true), true, law, (0.6, 0.4)))
    target = replace(single, overlaps=overlaps_of_law(single.hkl, Twinning(law, (0.5, 0.5)), group))
    fit = refine(jolted(true), target, 8)
    assert fit.prediction.fractions == pytest.approx([0.6, 0.4], abs=0.01)
    assert fit.r1 < 0.015 and refine(true, single, 8).r1 > 0.1


def test_batches_get_scales_of_their_own():
    true = random_structure("P21/c", "CCNCOS")
    dataset = simulate(true)
    data = dataset.observations
    batch = np.random.default_rng(0).integers(1, 4, len(data))
    scale = np.array([1, 1.5, 0.7])[batch - 1]
    scaled = replace(data, intensity=data.intensity * scale, sigma=data.sigma * scale, batch=batch)
    fit = refine(jolted(true), make_target(true, scaled, dataset.scattering, None), 6)
    assert fit.prediction.fractions / fit.prediction.fractions[0] == pytest.approx([1, 1.5, 0.7], abs=0.02)
    assert fit.r1 < 0.025
