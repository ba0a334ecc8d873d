"""Reading MTZ files, merged or not, through gemmi."""

from __future__ import annotations

import re
import tempfile
from contextlib import ExitStack
from pathlib import Path

import gemmi
import numpy as np

from ..._support.arrays import Array
from ...crystal.cell import Cell
from ...crystal.experiment import FreeFlags
from ...crystal.symmetry import P1, SpaceGroup
from ...errors import InputError, located
from ..header import Header, ReflectionFile
from ..tables.number_rows import are_indices, as_records
from .friedel_columns import Measurements, as_observations, choose_measurements
from .mtz_columns import Choice, list_choices

MAGIC = b"MTZ "
_FREE_LABEL = re.compile(r"(?i).*free.*|test|flag")


def read_mtz(content: bytes, path: Path) -> ReflectionFile:
    try:
        mtz = _parse(content, path)
        mtz.switch_to_original_hkl()
        table = np.array(mtz.array, dtype=float)
        types = "".join(column.type for column in mtz.columns)
        title, labels = str(mtz.title), [str(column.label) for column in mtz.columns]
    except InputError:
        raise
    except (RuntimeError, ValueError, IndexError, OSError, MemoryError):
        raise InputError("the MTZ file is damaged or cut short", "Copy or export it again", path) from None
    choices = list_choices(labels, types)
    if not choices or not types.startswith("HHH") or not are_indices(table[:, :3].T):
        raise InputError(
            "no indices with measured values and sigmas", "Export I and SIGI, or F and SIGF", path
        )
    # In merged data a column of this name marks the free set.
    marks_misfits = "FLAG" in labels and (len(mtz.batches) > 0 or "M/ISYM" in labels)
    is_flagged = (
        np.nan_to_num(table[:, labels.index("FLAG")]) != 0 if marks_misfits else np.zeros(len(table), bool)
    )
    table = table[~is_flagged]
    chosen = choose_measurements([_measurements(choice, table, labels) for choice in choices])
    own_set = mtz.columns[labels.index(chosen.names[0])].dataset_id
    sets = sorted(mtz.datasets, key=lambda entry: entry.id != own_set)
    with located(path):
        header = Header(
            title=title or None,
            cell=Cell(*(round(value, 4) for value in mtz.cell.parameters)) if mtz.cell.is_crystal() else None,
            wavelength=next((round(entry.wavelength, 6) for entry in sets if entry.wavelength > 0), None),
            group=SpaceGroup.from_gemmi(mtz.spacegroup) if mtz.spacegroup else None,
            group_place=(path, None),
            free_flags=None if marks_misfits else _free_flags(table, labels, types),
            sources=(path,),
            notes=(f"{path.name}: the columns {', '.join(chosen.names)} are used.",)
            * (sum(map(types.count, "KJGF")) > 1),
        )
    rows, signs, measured = as_observations(chosen, (header.group or P1).is_centric(table[:, :3]))
    records = as_records(table[rows, :3].T * signs, measured[0], measured[1])
    rejected = {
        "no value": int((~chosen.is_known).sum()),
        "flagged as a misfit or overload": int(is_flagged.sum()),
    }
    return ReflectionFile(records, header, chosen.kind, rejected, self_indexed=True)


def _parse(content: bytes, path: Path) -> gemmi.Mtz:
    """From a copy: gemmi opens files by name, which fails on Windows for names outside the code page."""
    with ExitStack() as stack:
        try:
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "data.mtz"
            copy.write_bytes(content)
        except OSError as error:
            cause = f"no scratch copy of it can be made ({error.strerror})"
            raise InputError(cause, "Make room in the temporary folder, or set TMPDIR", path) from None
        return gemmi.read_mtz_file(str(copy))


def _measurements(choice: Choice, table: Array, labels: list[str]) -> Measurements:
    names = tuple(labels[at] for pair in choice.columns for at in pair)
    return Measurements(names, choice.values, *(table[:, list(pair)].T for pair in choice.columns))


def _free_flags(table: Array, labels: list[str], types: str) -> FreeFlags | None:
    for label, kind, flags in zip(labels, types, table.T, strict=True):
        if kind == "I" and _FREE_LABEL.fullmatch(label) and (is_known := np.isfinite(flags)).any():
            return FreeFlags(table[is_known, :3].astype(int), flags[is_known])
    return None
