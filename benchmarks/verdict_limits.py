"""Sets the verdict's two limits on one half of the data sets, and reports them on the other.

It reads the files of `structures.py --save`, and judges the final model of each run again.
"""

import hashlib
import itertools
import json
from pathlib import Path
from unittest import mock

import click
import numpy as np

from kh_phase.modelling.checks import verdict

MARGIN = 0.9
"""No wrong model of the first half may be claimed even with its misfit lowered to this share."""


def half_of(name):
    """By the formula in the name, so that two measurements of one substance fall in the same half."""
    return hashlib.sha256(name.split("_")[1].encode()).digest()[0] % 2


def is_claimed(case, factor=1.0):
    figures = {key: value for key, value in case["ours"]["verdict"].items() if key not in ("limit", "checks")}
    return verdict.Verdict(**figures | {"misfit": figures["misfit"] * factor}).solved


def count(cases, limits, margin=1.0):
    """Right models, those of them that are claimed, wrong models, and those of them that are claimed."""
    answerable = [case for case in cases if not case["alteration"].startswith(("shuffle", "mismatch"))]
    right = [case for case in answerable if case["ours"]["solved"]]
    wrong = [case for case in cases if case not in answerable or case["ours"]["matched"] < 0.5]
    with mock.patch.multiple(verdict, WRONG_MISFIT=limits[0], SEARCH_COST=limits[1]):
        return (
            len(right),
            sum(map(is_claimed, right)),
            len(wrong),
            sum(is_claimed(case, margin) for case in wrong),
        )


def choose_limits(cases):
    """The limits that claim most right models and no wrong one; the strictest, if several do."""
    grid = list(itertools.product(np.arange(0.4, 0.71, 0.025).round(3), np.arange(3, 0.4, -0.25)))
    counts = [count(cases, limits, MARGIN) for limits in grid]
    return max(zip(grid, counts, strict=True), key=lambda pair: (-pair[1][3], pair[1][1]))[0]


def report(cases):
    halves = [[case for case in cases if half_of(case["name"]) == half] for half in (0, 1)]
    rows = [(f"set on half {half + 1}", choose_limits(halves[half])) for half in (0, 1)]
    for label, limits in [*rows, ("as shipped", (verdict.WRONG_MISFIT, verdict.SEARCH_COST))]:
        for number, half in enumerate(halves, 1):
            right, claimed, wrong, false = count(half, limits)
            sets = len({case["name"] for case in half})
            print(
                f"{limits[0]}, {limits[1]} ({label}) on half {number}, {sets} sets: "
                f"{claimed} of {right} right models claimed, {false} of {wrong} wrong ones"
            )


@click.command()
@click.argument("files", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
def main(files):
    report([case for file in files for case in json.loads(file.read_text())])


if __name__ == "__main__":
    main()
