"""Bond orders, charges and moieties, against molecules whose SMILES is known."""

from dataclasses import replace

import numpy as np
import pytest
from from_smiles import far_apart

from kh_phase.chemistry.charges.moieties import find_compound
from kh_phase.chemistry.compound.depiction import with_smiles
from kh_phase.chemistry.guests import common_guests
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.composition import Composition
from kh_phase.crystal.group_names import parse_space_group
from kh_phase.crystal.structure import Structure
from kh_phase.modelling.checks.chemistry import chemistry_alerts

Chem = pytest.importorskip("rdkit.Chem")

COMPOUNDS = {
    "Cn1cnc2c1c(=O)n(C)c(=O)n2C": "C8 H10 N4 O2",
    "[NH3+]CC(=O)[O-]": "C2 H5 N O2",
    "O=[N+]([O-])c1ccccc1": "C6 H5 N O2",
    "CC(=O)O.c1ccncc1": "C5 H5 N, C2 H4 O2",
    "CC(=O)[O-].c1cc[nH+]cc1": "C5 H6 N +, C2 H3 O2 -",
    "[NH3+]CC[NH3+].[Cl-].[Cl-].O": "C2 H10 N2 2+, 2(Cl -), H2 O",
    "C[N+](C)(C)C.O=S(=O)([O-])C(F)(F)F": "C4 H12 N +, C F3 O3 S -",
    "CS(=O)(=O)Nc1ccc(C#N)cc1": "C8 H8 N2 O2 S",
    "CP(C)(C)=O.CS(C)=O": "C3 H9 O P, C2 H6 O S",
    "CN=[N+]=[N-]": "C H3 N3",
    "c1ccc2cccc2cc1": "C10 H8",
}


def alerts_on(structure, composition=None):
    composition = composition or Composition(structure.contents())
    costs = np.zeros(len(structure.without_hydrogen()))
    return list(chemistry_alerts(structure, find_compound(structure), composition, costs))


@pytest.mark.parametrize(("smiles", "moiety"), COMPOUNDS.items())
def test_the_parts_their_charges_and_their_smiles_are_those_that_were_built(smiles, moiety):
    structure = far_apart(smiles)
    compound = with_smiles(find_compound(structure))
    assert str(compound) == moiety and compound.units == 1 and alerts_on(structure) == []
    found = {Chem.MolToInchi(Chem.MolFromSmiles(own.smiles)) for own in compound.moieties}
    assert found == {Chem.MolToInchi(Chem.MolFromSmiles(own)) for own in smiles.split(".")}


@pytest.mark.parametrize("seed", range(4))
def test_the_order_of_the_atoms_changes_nothing(seed):
    structure = far_apart("[NH3+][C@@H](Cc1c[nH]c[nH+]1)C(=O)[O-].[Cl-]", "P-1", seed + 1)
    shuffled = structure.select(np.random.default_rng(seed).permutation(len(structure)))
    compound = find_compound(shuffled)
    assert (str(compound), compound.units) == ("C6 H10 N3 O2 +, Cl -", 2)


@pytest.mark.parametrize(("smiles", "hand"), [("C[C@H](N)C(=O)O", "S"), ("C[C@@H](N)C(=O)O", "R")])
def test_a_centre_is_r_or_s_as_the_model_is_written(smiles, hand):
    structure = far_apart(smiles)
    for model, wanted in ((structure, hand), (replace(structure, sites=-structure.sites), "RS"[hand == "R"])):
        (moiety,) = with_smiles(find_compound(model)).moieties
        assert moiety.centres == {"C2": wanted}


def test_two_like_molecules_make_z_two():
    assert (compound := find_compound(far_apart("CCO.CCO"))).units == 2 and str(compound) == "C2 H6 O"


def test_a_missing_hydrogen_atom_is_an_alert():
    whole = far_apart("CS(=O)(=O)NC")
    lengths = whole.cell.length(whole.sites - whole.sites[whole.elements.index("N")])
    spoilt = whole.select(~(whole.is_hydrogen & (lengths < 1)))
    kinds = {own.kind for own in alerts_on(spoilt, Composition(whole.contents())) if own.level < "C"}
    assert "formula" in kinds and kinds & {"radical", "charge"}


def test_an_ion_without_its_partner_is_an_alert():
    assert {own.kind for own in alerts_on(far_apart("C[N+](C)(C)C.CCO"))} & {"radical", "charge"}


def test_a_formula_may_have_another_z_and_lack_the_solvent():
    structure = far_apart("c1ccc2ccccc2c1.CO")
    assert [own for own in alerts_on(structure, Composition({"C": 20, "H": 16})) if own.level < "C"] == []
    assert "formula" in [own.kind for own in alerts_on(structure, Composition({"C": 9, "H": 7, "O": 2}))]


@pytest.mark.parametrize(("edge", "metal", "state"), [(4.211, "Mg", 2), (4.445, "Mn", 2)])
def test_an_oxide_is_a_net_with_its_oxidation_state(edge, metal, state):
    sites = np.array([[0, 0, 0], [0.5, 0.5, 0.5]])
    oxide = Structure(
        Cell(edge, edge, edge), parse_space_group("Fm-3m"), (metal, "O"), sites, np.ones(2), np.full(2, 0.01)
    )
    compound = find_compound(oxide)
    assert (str(compound), compound.units) == (f"{metal} O", 4) and compound.moieties[0].is_polymer
    assert compound.oxidation_states == {f"{metal}1": state}


def test_every_guest_has_the_bonds_of_its_smiles(root):
    rows = (root / "kh_phase" / "chemistry" / "guests.tsv").read_text(encoding="utf-8").splitlines()[1:]
    smiles = dict(row.split("\t")[:2] for row in rows)
    assert len(common_guests()) == len(smiles)
    for guest in common_guests():
        mol = Chem.MolFromSmiles(smiles[guest.name])
        assert guest.elements == tuple(atom.GetSymbol() for atom in mol.GetAtoms())
        assert guest.hydrogens == tuple(atom.GetTotalNumHs() for atom in mol.GetAtoms())
        assert np.array_equal(guest.is_bond, Chem.GetAdjacencyMatrix(mol)), guest.name
