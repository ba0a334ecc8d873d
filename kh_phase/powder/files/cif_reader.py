"""The pattern of a powder CIF, with its cell and formula. Its atoms are never read."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._support.arrays import Array
from ...errors import InputError
from ...io.formats.cif_reader import header_of_block
from ...io.formats.cif_syntax import Block, read_blocks
from ...io.header import Header
from .scan import Scan, even_angles, refuse_time_of_flight

_COUNTS = (
    *("_pd_meas_counts_total", "_pd_meas_intensity_total"),
    *("_pd_proc_intensity_total", "_pd_proc_intensity_net"),
)
_WAVELENGTHS = ("_diffrn_radiation_wavelength", "_diffrn_radiation_wavelength_value", "_pd_proc_wavelength")


def read_powder_cif(text: str, path: Path, name: str | None) -> Scan:
    blocks = read_blocks(text, path)
    with_counts = [own for own in blocks if own.first(*_COUNTS)]
    chosen = [own for own in with_counts if name is None or own.name.lower() == name.lower()]
    if not chosen:
        names = ", ".join(own.name for own in with_counts[:20]) or "none"
        raise InputError("no such block holds a pattern", f"Choose with --block from: {names}")
    block = chosen[0]
    if block.first("_pd_meas_time_of_flight"):
        refuse_time_of_flight()
    tag = block.first(*_COUNTS) or ""
    counts, sigma = block.numbers(tag), _sigmas(block, tag)
    angles = _angles(block, len(counts), is_processed=tag.startswith("_pd_proc"))
    lengths = [own.numbers(key)[0] for own in (block, *blocks) if (key := own.first(*_WAVELENGTHS))]
    others = len(chosen) - 1
    return Scan(angles, counts, sigma, float(lengths[0]) if lengths else None, others, _header(block, blocks))


def _header(block: Block, blocks: list[Block]) -> Header:
    """A file with several phases does not say which one is meant."""
    phases = [own for own in blocks if own.first("_cell_length_a")]
    header = header_of_block(block)
    if block not in phases and len(phases) == 1:
        header = header.completed_by(header_of_block(phases[0]))
    return replace(header.tolerating(*header.faults), wavelength=None)


def _angles(block: Block, count: int, is_processed: bool) -> Array:
    kinds = ("proc", "meas") if is_processed else ("meas", "proc")
    for kind in kinds:
        tag = block.first("_pd_meas_2theta_scan" if kind == "meas" else "_pd_proc_2theta_corrected")
        if tag and len(angles := block.numbers(tag)) == count:
            return angles
        tags = [block.first(f"_pd_{kind}_2theta_range_{end}") for end in ("min", "max", "inc")]
        if all(tags):
            first, last, step = (float(block.numbers(own or "")[0]) for own in tags)
            is_whole = abs(first + step * (count - 1) - last) <= max(0.01 * (last - first), step)
            is_exact = abs(first + step * count - last) < 0.1 * step  # the range ends one step further
            return even_angles(
                first, (last - first) / (count - 1) if is_whole and not is_exact else step, count
            )
    raise InputError("the pattern has no 2θ angles", "Add _pd_meas_2theta_scan, or export it as .xy")


def _sigmas(block: Block, tag: str) -> Array | None:
    found = [re.fullmatch(r"[-+]?\d*\.?(\d*)\((\d+)\)", word) for word in block.column(tag)]
    if sum(map(bool, found)) > len(found) / 2:
        return np.array([int(own[2]) / 10 ** len(own[1]) if own else np.nan for own in found])
    if tag != _COUNTS[0] and block.first("_pd_proc_ls_weight"):
        weights = block.numbers("_pd_proc_ls_weight")
        if len(weights) == len(found) and np.any(weights != weights[0]):
            return np.asarray(np.where(weights > 0, weights, np.nan) ** -0.5)
    return None
