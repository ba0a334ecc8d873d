"""Indexing and solving measured powder patterns.

The folder holds ID/ID.xye, ID/ID.ins, ID/reference.cif and, for a molecule, ID/ID.smi. A pattern is indexed
if the first cell has the published reduced edges and cube root of the volume, within 0.6 %. It is solved if
it is claimed, and 80 % of the major atoms have one of ours within 0.6 Å, on any axes of the lattice. Any
other claim is false.
"""

import json
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from math import gcd
from pathlib import Path

import click
import numpy as np
from processes import KH_PHASE, run_process

import kh_phase
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.composition import format_formula
from kh_phase.crystal.symmetry import P1
from kh_phase.modelling.checks.comparison import compare_structures
from kh_phase.powder.indexing.lattices import reduced_cell

KINDS = ("index", "given", "unaided", "other", "mixture")
NOT_MEASURED = ("decafluorocyclohexene",)
_BASES = np.array(list(product((0, 1, -1), repeat=9))).reshape(-1, 3, 3)
_BASES = _BASES[np.rint(np.linalg.det(_BASES)) == 1]


def primitive(structure):
    """Every atom of the reduced cell."""
    basis = structure.cell.reduced_basis(structure.group.centring)
    sites = structure.sites @ np.linalg.inv(basis).T
    cell, group = structure.cell.transformed(basis), structure.group.transformed(basis)
    return replace(structure, cell=cell, group=group, sites=sites).without_hydrogen().in_p1()


def best_match(model, reference, most_per_site=1.5):
    """The share of the atoms that are matched, and their rms distance, on the best axes."""
    model, reference = primitive(model), primitive(reference)
    metrics = _BASES.transpose(0, 2, 1) @ model.cell.metric @ _BASES
    scale = np.outer(reference.cell.lengths, reference.cell.lengths)
    best = (0.0, 0.0)
    for basis in _BASES[np.abs((metrics - reference.cell.metric) / scale).max(axis=(1, 2)) < 0.04]:
        turned = replace(model, cell=reference.cell, group=P1, sites=model.sites @ np.linalg.inv(basis).T)
        found = compare_structures(turned, reference, reach=0.6)
        best = max(best, (found.matched * (found.atoms_per_site <= most_per_site), -found.rms_distance))
        if best[0] == 1 and best[1] > -0.1:
            break
    return best[0], -best[1]


def is_indexed(found, pattern):
    published = pattern.cell.transformed(pattern.cell.reduced_basis(pattern.space_group.centring))
    cells = reduced_cell(Cell(*found["cell"]), found["centring"]), reduced_cell(published)
    ours, theirs = (np.append(own.lengths, np.cbrt(own.volume)) for own in cells)
    return bool(np.abs(ours / theirs - 1).max() < 0.006)


def compound_flags(case):
    if (smiles := case / f"{case.name}.smi").exists():
        return ["--molecule", smiles.read_text().split()[0]]
    counts = kh_phase.read(case / f"{case.name}.xye").formula
    units = gcd(*map(round, counts.values()))
    return ["--formula", format_formula({name: count / units for name, count in counts.items()})]


def partner_of(case, cases, seed):
    """Another case of its kind."""
    is_molecular = (case / f"{case.name}.smi").exists()
    alike = [own for own in cases if (own / f"{own.name}.smi").exists() == is_molecular]
    others = [own for own in alike if own.name.split("_")[0] != case.name.split("_")[0]]
    return others[(alike.index(case) + seed) % len(others)]


def mixed(pattern, other):
    """The two on the first one's angles, with equal areas above their medians.

    A background that slopes counts too, so the other's peaks may be as little as a twentieth of all.
    """
    sines = np.sin(np.radians(other.two_theta) / 2) * pattern.wavelength / other.wavelength
    angles = 2 * np.degrees(np.arcsin(sines[sines < 1]))
    own, added = pattern.intensity, np.interp(pattern.two_theta, angles, other.intensity[sines < 1])
    factor = np.sum((own - np.median(own)).clip(0)) / np.sum((added - np.median(added)).clip(0))
    sigma = np.hypot(pattern.sigma, factor * np.interp(pattern.two_theta, angles, other.sigma[sines < 1]))
    return np.column_stack([pattern.two_theta, own + factor * added, sigma])


def run_case(case, cases, kind, seed, flags, folder):
    source, copy = case / f"{case.name}.xye", folder / f"{case.name}.xye"
    pattern, partner = kh_phase.read(source), partner_of(case, cases, seed)
    shutil.copyfile(source, copy)
    words = [
        "--wavelength",
        str(pattern.wavelength),
        "--radiation",
        pattern.radiation,
        "--seed",
        str(seed),
        *flags,
    ]
    if kind == "mixture":
        np.savetxt(copy, mixed(pattern, kh_phase.read(partner / f"{partner.name}.xye")))
    if kind == "index":
        with (folder / "cells.json").open("w") as output:
            run = run_process([*KH_PHASE, "index", copy, "--json", *words], output)
        cells = json.loads((folder / "cells.json").read_text() or "{}").get("cells")
        return {"indexed": bool(cells) and is_indexed(cells[0], pattern), "seconds": run.seconds}
    if kind == "given":
        shutil.copyfile(source.with_suffix(".ins"), copy.with_suffix(".ins"))
    compound = compound_flags(partner if kind == "other" else case)
    words += [] if kind == "given" and compound[0] == "--formula" else compound
    with (folder / "log").open("w") as output:
        run = run_process([*KH_PHASE, "solve", copy, *words], output)
    result = {
        "claimed": run.status == 0,
        "seconds": run.seconds,
        "megabytes": run.megabytes,
        "status": run.status,
    }
    if run.status in (0, 3):
        summary = json.loads((folder / f"{case.name}_a.json").read_text())
        model, reference = (
            kh_phase.read_model(own) for own in (folder / f"{case.name}_a.res", case / "reference.cif")
        )
        result["matched"], result["rms"] = best_match(model, reference)
        result |= {"group": summary["space_group"], "runs": summary["runs"], **summary["verdict"]}
    return result


def summarise(kind, results):
    seconds = np.median([own["seconds"] for own in results])
    if kind == "index":
        count = sum(own["indexed"] for own in results)
        print(f"indexed {count} of {len(results)}, in a median of {seconds:.1f} s")
        return
    claims = [own for own in results if own["claimed"]]
    solved = [own for own in claims if own["matched"] >= 0.8 and kind in ("given", "unaided")]
    near_pawley = sum(own["rwp"] <= 1.5 * own["pawley_rwp"] for own in solved)
    print(f"solved {len(solved)} of {len(results)}, false claims {len(claims) - len(solved)}")
    print(f"Rwp within 1.5 times the Pawley fit's: {near_pawley}")
    print(f"median {seconds:.1f} s, at most {max(own['megabytes'] for own in results):.0f} MB")


@click.command(context_settings={"ignore_unknown_options": True}, help=__doc__)
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
@click.option(
    "--kind", type=click.Choice(KINDS), default="unaided", help="other: with another case's compound."
)
@click.option("--only", default="", help="The beginnings of names, with commas between them.")
@click.option("--seed", default=0)
@click.option("--at-once", default=1, help="Cases that run side by side.")
@click.option("--keep", type=click.Path(path_type=Path), help="A folder for the results.")
@click.option("--save", type=click.Path(path_type=Path), help="Keep every case's figures as JSON.")
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
def main(folder, kind, only, seed, at_once, keep, save, flags):
    cases = [own.parent for own in sorted(folder.resolve().glob("*/reference.cif"))]
    cases = [own for own in cases if own.name not in NOT_MEASURED]
    with tempfile.TemporaryDirectory() as scratch:

        def run(case):
            place = (keep or Path(scratch)) / case.name
            shutil.rmtree(place, ignore_errors=True)
            place.mkdir(parents=True)
            result = run_case(case, cases, kind, seed, flags, place)
            words = (
                f"{key}={own:.3g}" if isinstance(own, float) else f"{key}={own}"
                for key, own in result.items()
            )
            print(case.name, *words, flush=True)
            return result | {"name": case.name, "is_molecular": (case / f"{case.name}.smi").exists()}

        with ThreadPoolExecutor(at_once) as pool:
            results = list(
                pool.map(run, [own for own in cases if own.name.startswith(tuple(only.split(",")))])
            )
    summarise(kind, results)
    if save:
        save.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
