"""From a file of any known format, and the .ins beside it, to a Pattern."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import numpy as np

from ..._support.arrays import Array
from ..._support.text.decoding import decode, read_bytes, read_text
from ..._support.text.listing import counted
from ...crystal.composition import is_dummy
from ...crystal.experiment import Experiment
from ...crystal.group_names import parse_space_group
from ...errors import InputError, located
from ...io.file_names import find_beside, stem_of
from ...io.formats.cif_syntax import looks_like_cif
from ...io.formats.shelx_ins import read_header
from ...io.header import Header
from ..pattern import DOUBLETS, SAME_WAVELENGTH, Pattern
from .binary_formats import read_raw
from .cif_reader import read_powder_cif
from .scan import MOST_BYTES, Scan, check_count, refuse_damaged
from .text_formats import read_text_scan
from .xml_formats import read_archive, read_xrdml

FEWEST_POINTS = 100
_WAVELENGTHS = (0.05, 10.0)
"""Å."""
_USUAL_DEVIATION = 0.6745
"""The median of |x| for a standard normal x."""


def read_pattern(path: Path, given: Header, space_group: str | int | None, block: str | None) -> Pattern:
    """What is given overrules the .ins of the same name, and that overrules the pattern's own file."""
    with located(path):
        scan = _read_scan(path, block)
        angles, counts, sigma, notes = _measured_points(scan)
    header = given.completed_by(_beside(path)).completed_by(scan.header)
    header.require("cell", "contents", *["group"] * (space_group is None))
    group = header.group if space_group is None else parse_space_group(str(space_group), header.cell)
    with located(path):
        if group is not None and header.cell is not None and not group.fits(header.cell):
            raise InputError(f"the cell {header.cell} contradicts the space group", "Correct one of them")
        radiation = header.radiation or "xray"
        if radiation == "electron":
            raise InputError("a powder pattern must be of X-rays or neutrons", "Check --radiation")
        wavelength, remarks = _first_wavelength(header.wavelength or scan.wavelength, radiation)
    contents = header.contents
    if contents and contents.whole_cell and header.cell and is_dummy(contents.counts, header.cell.volume):
        contents = None
    return Pattern(
        *(stem_of(path), angles, counts, sigma, wavelength, radiation, header.cell, group),
        formula=None if contents is None else contents.counts,
        is_formula_of_cell=contents is not None and contents.whole_cell,
        experiment=Experiment(header.temperature, details=header.details),
        sources=tuple(dict.fromkeys((path, *header.sources))),
        notes=(*header.notes, *notes, *remarks),
    )


def _read_scan(path: Path, block: str | None) -> Scan:
    content = read_bytes(path, MOST_BYTES, may_be_zip=True)
    if content.startswith(b"PK"):
        return read_archive(content, path)
    if content.startswith(b"RAW") and b"\0" in content[:1000]:
        return read_raw(content)
    text = decode(content, path)
    if text.lstrip().startswith(("<?xml", "<xrdMeas", "<!DOCTYPE")):
        return read_xrdml(text)
    if looks_like_cif(text) and "_pd_" in text:
        return read_powder_cif(text, path, block)
    return read_text_scan(text)


def _beside(path: Path) -> Header:
    description = find_beside(path.parent, stem_of(path), (".ins",))
    return Header() if description is None else read_header(read_text(description), description)


def _first_wavelength(wavelength: float | None, radiation: str) -> tuple[float | None, list[str]]:
    """The mean of a tube's two lines stands for the first."""
    if not wavelength:
        return None, []
    if not _WAVELENGTHS[0] < wavelength < _WAVELENGTHS[1]:
        raise InputError(f"impossible wavelength {wavelength:g}", "Give it in Å with --wavelength")
    for anode, (first, second) in DOUBLETS.items() if radiation == "xray" else ():
        if abs(3 * wavelength / (2 * first + second) - 1) < SAME_WAVELENGTH:
            return first, [
                f"{wavelength:g} Å is the mean of {anode} Kα1 and Kα2, so Kα1 is taken as {first} Å."
            ]
    return wavelength, []


def _measured_points(scan: Scan) -> tuple[Array, Array, Array, list[str]]:
    """The angles in rising order, their counts and sigmas, and any notes."""
    check_count(len(scan.counts))
    if len(scan.two_theta) != len(scan.counts):
        refuse_damaged("file")
    with np.errstate(invalid="ignore"):  # a damaged binary file may hold signalling NaNs
        angles, counts = scan.two_theta.astype(float), scan.counts.astype(float)
    if np.any(np.abs(angles) > 180):
        remedy = "Give 2θ in degrees. Time-of-flight patterns cannot be used"
        raise InputError(f"the angles reach {np.nanmax(np.abs(angles)):g}, which is no 2θ", remedy)
    rows = np.flatnonzero(np.isfinite(angles) & (np.abs(counts) < 1e30))
    rows = rows[np.argsort(angles[rows], kind="stable")]
    if (count := len(np.unique(angles[rows]))) < FEWEST_POINTS:
        cause = f"the pattern has only {counted(count, 'angle')}"
        raise InputError(cause, f"Give one with {FEWEST_POINTS} or more")
    notes = [f"Points without a count are left out: {len(angles) - len(rows)}."]
    notes *= len(rows) < len(angles)
    notes += [f"The file holds {scan.others + 1} scans, and only the first is used."] * (scan.others > 0)
    sigma = _noise_of(counts[rows])
    if scan.sigma is not None:
        with suppress(ValueError):
            stated = scan.sigma[rows].astype(float)
            sigma = np.where((stated > 0) & (stated < 1e30), stated, sigma)
    return angles[rows], counts[rows], sigma, notes


def _noise_of(counts: Array) -> Array:
    """That of counting, scaled to the scatter between neighbours: the values may be rates, or rescaled."""
    positive = counts[counts > 0]
    if not len(positive):
        return np.ones(len(counts))
    level = np.convolve(np.pad(counts, 1, mode="edge"), np.ones(3) / 3, "valid")
    root = np.sqrt(np.maximum(level, np.quantile(positive, 0.05)))
    scatter = np.abs(np.diff(counts, 2)) / root[1:-1] / np.sqrt(6)
    scale = float(np.median(scatter)) / _USUAL_DEVIATION or float(scatter.mean())
    return np.asarray(np.maximum(scale * root, 1e-4 * positive.max()))
