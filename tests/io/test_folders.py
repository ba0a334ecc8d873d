"""An instrument's folder, its files of details, and the laboratory's own CIF."""

import json
import shutil

import gemmi
import numpy as np
import pytest

import kh_phase
from kh_phase import InputError
from kh_phase.io.formats.cif_markup import from_markup, to_markup

CELL = "8.95 16.8 7.25 90 101.5 90"
P4P = f"""FILEID SAINT V8.40A 4.00 x
CHEM C8 H10 N4 O2
CELL {CELL} 1068.2
CELLSD 0.001 0.002 0.001 0 0.003 0 0.2
SOURCE MO 0.71073
MORPH needle
CCOLOR colourless
CSIZE 0.05 0.1 0.3 ? -173.15
SAINGL 4000 2.4 26.3 0 0 0
"""
LS = f"""SAINT V8.40A
 Component     Input  RLV.Excl      Used  WorstRes   BestRes   Min.2Th   Max.2Th
    1.1(1)      4001         1      4000    8.4000    0.8000     4.800    52.600

Orientation ('UB') matrix:
         A         B         C     Alpha      Beta     Gamma           Vol
    {CELL} 1068.2
    0.001 0.002 0.001 0.000 0.003 0.000 0.2
"""
ABS = f"""
 SADABS-2016/2 - Bruker AXS area detector scaling and absorption correction
 Approximate wavelength, cell and maximum 2-theta (from cosines etc.):
 0.71073 {CELL} 52.6
    3919 Corrected reflections written to file C:\\work\\x_0m.hkl
 Estimated minimum and maximum transmission:  0.8512  0.9901
"""
FILES = {"x_0m.p4p": P4P, "x_0m._ls": LS, "sad.abs": ABS}


@pytest.fixture
def bruker(tmp_path, root):
    (work := tmp_path / "crystal" / "work").mkdir(parents=True)
    shutil.copy(root / "data" / "caffeine.hkl", work / "x_0m.hkl")
    for name, text in FILES.items():
        (work / name).write_text(text)
    return work


def details_of(dataset):
    return {own.tags[0]: own.values[0] for own in dataset.experiment.details}


def items_of(path):
    block = gemmi.cif.read(str(path)).sole_block()
    return block, {
        item.pair[0]: gemmi.cif.as_string(item.pair[1]) or item.pair[1] for item in block if item.pair
    }


def test_one_command_goes_from_the_folder_to_the_cif(bruker, cli):
    for attempt in range(2):  # the second meets the results of the first
        output = cli("solve", bruker.parent, "--refine", "-j1").stdout
        assert "These files were used: x_0m.p4p, x_0m.hkl, x_0m._ls, sad.abs." in output, attempt
    (note,) = [line for line in output.splitlines() if "only you know" in line]
    assert "the diffractometer" in note and "size" not in note and "temperature" not in note
    _, items = items_of(bruker / "x_0m_a.cif")
    expected = {
        "_diffrn_ambient_temperature": "100",
        "_cell_measurement_temperature": "100",
        "_exptl_crystal_description": "needle",
        "_exptl_crystal_size_max": "0.3",
        "_cell_measurement_reflns_used": "4000",
        "_exptl_absorpt_correction_T_min": "0.8512",
        "_computing_data_reduction": "SAINT V8.40A",
        "_diffrn_measurement_device_type": "?",
    }
    assert {tag: items[tag] for tag in expected} == expected
    assert not [*bruker.glob("*.bak*")] and "TEMP -173.15" in (bruker / "x_0m_a.res").read_text()


def test_other_forms_of_the_data_are_passed_over_and_other_crystals_are_listed(bruker):
    for name in ("x_01.hkl", "x_0m_a.hkl"):
        (bruker / name).write_text((bruker / "x_0m.hkl").read_text()[29 * 100 :])
    shutil.copy(bruker / "x_0m.hkl", bruker / "copy.hkl")
    dataset = kh_phase.read(bruker)
    assert dataset.name == "x_0m" and "copy.hkl, x_01.hkl, x_0m_a.hkl" in " ".join(dataset.notes)
    shutil.copy(bruker / "x_01.hkl", bruker / "y.hkl")
    with pytest.raises(InputError, match="2 data sets: x_0m.hkl, y.hkl. Name one"):
        kh_phase.read(bruker)
    (empty := bruker / "empty").mkdir()
    with pytest.raises(InputError, match="holds no reflections"):
        kh_phase.read(empty)


def test_a_twins_own_file_is_taken_with_its_own_transmissions(bruker):
    lines = (bruker / "x_0m.hkl").read_text().splitlines()[:400]
    (bruker / "x_0m.hkl").rename(bruker / "twin4.hkl")
    (bruker / "twin5.hkl").write_text("".join(f"{own[:28]}  -2\n{own[:28]}   1\n" for own in lines))
    log = [" TWINABS - Bruker AXS scaling for twinned crystals - Version 2012/1"]
    for kind, lowest in ((5, 0.71), (4, 0.72)):
        log += [f" 9 Corrected reflections written to file twin{kind}.hkl"]
        log += [f" Minimum and maximum apparent transmission:  {lowest}  0.86"]
    (bruker / "sad.abs").write_text("\n".join(log))
    dataset = kh_phase.read(bruker)
    assert (dataset.name, dataset.records.hklf.code, dataset.cell.b) == ("twin5", 5, 16.8)
    assert details_of(dataset)["_exptl_absorpt_correction_T_min"] == "0.7100"


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("fault", ["binary", "empty", "prose", "another crystal's"])
def test_a_damaged_or_foreign_file_costs_a_note_and_not_the_cell(bruker, name, fault):
    foreign = FILES[name].replace("8.95 16.8", "12.3 10.1").encode()
    (bruker / name).write_bytes(
        {"binary": b"\0\1\2" * 99, "empty": b"", "prose": b"Dear Sir"}.get(fault, foreign)
    )
    dataset = kh_phase.read(bruker)
    assert dataset.cell.parameters == (8.95, 16.8, 7.25, 90, 101.5, 90)
    assert name not in [own.name for own in dataset.sources]
    assert len([note for note in dataset.notes if name in note]) == 1


@pytest.mark.parametrize("seed", range(30))
def test_no_mutation_of_an_instruments_file_stops_the_reading(bruker, root, seed):
    random = np.random.default_rng(seed)
    shutil.copy(root / "data" / "caffeine.ins", bruker / "x_0m.ins")
    pcf = "data_x\n_exptl_crystal_size_max 0.3\n_cell_length_a 8.95\nloop_\n_exptl_crystal_face_index_h\n1\n"
    for name, text in (FILES | {"x_0m.pcf": pcf}).items():
        words = text.split(" ")
        for place in random.integers(len(words), size=4):
            words[place] = random.choice(["", "nan", "-1", "0", "1e999", "9" * 400, "\n;", "'", "é", "?"])
        (bruker / name).write_text(" ".join(words)[: random.integers(20, 900)], "utf-8")
    assert len(kh_phase.read(bruker).observations) > 3000


def test_the_laboratorys_items_win_and_stay_text(bruker, cli, folder):
    text = """data_lab
_diffrn_ambient_temperature 120(2)
_exptl_crystal_description "plate' ; data_x"
_diffrn_source ?
_refine_ls_R_factor_gt 0.001
_chemical_name_common caffeine
loop_
_publ_author_name
_publ_author_address
'Müller, Åsa'
;
A "long" street
 ;_cell_length_a 1
;
"""
    (folder / "lab.cif").write_text(text, "utf-8")
    output = cli("solve", bruker, "--refine", "-j1", "--details", "lab.cif").stdout
    assert "cannot overrule" in output and "_refine_ls_R_factor_gt" in output
    block, items = items_of(bruker / "x_0m_a.cif")
    assert (items["_diffrn_ambient_temperature"], items["_chemical_name_common"]) == ("120(2)", "caffeine")
    assert items["_exptl_crystal_description"] == "plate' ; data_x" and items["_diffrn_source"] == "?"
    assert float(items["_refine_ls_R_factor_gt"]) > 0.01 and items["_cell_length_a"].startswith("8.95")
    assert from_markup(block.find_values("_publ_author_name").str(0)) == "Müller, Åsa"
    (folder / "lab.cif").write_text("_exptl_crystal_description block\n_diffrn_source synchrotron\n")
    cli("refine", bruker / "x_0m_a.cif", "--as-given", "--details", "lab.cif")
    block, items = items_of(bruker / "x_0m_a_refined.cif")
    assert (items["_exptl_crystal_description"], items["_diffrn_source"]) == ("block", "synchrotron")
    assert len(block.find_values("_publ_author_name")) == 1
    assert "this is no CIF" in cli("solve", bruker, "--details", "caffeine.hkl", status=2).stderr


def test_a_batch_does_the_same_for_each_folder(bruker, cli, folder):
    shutil.copy(bruker / "x_0m.hkl", bruker / "x_01.hkl")
    shutil.copytree(bruker, bruker.parent / "second")
    (folder / "lab.cif").write_text("_diffrn_source synchrotron\n")
    assert "2 solved" in cli("batch", bruker.parent, "--out", "out", "--details", "lab.cif").stdout
    _, items = items_of(folder / "out" / "second_x_0m" / "x_0m_a.cif")
    assert (items["_diffrn_source"], items["_exptl_absorpt_correction_T_max"]) == ("synchrotron", "0.9901")
    summary = json.loads((folder / "out" / "work_x_0m" / "x_0m_a.json").read_text())
    assert "sad.abs" in summary["input"]["sources"]


def test_markup_goes_both_ways():
    assert to_markup("Mo Kα, 5 Å, Pérez, 名") == r"Mo K\a, 5 \%A, P\'erez, ?"
    assert from_markup(r"\w and \f scans in N~2~, 5\% wide") == "ω and φ scans in N2, 5° wide"


@pytest.mark.parametrize("name", ["bruker_cu", "bruker_mo"])
def test_the_bruker_folders_give_the_deposited_items(measured, name):
    folders = measured / "formats" / "folders"
    dataset, (_, deposited) = kh_phase.read(folders / name), items_of(folders / f"{name}.cif")
    shared = {tag: own for tag, own in details_of(dataset).items() if deposited.get(tag, "?") != "?"}
    for tag in ("_exptl_absorpt_process_details", "_exptl_absorpt_correction_type"):
        assert shared.pop(tag)[:5] == deposited[tag].strip()[:5]
    assert len(shared) >= 2 and shared == {tag: deposited[tag] for tag in shared}


def test_rigakus_and_stoes_files(measured, tmp_path):
    folders = measured / "formats" / "folders"
    rigaku = kh_phase.read(folders / "rigaku")
    assert rigaku.experiment.temperature == pytest.approx(170.97 - 273.15)
    assert rigaku.composition.counts == {"Cu": 8, "O": 40, "C": 32, "H": 64}
    shutil.copy(folders / "others" / "stoe.cfx", tmp_path / "x.cfx")
    (tmp_path / "x.hkl").write_text(
        "".join(f"{h:4}{k:4}   1{h * k:8.2f}    1.00\n" for h in range(1, 6) for k in range(5))
    )
    stoe = kh_phase.read(tmp_path)
    assert stoe.experiment.temperature is None and stoe.experiment.crystal_size == (0.01, 0.027, 0.06)
    assert details_of(stoe)["_diffrn_measurement_device_type"] == "STOE IPDS 2" and stoe.cell.a == 4.5292
