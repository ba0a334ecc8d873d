"""Growth on the centrosymmetric cases of a folder: its time, its right signs, and what proofs add."""

import itertools
import time
from pathlib import Path

import click
import numpy as np
from threadpoolctl import threadpool_limits

import kh_phase
from kh_phase.grow import right_signs


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--to", "stop", default=19)
@click.option("--engine", default="conic")
@click.option("--beam", default=1)
@click.option("--certify", is_flag=True)
@click.option("--only", multiple=True, help="Only cases whose name starts so.")
def main(folder, stop, engine, beam, certify, only):
    threadpool_limits(1)
    figures = []
    for path in sorted(folder.glob("*/reference.cif")):
        name, reference = path.parent.name, kh_phase.read_model(path)
        if not reference.group.is_centrosymmetric or not name.startswith(only or ""):
            continue
        began, dataset = time.perf_counter(), kh_phase.read(path.with_name(name))
        steps = list(kh_phase.grow(dataset, 11, stop, engine=engine, beam=beam, certify=certify))
        seconds, share = time.perf_counter() - began, right_signs(steps[-1], dataset, reference)
        rises = sum(b.log_determinant > a.log_determinant for a, b in itertools.pairwise(steps))
        proven, had = (
            sum(bool(getattr(step, key)) for step in steps)
            for key in ("proven_optimal", "engine_was_optimal")
        )
        figures.append(
            (seconds, share, rises, proven, had, len(steps) - 1, max(s.new_signs for s in steps[1:]))
        )
        print(
            f"{name:30} {seconds:5.1f} s, {share:.1%} right, log det {steps[-1].log_determinant:.4f}",
            flush=True,
        )
    seconds, shares, rises, proven, had, rows, widest = np.array(figures).T
    print(
        f"{len(figures)} cases, {rises.sum():.0f} rises, "
        f"median {np.median(seconds):.1f} s, longest {seconds.max():.1f} s"
    )
    print(
        f"right signs: mean {shares.mean():.1%}, median {np.median(shares):.1%}, "
        f"{(shares > 0.9).sum()} cases above 90 %"
    )
    if certify:
        print(
            f"{rows.sum():.0f} rows of up to {widest.max():.0f} new signs: "
            f"{proven.sum():.0f} proven, {had.sum():.0f} already optimal"
        )


if __name__ == "__main__":
    main()
