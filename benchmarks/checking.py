"""What kh-phase check says of published CIFs, and how many errors it catches that are planted in them.

The folder holds ID/published.cif and ID/ID.hkl for each case. A model with a planted error is refined again
and written afresh, so that its formula, tables and R factors all agree with it. An error is caught if it
brings an alert of level A or B, of a kind that points to it, which the same model does not get without it.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
import zlib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

import kh_phase
from kh_phase._support.parallel.tuning import tune_process
from kh_phase.chemistry.bonds import find_bonds
from kh_phase.crystal.group_enumeration import close_rotations
from kh_phase.crystal.symmetry import SpaceGroup, rotation_keys
from kh_phase.modelling.checks.hand_choice import inverse_of

NEIGHBOURING = {"C": "N", "N": "CO", "O": "N", "F": "O", "S": ["P", "Cl"], "Cl": "S"}
"""The elements that are easiest to mistake for each."""
OF_CHEMISTRY = {"element", "hydrogen", "radical", "charge", "geometry"}
POINTING = {
    "wrong element": OF_CHEMISTRY,
    "missing hydrogen": OF_CHEMISTRY,
    "extra hydrogen": OF_CHEMISTRY,
    "wrong hand": {"hand"},
    "subgroup": {"missed symmetry"},
    "wrong Z": {"Z"},
    "edited R1": {"R factor"},
}


def wrong_element(model, random):
    atoms = np.flatnonzero(np.isin(model.elements, list(NEIGHBOURING)) & (model.occupancy == 1))
    if not len(atoms):
        return None
    atom, elements = random.choice(atoms), list(model.elements)
    elements[atom] = str(random.choice(list(NEIGHBOURING[elements[atom]])))
    return replace(model, elements=tuple(elements))


def missing_hydrogen(model, random):
    atoms = np.flatnonzero(model.is_hydrogen & (model.occupancy == 1))
    return model.select(np.arange(len(model)) != random.choice(atoms)) if len(atoms) else None


def extra_hydrogen(model, random):
    """On a light atom with room for it, as far from its other neighbours as can be."""
    bonds = find_bonds(model)
    has_room = np.isin(np.bincount(bonds.first, minlength=len(model)), (1, 2, 3))
    atoms = np.flatnonzero(has_room & np.isin(model.elements, ("C", "N", "O")) & (model.occupancy == 1))
    if not len(atoms) or not model.is_hydrogen.any():
        return None
    parent, directions = random.choice(atoms), random.normal(size=(200, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    own = bonds.select(bonds.first == parent)
    best = directions[
        (directions @ (own.offset @ model.cell.axes / own.distance[:, None]).T).max(axis=1).argmin()
    ]
    site = model.sites[parent] + 0.9 * best @ np.linalg.inv(model.cell.axes)
    like = model.select(np.flatnonzero(model.is_hydrogen)[:1])
    return model.joined(replace(like, sites=site[None], occupancy=np.ones(1), names=("H99Z",), parts=None))


def in_subgroup(model, _):
    """Without its inversion and mirrors, or else with only one twofold axis or none."""
    group = model.group
    is_kept = np.linalg.det(group.rotations) > 0
    if is_kept.all():
        kept = close_rotations(group.rotations[1:2] if len(group) > 3 else [])
        is_kept = np.isin(rotation_keys(group.rotations), rotation_keys(kept))
    if is_kept.sum() * 2 != len(group) or (model.site_fraction < 1).any():
        return None
    lost = np.flatnonzero(~is_kept)[0]
    turn = group.rotations[lost]
    images = model.moved_by(
        np.tile(turn, (len(model), 1, 1)), model.sites @ turn.T + group.translations[lost]
    )
    subgroup = SpaceGroup(group.rotations[is_kept], group.translations[is_kept], group.centring)
    return replace(model.joined(images), group=subgroup, names=None)


def written(model, dataset, folder):
    refinement = kh_phase.refine(model, dataset, as_given=True, time_limit=8)
    return kh_phase.write(refinement, folder)[0].with_suffix(".cif").read_text(), refinement


def with_number(text, tag, change):
    return re.sub(rf"({tag}\s+)(\S+)", lambda found: f"{found[1]}{change(float(found[2])):g}", text, count=1)


def alerts_of(text, folder):
    """Those of level A and B, with the reflections and without."""
    found = []
    for own in (text, re.sub(r"(?s)_shelx_hkl_file\n;.*?\n;", "", text)):
        (folder / "planted.cif").write_text(own)
        alerts = kh_phase.check(folder / "planted.cif").alerts
        found.append(
            {(alert.kind, re.sub(r"\d\.\d+", "", alert.text)) for alert in alerts if alert.level != "C"}
        )
    return found


def plant(path):
    random = np.random.default_rng(zlib.crc32(path.name.encode()))
    model = kh_phase.read_model(path / "published.cif", as_written=True)
    dataset = kh_phase.refine(path / "published.cif", path / f"{path.name}.hkl", as_given=True).dataset
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        text, refinement = written(model, dataset, folder)
        is_handed = refinement.hand is not None and refinement.hand.determined
        models = {
            "wrong element": wrong_element(model, random),
            "missing hydrogen": missing_hydrogen(model, random),
            "extra hydrogen": extra_hydrogen(model, random),
            "wrong hand": inverse_of(model) if is_handed else None,
            "subgroup": in_subgroup(model, random),
        }
        texts = {name: written(own, dataset, folder)[0] for name, own in models.items() if own is not None}
        texts["wrong Z"] = with_number(text, "_cell_formula_units_Z", lambda units: 2 * units)
        texts["edited R1"] = with_number(text, "_refine_ls_R_factor_gt", lambda r1: 0.85 * r1)
        before, caught = alerts_of(text, folder), {}
        for name, own in texts.items():
            new = [after - old for after, old in zip(alerts_of(own, folder), before, strict=True)]
            caught[name] = [bool({kind for kind, _ in alerts} & POINTING[name]) for alerts in new]
    return {"name": path.name, "caught": caught}


def check_published(path):
    """By the command, so that the time is all that a user waits."""
    command = [sys.executable, "-m", "kh_phase", "check", path / "published.cif", "--json"]
    began = time.perf_counter()
    run = subprocess.run([*command, "--data", path / f"{path.name}.hkl"], capture_output=True, text=True)
    seconds = time.perf_counter() - began
    alone = [vars(alert) for alert in kh_phase.check(path / "published.cif").alerts]
    assert run.returncode in (0, 3), f"{path.name}: {run.stderr}"
    return {
        "name": path.name,
        "seconds": seconds,
        "with data": json.loads(run.stdout)["alerts"],
        "alone": alone,
    }


def summarise_published(cases):
    print(f"median {np.median([case['seconds'] for case in cases]):.2f} s")
    for way in ("with data", "alone"):
        worst = Counter(min((alert["level"] for alert in case[way]), default="none") for case in cases)
        print(f"{way}, by the gravest alert: {dict(sorted(worst.items()))}")
        for case in cases:
            for alert in case[way]:
                if alert["level"] == "A":
                    print(f"  {case['name']}: {alert['text']}")


def summarise_planted(cases):
    print("| error | planted | caught | without the reflections |\n|---|---|---|---|")
    for name in POINTING:
        caught = np.reshape([case["caught"][name] for case in cases if name in case["caught"]], (-1, 2))
        print(f"| {name} | {len(caught)} | {caught[:, 0].sum()} | {caught[:, 1].sum()} |")
    print(
        "missed:",
        *(f"{c['name']} ({name})" for c in cases for name, own in c["caught"].items() if not own[0]),
    )


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--plant", "plants", is_flag=True, help="Plant errors.")
@click.option("--every", nargs=2, default=(1, 0), help="Take every so many cases, starting with this one.")
@click.option("--at-once", default=1, help="Cases run side by side.")
@click.option("--save", type=click.Path(path_type=Path), help="Keep every case's results as JSON.")
def main(folder, plants, every, at_once, save):
    tune_process()
    paths = [path.parent for path in sorted(folder.glob("*/published.cif"))][every[1] :: every[0]]
    with ProcessPoolExecutor(at_once) as pool:
        cases = list(pool.map(plant if plants else check_published, paths))
    if save:
        save.write_text(json.dumps(cases, indent=1))
    (summarise_planted if plants else summarise_published)(cases)


if __name__ == "__main__":
    main()
