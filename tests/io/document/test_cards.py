"""The cards that name atoms: which atoms they mean, and what they do to a refinement."""

import itertools
import tracemalloc

import numpy as np
import pytest
from users_files import Job, crystal_from, distances, note_with, points, restrained, written

import kh_phase
from kh_phase import InputError
from kh_phase.io.document import tie_cards
from kh_phase.io.document.given_model import read_given_model
from kh_phase.refinement.model import Restraint
from kh_phase.refinement.ties.connectivity import connectivity_table


@pytest.fixture
def job(tmp_path):
    """C1 to C6 are the ring, with Cl on C3. The side chain is C7, C8 with O1, and C9."""
    return Job(tmp_path, crystal_from("c1cc(Cl)ccc1CC(O)C"))


def in_two_parts(job, second="C9B"):
    lines = "PART 1 21", "C9", "PART 2 -21", job.atom("C9", second, shift=0.5), "PART 0"
    return "FVAR 1 0.8", "*", *lines


def in_residues(job, first="RESI 1 ARY", second="RESI 2 ETH"):
    """Each has a C1 and a C2: the ring's, and the C8 and C9 of the side chain."""
    return first, "C1", "C2", second, job.atom("C8", "C1"), job.atom("C9", "C2"), "RESI 0", "*"


def neighbours(model, label):
    table, labels = connectivity_table(model), model.structure.labels()
    return sorted(labels[atom] for atom in table.second[table.first == labels.index(label)])


@pytest.mark.parametrize(
    ("first", "second", "card", "atoms"),
    [
        ("RESI 1 ARY", "RESI 2 ETH", "DFIX_ETH 1.5 C1 C2", ["C1_2 C2_2"]),
        ("RESI ARY 1", "RESI ETH 2", "dfix_eth 1.5 c1 c2", ["C1_2 C2_2"]),
        ("RESI A:1 ARY", "RESI B:1 ETH", "DFIX_ETH 1.5 C1 C2", ["C1_B:1 C2_B:1"]),
        ("RESI 1 ARY", "RESI 2 4ET", "DFIX_4ET 1.5 C1 C2", ["C1_2 C2_2"]),
        ("RESI 1 CC", "RESI 2 CC", "DFIX_CC 1.5 C1 C2", ["C1_1 C2_1", "C1_2 C2_2"]),
        ("RESI 1 CC", "RESI 2 CC", "DFIX_* 1.5 C1 C2", ["C1_1 C2_1", "C1_2 C2_2"]),
        ("RESI 1 CC", "RESI 2 CC", "DFIX_1 1.5 C1 C2_+", ["C1_1 C2_2"]),
        ("RESI 1 CC", "RESI 2 CC", "SADI_CC 0.02 C1 C2", ["C1_1 C2_1 C1_2 C2_2"]),
        ("RESI 1 CC", "RESI 2 CC", "SADI C7 C1_*", ["C7 C1_1 C7 C1_2"]),
    ],
)
def test_residues_classes_and_chains(job, first, second, card, atoms):
    given = job.read(card, *in_residues(job, first, second), without="C8 C9")
    assert restrained(given.model, card[:4].upper()) == atoms and not given.notes


def test_a_restraint_by_class_holds_and_stays_so_written(job):
    lines = "DFIX_ETH 1.45 0.0001 C1 C2", *in_residues(job, "RESI A:1 ARY", "RESI B:1 ETH")
    refinement = job.refine(*lines, without="C8 C9")
    assert distances(refinement.structure, "C1_B:1 C2_B:1") == pytest.approx(1.45, abs=0.001)
    assert distances(refinement.structure, "C1_A:1 C2_A:1") == pytest.approx(1.39, abs=0.02)
    res = written(refinement)
    assert [line for line in res.read_text().splitlines() if line[:4] in ("DFIX", "RESI")] == [
        line for line in lines if line[:4] in ("DFIX", "RESI")
    ]
    assert read_given_model(res).model.structure.labels() == refinement.structure.labels()


def test_a_name_may_carry_its_part(job):
    given = job.read("SADI C8 C9^a C8 C9B^b", *in_two_parts(job))
    assert restrained(given.model, "SADI") == ["C8 C9 C8 C9B"] and not given.notes


def test_a_pair_across_two_parts_is_left_out_and_named(job):
    given = job.read("SADI C8 C9 C8 C9B C9 C9B", *in_two_parts(job))
    assert restrained(given.model, "SADI") == ["C8 C9 C8 C9B"] and note_with(given, "C9–C9B")


def test_an_unknown_name_takes_only_its_own_terms(job):
    given = job.read("SADI C1 C2 C2 C99 C4 C5", "SIMU C1 C99 C2", "FLAT C1 C2 C3 C99 C4", "*")
    found = [restrained(given.model, keyword) for keyword in ("SADI", "SIMU", "FLAT")]
    assert found == [["C1 C2 C4 C5"], ["C1 C2"], ["C1 C2 C3 C4"]] and note_with(given, "C99")


@pytest.mark.parametrize("card", ["SADI", "SADI 0.02", "FLAT", "DFIX 1.5", "CHIV", "EADP", "SAME"])
def test_a_card_without_names_restrains_nothing(job, card):
    assert job.read(card, "*").model.ties == job.read("*").model.ties


def test_a_card_on_displacements_without_names_holds_for_all_atoms(job):
    assert job.refine("SIMU", "*", as_given=True).restraints == 11  # one for each bond


def test_eqiv_may_come_after_its_use(job):
    (tie,) = job.read("DFIX 3 C1 C2_$1", "*", "EQIV $1 1-x, -y, -z").model.ties_of(Restraint)
    assert list(tie.images) == [1] and tie.images[1][1].tolist() == [1, 0, 0]


def test_a_distance_on_a_free_variable_is_refined(job):
    refinement = job.refine("FVAR 1 1.2", "DFIX 21 0.0001 C1 C2 C8 O1", "*")
    lengths = [distances(refinement.structure, pair)[0] for pair in ("C1 C2", "C8 O1")]
    true = [distances(job.true, pair)[0] for pair in ("C1 C2", "C8 O1")]
    assert lengths[0] == pytest.approx(lengths[1], abs=5e-4) and true[0] < lengths[0] < true[1]
    card = next(line for line in written(refinement).read_text().splitlines() if line.startswith("FVAR"))
    assert float(card.split()[2]) == pytest.approx(lengths[0], abs=5e-4)


def test_chiv_sets_the_volume_of_the_neighbours_in_the_order_of_their_names(job):
    def volume(structure):
        centre, *others = points(structure, "C8 C7 C9 O1")
        return np.linalg.det(others - centre)

    wanted = round(0.9 * volume(job.true), 2)
    assert volume(job.refine(f"CHIV {wanted} 0.0001 C8", "*").structure) == pytest.approx(wanted, abs=0.002)
    assert note_with(job.read("CHIV C7", "*"), "three bonds", "C7")


@pytest.mark.parametrize(
    ("card", "wanted"),
    [
        ("REM", ["C7", "C9", "O1"]),
        ("FREE C8 O1", ["C7", "C9"]),
        ("BIND C8 C6", ["C6", "C7", "C9", "O1"]),
        ("CONN 1 C8", ["O1"]),
        ("CONN 0 C9", ["C7", "O1"]),
        ("CONN 12 1.4 C8", ["C6", "C7", "C9", "O1"]),
    ],
)
def test_cards_that_edit_the_bonds(job, card, wanted):
    assert neighbours(job.read(card, "*").model, "C8") == wanted


def test_a_freed_bond_counts_for_neither_hydrogen_nor_the_tables(job):
    refinement = job.refine("FREE C3 Cl1", "HFIX 43 C3", "*", as_given=True)
    bonds = {frozenset(bond.atoms) for bond in refinement.geometry.bonds}
    assert (
        {"C3", "H3"} in bonds
        and {"C3", "Cl1"} not in bonds
        and not any("suit" in own for own in refinement.notes)
    )


def test_move_is_carried_out_once(job):
    lines = [job.atom(name, site=(1, 0.5, 1) - job.site(name)) for name in ("C8", "C9", "O1")]
    refinement = job.refine("*", "MOVE 1 0.5 1 -1", *lines)
    for found in (refinement.structure, read_given_model(written(refinement)).model.structure):
        assert points(found, "C8 C9 O1") == pytest.approx(points(job.true, "C8 C9 O1"), abs=0.02)


@pytest.mark.parametrize(
    ("lines", "wanted"),
    [
        (["ANIS $Cl O1", "*"], "Cl1 O1"),
        (["*", "ANIS 2", "C7", "C8", "C9"], "C7 C8"),
        (["*", "ANIS", "C8", "H5", "C9"], "C8 C9"),
        (["ANIS $H", "*", "H5"], "H5"),
    ],
)
def test_anis(job, lines, wanted):
    refinement = job.refine(*lines, as_given=True)
    for found in (refinement.structure, read_given_model(written(refinement)).model.structure):
        assert found.select(found.is_anisotropic).labels() == wanted.split()


def test_an_included_file_may_end_with_end_and_come_many_times(job):
    (job.folder / "bond.dfx").write_text("DFIX 1.5 C8 C9\nEND\nDFIX 9 C1 C2\n")
    given = job.read("C1", *["+bond.dfx"] * 101, "*")
    assert restrained(given.model, "DFIX") == ["C8 C9"] * 101 and len(given.model.structure) == 11


def test_a_file_that_includes_itself_is_refused(job):
    (job.folder / "bond.dfx").write_text("+bond.dfx\n")
    with pytest.raises(InputError, match="loop"):
        job.read("+bond.dfx", "*")


def test_words_after_the_sign_of_a_continued_line_are_a_comment(job):
    given = job.read("DFIX 1.5 = the methyl group\n  C8 C9", job.atom("C1", rest="= first\n  11 0.04"), "*")
    assert restrained(given.model, "DFIX") == ["C8 C9"] and given.model.structure.u_iso[0] == 0.04


@pytest.mark.parametrize("folder", [None, "elsewhere"])
def test_the_prose_of_an_included_file_reaches_no_output(job, folder):
    (job.folder / "notes.txt").write_text("Order more nitrogen\nFree lunch at noon\nDFIX 1.5 C8 C9\n")
    refinement = job.refine("+notes.txt", "*", as_given=True)
    assert note_with(refinement, "notes.txt", "1, 2") and refinement.restraints == 1
    paths = kh_phase.write(refinement, folder and job.folder / folder)
    assert not any(word in path.read_bytes() for path in paths for word in (b"nitrogen", b"noon"))
    for suffix in (".res", ".cif"):
        assert kh_phase.refine(paths[0].with_suffix(suffix), as_given=True).restraints == 1


def test_memory_grows_no_faster_than_a_card(job):
    pairs = [" ".join(pair) for pair in itertools.combinations(job.true.without_hydrogen().labels(), 2)]
    peaks = []
    for count in (1, 8):
        tracemalloc.start()
        job.refine("SADI 5 " + " =\n  ".join(pairs * count), "*", as_given=True, resolution=1.2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 8 * peaks[0]


def test_a_simu_of_too_many_pairs_is_refused_by_name(job, monkeypatch):
    monkeypatch.setattr(tie_cards, "MAX_RESTRAINED_PAIRS", 50)
    assert job.read("SIMU 0.04 0.08 2", "*").model.ties_of(Restraint)
    with pytest.raises(InputError, match=r"line 7: this SIMU restrains 55 pairs.*50 Å"):
        job.read("SIMU 0.04 0.08 50", "*")
