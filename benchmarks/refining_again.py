"""Whether refining a finished model again changes it."""

import numpy as np

import kh_phase

_SAME_R1, _SAME_SITE = 0.0005, 0.01
"""The second is in Å, for any atom but hydrogen."""


def changes_on_refining_again(res, r1, is_solved):
    """What differs, for the file as it was written and without the remark that calls it finished."""
    before, text, found = kh_phase.read_model(res, as_written=True), res.read_text(encoding="utf-8"), {}
    for kind, own in (("unchanged", text), ("unmarked", text.replace("REM kh-phase settled", "REM"))):
        res.write_text(own, encoding="utf-8")
        again = kh_phase.refine(res)
        after, heavy = again.structure, ~before.is_hydrogen
        has_same_atoms = after.labels() == before.labels()
        moved = before.cell.length(after.sites - before.sites)[heavy].max() if has_same_atoms else 0
        found[kind] = [
            *["atoms"] * (not has_same_atoms),
            *[f"sites by {moved:.2f} Å"] * bool(moved > _SAME_SITE),
            *[f"R1 by {again.r1 - r1:+.4f}"] * bool(np.abs(again.r1 - r1) > _SAME_R1),
            *["verdict"] * (again.verdict.solved != is_solved),
        ]
    return found


def summarise_again(cases):
    runs = {case["name"]: case["ours"] for case in cases if "again" in case["ours"]}
    for kind in ("unchanged", "unmarked"):
        changed = {name: run for name, run in runs.items() if run["again"][kind]}
        print(f"refined again, {kind}: {len(runs) - len(changed)} of {len(runs)} stay as they are")
        for name, run in changed.items():
            print(f"  {name} (ended by {run['ended_by']}): {', '.join(run['again'][kind])}")
