"""Reading MTZ files, merged or not, through gemmi."""

from __future__ import annotations

import tempfile
from pathlib import Path

import gemmi
import numpy as np

from ...crystal.cell import Cell
from ...crystal.dataset import Records
from ...crystal.symmetry import SpaceGroup
from ...errors import MAX_INDEX, InputError, located
from ..header import Header, ReflectionFile

MAGIC = b"MTZ "
# Column types of a value and its sigma; K and G come in Friedel pairs.
_KINDS = (("K", "M", "intensity"), ("J", "Q", "intensity"), ("G", "L", "amplitude"), ("F", "Q", "amplitude"))


def read_mtz(content: bytes, path: Path) -> ReflectionFile:
    try:
        # gemmi opens files by name, which fails on Windows for names outside the code page.
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder) / "data.mtz"
            copy.write_bytes(content)
            mtz = gemmi.read_mtz_file(str(copy))
        mtz.switch_to_original_hkl()
        table = np.array(mtz.array, dtype=float)
        types = "".join(column.type for column in mtz.columns)
        title = str(mtz.title)
    except (RuntimeError, ValueError, IndexError, OSError, MemoryError):
        raise InputError("the MTZ file is damaged or cut short", "Copy or export it again", path) from None
    found = next((kind for kind in _KINDS if kind[0] + kind[1] in types), None)
    if found is None or not types.startswith("HHH") or not (np.abs(table[:, :3]) <= MAX_INDEX).all():
        raise InputError(
            "no indices with measured values and sigmas", "Export I and SIGI, or F and SIGF", path
        )
    first = types.index(found[0] + found[1])
    rows = table[:, [0, 1, 2, first, first + 1]]
    second = types.find(found[0] + found[1], first + 2)
    if found[0] in "KG" and second > 0:
        acentric = ~mtz.spacegroup.operations().centric_flag_array(rows[:, :3].astype(np.int32))
        mates = (table[:, [0, 1, 2, second, second + 1]] * [-1, -1, -1, 1, 1])[
            acentric | np.isnan(rows[:, 3])
        ]
        rows = np.concatenate([rows, mates])
    measured = np.isfinite(rows).all(axis=1)
    rows = rows[measured]
    with located(path):
        header = Header(
            title=title or None,
            cell=Cell(*(round(value, 4) for value in mtz.cell.parameters)) if mtz.cell.is_crystal() else None,
            wavelength=next(
                (round(entry.wavelength, 6) for entry in mtz.datasets if entry.wavelength > 0), None
            ),
            group=SpaceGroup.from_gemmi(mtz.spacegroup) if mtz.spacegroup else None,
            group_place=(path, None),
            sources=(path,),
        )
    records = Records(rows[:, :3].astype(np.int32), rows[:, 3], rows[:, 4])
    return ReflectionFile(records, header, found[2], {"no value": int((~measured).sum())}, self_indexed=True)
