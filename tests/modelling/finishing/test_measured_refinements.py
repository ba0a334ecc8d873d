"""From measured reflections to a finished model, against what was published."""

import gemmi
import pytest

import kh_phase
from kh_phase.refinement.model import Riding

CASES = {
    "ordered": ("p1b_c14h19n3s", 0),
    "acentric, with faint N-H": ("p21_c21h24n2o4s", 0),
    "hydroxyl groups": ("p21_c18h24o5", 0),
    "a split group": ("p21c_c10h18cln5os", 1),
}


@pytest.mark.parametrize(("name", "groups"), CASES.values(), ids=CASES)
def test_the_sites_the_parameters_and_r1_are_the_published_ones(measured, name, groups):
    folder = measured / "journal" / name
    refinement = kh_phase.solve(folder / f"{name}.ins", refine=True, jobs=1).refinement
    reference, block = (
        kh_phase.read_model(folder / "reference.cif"),
        gemmi.cif.read(str(folder / "published.cif"))[-1],
    )
    score = kh_phase.compare(refinement.structure, reference)
    assert score.matched == score.typed == 1 and score.rms_distance < 0.03
    assert refinement.structure.contents() == pytest.approx(reference.contents(), abs=0.01)
    assert len(refinement.disorder) == groups
    # Nine for each atom, one for each group that turns and each split, the scale and any extinction.
    turning = sum(own.shape.turns for own in refinement.model.ties_of(Riding))
    others = turning + groups + 1 + (refinement.extinction is not None)
    assert refinement.parameters == 9 * len(refinement.structure.without_hydrogen()) + others
    assert refinement.r1 < float(block.find_value("_refine_ls_R_factor_gt")) + 0.005


def test_a_split_across_a_mirror_is_refined_in_both_groups(measured):
    """It was published in Pna21, with two parts of nearly equal weight.

    The split is found in about two runs of three, and rounding decides which. The others must ask for a look.
    """
    for seed in range(5):
        path = measured / "journal" / "pna21_c9h9n" / "pna21_c9h9n.ins"
        solution = kh_phase.solve(path, refine=True, jobs=1, seed=seed)
        assert solution.grade == "check"
        if sum(own.refinement is not None for own in solution.candidates) > 1:
            break
    refined = {own.space_group: own.r1 for own in solution.candidates if own.refinement}
    assert set(refined) == {"Pnam", "Pna21"} and solution.r1 == min(refined.values()) < 0.045
    assert solution.grade == "check" and "space group" in [own.kind for own in solution.grade_reasons]


def test_sites_that_were_joined_wrongly_are_regrouped_into_two_rings(measured):
    """A chlorophenyl group lies in two places that cross."""
    name = "p1b_c24h20cln3o2s3"
    refinement = kh_phase.solve(measured / "journal" / name / f"{name}.ins", refine=True, jobs=1).refinement
    assert [own.formula for own in refinement.moieties] == ["C24 H20 Cl N3 O2 S3"]
    assert refinement.grade == "finished"
