"""Measured data: published models come back as published, and our own as we left them."""

import gemmi
import numpy as np
import pytest

import kh_phase
from kh_phase.crystal.neighbours import find_contacts
from kh_phase.refinement.model import Link, Riding

SHELX_RADII = {"C": 0.77, "N": 0.70, "O": 0.66, "P": 1.10, "Cl": 0.99}


def figure(block, tag):
    return gemmi.cif.as_number(block.find_value(tag))


def mean_sigma(block):
    """Of the bonds."""
    words = [word.partition(".")[2][:-1].split("(") for word in block.find_values("_geom_bond_distance")]
    return np.mean([int(own[1]) / 10 ** len(own[0]) for own in words if len(own) > 1])


@pytest.mark.parametrize(
    "name",
    [
        "p212121_c19h20n2o4s",
        "cc_c8h11f6n3o6s2",
        "p1b_c14h11nos",
        "p21n_c15h20ino3s",
        "c2c_c21h29brn2o3s",
    ],
)
def test_a_model_of_shelxl_gives_its_published_figures(measured, name, tmp_path):
    folder = measured / "journal" / name
    refinement = kh_phase.refine(folder / "published.cif", folder / f"{name}.hkl", as_given=True)
    paths = folder / "published.cif", kh_phase.write(refinement, tmp_path)[0].with_suffix(".cif")
    theirs, ours = (gemmi.cif.read_string(path.read_text(), check_level=0)[-1] for path in paths)
    for tag, within in (("R_factor_gt", 5e-4), ("number_parameters", 0), ("number_reflns", 0)):
        assert figure(ours, f"_refine_ls_{tag}") == pytest.approx(
            figure(theirs, f"_refine_ls_{tag}"), abs=within
        )
    assert mean_sigma(ours) == pytest.approx(mean_sigma(theirs), rel=0.1) and refinement.verdict.solved
    if refinement.hand is not None:
        assert refinement.hand.flack == pytest.approx(
            figure(theirs, "_refine_ls_abs_structure_Flack"), abs=0.01
        )


def test_a_heavy_atom_on_many_sites_counts_in_the_verdict(measured):
    folder = measured / "journal" / "p63mmc_c8h14cdn4s3"
    refinement = kh_phase.refine(folder / "published.cif", folder / f"{folder.name}.hkl", as_given=True)
    assert refinement.verdict.misfit < 0.5  # it is 1 without the cadmium


def test_the_partial_atoms_of_a_published_model_are_not_in_doubt(measured):
    folder = measured / "structures" / "p21c_c0h0al1fga1o0"
    refinement = kh_phase.refine(
        folder / "reference.cif", folder / f"{folder.name}.hkl", as_given=True, resolution=0.9
    )
    assert not refinement.doubts


def test_a_framework_in_parts_gets_one_verdict(measured, tmp_path):
    folder = measured / "service" / "p1b_c26h12n4o12zn2"
    first = kh_phase.solve(folder / f"{folder.name}.ins", refine=True)
    res = kh_phase.write(first, tmp_path)[0]
    res.write_text(res.read_text().replace("REM kh-phase settled", "REM"))
    again = kh_phase.refine(res, as_given=True)
    assert first.solved and again.outcome == "refined" and again.r1 == pytest.approx(first.r1, abs=5e-4)


def test_our_riding_groups_have_the_bonds_that_shelxl_counts(measured):
    """It bonds two atoms within their radii and 0.5 Å, unless a FREE card parts them."""
    folder = measured / "structures" / "p1b_c29h24cln2oppd"
    model = kh_phase.solve(folder / f"{folder.name}.ins", refine=True).refinement.model
    atoms, freed = model.structure, [set(link.atoms) for link in model.ties_of(Link) if not link.is_bond]
    near = find_contacts(atoms.cell, atoms.group, atoms.sites, atoms.sites, 2.8)
    radii = np.array([SHELX_RADII.get(name, -9) for name in atoms.elements])
    parts = atoms.part[near.first], atoms.part[near.second]
    near = near.select(
        (near.distance > 0.1)
        & (near.distance < radii[near.first] + radii[near.second] + 0.5)
        & ((parts[0] * parts[1] == 0) | (parts[0] == parts[1]))
    )
    for riding in (own for own in model.ties_of(Riding) if own.shape.neighbours):
        if atoms.part[riding.atoms[0]] < 0:  # it is not bonded to its own images
            continue
        parent, part = riding.atoms[0], atoms.part[riding.atoms[1]]
        others = [own for own in near.second[near.first == parent] if {parent, own} not in freed]
        assert sum(not part or atoms.part[own] in (0, part) for own in others) == riding.shape.neighbours
