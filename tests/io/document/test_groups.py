"""AFIX, HFIX and FRAG: groups get their shapes and keep them."""

import numpy as np
import pytest
from molecules import hydrogen_errors
from users_files import Job, crystal_from, distances, note_with, points, written

import kh_phase
from kh_phase import InputError
from kh_phase.io.document.given_model import read_given_model
from kh_phase.refinement.model import Riding, RigidGroup

RING = ["C1", "C2", "C3", "C4", "C5", "C6"]
ORIGIN = (0, 0, 0)


@pytest.fixture
def job(tmp_path):
    """C1 to C6 are the ring, with Cl on C3. C7 is a methylene, C8 a methine and C9 a methyl group."""
    return Job(tmp_path, crystal_from("c1cc(Cl)ccc1CC(O)C"))


def ring_bonds(structure):
    return distances(structure, " ".join([*RING, "C1"]))


@pytest.mark.parametrize(("card", "bond"), [("AFIX 66", 1.39), ("AFIX 66 1.41", 1.41)])
def test_a_rough_ring_becomes_a_regular_hexagon(job, card, bond):
    ring = [job.atom(name, shift=(0.15 * (name == "C2"), 0.15 * (name == "C5"), 0)) for name in RING]
    refinement = job.refine("*", card, *ring, "AFIX 0")
    assert ring_bonds(refinement.structure) == pytest.approx(bond, abs=1e-6) and refinement.r1 < 0.035
    again = read_given_model(written(refinement)).model
    assert [len(own.atoms) for own in again.ties_of(RigidGroup)] == [6]
    assert again.structure.sites == pytest.approx(refinement.structure.sites, abs=2e-4)


def test_a_ring_of_variable_size_finds_its_size(job):
    bonds = ring_bonds(job.refine("*", "AFIX 69 1.3", *RING, "AFIX 0").structure)
    assert np.ptp(bonds) < 1e-6 and bonds[0] == pytest.approx(ring_bonds(job.true).mean(), abs=0.004)


def test_atoms_at_the_origin_are_placed_by_the_shape(job):
    ring = [job.atom(name, site=ORIGIN) if at % 2 else name for at, name in enumerate(RING)]
    found = job.read("*", "AFIX 66", *ring, "AFIX 0").model.structure
    assert points(found, "C2 C4 C6") == pytest.approx(points(job.true, "C2 C4 C6"), abs=0.03)


@pytest.mark.parametrize(
    ("order", "unplaced", "words"),
    [
        (RING, 4, "cannot place C1, C2, C3"),
        (["C1", "C4", "C3", "C2", "C5", "C6"], 0, "miss the shape"),
        (RING[:5], 0, "needs 6 atoms"),
    ],
)
def test_a_group_that_cannot_be_fitted_is_refused_by_name(job, order, unplaced, words):
    ring = [job.atom(name, site=ORIGIN) if at < unplaced else name for at, name in enumerate(order)]
    with pytest.raises(InputError, match=words) as refusal:
        job.read("*", "AFIX 66", *ring, "AFIX 0")
    assert refusal.value.line == job.res.read_text().splitlines().index("AFIX 66") + 1


def test_a_fragment_gives_its_shape(job):
    names = [*RING, "Cl1"]
    turned = points(job.true, " ".join(names))[:, [1, 2, 0]] / 10
    fragment = [job.atom(name, site=site, rest="") for name, site in zip(names, turned, strict=True)]
    group = [name if name in ("C1", "C3", "C5") else job.atom(name, site=ORIGIN) for name in names]
    refinement = job.refine("FRAG 17 10 10 10 90 90 90", *fragment, "FEND", "*", "AFIX 176", *group, "AFIX 0")
    order = " ".join(names)
    assert distances(refinement.structure, order) == pytest.approx(distances(job.true, order), abs=3e-4)
    assert refinement.r1 < 0.025 and kh_phase.refine(written(refinement)).parameters == refinement.parameters


@pytest.mark.parametrize(
    ("smiles", "code", "order", "path", "bonds"),
    [
        ("o1cccc1", 56, "O1 C1 C2 C3 C4", "O1 C1 C2 C3 C4 O1", [1.42] * 5),
        (
            "c1(C)c(C)c(C)c(C)n1C",
            106,
            "C1 C3 C5 C7 N1 C2 C4 C6 C8 C9",
            "C2 C1 C3 C5 C6",
            [1.42 * 1.063, 1.42, 1.42, 1.42 * 1.063],
        ),
        (
            "c1cccc2ccccc12",
            116,
            "C1 C2 C3 C4 C5 C10 C9 C8 C7 C6",
            "C1 C2 C3 C4 C5 C10 C9 C8 C7 C6 C5",
            [1.39] * 10,
        ),
    ],
)
def test_the_other_shapes(tmp_path, smiles, code, order, path, bonds):
    job = Job(tmp_path, crystal_from(smiles, volume_per_atom=80), d_min=2)
    found = job.read(f"AFIX {code}", *order.split(), "AFIX 0").model.structure
    assert distances(found, path) == pytest.approx(bonds, abs=1e-3)
    assert np.abs(points(found, order) - points(job.true, order)).max() < 0.15


def test_hfix_places_the_groups_that_it_names(job):
    cards = "HFIX 43 C1 C2 C4 C5", "HFIX 23 C7", "HFIX 13 C8", "HFIX 137 C9", "HFIX 147 O1"
    refinement = job.refine(*cards, "*", as_given=True)
    assert refinement.structure.contents() == job.true.contents()
    assert hydrogen_errors(refinement.structure, job.true).max() < 0.15
    again = kh_phase.refine(res := written(refinement), as_given=True)
    assert again.structure.labels() == refinement.structure.labels()
    assert all("only you know" in note for note in again.notes)
    assert [res.read_text().count(f"\nAFIX {code}\n") for code in (43, 23, 13, 137, 147)] == [4, 1, 1, 1, 1]


def test_the_first_hfix_of_an_atom_holds_and_gives_its_u_and_distance(job):
    found = job.read("HFIX 0 C2", "HFIX 43 0.07 1.08 C1 > C2", "HFIX 23 C1", "*").model.structure
    assert found.labels()[:3] == ["C1", "H1", "C2"] and found.is_hydrogen.sum() == 1
    assert distances(found, "C1 H1") == pytest.approx(1.08) and found.u_iso[1] == pytest.approx(0.07)


def test_hfix_within_a_rigid_ring_leaves_it_one_group(job):
    refinement = job.refine("HFIX 43 C1 C2 C4 C5", "*", "AFIX 66", *RING, "AFIX 0", as_given=True)
    for model in (refinement.model, read_given_model(written(refinement)).model):
        assert [len(own.atoms) for own in model.ties_of(RigidGroup)] == [6]
        assert len(model.ties_of(Riding)) == 4 and ring_bonds(model.structure) == pytest.approx(1.39)


def test_hydrogen_that_the_bonds_do_not_allow_is_refused(job):
    with pytest.raises(InputError, match="cannot place the atoms on C9"):
        job.read("HFIX 13 C9", "*")


@pytest.mark.parametrize(
    ("card", "aromatic", "methylene"),
    [("REM", 0.93, 0.97), ("TEMP -173", 0.95, 0.99), ("TEMP -173(2)", 0.95, 0.99)],
)
def test_an_afix_card_without_a_distance_means_that_of_the_temperature(job, card, aromatic, methylene):
    groups = "C1", "AFIX 43", "H1", "AFIX 0", "C7", "AFIX 23", "H5", "H6", "AFIX 0"
    refinement = job.refine(card, "*", *groups, as_given=True)
    assert distances(refinement.structure, "C1 H1") == pytest.approx(aromatic)
    assert distances(refinement.structure, "H5 C7 H6") == pytest.approx(methylene)
    assert "\nAFIX 43\n" in written(refinement).read_text()
    assert (card != "REM") == ("temperature 100" in " ".join(written(refinement, ".cif").read_text().split()))


@pytest.mark.parametrize("typed", ["21", "11"])
def test_hydrogen_typed_at_the_origin_has_the_occupancy_of_its_parent(job, typed):
    hydrogen = [job.atom(name, site=ORIGIN, rest=f"{typed} -1.2") for name in ("H5", "H6")]
    lines = "FVAR 1 0.8", "*", job.atom("C7", rest="21 0.03"), "AFIX 23", *hydrogen, "AFIX 0"
    refinement = job.refine(*lines, as_given=True)
    assert refinement.structure.occupancy[-2:] == pytest.approx(refinement.structure.occupancy[-3])
    rows = [line.split() for line in written(refinement).read_text().splitlines() if line[:2] in ("H5", "H6")]
    assert [float(row[5]) for row in rows] == [21, 21]


def test_a_missing_afix_0_is_added(job):
    given = job.read("C1", "AFIX 43", "H1", "*")
    assert [len(own.atoms) for own in given.model.ties_of(Riding)] == [2] and note_with(given, "AFIX 0", "C2")


def test_the_occupancy_and_the_u_of_an_afix_card_hold_for_its_atoms(job):
    refinement = job.refine("FVAR 1 0.9", "*", "AFIX 66 1.39 21 10.04", *RING, "AFIX 0", as_given=True)
    for found in (refinement.structure, read_given_model(written(refinement)).model.structure):
        assert np.ptp(found.occupancy[-6:]) == 0 and found.occupancy[-1] != 0.9
        assert found.occupancy[-1] != 1 and found.u_iso[-6:] == pytest.approx(0.04)
