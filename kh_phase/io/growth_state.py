"""Saving a growth run so that it can be resumed."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._support.arguments import PathName, checks_types
from .._support.text.decoding import read_text
from ..crystal.dataset import Dataset
from ..errors import MAX_INDEX, InputError
from ..kh.growth import GrowthStep, Index, SignSet, agrees_with_data
from ..phasing.prepared.sign_amplitudes import sign_amplitudes
from .atomic import check_writable
from .backups import write_named
from .reading import as_dataset

FORMAT = "kh-phase growth"
VERSION = 1


@checks_types
def save_growth(path: PathName, steps: Sequence[GrowthStep], dataset: Dataset | PathName) -> None:
    """Keep the steps of a growth as JSON, for load_growth.

    Args:
        path: The file to write. Unless it holds the first of these steps, it first gets a numbered backup.
        steps: GrowthSteps of one run, in order.
        dataset: The data that they were grown from, or their path. A digest of it is kept.

    Raises:
        InputError: If the file cannot be written.
    """
    dataset = as_dataset(dataset)
    check_writable([Path(path)], dataset.sources)
    write_named({Path(path): format_growth(steps, dataset)}, superseded(Path(path), steps, dataset))


def superseded(path: Path, steps: Sequence[GrowthStep], dataset: Dataset) -> list[Path]:
    """This file, if it holds only the first of these steps, and so needs no backup."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError, InputError):
        count = len(json.loads(content := path.read_bytes())["steps"])
        return [path] * (content == format_growth(steps[:count], dataset) and not path.is_symlink())
    return []


def format_growth(steps: Sequence[GrowthStep], dataset: Dataset) -> bytes:
    if not steps:
        raise InputError("there are no steps to save", "Read at least one from grow")
    # Rows and reflections only ever grow, so those of the last step serve for all.
    entries = [
        {
            **vars(step),
            "rows": step.order,
            "reflections": len(step.reflections),
            "beam": [*map(asdict, step.beam)],
        }
        for step in steps
    ]
    state = {"format": FORMAT, "version": VERSION, "data": _fingerprint(dataset)}
    lists = {"rows": steps[-1].rows, "reflections": steps[-1].reflections, "steps": entries}
    return (json.dumps(state | lists) + "\n").encode()


@checks_types
def load_growth(path: PathName, dataset: Dataset | PathName) -> list[GrowthStep]:
    """The list of GrowthSteps that save_growth kept. Give the last to grow as resume, to carry on.

    Args:
        path: A file from save_growth or grow --save, of this release or an earlier one.
        dataset: The data that the steps were grown from, or their path.

    Raises:
        InputError: If the file is damaged, is from a later release, or was saved from other data.
    """
    dataset, text = as_dataset(dataset), read_text(Path(path))
    try:
        state = json.loads(text)
        if state["format"] != FORMAT:
            raise ValueError
        version, fingerprint = int(state["version"]), state["data"] if state["version"] <= VERSION else None
        steps = [_step(entry, state) for entry in state["steps"]] if version <= VERSION else []
        if version <= VERSION and not steps:
            raise ValueError
    except (ValueError, KeyError, TypeError, IndexError, OverflowError, RecursionError):
        raise InputError(
            "this is no saved growth, or it is damaged", "Give a file from --save", path
        ) from None
    if version > VERSION:
        raise InputError(f"format version {version} is newer than this program", "Upgrade kh-phase", path)
    if fingerprint != _fingerprint(dataset):
        raise InputError("it was saved from other data", "Resume with the same files and options", path)
    amplitudes, group = sign_amplitudes(dataset)
    for step in steps:
        if not agrees_with_data(step, amplitudes, group):
            cause = f"it is damaged, since its signs do not give its determinant at order {step.order}"
            raise InputError(cause, "Resume with the options that it was grown with, or grow it again", path)
    return steps


def _step(entry: dict[str, Any], state: dict[str, Any]) -> GrowthStep:
    rows, reflections = (_indices(state[key][: entry[key]]) for key in ("rows", "reflections"))
    beam = tuple(
        SignSet(tuple(map(int, item["signs"])), float(item["log_determinant"])) for item in entry["beam"]
    )
    step = replace(GrowthStep(**entry), rows=rows, reflections=reflections, beam=beam)
    sound = all(len(item.signs) == len(reflections) and set(item.signs) <= {-1, 1} for item in beam)
    sound &= type(step.new_signs) is int and 0 <= step.new_signs <= len(reflections)
    sound &= all(type(flag) in (bool, type(None)) for flag in (step.proven_optimal, step.engine_was_optimal))
    sound &= (step.gap is None) == (step.proven_optimal is None) and (step.gap is None or step.gap >= 0)
    if not (
        sound and rows[0] == (0, 0, 0) and 0 <= step.ridge < 1e6 and -np.inf < step.log_determinant <= 1e-9
    ):
        raise ValueError
    return step


def _indices(lists: list[list[int]]) -> tuple[Index, ...]:
    indices = tuple((int(h), int(k), int(l_)) for h, k, l_ in lists)
    if len(set(indices)) < len(indices) or np.abs(indices).max(initial=0) > 4 * MAX_INDEX:
        raise ValueError
    return indices


def _fingerprint(dataset: Dataset) -> str:
    """Of the records as their file holds them, so that it outlasts any change in how they are merged."""
    records = dataset.records
    digest = hashlib.sha256(records.hkl.astype("<i4").tobytes() + records.value.astype("<f4").tobytes())
    return digest.hexdigest()[:32]
