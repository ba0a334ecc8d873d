"""No run loses what a person made, and a plain rerun leaves nothing behind."""

import errno
import hashlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import replace
from pathlib import Path

import pytest
from samples import INS, assert_holds_the_rows, lines

import kh_phase
from kh_phase import write
from kh_phase.io.folders import input_files
from kh_phase.io.formats.shelx_res import format_res
from kh_phase.io.ledger import LEDGER


def listing(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def backups(folder):
    return {name: content for name, content in listing(folder).items() if ".bak" in name}


def edit(path):
    """Its date is put back, as a copy or a restore from an archive may do."""
    before = path.stat()
    path.write_bytes(edited := path.read_bytes() + b"\n")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    return edited


def test_a_plain_rerun_leaves_no_litter(caffeine_solution, tmp_path):
    write(caffeine_solution, tmp_path, density_map=True, macro=True)
    retitled = replace(caffeine_solution, dataset=replace(caffeine_solution.dataset, title="again"))
    written = write(retitled, tmp_path)
    assert set(tmp_path.iterdir()) == {*written, tmp_path / LEDGER}


GOES_WITH = {"res": "hkl", "hkl": "res", "cif": "res hkl", "pdb": "mtz", "mtz": "pdb"}


@pytest.mark.parametrize("suffix", ["res", "hkl", "cif", "fcf", "html", "json", "ccp4", "pdb", "mtz"])
def test_an_edited_file_gets_a_backup_and_takes_its_partner(caffeine_solution, tmp_path, suffix):
    names, expected = [f"caffeine_a.{own}" for own in (suffix, *GOES_WITH.get(suffix, "").split())], {}
    write(caffeine_solution, tmp_path, density_map=True, macro=True)
    for number in (1, 2):
        edit(tmp_path / names[0])
        expected |= {f"{name}.bak{number}": (tmp_path / name).read_bytes() for name in names}
        write(caffeine_solution, tmp_path, density_map=True, macro=True)
    assert backups(tmp_path) == expected
    listed = json.loads((tmp_path / "caffeine_a.json").read_text())["backups"]
    assert listed == {name: f"{name}.bak2" for name in names}


@pytest.mark.parametrize("suffix", ["res", "hkl", "ins"])
def test_a_rival_that_was_worked_on_stays_with_its_reflections(caffeine_solution, tmp_path, suffix):
    write(replace(caffeine_solution, candidates=caffeine_solution.candidates * 2), tmp_path)
    with (tmp_path / f"caffeine_b.{suffix}").open("a") as file:
        file.write("REM mine\n")
    expected = {f"caffeine_b.{own}": listing(tmp_path)[f"caffeine_b.{own}"] for own in ("res", "hkl", suffix)}
    for _ in range(2):
        write(caffeine_solution, tmp_path)
        assert {name: content for name, content in listing(tmp_path).items() if "_b." in name} == expected


@pytest.mark.parametrize("is_input", [False, True])
def test_the_users_ins_follows_its_reflections_only_if_those_change(caffeine_solution, tmp_path, is_input):
    write(caffeine_solution, tmp_path)
    shutil.copy(tmp_path / "caffeine_a.res", ins := tmp_path / "caffeine_a.ins")
    write(caffeine_solution, tmp_path)
    assert not backups(tmp_path)
    before, dataset = listing(tmp_path), caffeine_solution.dataset
    other = replace(dataset, records=replace(dataset.records, trailer="new\n"), sources=(ins,) * is_input)
    write(replace(caffeine_solution, dataset=other), tmp_path)
    kept = {f"caffeine_a.{own}.bak1": before[f"caffeine_a.{own}"] for own in ("ins", "res", "hkl")}
    assert backups(tmp_path) == kept and ins.exists() == is_input


@pytest.mark.parametrize(
    ("step", "error", "remedy"),
    [
        ("write_bytes", OSError(errno.ENOSPC, "No space left on device"), "Make room"),
        ("rename", PermissionError(errno.EACCES, "in use"), "Close the program"),
        ("rename", KeyboardInterrupt(), ""),
    ],
)
def test_a_failure_at_any_step_leaves_the_folder_as_it_was(
    caffeine_solution, tmp_path, monkeypatch, step, error, remedy
):
    write(replace(caffeine_solution, candidates=caffeine_solution.candidates * 2), tmp_path)
    edit(tmp_path / "caffeine_a.res")
    before, real = listing(tmp_path), getattr(Path, step)
    for failing in itertools.count():
        calls = itertools.count()

        def fail_once(*arguments, calls=calls, failing=failing):
            if next(calls) == failing:
                raise error
            return real(*arguments)

        monkeypatch.setattr(Path, step, fail_once)
        try:
            write(caffeine_solution, tmp_path)
        except (kh_phase.InputError, KeyboardInterrupt) as failure:
            assert remedy in str(failure) and listing(tmp_path) == before
        else:
            break
    assert failing >= 6 and "caffeine_a.res.bak1" in backups(tmp_path)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_costs_one_line(folder):
    import resource

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    program, before = [sys.executable, "-m", "kh_phase"], listing(folder)
    words = [*program, "solve", "caffeine", "--map"]
    mapped = subprocess.run(words, cwd=folder, capture_output=True, text=True, preexec_fn=limit_files)
    with Path("/dev/full").open("w") as full:
        words = [*program, "inspect", "caffeine"]
        printed = subprocess.run(words, cwd=folder, stdout=full, stderr=subprocess.PIPE, text=True)
    for process, cause in ((mapped, "caffeine_a.ccp4: cannot write"), (printed, "No space left")):
        assert process.returncode == 2 and cause in process.stderr and process.stderr.count("\n") == 1
    assert listing(folder) == before


def test_grow_and_select_keep_what_they_would_replace(cli, folder):
    names = ("state.json", "page.html", "rows.txt")
    for name in names:
        (folder / name).write_text(name)
    growing = ("grow", "caffeine", "--engine", "ascent", "--from", 6, "--save", names[0])
    said = cli(*growing, "--to", 7, "--report", names[1]).stdout
    cli(*growing, "--to", 8, "--resume", names[0])  # which only adds to the state
    for _ in range(2):
        said += cli("select", "matrix.csv", "--size", 2, "--out", names[2]).stdout
    assert backups(folder) == {f"{name}.bak1": name.encode() for name in names}
    assert all(f"{name}.bak1" in said for name in names)


def test_files_of_a_release_without_digests_are_kept(caffeine_solution, tmp_path):
    write(caffeine_solution, tmp_path)
    summary = json.loads((path := tmp_path / "caffeine_a.json").read_text())
    del summary["digests"], summary["backups"]
    (tmp_path / LEDGER).unlink()
    edited = edit(tmp_path / "caffeine_a.res")
    path.write_text(json.dumps(summary))
    write(caffeine_solution, tmp_path)
    assert backups(tmp_path)["caffeine_a.res.bak1"] == edited
    assert "caffeine_a.fcf.bak1" not in backups(tmp_path)


def test_one_ledger_serves_all_the_runs_in_a_folder(caffeine_solution, caffeine_refined, tmp_path):
    written = [*write(caffeine_solution, tmp_path), *write(caffeine_refined.refinement, tmp_path)]
    digests = {own.name: hashlib.sha256(own.read_bytes()).hexdigest() for own in written}
    assert json.loads((tmp_path / LEDGER).read_text())["digests"] == digests
    (tmp_path / "caffeine_a.json").unlink()
    write(caffeine_refined, tmp_path)
    assert not backups(tmp_path) and not input_files(tmp_path)


@pytest.mark.parametrize(
    "ledger", [None, "", "[]", '{"format": "kh-phase files", "version": 1, "digests": 3}']
)
def test_results_without_a_sound_ledger_are_known_by_their_summary(
    caffeine_solution, caffeine_refined, tmp_path, ledger
):
    write(caffeine_solution, tmp_path)
    (tmp_path / LEDGER).unlink() if ledger is None else (tmp_path / LEDGER).write_text(ledger)
    edited = edit(tmp_path / "caffeine_a.fcf")
    assert not input_files(tmp_path)
    write(caffeine_refined, tmp_path)
    assert backups(tmp_path) == {"caffeine_a.fcf.bak1": edited}


def test_the_batch_folder_of_a_release_without_a_ledger_is_carried_on(cli, folder, root):
    out = shutil.copytree(root / "tests" / "stored" / "batch-folder-3", folder / "out")
    for suffix in ("ins", "hkl.gz"):
        shutil.copy(root / "tests" / "stored" / f"growth-1.{suffix}", folder)
    cli("batch", "growth-1.ins", "--out", out, "--seed", 1)
    assert not backups(out) and (out / "growth-1" / LEDGER).exists()


def test_a_summary_cannot_have_other_files_removed(caffeine_solution, folder):
    write(caffeine_solution, folder)
    summary = json.loads((path := folder / "caffeine_a.json").read_text())
    summary["digests"]["caffeine.hkl"] = summary["digests"]["caffeine_a.hkl"]
    path.write_text(json.dumps(summary))
    shutil.copy(folder / "caffeine_a.hkl", folder / "caffeine.hkl")
    write(caffeine_solution, folder)
    assert (folder / "caffeine.hkl").exists()


def test_the_command_says_where_a_foreign_file_went(cli, folder):
    (folder / "caffeine_a.res").write_text("mine")
    (folder / "caffeine_a.res").chmod(0o444)
    assert "caffeine_a.res as caffeine_a.res.bak1" in cli("solve", "caffeine").stdout
    assert backups(folder) == {"caffeine_a.res.bak1": b"mine"}


def test_a_batch_keeps_edited_models_and_summaries(cli, folder):
    out = folder / "out"
    for seed in (0, 1):
        cli("batch", "caffeine.ins", "--out", out, "--seed", seed)
    assert not backups(out)
    expected = {f"{name}.bak1": edit(out / name) for name in ("caffeine/caffeine_a.res", "summary.csv")}
    expected["caffeine/caffeine_a.hkl.bak1"] = (out / "caffeine" / "caffeine_a.hkl").read_bytes()
    said = cli("batch", "caffeine.ins", "--out", out, "--seed", 2).stdout
    assert backups(out) == expected and all(name in said for name in expected)


def test_a_front_end_finds_nothing_to_copy_over_the_users_files(folder, caffeine_solution):
    write(caffeine_solution, folder)
    edited = edit(folder / "caffeine_a.cif")
    with (folder / "caffeine.hkl").open("a") as file:
        file.write(trailer := "\n_exptl_absorpt_correction_type multi-scan\n   1   1   1    1.00    1.00\n")
    program = shutil.which("kh-phase-xt", path=sysconfig.get_path("scripts"))
    for _ in range(2):
        subprocess.run([program, "caffeine"], cwd=folder, capture_output=True, check=True)
    assert not [*folder.glob("*.cif"), *folder.glob("*.fcf")]
    assert sorted(backups(folder)) == [f"caffeine_a.{suffix}.bak1" for suffix in ("cif", "hkl", "res")]
    assert backups(folder)["caffeine_a.cif.bak1"] == edited
    assert (folder / "caffeine_a.hkl").read_text().endswith(trailer) and (folder / "caffeine_a.html").exists()
    assert len(kh_phase.read_model(folder / "caffeine_kh-phase" / "caffeine_a.cif")) == 14


@pytest.mark.parametrize("lost", ["caffeine_a.res", "_shelx_res_file"])
def test_our_cif_reads_our_hkl_through_its_matrix(caffeine_solution, tmp_path, lost):
    dataset, turn = caffeine_solution.dataset, [[0, 0, 1], [0, -1, 0], [1, 0, 0]]
    hklf = replace(dataset.records.hklf, matrix=dataset.records.hklf.matrix @ turn)
    records = replace(dataset.records, hkl=dataset.records.hkl @ turn, text=None, hklf=hklf)
    write(replace(caffeine_solution, dataset=replace(dataset, records=records)), tmp_path)
    (tmp_path / lost).unlink(missing_ok=True)
    (cif := tmp_path / "caffeine_a.cif").write_text(cif.read_text().partition(f"\n{lost}")[0])
    assert (kh_phase.read(cif).observations.hkl == dataset.observations.hkl).all()


def test_the_users_disp_cards_and_formula_reach_the_res(pair, caffeine_model):
    ins = INS.replace("0.71073", "0.9").replace("UNIT", "DISP $O 0.5 0.25 12\nUNIT")
    dataset = pair(lines("{} {} {} {} {}"), ins, formula="C4 H4 O2 Pu")
    assert_holds_the_rows(dataset)
    assert dataset.scattering.dispersion("O") == (0.5, 0.25) and any(
        "of Pu" in note for note in dataset.notes
    )
    res = format_res(caffeine_model, dataset, dataset.records.hklf, "", [])
    assert "DISP O 0.5 0.25 12\n" in res and "DISP C " in res and "DISP Pu" not in res and "ZERR 4 " in res
