"""The reflection loops of CIF and mmCIF. Calculated columns are never read."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.dataset import Hklf
from ...crystal.experiment import FreeFlags
from ...crystal.symmetry import P1
from ...errors import MAX_INDEX, InputError, located
from ..header import Header, ReflectionFile, without_satellites
from ..tables.number_rows import are_indices, as_records
from .cif_syntax import Block
from .friedel_columns import Measurements, as_observations, choose_measurements


@record
class Loop:
    prefix: str
    value: str
    sigmas: tuple[str, ...]
    kind: str = "intensity"


# Unmerged before merged, intensities before amplitudes, and Friedel pairs before their mean.
# A name with "plus" has its mate with "minus".
_LOOPS = (
    Loop("_diffrn_refln", "intensity_net", ("intensity_u", "intensity_sigma", "intensity_net_su")),
    Loop("_refln", "pdbx_i_plus", ("pdbx_i_plus_sigma",)),
    Loop("_refln", "f_squared_meas", ("f_squared_sigma", "f_squared_meas_su")),
    Loop("_refln", "intensity_meas", ("intensity_sigma", "intensity_meas_su")),
    Loop("_refln", "pdbx_f_plus", ("pdbx_f_plus_sigma",), "amplitude"),
    Loop("_refln", "f_meas", ("f_sigma", "f_meas_sigma", "f_meas_su"), "amplitude"),
    Loop("_refln", "f_meas_au", ("f_meas_sigma_au",), "amplitude"),
    Loop("_twin_refln", "f_squared_meas", ("f_squared_sigma", "f_squared_meas_su")),
)
_UNRELIABLE, _FREE = "x", "f"
"""Of the codes for a reflection's status. The others say only why a refinement did or did not use it."""
_INDICES = ("index_h", "index_k", "index_l")


def find_loops(block: Block) -> list[Loop]:
    return [
        loop
        for loop in _LOOPS
        if all(block.first(f"{loop.prefix}_{name}") for name in (*_INDICES, loop.value))
    ]


def read_loop(block: Block, header: Header) -> ReflectionFile:
    loops = {f"{loop.prefix}_{loop.value}": loop for loop in find_loops(block)}
    chosen = choose_measurements([_measurements(block, tag, loop) for tag, loop in loops.items()])
    tag, count = chosen.names[0], chosen.plus.shape[1]
    prefix = loops[tag].prefix
    with located(block.path, block.line(tag)):
        orders = filter(None, (block.first(f"{prefix}_index_m_{order}") for order in "123"))
        table = _columns(block, [*(f"{prefix}_{name}" for name in _INDICES), *orders], count)
        has_indices = ~np.isnan(table[:3]).any(axis=0)
        if not are_indices(table[:3, has_indices]):
            raise InputError(
                f"indices must be whole numbers within ±{MAX_INDEX}", "Check the order of the tags"
            )
    status = _words(
        block, count, *(f"{prefix}_{name}" for name in ("status", "include_status", "observed_status"))
    )
    is_known = chosen.is_known & has_indices
    is_used = is_known & (status != _UNRELIABLE)
    rows, signs, measured = as_observations(chosen, (header.group or P1).is_centric(table[:3].T))
    rows, signs, measured = (column[..., is_used[rows]] for column in (rows, signs, measured))
    indices = table[:, rows] * signs
    notes = [f"{block.path.name}: the columns {', '.join(chosen.names)} are used."] * (len(loops) > 1)
    header = replace(
        header, notes=(*header.notes, *notes), free_flags=_free_flags(block, table[:3].T, status)
    )
    header = _with_wavelength_of_rows(header, block, _words(block, count, f"{prefix}_wavelength_id")[rows])
    matrix_tags = [f"_diffrn_reflns_transf_matrix_{i}{j}" for i in "123" for j in "123"]
    if prefix == "_diffrn_refln" and all(map(block.first, matrix_tags)):
        matrix = np.array([block.numbers(tag)[0] for tag in matrix_tags]).reshape(3, 3)
        header = replace(header, hklf=Hklf(matrix=matrix.T))
    records = as_records(indices[:3], measured[0], measured[1], _batches(block, prefix, count)[rows])
    rejected = {"no value": int((~is_known).sum()), "status x, unreliable": int((is_known & ~is_used).sum())}
    file = ReflectionFile(records, header, chosen.kind, rejected, bool(measured[1].any()), self_indexed=True)
    return without_satellites(file, np.nan_to_num(indices[3:].T))


def _measurements(block: Block, tag: str, loop: Loop) -> Measurements:
    count = len(block.column(tag))

    def with_sigma(value_tag: str, sigma_tag: str | None) -> Array:
        with located(block.path, block.line(value_tag)):
            value, *sigma = _columns(block, [value_tag, *filter(None, [sigma_tag])], count)
        has_sigma = sigma and not np.isnan(sigma[0]).all()
        return np.array([value, sigma[0] if has_sigma else np.zeros(count)])

    plus = with_sigma(tag, block.first(*(f"{loop.prefix}_{name}" for name in loop.sigmas)))
    if "plus" not in tag or (mate := block.first(tag.replace("plus", "minus"))) is None:
        return Measurements((tag,), loop.kind, plus)
    return Measurements((tag, mate), loop.kind, plus, with_sigma(mate, block.first(f"{mate}_sigma")))


def _columns(block: Block, tags: list[str], count: int) -> Array:
    columns = [block.numbers(tag) for tag in tags]
    if any(len(column) != count for column in columns):
        raise InputError("the reflection columns differ in length", "Put them in one loop")
    return np.array(columns)


def _words(block: Block, count: int, *tags: str) -> Array:
    """The first of these columns, in lower case and without quotes; empty words if the loop has none."""
    tag = block.first(*tags)
    words = block.column(tag) if tag else []
    return np.char.lower(np.char.strip(words, "'\"")) if len(words) == count else np.full(count, "")


def _free_flags(block: Block, hkl: Array, status: Array) -> FreeFlags | None:
    """A status gives CCP4's numbering, in which the free set is 0."""
    numbered = _words(block, len(hkl), "_refln_pdbx_r_free_flag")
    if (is_numbered := np.char.isdigit(numbered)).any():
        kept, flags = is_numbered, np.where(is_numbered, numbered, "0").astype(float)
    else:
        kept, flags = np.full(len(hkl), (status == _FREE).any()), 1.0 * (status != _FREE)
    kept = kept & ~np.isnan(hkl).any(axis=1)
    return FreeFlags(hkl[kept].astype(int), flags[kept]) if kept.any() else None


def _with_wavelength_of_rows(header: Header, block: Block, named: Array) -> Header:
    tag = block.first("_diffrn_radiation_wavelength", "_diffrn_radiation_wavelength_wavelength")
    counts = Counter(name for name in named.tolist() if name not in ("", "?", "."))
    if not counts or tag is None or header.wavelength is None:
        return header
    names = _words(block, len(block.column(tag)), "_diffrn_radiation_wavelength_id").tolist()
    commonest = counts.most_common(1)[0][0]
    if commonest in names and 0 < (wavelength := block.numbers(tag)[names.index(commonest)]) < 20:
        header = replace(header, wavelength=float(wavelength))
    note = (
        f"{block.path.name}: the rows have {len(counts)} wavelengths. All are used, as if at the commonest."
    )
    return replace(header, notes=header.notes + (note,) * (len(counts) > 1))


def _batches(block: Block, prefix: str, count: int) -> Array:
    """As in a SHELX file: a twin's domain, negative if the next row belongs to the same measurement."""
    tag = block.first(f"{prefix}_individual_id", f"{prefix}_scale_group_code")
    try:
        batches = np.array(block.column(tag) if tag else [], dtype=int).astype(float)
    except (ValueError, OverflowError):  # a code may be any word
        return np.zeros(count)
    if len(batches) != count:
        return np.zeros(count)
    if (datum := block.first(f"{prefix}_datum_id")) and len(names := np.array(block.column(datum))) == count:
        batches[:-1][names[:-1] == names[1:]] *= -1
    return batches
