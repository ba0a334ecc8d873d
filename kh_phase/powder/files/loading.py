"""A powder solution from its files."""

from __future__ import annotations

from dataclasses import replace

from ...io.reading import read, read_model
from ...io.saved_summary import SavedSummary, rebuilt
from ..cells import IndexedCell
from ..pipeline import refine_again
from ..rietveld.verdict import PatternVerdict
from ..solution import PowderSolution


def load_powder_solution(saved: SavedSummary) -> PowderSolution:
    """The files do not hold the line shapes, so the saved atoms are fitted to the pattern once more."""
    cif, res = (saved.unchanged(saved.path.with_suffix(own)) for own in (".cif", ".res"))
    with saved.explaining_damage():
        keys, given = saved.keys, saved.keys["input"]
        stored = {
            "verdict": rebuilt(PatternVerdict, keys["verdict"]),
            "cells": tuple(rebuilt(IndexedCell, own) for own in keys["cells"]),
            **{name: tuple(keys.get(name, ())) for name in ("rivals", "notes")},
            **{name: keys[name] for name in ("runs", "ended_by", "seed", "timings")},
        }
        pattern = read(
            cif, wavelength=given["wavelength"], radiation=given["radiation"], molecule=given["smiles"]
        )
    atoms, name = read_model(res).without_hydrogen(), saved.path.stem.rpartition("_")[0]
    pattern = replace(pattern, name=name, cell=atoms.cell, space_group=atoms.group)
    return PowderSolution(pattern, refine_again(atoms, pattern), **stored)
