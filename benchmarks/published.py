"""Refine published models again as they are given, and compare every figure that both CIFs have.

The folder holds ID/published.cif and ID/ID.hkl for each case. The two CIFs are read with gemmi alone.
"""

import json
import re
import shutil
import subprocess
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import click
import gemmi
import numpy as np

import kh_phase

FIGURES = {  # the tag, and the difference that counts as agreement
    "R1": ("_refine_ls_R_factor_gt", 0.002),
    "R1 of all": ("_refine_ls_R_factor_all", 0.002),
    "wR2": ("_refine_ls_wR_factor_ref", 0.005),
    "wR2 of the strong": ("_refine_ls_wR_factor_gt", 0.005),
    "S": ("_refine_ls_goodness_of_fit_ref", 0.03),
    "restrained S": ("_refine_ls_restrained_S_all", 0.03),
    "reflections": ("_refine_ls_number_reflns", 0),
    "strong reflections": ("_reflns_number_gt", 5),
    "parameters": ("_refine_ls_number_parameters", 0),
    "restraints": ("_refine_ls_number_restraints", 0),
    "highest peak": ("_refine_diff_density_max", 0.1),
    "deepest hole": ("_refine_diff_density_min", 0.1),
    "rms of the map": ("_refine_diff_density_rms", 0.01),
    "extinction": ("_refine_ls_extinction_coef", 0.0005),
    "Flack x": ("_refine_ls_abs_structure_Flack", 0.02),
}
TABLES = {  # the column, and those that name its row
    "coordinates": ("_atom_site_fract_x", "_atom_site_label"),
    "U(eq)": ("_atom_site_U_iso_or_equiv", "_atom_site_label"),
    "U11": ("_atom_site_aniso_U_11", "_atom_site_aniso_label"),
    "occupancies": ("_atom_site_occupancy", "_atom_site_label"),
    "bonds": ("_geom_bond_distance", "_geom_bond_atom_site_label_1"),
    "angles": ("_geom_angle", "_geom_angle_atom_site_label_2"),
    "torsions": ("_geom_torsion", "_geom_torsion_atom_site_label_2"),
    "hydrogen bonds": ("_geom_hbond_distance_DA", "_geom_hbond_atom_site_label_H"),
}
SAME_UNCERTAINTY = 0.1
COMPUTED = {  # the tag, and the difference that counts as agreement beside the rounding of both
    "_exptl_absorpt_coefficient_mu": "3 %",
    "_exptl_crystal_F_000": 0,
    "_exptl_crystal_density_diffrn": 0,
    "_chemical_formula_weight": "0.02 %",  # the tables of atomic weights differ
    "_cell_volume": "its s.u.",  # it was computed from a cell that was not yet rounded
    "_diffrn_reflns_number": 0,
    "_diffrn_reflns_av_R_equivalents": 0,
    "_diffrn_reflns_av_unetI/netI": 0,
    **{f"_diffrn_reflns_limit_{index}_{end}": 0 for index in "hkl" for end in ("min", "max")},
    **{f"_diffrn_reflns_theta_{end}": 0 for end in ("min", "max", "full")},
    **{f"_diffrn_measured_fraction_theta_{end}": 0 for end in ("max", "full")},
    **{f"_diffrn_reflns_point_group_measured_fraction_{end}": 0 for end in ("max", "full")},
    **{f"_reflns_Friedel_{end}": 0 for end in ("coverage", "fraction_max", "fraction_full")},
}
WORDS = (
    *("_space_group_crystal_system", "_space_group_name_Hall", "_diffrn_radiation_type"),
    *("_refine_ls_hydrogen_treatment", "_chemical_formula_sum"),
)


def value_and_sigma(word):
    found = re.fullmatch(r"(-?\d*\.?(\d*))(?:\((\d+)\))?", gemmi.cif.as_string(word or "?"))
    if not found or not found[1].strip("-."):
        return np.nan, np.nan
    return float(found[1]), int(found[3]) / 10 ** len(found[2]) if found[3] else np.nan


def block_of(path):
    text = path.read_text(errors="replace").encode("ascii", "replace").decode()
    blocks = gemmi.cif.read_string(text, check_level=0)
    return next(block for block in blocks if block.find_values("_atom_site_fract_x"))


def compare_tables(published, ours):
    """For each table: the mean of our uncertainties over that of theirs, and the rms difference in theirs."""
    found = {}
    for name, (column, key) in TABLES.items():
        if list(published.find_values(key)) != list(ours.find_values(key)):
            continue
        theirs, own = (
            np.reshape([*map(value_and_sigma, b.find_values(column))], (-1, 2)) for b in (published, ours)
        )
        if len(theirs) == len(own) and (both := ~np.isnan(theirs[:, 1] + own[:, 1])).any():
            change = (own[both, 0] - theirs[both, 0] + 180) % 360 - 180
            found[name] = {
                "sigma_ratio": float(np.exp(np.mean(np.log(own[both, 1] / theirs[both, 1])))),
                "rms": float(np.sqrt(np.mean((change / theirs[both, 1]) ** 2))),
            }
    return found


def half_unit(word):
    return 0.5 / 10 ** len(re.match(r"-?\d*\.?(\d*)", gemmi.cif.as_string(word))[1])


def without_details(dataset):
    return replace(dataset, experiment=replace(dataset.experiment, details=()))


def compare_items(published, ours):
    """For each item that both have: whether it agrees, and the two values."""
    found = {}
    for tag in (*COMPUTED, *WORDS):
        words = [block.find_value(tag) or "?" for block in (published, ours)]
        if any(word in "?." for word in words):
            continue
        if tag in WORDS:
            plain = [re.sub(r"\s|(?<=\.\d)0\b", "", gemmi.cif.as_string(word)).lower() for word in words]
            found[tag] = plain[0] == plain[1], *words
            continue
        (theirs, sigma), (own, own_sigma), slack = *map(value_and_sigma, words), COMPUTED[tag]
        if slack == "its s.u.":
            slack = np.nan_to_num(sigma)
            if not np.isnan(sigma):
                found["its s.u."] = bool(abs(own_sigma - sigma) <= 2.001 * max(map(half_unit, words))), *words
        elif isinstance(slack, str):
            slack = theirs * float(slack.split()[0]) / 100
        rounding = sum(map(half_unit, words)) if "." in "".join(words) else 0
        found[tag] = bool(abs(own - theirs) <= slack + rounding + 1e-9), *words
    return found


def compare_at_their_theta(published, refinement):
    """The crystallographer is free to choose θ(full), so the completeness is compared at theirs."""
    theta = np.radians(value_and_sigma(published.find_value("_diffrn_reflns_theta_full"))[0])
    own = refinement.for_writing.coverage.completeness(refinement.scattering.wavelength / (2 * np.sin(theta)))
    tags = [tag for tag in COMPUTED if tag.endswith("_full") and "fraction" in tag]
    pairs = zip(tags, map(published.find_value, tags), (own.laue, own.point_group, own.friedel), strict=True)
    return {
        tag: (bool(abs(float(word) - value) <= half_unit(word) + 0.0005), word, f"{value:.4f}")
        for tag, word, value in pairs
        if word not in (None, "?", ".") and value is not None
    }


def objections_to(path, dictionary):
    """Of cif_cod_check but for the bibliography, and of cif_validate, where cod-tools are installed."""
    commands = [["cif_cod_check", "--check-all", "--dont-check-authors", "--dont-check-bibliography"]]
    commands += [["cif_validate", "-d", dictionary]] if dictionary else []
    runs = [
        subprocess.run([*own, path], capture_output=True, text=True)
        for own in commands
        if shutil.which(own[0])
    ]
    lines = [line.split(": ", 2)[-1] for run in runs for line in (run.stdout + run.stderr).splitlines()]
    lines = [re.sub(r"'[\d.]+'|(?<=composite loop key).*", "", line) for line in lines]
    return [line for line in lines if not re.search(r"_journal_year|\(s\) encountered|^OK$", line)]


def run_case(path, dictionary):
    published = block_of(path / "published.cif")
    try:
        refinement = kh_phase.refine(
            path / "published.cif", path / f"{path.name}.hkl", as_given=True, time_limit=300
        )
    except kh_phase.InputError as error:
        return {"name": path.name, "refused": str(error)}
    with tempfile.TemporaryDirectory() as folder:
        ours = block_of(kh_phase.write(refinement, folder)[0].with_suffix(".cif"))
        # Without the user's files, the CIF is written afresh and keeps none of their items.
        fresh = kh_phase.write(
            replace(refinement, annotations=None, dataset=without_details(refinement.dataset)), folder
        )
        items = compare_items(published, block_of(fresh[0].with_suffix(".cif")))
        items |= compare_at_their_theta(published, refinement)
        faults = objections_to(fresh[0].with_suffix(".cif"), dictionary)
    program = gemmi.cif.as_string(published.find_value("_computing_structure_refinement") or "")
    return {
        "name": path.name,
        "program": " ".join(program.split()),
        "is_shelxl": "olex2.refine" not in program
        and "SHELXL" in refinement.dataset.path.read_text(errors="replace").upper(),
        "figures": {
            name: [value_and_sigma(block.find_value(tag)) for block in (published, ours)]
            for name, (tag, _) in FIGURES.items()
        },
        "tables": compare_tables(published, ours),
        "items": items,
        "faults": faults,
        "confirmed": refinement.verdict.solved,
        "objections": [check.evidence for check in refinement.verdict.checks if not check.passed],
        "largest_shift": refinement.largest_shift,
        "seconds": refinement.seconds,
        "notes": refinement.notes,
    }


def is_within(pair, tolerance):
    return abs(pair[0][0] - pair[1][0]) <= tolerance + 1e-9


def summarise(cases):
    print("| figure | cases | agree | within | median difference, ours less theirs |\n|---|---|---|---|---|")
    for name, (_, tolerance) in FIGURES.items():
        pairs = [
            case["figures"][name]
            for case in cases
            if not np.isnan(np.array(case["figures"][name])[:, 0]).any()
        ]
        median = np.median([own[0] - theirs[0] for theirs, own in pairs])
        agreeing = sum(is_within(own, tolerance) for own in pairs)
        print(f"| {name} | {len(pairs)} | {agreeing} | {tolerance:g} | {median:.2g} |")
    print("\n| table | cases | s.u. within 10 % | their median ratio | median rms difference, in s.u. |")
    print("|---|---|---|---|---|")
    for name in TABLES:
        ratio, rms = np.array(
            [[*case["tables"][name].values()] for case in cases if name in case["tables"]]
        ).T
        agreeing = np.sum(np.abs(ratio - 1) <= SAME_UNCERTAINTY)
        print(f"| {name} | {len(ratio)} | {agreeing} | {np.median(ratio):.2f} | {np.median(rms):.2f} |")
    flack = np.array([case["figures"]["Flack x"] for case in cases])
    theirs, own = flack[~np.isnan(flack).any(axis=(1, 2))].transpose(1, 2, 0)
    print(
        f"\nFlack x ({len(own[0])}): median |difference| {np.median(np.abs(own[0] - theirs[0])):.3f}, "
        f"above theirs {np.sum(own[0] > theirs[0])}, below {np.sum(own[0] < theirs[0])}, "
        f"median ratio of the s.u. {np.median(own[1] / theirs[1]):.2f}"
    )
    print(
        "largest shift over 0.01 s.u.:", *(case["name"] for case in cases if case["largest_shift"] > 0.0105)
    )
    for case in cases:
        (theirs, _), (own, _) = case["figures"]["R1"]
        ratio = case["tables"].get("bonds", {}).get("sigma_ratio", 1)
        findings = [f"R1 {own} for {theirs}"] * (not is_within(case["figures"]["R1"], FIGURES["R1"][1]))
        findings += [f"s.u. of the bonds {ratio:.2f} of theirs"] * (abs(ratio - 1) > SAME_UNCERTAINTY)
        findings += [f"NOT CONFIRMED: {text}" for text in case["objections"]]
        if findings:
            print(f"{case['name']} ({case['program']}): {'; '.join(findings)}")


def summarise_items(cases):
    print("\n| item | cases | agree |\n|---|---|---|")
    for tag in (*COMPUTED, "its s.u.", *WORDS):
        agreeing = [case["items"][tag][0] for case in cases if tag in case["items"]]
        print(f"| {tag} | {len(agreeing)} | {sum(agreeing)} |")
    for fault, count in Counter(fault for case in cases for fault in set(case["faults"])).most_common():
        print(count, fault)


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--only", multiple=True, help="Only cases whose name starts so.")
@click.option("--at-once", default=1, help="Cases run side by side.")
@click.option("--save", type=click.Path(path_type=Path), help="Keep every case's figures as JSON.")
@click.option("--dictionary", help="The core dictionary, for cif_validate.")
def main(folder, only, at_once, save, dictionary):
    paths = [
        path.parent
        for path in sorted(folder.glob("*/published.cif"))
        if path.parent.name.startswith(only or "")
    ]
    with ProcessPoolExecutor(at_once) as pool:
        cases = list(pool.map(run_case, paths, [dictionary] * len(paths)))
    if save:
        save.write_text(json.dumps(cases, indent=1))
    for case in cases:
        if "refused" in case or not case["is_shelxl"]:
            print(f"{case['name']} is left out: {case.get('refused') or 'it was not refined with SHELXL'}")
    summarise([case for case in cases if case.get("is_shelxl")])
    summarise_items([case for case in cases if "items" in case])


if __name__ == "__main__":
    main()
