"""Measured data against their published models, and the format samples against their twins."""

import numpy as np
import pytest

import kh_phase
from kh_phase.crystal.merging import match_reflections, merge

KINDS = {
    "organic": "p21c_c26h16n2o1",
    "polar": "p21_c12h22o11",
    "amplitudes": "p212121_c3h7no2s",
    "pseudo-translation": "p21n_c5h18cl3n3o12",
    "rock salt": "fm3bm_clna",
    "fluorite": "fm3bm_caf2",
    "oxygen beside uranium": "c2c_dy4o77s12u6",
    "high pressure": "p1b_fen4",
    "neutrons": "p21c_c7h5no4",
    "electrons": "p212121_c40h56n8o12s4",
    "twin": "p21m_c12h20fen8o",
    "cubic": "i4b3d_c161h219cl7n15ni4p12",
}
TWINS = {
    "cif/fused_columns.cif": "p1b_fen4",
    "cif/blank_after_semicolon.cif": "p1b_c10h12n2o2",
    "cif/wide_columns.cif": "p212121_c5h12o5",
    "cif/several_blocks.cif": "fm3bm_clna",
    "cif/hklf3.cif": "p212121_c3h7no2s",
    "free_format/shifted.hkl": "p1_c7h6cln3o4s2",
    "xds/XDS_ASCII.HKL": "p21_c38h44n4o2",
    "mtz/biotin.mtz": "p212121_c40h56n8o12s4",
}
# These went through SHELXL, which merges with other weights and applies corrections.
PROCESSED = {
    "fcf/list3.fcf": "p21_c38h44n4o2",
    "fcf/list4.fcf": "fm3bm_clna",
    "fcf/list6.fcf": "p1b_c18h19no4",
}


def read_case(measured, name):
    return kh_phase.read(measured / "structures" / name / name)


@pytest.mark.parametrize("name", KINDS.values(), ids=KINDS)
def test_solved_in_the_published_group(measured, name):
    solution = kh_phase.solve(read_case(measured, name))
    reference = kh_phase.read_model(measured / "structures" / name / "reference.cif")
    score = kh_phase.compare(solution.structure, reference)
    assert solution.solved and score.complete and score.typed > 0.8
    assert solution.structure.group.origin_matching(reference.group) is not None


@pytest.mark.parametrize("seed", range(3))
def test_lithium_is_found(measured, seed):
    solution = kh_phase.solve(read_case(measured, "p1b_b2gali3o6"), engine="random", seed=seed)
    assert solution.formula == "B2 Ga Li3 O6"


def test_conic_growth_reaches_order_60(measured):
    assert list(kh_phase.grow(read_case(measured, "p21c_c26h16n2o1"), 11, 60))[-1].order == 60


@pytest.mark.parametrize(("sample", "name"), (TWINS | PROCESSED).items())
def test_samples_give_the_intensities_of_their_twins(measured, sample, name):
    datasets = kh_phase.read(measured / "formats" / sample), read_case(measured, name)
    rotations = datasets[1].space_group.proper_rotations
    ours, twin = (merge(dataset.observations, rotations) for dataset in datasets)
    partner = match_reflections(ours.hkl, twin.hkl, rotations)
    assert partner.found.mean() > 0.99
    one, other = ours.intensity[partner.found], partner.take(twin.intensity)[partner.found]
    assert np.abs(one / one.sum() - other / other.sum()).sum() < (0.002 if sample in TWINS else 0.15)
    assert datasets[0].cell.parameters == pytest.approx(datasets[1].cell.parameters, rel=0.02)


def test_copper_acetate_solves_with_its_dummy_contents(measured):
    solution = kh_phase.solve(kh_phase.read(measured / "formats" / "crysalis" / "acetate.ins"))
    assert solution.solved and (solution.space_group, solution.formula) == ("C2/c", "C4 Cu O5")


def test_a_p4p_cell_alone_leads_to_the_space_group(measured):
    solution = kh_phase.solve(kh_phase.read(measured / "formats" / "bruker" / "co1c.hkl"))
    assert solution.solved and solution.space_group == "P21/n"
