"""The grade, and that every output gives the same one."""

import json
from dataclasses import replace

import numpy as np
import pytest

import kh_phase
from kh_phase.crystal.composition import Composition
from kh_phase.modelling.checks.grade import Alert, reasons_to_check


def test_a_refined_sound_structure_is_finished_in_every_output(cli, folder):
    summary = cli("solve", "caffeine.ins", "--refine", "--jobs", 1).stdout
    saved = json.loads((folder / "caffeine_a.json").read_text())
    assert (saved["grade"], saved["grade_reasons"]) == ("finished", [])
    assert saved["moiety"] == "C8 H10 N4 O2"
    assert "Grade         finished" in summary and "finished" in (folder / "caffeine_a.html").read_text()


def test_an_unrefined_model_is_check_at_best(caffeine_solution):
    assert caffeine_solution.solved and caffeine_solution.grade == "check"
    assert [own.kind for own in caffeine_solution.grade_reasons] == ["unrefined"]


def test_data_without_a_structure_are_unsolved(caffeine):
    data = caffeine.observations
    noise = replace(data, intensity=np.random.default_rng(0).permutation(data.intensity))
    solution = kh_phase.solve(replace(caffeine, observations=noise), refine=True, jobs=1, time_limit=1)
    assert solution.grade == "unsolved"


@pytest.mark.parametrize("fault", ["an atom is missing", "an element is wrong", "the formula is another"])
def test_a_spoilt_model_must_be_checked(root, caffeine, caffeine_model, fault):
    model = kh_phase.refine(caffeine_model, caffeine).structure
    if fault == "an atom is missing":
        model = model.select(np.arange(len(model)) != model.elements.index("O"))
    elif fault == "an element is wrong":
        elements = list(model.elements)
        elements[elements.index("O")] = "N"
        model = replace(model, elements=tuple(elements))
    else:
        caffeine = replace(caffeine, composition=Composition({"C": 36, "H": 44, "N": 12, "O": 8}))
    refinement = kh_phase.refine(model, caffeine, as_given=True)
    reasons = refinement.grade_reasons
    assert refinement.grade == "check" and all(own.remedy for own in reasons)
    assert [own.level for own in reasons] == sorted(own.level for own in reasons)


def test_what_is_only_worth_knowing_is_no_reason_to_check():
    alerts = [Alert("one", "", "C"), Alert("two", "", "B"), Alert("three", "", "A")]
    assert [own.kind for own in reasons_to_check(alerts)] == ["three", "two"]
