"""The atoms are named first, and then compared with the molecule however it is drawn."""

from dataclasses import replace

import numpy as np
import pytest
from rdkit import Chem
from simulation import simulate
from users_files import crystal_from

import kh_phase
from kh_phase import InputError
from kh_phase.chemistry.compound.conformers import make_conformers
from kh_phase.crystal.scattering import Scattering

LACTONE, LACTAM = "O=C1CCC(C)O1", "O=C1CCC(C)N1"
ACAC = "CC(=O)C=C(C)[O-]"
DRAWING = """ether


  7  7  0  0  0  0  0  0  0  0999 V2000
{atoms}  1  2  2  0
  2  3  1  0
  3  4  2  0
  4  5  1  0
  5  6  2  0
  6  1  1  0
  1  7  1  0
A    7
{label}
M  END
"""


def identity_of(true, molecule):
    return kh_phase.refine(true, simulate(true, 0.9), molecule=molecule, disorder=False).identity


def published(measured, name, folder="structures"):
    return measured / folder / name / "reference.cif", measured / folder / name / f"{name}.hkl"


def test_a_lactone_is_not_the_lactam_that_was_given():
    solution = kh_phase.solve(simulate(crystal_from(LACTONE, "P21/c", 40)), molecule=LACTAM, refine=True)
    assert solution.formula == "C5 H8 O2" and "is O, where yours has N" in str(solution.best.identity)


def test_a_measured_lactone_is_not_the_lactam(measured):
    lactam = "CC1(C)CCC[C@@H]2C(=O)N[C@H](c3ccoc3)C[C@H]21"
    solution = kh_phase.solve(
        measured / "structures/p21_c15h20o3/p21_c15h20o3.ins", molecule=lactam, refine=True
    )
    assert solution.formula == "C15 H20 O3" and solution.best.identity.outcome == "different"


def test_elements_that_electrons_leave_open_are_assumed_and_named():
    true = crystal_from("c1ccncc1C(=O)N", "P21/c", 40)
    dataset = simulate(true, 0.9, scattering=Scattering("electron", 0.0251))
    seen = dataset.observations
    # Several scatterings spoil the intensities of electrons by about this much.
    spoilt = seen.intensity * np.random.default_rng(0).lognormal(0, 0.3, len(seen))
    dataset = replace(dataset, observations=replace(seen, intensity=spoilt))
    identities = [
        kh_phase.solve(dataset, molecule=own).best.identity for own in ("c1ccncc1C(=O)N", "c1cnccc1C(=O)N")
    ]
    assert "same" not in identities[1].outcome and identities[0].outcome != "different"
    assumed = [own for own in identities if own.outcome == "assumed"]
    assert assumed and all(own.assumed_atoms and own.assumed_atoms[0] in str(own) for own in assumed)


@pytest.mark.parametrize(
    ("label", "outcome"), [("OEt", "same"), ("EtO", "same"), ("OMe", "different"), ("Xyz", None)]
)
def test_the_abbreviations_of_a_drawing(tmp_path, label, outcome):
    atoms = "    0.0000    0.0000    0.0000 C   0  0\n" * 7
    (path := tmp_path / "drawn.mol").write_text(DRAWING.format(atoms=atoms, label=label))
    if outcome is None:
        with pytest.raises(InputError, match=label):
            identity_of(crystal_from("c1ccccc1OCC"), path)
    else:
        assert identity_of(crystal_from("c1ccccc1OCC"), path).outcome == outcome


def test_a_name_may_follow_the_smiles():
    assert identity_of(crystal_from(LACTONE, "P21/c", 40), f"{LACTONE} my lactone").outcome == "same"


@pytest.mark.parametrize("smiles", ["c1nnn[nH]1", "N#CC=CC(=O)O", "c1cc[n+]([O-])cc1", "CS(=O)(=O)C"])
def test_a_structure_is_its_own_molecule(tmp_path, smiles):
    true = crystal_from(smiles, "P-1", 45)
    res = kh_phase.write(kh_phase.refine(true, simulate(true, 0.9), disorder=False), tmp_path)[0]
    assert kh_phase.refine(res, molecule=res).identity.outcome == "same"


@pytest.mark.parametrize("name", ["p212121_c4h12cao10", "p21c_c38h43n1p2ru1o1", "p21n_c6h10n4cl2cu1"])
def test_a_measured_complex_is_its_own_molecule(measured, name):
    cif, data = published(measured, name)
    refinement = kh_phase.refine(cif, data, molecule=cif, as_given=True, resolution=0.9)
    assert refinement.identity.outcome == "same"


@pytest.mark.parametrize(
    ("smiles", "words"),
    [
        ("CC(=O)C=C(C)O[Cu]OC(C)=CC(C)=O", "is the molecule"),
        ("CC1=CC(C)=O[Cu]2(O1)OC(C)=CC(C)=O2", "is the molecule"),
        (f"{ACAC}.{ACAC}.[Cu+2]", "is the molecule"),
        (f"{ACAC}.[Cu+]", "as 2 : 1, where you gave 1 : 1"),
        (f"{ACAC}.{ACAC}.{ACAC}.[Cu+3]", "as 2 : 1, where you gave 3 : 1"),
    ],
)
def test_bonds_to_a_metal_do_not_count_and_the_ratio_does(measured, smiles, words):
    identity = kh_phase.refine(
        *published(measured, "p21n_c10h14cuo4"), molecule=smiles, disorder=False
    ).identity
    assert words in str(identity) and (identity.outcome == "same") == (words == "is the molecule")


def test_a_steroid_with_a_double_bond_in_its_small_ring_gets_a_shape():
    steroid = "C[C@]12CC[C@H]3[C@H]([C@@H]1CC=C2)CC=C4[C@@]3(CC[C@@H](C4)O)C"
    points = make_conformers(steroid, 1)[0]
    bonds = [(own.GetBeginAtomIdx(), own.GetEndAtomIdx()) for own in Chem.MolFromSmiles(steroid).GetBonds()]
    assert np.linalg.norm(np.diff(points[bonds], axis=1), axis=2) == pytest.approx(1.46, abs=0.13)
