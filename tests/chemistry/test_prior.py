"""The fitted prior, against molecules whose hydrogen RDKit knows, and its script against the stored
tables."""

import gzip
import json
import runpy

import pytest

from kh_phase.chemistry.bond_lengths import usual_lengths
from kh_phase.chemistry.prior.labels import likeliest_hydrogens
from kh_phase.chemistry.prior.tables import TABLES_PATH

Chem = pytest.importorskip("rdkit.Chem")


@pytest.mark.parametrize(
    "smiles",
    [
        "CC(=O)Nc1ccc(OC)cc1",
        "C=CC#N",
        "CC(C)C(=O)OCC#C",
        "c1ccsc1CCl",
        "C[Si](C)(C)OC1CCC=CC1",
        "OCCS(=O)(=O)C",
    ],
)
def test_geometry_alone_gives_the_hydrogen(smiles):
    from known_crystals import packed
    from rdkit.Chem import AllChem

    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(mol, randomSeed=1)
    AllChem.MMFFOptimizeMolecule(mol)
    expected = [atom.GetTotalNumHs() for atom in Chem.RemoveHs(mol).GetAtoms()]
    assert likeliest_hydrogens(packed(mol, "P-1", closest=3.4)).tolist() == expected


@pytest.mark.parametrize(("pair", "lengths"), [(("C", "C"), (1.20, 1.53)), (("C", "S"), (1.68, 1.80))])
def test_usual_lengths_span_those_of_textbooks(pair, lengths):
    assert usual_lengths(*pair) == pytest.approx(lengths, abs=0.11)


def test_a_few_models_give_the_script_much_the_same_tables(measured, root, tmp_path):
    text = gzip.decompress((measured / "corpus" / "models.cif.gz").read_bytes()).decode()
    blocks = text.split("\ndata_")[1::40]
    (path := tmp_path / "few.cif.gz").write_bytes(
        gzip.compress("".join(f"\ndata_{own}" for own in blocks).encode())
    )
    fitted = runpy.run_path(str(root / "data" / "fit_prior.py"))["fit"](path)
    stored = json.loads(TABLES_PATH.read_text("utf-8"))
    costs = [{tuple(own["type"]): own["costs"][0] for own in tables["types"]} for tables in (fitted, stored)]
    for kind in (("C", 2, 1, False), ("C", 1, 3, False), ("O", 1, 0, False)):
        assert costs[0][kind] == pytest.approx(costs[1][kind], abs=0.4)
    assert fitted.keys() == stored.keys() and fitted["scalars"].keys() == stored["scalars"].keys()
