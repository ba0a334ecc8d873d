"""Makes the runs behind the main tables of docs/benchmarks.md, and prints those tables.

DATA is the folder of measured data. Each run is kept as RESULTS/NAME.json, and is not made twice.
"""

import json
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
from journal_scores import is_exact, is_finished
from markdown_tables import print_table
from structures import FALSE_CLAIM_BELOW

MIXED = "structures.py structures --jobs 1"
LIGHT, SHUFFLED = f"{MIXED} --light", f"{MIXED} --alter shuffle-merged --every 2 --time-limit 3"
MOLECULE, POWDER = "known_molecules.py molecules.tsv --resolution", "powders.py powder"
SOLVING = {
    "mixed": ("mixed set", f"{MIXED} --peer"),
    "service": ("service set", "structures.py service --jobs 1"),
    "journal": ("journal set", "structures.py journal --jobs 1"),
    "laue-only": ("mixed set, given only the Laue class", f"{MIXED} --alter laue-only --time-limit 15"),
    "cell-only": ("given only the cell and the formula", f"{MIXED} --alter cell-only --time-limit 15"),
    "no-formula": ("given no formula", f"{MIXED} --alter no-formula --time-limit 15"),
}
FINISHING = {
    f"refined-{name}": (f"{name} set", f"structures.py {folder} --jobs 1 --refine")
    for name, folder in (("journal", "journal"), ("mixed", "structures"), ("service", "service"))
}
COARSE = {
    "cut-1.2": ("mixed set, 1.2 Å, 10 s", f"{MIXED} --resolution 1.2 --time-limit 10 --peer"),
    "cut-1.5": ("mixed set, 1.5 Å, 10 s", f"{MIXED} --resolution 1.5 --time-limit 10 --peer"),
    "light-1.8": ("light set, 1.8 Å, 15 s", f"{LIGHT} --resolution 1.8 --time-limit 15"),
    "light-1.8-no-rank": ("the same with `--no-rank`", f"{LIGHT} --resolution 1.8 --time-limit 15 --no-rank"),
    "light-2.0": ("light set, 2.0 Å, 15 s", f"{LIGHT} --resolution 2.0 --time-limit 15 --peer"),
    "wedge": (
        "light set, 1.2 Å, 10 s, a third missing",
        f"{LIGHT} --resolution 1.2 --time-limit 10 --alter wedge",
    ),
    "diamond-cell": (
        "the same in a diamond cell",
        f"{LIGHT} --resolution 1.2 --time-limit 10 --alter diamond-cell",
    ),
}
NO_ANSWER = {
    "shuffled": ("intensities shuffled within shells, 3 s", SHUFFLED),
    "shuffled-1.5": ("the same at 1.5 Å", f"{SHUFFLED} --resolution 1.5"),
    "shuffled-1.8": ("the same at 1.8 Å", f"{SHUFFLED} --resolution 1.8"),
    **{
        f"mismatch-{seed}": (
            f"another crystal's cell, seed {seed}",
            f"{MIXED} --alter mismatch --time-limit 4 --seed {seed}",
        )
        for seed in (11, 12, 13)
    },
}
MOLECULES = {
    "molecule-2.0": ("the right molecule, 2.0 Å", f"{MOLECULE} 2.0"),
    "molecule-2.5": ("the right molecule, 2.5 Å", f"{MOLECULE} 2.5"),
    "molecule-none": ("no molecule, 2.0 Å", f"{MOLECULE} 2.0 --kind none"),
    "molecule-other": ("another case's molecule, 30 s", f"{MOLECULE} 2.0 --kind other --time-limit 30"),
    "molecule-isomer": ("a close isomer, 30 s", f"{MOLECULE} 2.0 --kind isomer --time-limit 30"),
    "molecule-shuffled": ("shuffled intensities", f"{MOLECULE} 2.0 --kind shuffled"),
}
POWDERS = {
    "powders-given": ("given the cell and the group", f"{POWDER} --kind given --time-limit 115"),
    "powders-unaided": ("unaided", f"{POWDER} --time-limit 115"),
    "powders-other": ("another case's compound", f"{POWDER} --kind other --jobs 1"),
    "powders-mixture": ("the sum of two patterns", f"{POWDER} --kind mixture --jobs 1"),
}


def count(runs, *keys):
    return sum(all(run.get(key) for key in keys) for run in runs)


def share(marks):
    return f"{sum(marks)} of {len(marks)}"


def solving_figures(cases):
    ours, peer = ([case[own] for case in cases if own in case] for own in ("ours", "peer"))
    false = [
        sum(run["claimed"] and run["matched"] < FALSE_CLAIM_BELOW for run in own) for own in (ours, peer)
    ]
    return {
        "cases": len(cases),
        "solved and claimed": count(ours, "solved", "claimed"),
        "in the right group": count(ours, "solved", "claimed", "right_group"),
        "exact": sum(map(is_exact, ours)),
        "false claims": false[0],
        "peer: solved (false claims)": f"{count(peer, 'solved')} ({false[1]})" if peer else "",
    }


def finishing_figures(cases):
    graded = [case for case in cases if case["ours"]["grade"] == "finished"]
    claimed = [case["ours"] for case in cases if case["ours"]["claimed"]]
    marked, wrong = np.sum([run["wrong"] for run in claimed], axis=0)
    return {
        "exact": sum(map(is_exact, claimed)),
        "finished: ordered": share([is_finished(case) for case in cases if case["is_ordered"]]),
        "finished: others": share([is_finished(case) for case in cases if not case["is_ordered"]]),
        "graded `finished` (wrongly)": f"{len(graded)} ({len(graded) - sum(map(is_finished, graded))})",
        "wrong elements marked as doubtful": f"{marked} of {wrong}",
        "median s": f"{np.median([case['ours']['seconds'] for case in cases]):.1f}",
    }


def no_answer_figures(cases):
    return {"claims": share([case["ours"]["claimed"] and not case["ours"]["solved"] for case in cases])}


def molecule_figures(runs):
    seconds = [run["seconds"] for run in runs if run["claimed"] and run["solved"]]
    return {
        "solved and claimed": f"{len(seconds)} of {len(runs)}",
        "their median s": f"{np.median(seconds):.1f}" if seconds else "",
        "other claims": count(runs, "claimed") - len(seconds),
    }


def powder_figures(runs):
    def claims(is_molecular):
        return share([run["claimed"] for run in runs if run["is_molecular"] == is_molecular])

    return {
        "claims: molecular": claims(True),
        "inorganic": claims(False),
        "with under 80 % of the atoms": sum(run["claimed"] and run["matched"] < 0.8 for run in runs),
        "median s": f"{np.median([run['seconds'] for run in runs]):.1f}",
        "most MB": round(max(run["megabytes"] for run in runs)),
    }


TABLES = [
    (SOLVING, solving_figures),
    (FINISHING, finishing_figures),
    (COARSE, solving_figures),
    (MOLECULES, molecule_figures),
    (NO_ANSWER, no_answer_figures),
    (POWDERS, powder_figures),
]
FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command(help=__doc__)
@click.argument("results", type=FOLDER)
@click.option("--data", type=FOLDER, help="Make the runs that are missing. All of them take some hours.")
@click.option("--only", default="", help="Of those, the ones whose name begins so.")
def main(results, data, only):
    for runs, figures_of in TABLES:
        rows = {}
        for name, (label, command) in runs.items():
            saved, (script, source, *flags) = results / f"{name}.json", command.split()
            if data and name.startswith(only) and not saved.exists():
                results.mkdir(parents=True, exist_ok=True)
                words = [
                    sys.executable,
                    Path(__file__).with_name(script),
                    data / source,
                    *flags,
                    "--save",
                    saved,
                ]
                subprocess.run(words, stdout=sys.stderr, check=True)
            if saved.exists():
                rows[label] = figures_of(json.loads(saved.read_text()))
        if rows:
            print_table(
                ["", *next(iter(rows.values()))], [[label, *own.values()] for label, own in rows.items()]
            )


if __name__ == "__main__":
    main()
