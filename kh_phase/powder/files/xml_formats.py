"""PANalytical's .xrdml, and the zip archives of Bruker (.brml) and Rigaku (.rasx)."""

from __future__ import annotations

import io
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser

import numpy as np

from ..._support.text.decoding import decode, parse_number
from ...errors import InputError
from .scan import MOST_BYTES, MOST_POINTS, Scan, numbers_in, refuse_damaged
from .text_formats import attenuated_scan

_MOST_ELEMENTS = 2 * MOST_POINTS
"""Bruker writes one for each point."""


class _LimitedBuilder(TreeBuilder):
    """It drops namespaces, and refuses the declarations by which a small file could expand without end."""

    _count = 0

    def start(self, tag: str, attributes: dict[str, str], /) -> Element:
        self._count += 1
        if self._count > _MOST_ELEMENTS:
            raise InputError(f"the XML has over {_MOST_ELEMENTS:,} elements", "Export the pattern as .xy")
        return super().start(tag.rpartition("}")[2], attributes)

    def end(self, tag: str, /) -> Element:
        return super().end(tag.rpartition("}")[2])

    def doctype(self, *_: object) -> None:
        raise InputError("the XML has a DOCTYPE, which no instrument writes", "Export the pattern as .xy")


def _parse(text: str) -> Element:
    parser = XMLParser(target=_LimitedBuilder())
    try:
        parser.feed(text.lstrip())
        return parser.close()
    except ParseError as error:
        raise InputError("the XML is damaged or cut short", "Copy it again", line=error.position[0]) from None


def _number(text: str | None, what: str) -> float | None:
    return parse_number(text.strip(), what) if text else None


def read_xrdml(text: str) -> Scan:
    root = _parse(text)
    scans = root.findall(".//dataPoints")
    positions = scans[0].find("positions[@axis='2Theta']") if scans else None
    if positions is None or positions.find("commonPosition") is not None:
        raise InputError("this file holds no scan over 2θ", "Give that of a powder pattern")
    counts = numbers_in(scans[0].findtext("counts") or scans[0].findtext("intensities"), "the counts")
    angles = numbers_in(positions.findtext("listPositions"), "the angles")
    ends = [_number(positions.findtext(tag), tag) for tag in ("startPosition", "endPosition")]
    if ends[0] is not None and ends[1] is not None:
        angles = np.linspace(ends[0], ends[1], len(counts))
    wavelength = _number(root.findtext(".//kAlpha1"), "kAlpha1")
    scan = Scan(angles, counts, wavelength=wavelength, others=len(scans) - 1)
    factors = numbers_in(scans[0].findtext("beamAttenuationFactors"), "the attenuation")
    times = numbers_in(scans[0].findtext("countingTimes"), "the counting times")
    if len(factors) == len(counts) and scans[0].find("counts") is not None:  # intensities include them
        scan = replace(scan, counts=counts * factors, sigma=np.sqrt(np.maximum(counts, 1)) * factors)
    if len(times) == len(counts) > 0 and times.min() > 0:
        sigma, rate = (
            np.sqrt(np.maximum(counts, 1)) if scan.sigma is None else scan.sigma,
            times.min() / times,
        )
        scan = replace(scan, counts=scan.counts * rate, sigma=sigma * rate)
    return scan


def read_archive(content: bytes, path: Path) -> Scan:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if names := _members(archive, r"RawData\d+\.xml"):
                scan = _read_brml(_parse(_unpacked(archive, names[0], path)))
            elif names := _members(archive, r"Profile\d+\.txt"):
                scan = attenuated_scan(_unpacked(archive, names[0], path))
                for name in _members(archive, r"Mea?surementConditions\d+\.xml")[:1]:
                    text = _parse(_unpacked(archive, name, path)).findtext(".//WavelengthKalpha1")
                    scan = replace(scan, wavelength=_number(text, "WavelengthKalpha1"))
            else:
                raise InputError("this archive holds no scan", "Give a .brml or .rasx file, or export as .xy")
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        refuse_damaged("archive")
    return replace(scan, others=scan.others + len(names) - 1)


def _members(archive: zipfile.ZipFile, ending: str) -> list[str]:
    names = [name for name in archive.namelist() if re.search(f"{ending}$", name)]
    return sorted(names, key=lambda name: (len(name), name))


def _unpacked(archive: zipfile.ZipFile, name: str, path: Path) -> str:
    """The size that an archive states may be untrue, so no more than the limit is ever unpacked."""
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        refuse_damaged("archive")
    with archive.open(name) as member:
        content = b"" if archive.getinfo(name).file_size > MOST_BYTES else member.read(MOST_BYTES + 1)
    if max(len(content), archive.getinfo(name).file_size) > MOST_BYTES:
        raise InputError(f"unpacked, the scan is larger than {MOST_BYTES:,} bytes", "Export it as .xy")
    return decode(content, path)


def _read_brml(root: Element) -> Scan:
    """Each Datum is a row of numbers, and the views say which column is which."""
    routes = root.findall(".//DataRoute")
    route = next((own for own in routes if own.get("RouteFlag") == "Measured"), routes[0] if routes else root)
    rows = np.array([numbers_in(own.text, "a Datum") for own in route.iter("Datum")])
    angle = count = None
    for view in route.iter("RawDataView"):
        fields = [own.get("FieldName") for own in view.iter("FieldDefinitions")]
        if "TwoTheta" in fields:
            angle = int(view.get("Start", "")) + fields.index("TwoTheta")
        if count is None and view.find("Recording") is not None and view.get("Length") == "1":
            count = int(view.get("Start", ""))
    if angle is None or count is None or rows.ndim != 2 or not 0 <= max(angle, count) < rows.shape[1]:
        raise InputError("this file holds no scan over 2θ", "Export the pattern as .xy")
    line = root.find(".//WaveLengthAlpha1")
    wavelength = None if line is None else _number(line.get("Value"), "WaveLengthAlpha1")
    return Scan(rows[:, angle], rows[:, count], wavelength=wavelength)
