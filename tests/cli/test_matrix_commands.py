import json

import numpy as np
import pytest
from simulation import random_matrix


def test_maximize_and_verify_print_signs_that_give_their_determinant(cli, folder):
    matrix = np.loadtxt(folder / "matrix.csv", delimiter=",")
    found = json.loads(cli("maximize", "matrix.csv", "--starts", 3, "--json").stdout)
    proven = json.loads(cli("verify", "matrix.csv", "--against", "ascent", "--json").stdout)
    for result in (found, proven):
        assert np.linalg.det(matrix * result["signs"]) == pytest.approx(result["determinant"])
    assert proven["proven_optimal"] and not found["proven_optimal"]
    assert (
        found["determinant"] <= proven["determinant"] + 1e-12 and 0.9 < proven["against"]["share"] < 1 + 1e-9
    )


@pytest.mark.parametrize("command", ["maximize", "verify"])
def test_no_definite_pattern_is_a_result(cli, folder, command):
    (folder / "m.txt").write_text("1 2\n2 1\n")
    assert "No positive definite sign pattern found" in cli(command, "m.txt", status=3).stdout


def test_a_search_too_large_is_unproven_and_bounded(cli, folder):
    np.save(folder / "m.npy", random_matrix(24, 0, 0.2))
    result = json.loads(cli("verify", "m.npy", "--time-limit", 0.1, "--json").stdout)
    assert not result["proven_optimal"] and result["determinant"] < result["upper_bound"] <= 1


def test_verify_on_a_data_set(cli):
    assert "proven optimal" in cli("verify", "caffeine.ins", "--order", 10).stdout
    assert "--order" in cli("verify", "caffeine.ins", status=2).stderr


def test_grow_with_rows_proofs_a_reference_and_a_saved_state(cli, folder):
    (folder / "rows.txt").write_text("h k l\n1 1 1\n2 0 2\n")
    common = ("grow", "caffeine.ins", "--starts", 3, "--certify", "--reference", "caffeine_model.res")
    table = cli(*common, "--from", 6, "--to", 9, "--rows", "rows.txt", "--save", "state.json").stdout
    assert (
        "3 of 3 added rows proven optimal" in table
        and "not the structure" in table
        and "right signs" in table
    )
    result = json.loads(cli(*common, "--resume", "state.json", "--to", 12, "--json").stdout)
    assert [step["order"] for step in result["steps"]] == list(range(6, 13)) and result["rows"][1] == [
        1,
        1,
        1,
    ]
    assert all(step["proven_optimal"] and step["gap"] == 0 for step in result["steps"][1:])
    assert len(result["reflections"]) == sum(step["new_signs"] for step in result["steps"])


def test_growth_under_the_papers_preset_says_what_the_paper_lacks(cli):
    common = ("grow", "caffeine.ins", "--from", 3, "--to", 4, "--starts", 1)
    departures = json.loads(cli(*common, "--preset", "paper", "--json").stdout)["beyond_the_paper"]
    table = " ".join(cli(*common, "--preset", "paper").stdout.split())
    assert departures and all(own in table for own in departures)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--from", 12, "--to", 9], "cannot grow"),
        (["--space-group", "P21"], "centrosymmetric"),
        (["--save", "caffeine.hkl"], "input file"),
        (["--resume", "matrix.csv"], "no saved growth"),
    ],
)
def test_bad_growth(cli, words, message):
    assert message in cli("grow", "caffeine.ins", *words, status=2).stderr


def test_grow_ends_with_ranked_variants(cli, folder):
    words = ("grow", "caffeine.ins", "--engine", "ascent", "--revise", "--reference", "caffeine_model.res")
    text = cli(*words, "--report", "growth.html").stdout
    result = json.loads(cli(*words, "--json").stdout)
    variants = result["variants"]
    assert result["settled"] and result["statement"] in text and f"{len(variants)} variants have" in text
    assert result["statement"] in (folder / "growth.html").read_text("utf-8")
    assert len(variants) == result["variant_count"] == result["steps"][-1]["variants"] > 1
    assert [entry["sign"] for entry in result["reflections"]] == variants[0]["signs"]
    assert [v["merit"] for v in variants] == sorted((v["merit"] for v in variants), reverse=True)
    assert result["reference"]["chosen"] == result["reference"]["best"]
    assert variants[0]["weighted_right_signs"] > 0.99 > 0.9 > variants[1]["weighted_right_signs"]


def test_grow_with_the_wrong_reference_names_that_file(cli, folder):
    model = (folder / "caffeine_model.res").read_text()
    (folder / "other.res").write_text(model.replace("8.95", "12.5"))
    words = ("grow", "caffeine.ins", "--engine", "ascent", "--to", 5, "--reference", "other.res")
    assert "other.res: the cells differ" in cli(*words, status=2).stderr
