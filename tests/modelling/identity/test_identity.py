"""Reading a molecule, and comparing good data with it."""

import csv
import sys

import pytest
from known_crystals import CAFFEINE, embedded, packed
from rdkit import Chem
from simulation import simulate

import kh_phase
from kh_phase import InputError, read, solve
from kh_phase.crystal.scattering import Scattering

THREONINOL = "C[C@@H](O)[C@H](N)CO"


@pytest.mark.parametrize("suffix", ["smi", "mol", "sdf", "pdb", "bare.pdb", "cif"])
def test_every_kind_of_file_gives_the_same_molecule(folder, suffix):
    mol, path = embedded(Chem.MolFromSmiles(CAFFEINE)), folder / f"given.{suffix}"
    if suffix == "cif":
        path = kh_phase.write(solve(folder / "caffeine.ins", refine=True), folder / "out")[3]
    else:
        texts = {
            "smi": f"# mine\n{CAFFEINE} caffeine\n",
            "mol": Chem.MolToMolBlock(mol),
            "pdb": Chem.MolToPDBBlock(mol),
        }
        texts |= {
            "sdf": texts["mol"] + "> <name>\nx\n\n$$$$\n",
            "bare.pdb": Chem.MolToPDBBlock(Chem.RemoveHs(mol)),
        }
        path.write_text(texts[suffix])
    dataset = read(folder / "caffeine.ins", molecule=path)
    assert dataset.molecule.smiles == Chem.CanonSmiles(CAFFEINE) and path in dataset.sources


def test_the_molecule_supplies_the_formula(folder):
    ins = folder / "caffeine.ins"
    ins.write_text("\n".join(own for own in ins.read_text().splitlines() if own[:4] not in ("SFAC", "UNIT")))
    dataset = read(ins, molecule=CAFFEINE)
    assert dataset.composition.counts == {"C": 32, "H": 40, "N": 16, "O": 8} and not dataset.notes


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--molecule", "C1CC"], "is no SMILES"),
        (["--molecule", "C(C)(C)(C)(C)C"], "too many bonds"),
        (["--molecule", "c1cccc1"], "aromatic ring"),
        (["--molecule", "C*"], "no element"),
        (["--molecule", ""], "is no SMILES"),
        (["--molecule", "absent.mol"], "absent.mol"),
        (["--sequence", "NNXQ"], "is no sequence"),
        (["--molecule", "C" * 90], "too large for the cell"),
        (["--molecule", "C" * 30 + "O", "--resolution", "2"], "too large for the cell"),
    ],
)
def test_a_bad_molecule_gets_one_message(cli, options, words):
    assert words in cli("solve", "caffeine.ins", *options, status=2).stderr


def test_without_rdkit_one_line_says_what_to_install(caffeine, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdkit", None)
    with pytest.raises(InputError, match=r"kh-phase\[molecule\]"):
        solve(caffeine, molecule=CAFFEINE)


@pytest.mark.parametrize(
    ("smiles", "words"),
    [
        (CAFFEINE, "is the molecule that you gave"),
        ("Cn1ccc2c1c(=O)n(C)c(=O)n2C", "is N, where yours has C"),
        ("Cn1cnc2c1c(=O)[nH]c(=O)n2C", "which yours lacks"),
        ("CCn1cnc2c1c(=O)n(C)c(=O)n2C", "Yours has C on"),
        ("Cn1cnc2c1C(O)N(C)C(=O)N2C", "Å long"),
        (f"{CAFFEINE}.Cl", "Cl was not found"),
        ("CCCCCCCCCC", "NOT"),
    ],
)
def test_good_data_are_solved_first_and_compared_then(caffeine, smiles, words):
    solution = solve(caffeine, molecule=smiles, refine=True)
    assert solution.formula == "C8 H10 N4 O2" and solution.method == "density recycling"
    assert words in str(solution.best.identity)
    assert (solution.best.identity.outcome == "same") == (smiles == CAFFEINE)


@pytest.mark.parametrize(
    ("made", "given", "words"),
    [
        ("C[C@@H](S)[C@H](N)CO", "C[C@@H](S)[C@H](N)CO", "is the molecule"),
        ("C[C@@H](S)[C@H](N)CO", "C[C@H](S)[C@H](N)CO", "is inverted"),
        ("C[C@@H](S)[C@H](N)CO", "C[C@H](S)[C@@H](N)CO", "other enantiomer"),
        ("SC/C=C/CO", "SC/C=C\\CO", "double bond"),
    ],
)
def test_stereochemistry_is_compared(made, given, words):
    true = packed(embedded(Chem.MolFromSmiles(made)), "P212121")
    dataset = simulate(true, 0.85, scattering=Scattering("xray", 1.54184), friedel_pairs=True)
    assert words in str(solve(dataset, molecule=given).best.identity)


def test_an_open_hand_is_that_of_the_molecule():
    true = packed(embedded(Chem.MolFromSmiles(THREONINOL)), "P212121")
    for smiles, is_inverted in ((THREONINOL, False), ("C[C@H](O)[C@@H](N)CO", True)):
        solution = solve(simulate(true), molecule=smiles)
        assert kh_phase.compare(solution, true).inverted == is_inverted
        assert "not tested" in str(solution.best.identity)


def test_a_batch_takes_the_molecule_beside_the_data(cli, folder):
    (folder / "caffeine.smi").write_text(CAFFEINE)
    cli("batch", "caffeine.ins", "--out", "out", "--resolution", 2.2, "--jobs", 1)
    (row,) = csv.DictReader((folder / "out" / "summary.csv").open(encoding="utf-8-sig"))
    assert row["status"] == "solved" and "assumed" in row["message"]
