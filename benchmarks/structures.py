"""Solve a folder of cases (ID/ID.ins, ID/ID.hkl, ID/reference.cif) and score the written models."""

import json
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
from altered_inputs import ALTERATIONS, partner_of, write_altered
from finished_scores import published_facts, score_atoms, score_parts, summarise_finish
from grades import published_moiety, summarise_grades
from journal_scores import (
    best_domain,
    has_the_formula,
    has_the_hydrogens,
    is_exact,
    is_solved,
    summarise_journal,
    with_a_whole_atom,
)
from processes import KH_PHASE, run_process
from refining_again import changes_on_refining_again, summarise_again

import kh_phase
from kh_phase.crystal.composition import atomic_number

FALSE_CLAIM_BELOW, SOLVED_FROM = 0.5, 0.8
FEWEST_LIGHT_ATOMS = 20
"""Per cell. Smaller ones have hardly any reflections left when they are cut."""


def scored(model, reference, claimed, run):
    score = kh_phase.compare(model, with_a_whole_atom(reference))
    return {
        "claimed": claimed,
        "matched": score.matched,
        "solved": is_solved(model, score),
        "complete": score.complete,
        "typed": score.typed,
        "seconds": run.seconds,
        "megabytes": run.megabytes,
    }


def run_ours(ins, reference, folder, flags):
    run = run_process([*KH_PHASE, "solve", ins, "--out", folder, *flags])
    if run.status == 2 and "--resolution" in flags:
        return None  # a small cell may have too few reflections left
    if run.status not in (0, 3):
        raise click.ClickException(f"{ins} ended with status {run.status}")
    return score_files(folder, ins.stem, reference, run)


def score_files(folder, stem, reference, run):
    model = kh_phase.read_model(folder / f"{stem}_a.res", as_written=True)
    summary = json.loads((folder / f"{stem}_a.json").read_text())
    domain = best_domain(model, reference, summary["candidates"][0]["twin_law"])
    same_group = any(
        g.origin_matching(reference.group) is not None for g in (model.group, model.group.inverted())
    )
    return scored(domain, reference, run.status == 0, run) | {
        "formula": has_the_formula(model, reference),
        "all_hydrogens": has_the_hydrogens(model, reference),
        **score_atoms(model, reference, summary["candidates"][0]["doubts"]),
        **score_parts(model, reference),
        **{
            key: len((summary["refinement"] or {}).get(own, ()))
            for key, own in (("groups", "disorder"), ("voids", "voids"))
        },
        "ended_by": (summary["refinement"] or summary)["ended_by"],
        "refined": summary["refinement"] is not None,
        "grade": summary.get("grade"),
        "moiety": summary.get("moiety"),
        "right_group": same_group,
        "group": summary["space_group"],
        "r1": summary["r1"],
        "verdict": summary["candidates"][0]["verdict"],
        "twin": summary["candidates"][0]["twin_law"] is not None,
        "method": summary["method"],
        "trials": len(summary["trials"]),
        "search_seconds": summary["timings"]["search"],
    }


def run_peer(ins, dataset, reference, folder, resolution, seed):
    out = folder / "peer.json"
    run = run_process(
        [sys.executable, Path(__file__).with_name("peer.py"), ins, out, resolution or 0.8, seed]
    )
    found = json.loads(out.read_text()) if run.status == 0 else {"solved": False, "sites": []}
    count = len(found["sites"])
    sites = np.reshape(found["sites"], (count, 3))
    peaks = kh_phase.Structure(
        dataset.cell, dataset.space_group, ("C",) * count, sites, np.ones(count), np.ones(count)
    )
    return scored(peaks, reference, found["solved"], run) | {"crashed": run.status != 0}


def is_light(dataset):
    heaviest = max(map(atomic_number, dataset.composition.counts))
    is_sizeable = dataset.composition.atom_count >= FEWEST_LIGHT_ATOMS
    return dataset.scattering.radiation == "xray" and heaviest <= atomic_number("F") and is_sizeable


def describe(case):
    ours = case["ours"]
    line = (
        f"{case['name']:30} {'claimed' if ours['claimed'] else 'failed ':7} {ours['group']:8}"
        f"{' ' if ours['right_group'] else '!'} matched {ours['matched']:.2f} typed {ours['typed']:.2f} "
        f"R1 {ours['r1']:.3f} misfit {ours['verdict']['misfit']:.2f} "
        f"{ours['trials']:4} trials {ours['seconds']:5.2f} s{' twin' * ours['twin']} {ours['method']}"
    )
    line += "".join(f" | {kind}: {', '.join(own)}" for kind, own in ours.get("again", {}).items() if own)
    return line + (
        f" | peer {case['peer']['matched']:.2f} {case['peer']['seconds']:5.2f} s" if "peer" in case else ""
    )


def summarise(label, cases, has_no_answer):
    for program in ("ours", "peer"):
        runs = [case[program] for case in cases if program in case]
        if not runs:
            continue
        false = sum(run["claimed"] and (has_no_answer or run["matched"] < FALSE_CLAIM_BELOW) for run in runs)
        figures = {
            "solved": sum(run["solved"] for run in runs),
            "complete": sum(run["complete"] for run in runs),
            "false claims": false,
            "median s": f"{np.median([run['seconds'] for run in runs]):.2f}",
            "peak MB": round(max(run["megabytes"] for run in runs)),
        }
        if program == "peer":
            both = [case for case in cases if case["ours"]["solved"] and case["peer"]["solved"]]
            ratios = [case["ours"]["seconds"] / case["peer"]["seconds"] for case in both]
            figures["crashes"] = sum(run["crashed"] for run in runs)
            figures["our time over its"] = f"{np.exp(np.mean(np.log(ratios))):.2f}" if both else "-"
        elif not has_no_answer:
            solved = [run for run in runs if run["solved"]]
            figures["claims with 50 to 80 % of the atoms"] = sum(
                run["claimed"] and FALSE_CLAIM_BELOW <= run["matched"] < SOLVED_FROM for run in runs
            )
            figures["exact"] = sum(map(is_exact, runs))
            figures["solved but not claimed"] = sum(not run["claimed"] for run in solved)
            figures["solved and claimed"] = sum(run["claimed"] for run in solved)
            figures["of those by rank"] = sum(run["claimed"] and run["method"] == "KH rank" for run in solved)
            figures["typed"] = f"{np.mean([run['typed'] for run in runs]):.1%}"
            figures["right group"] = sum(run["right_group"] for run in runs)
            figures["solved in a wrong group"] = sum(not run["right_group"] for run in solved)
            figures["twins"] = sum(run["twin"] for run in runs)
            figures["search s (geometric mean)"] = (
                f"{np.exp(np.mean(np.log([r['search_seconds'] for r in solved] or [np.nan]))):.3f}"
            )
        print(
            f"{label} ({len(runs)}), {program}: "
            + ", ".join(f"{key} {value}" for key, value in figures.items())
        )


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
@click.option("--peer", is_flag=True, help="Also run smtbx charge flipping.")
@click.option("--alter", type=click.Choice(ALTERATIONS), default="none")
@click.option("--resolution", type=float)
@click.option("--seed", default=0)
@click.option(
    "--again",
    is_flag=True,
    help="With --refine: refine each result again, and see what changes.",
)
@click.option("--only", multiple=True, help="Only cases whose name starts so.")
@click.option("--centrosymmetric", is_flag=True, help="Only the centrosymmetric cases.")
@click.option("--light", is_flag=True, help="Only X-ray cases with no atom beyond fluorine.")
@click.option("--every", default=1, help="Only every so many cases.")
@click.option("--at-once", default=1, help="Cases run side by side. Times compare only at 1.")
@click.option("--save", type=click.Path(path_type=Path), help="Keep every case's figures as JSON.")
def main(
    folder, flags, peer, alter, resolution, seed, again, only, centrosymmetric, light, every, at_once, save
):
    """FLAGS are passed on to kh-phase solve."""
    flags = [*flags, "--seed", seed, *(["--resolution", resolution] if resolution else [])]

    def run_case(path):
        ins, reference = path / f"{path.name}.ins", kh_phase.read_model(path / "reference.cif")
        if centrosymmetric and not reference.group.is_centrosymmetric:
            return None
        dataset, case = (
            kh_phase.read(ins),
            {"name": path.name, "alteration": alter, "centrosymmetric": reference.group.is_centrosymmetric},
        )
        if light and not is_light(dataset):
            return None
        case |= published_facts(path, reference) | {"is_xray": dataset.scattering.radiation == "xray"}
        case["published_moiety"] = published_moiety(path)
        with tempfile.TemporaryDirectory() as scratch:
            if alter == "mismatch":
                other = partner_of(path, everything, seed)
                dataset = replace(dataset, records=kh_phase.read(other / other.name).records)
            if alter != "none":
                ins = write_altered(dataset, alter, Path(scratch), seed)
            case["ours"] = run_ours(ins, reference, Path(scratch), flags)
            if case["ours"] is None:
                print(f"{path.name:30} refused")
                return None
            if again and case["ours"]["refined"]:
                given = Path(scratch) / f"{ins.stem}_a.res", case["ours"]["r1"], case["ours"]["claimed"]
                with ProcessPoolExecutor(1) as apart:  # later runs would inherit its peak memory
                    case["ours"]["again"] = apart.submit(changes_on_refining_again, *given).result()
            if peer:
                case["peer"] = run_peer(ins, dataset, reference, Path(scratch), resolution, seed)
        print(describe(case), flush=True)
        return case

    everything = [path.parent for path in sorted(folder.glob("*/reference.cif"))]
    paths = [path for path in everything if path.name.startswith(only or "")][::every]
    with ThreadPoolExecutor(at_once) as pool:
        cases = [case for case in pool.map(run_case, paths) if case]
    has_no_answer = alter.startswith(("shuffle", "mismatch"))
    summarise("all", cases, has_no_answer)
    for label, wanted in (("centrosymmetric", True), ("other", False)):
        summarise(label, [case for case in cases if case["centrosymmetric"] == wanted], has_no_answer)
    if not has_no_answer:
        summarise_finish(cases)
        summarise_journal(cases)
        summarise_grades(cases)
    if again:
        summarise_again(cases)
    if save:
        save.write_text(json.dumps(cases, indent=1))


if __name__ == "__main__":
    main()
