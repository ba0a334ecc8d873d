"""`kh-phase grow` on the centrosymmetric cases of a folder: its time, its right signs, and what it claims."""

import json
import subprocess
import time
from pathlib import Path

import click
import numpy as np
from markdown_tables import print_table
from processes import KH_PHASE

import kh_phase

RIGHT = 0.9


def run_case(reference, flags):
    ins = reference.with_name(f"{reference.parent.name}.ins")
    began = time.perf_counter()
    words = [*KH_PHASE, "grow", ins, "--reference", reference, "--json", *flags]
    result = json.loads(subprocess.run(words, capture_output=True, check=True).stdout)
    steps = result["steps"]
    return {
        "seconds": time.perf_counter() - began,
        "as grown": steps[-1]["weighted_right_signs"],
        "ranked first": result["reference"]["chosen"]["weighted_right_signs"],
        "best variant": result["reference"]["best"]["weighted_right_signs"],
        "settled": result["settled"],
        "variants": result["variant_count"],
        "rows": len(steps) - 1,
        "proven": sum(bool(step["proven_optimal"]) for step in steps),
        "already optimal": sum(bool(step["engine_was_optimal"]) for step in steps),
    }


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
@click.option("--only", multiple=True, help="Only cases whose name starts so.")
def main(folder, flags, only):
    """FLAGS are passed on to kh-phase grow. Signs are weighted by E², on the best origin."""
    cases = []
    for path in sorted(folder.glob("*/reference.cif")):
        if path.parent.name.startswith(only or "") and kh_phase.read_model(path).group.is_centrosymmetric:
            cases.append(case := run_case(path, flags))
            print(
                f"{path.parent.name:30} {case['seconds']:5.1f} s {case['variants']:3} variants, first "
                f"{case['ranked first']:4.0%}, best {case['best variant']:4.0%}, settled {case['settled']}",
                flush=True,
            )
    table = {key: np.array([case[key] for case in cases]) for key in cases[0]}
    seconds = table["seconds"]
    right = {key: np.sum(table[key] > RIGHT) for key in ("as grown", "ranked first", "best variant")}
    wrongly = table["settled"] & (table["ranked first"] <= RIGHT)
    row = [
        " ".join(flags),
        *right.values(),
        f"{table['settled'].sum()} ({wrongly.sum()})",
        f"{np.median(seconds):.1f}",
    ]
    print_table([f"flags, for {len(cases)} cases", *right, "settled (wrongly)", "median s"], [row])
    print(f"variants: median {np.median(table['variants']):g}, most {table['variants'].max()}")
    if table["proven"].any():
        print(", ".join(f"{key} {table[key].sum()}" for key in ("rows", "proven", "already optimal")))


if __name__ == "__main__":
    main()
