"""Plain columns, Bruker's .uxd, Rigaku's .ras and the formats of GSAS."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..._support.text.decoding import NUMBER, parse_number
from ...errors import InputError, located
from ...io.pattern_signs import find_heading
from .named_columns import read_named_columns
from .scan import Scan, check_count, even_angles, numbers_in, refuse_damaged, refuse_time_of_flight

_STATED_WAVELENGTH = re.compile(r"(?i)(?:wave ?length|lambda|k-?alpha ?1|λ)[^\d\n]{0,25}(\d\.\d+)")
_TIME_OF_FLIGHT = re.compile(r"(?i)\btof\b|time.of.flight")
_OTHER_AXIS = re.compile(r"(?im)^\W*(q|d|d.?spacing)\b[^\n]{0,30}\b(i|intensity|counts)\b")
_COMMENT_MARKS = ("#", "!", "'", "/*", ";", "%")
_GSAS_FIELD = 8
"""Characters."""


def read_text_scan(text: str) -> Scan:
    if "*RAS_INT_START" in text:
        return _read_ras(text)
    if re.search(r"(?m)^_(2THETA)?(COUNTS|CPS)\s*$", text):
        return _read_uxd(text)
    if bank := re.search(r"(?m)^BANK\s+\d+\s.*$", text):
        return _read_gsas(text, bank)
    return _read_columns(text)


def attenuated_scan(text: str, first_line: int = 1) -> Scan:
    """Rigaku's third column is the factor of an attenuator, by which the counts must be multiplied."""
    rows, _ = _table(text, first_line)
    if rows.shape[1] < 3 or np.all(rows[:, 2] == 1):
        return Scan(rows[:, 0], rows[:, 1])
    return Scan(rows[:, 0], rows[:, 1] * rows[:, 2], np.sqrt(np.maximum(rows[:, 1], 1)) * rows[:, 2])


def _words(line: str) -> list[str]:
    """Commas are decimal where something else parts the columns."""
    line = line.partition("#")[0].replace('"', "").strip()
    if "." not in line and re.search(r"\d\s*[;\s]\s*[-+\d]", line):
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return line.replace(",", " ").replace(";", " ").split()


def _table(text: str, first_line: int = 1) -> tuple[Array, str]:
    """The rows of numbers, and the text before them. Text after them is passed over."""
    check_count(text.count("\n"))
    rows, heading, fault = list[list[str]](), list[str](), None
    for number, line in enumerate(text.split("\n"), first_line):
        words = [] if line.lstrip().startswith(_COMMENT_MARKS) else _words(line)
        is_row = len(words) > 1 and all(map(NUMBER.fullmatch, words))
        if not is_row and len(rows) < 3:
            rows, heading = rows if not words else [], [*heading, line]
        elif is_row and fault is None and (not rows or len(words) == len(rows[0])):
            rows.append(words)
        elif is_row and len(rows) < 3:
            rows = [words]
        elif words:
            fault = fault or (number, line)
            if is_row and number > fault[0]:
                cause = f"{fault[1].strip()[:40]!r} is not a row of {len(rows[0])} numbers"
                raise InputError(cause, "Mend the line, or delete it", line=fault[0])
    if not rows:
        raise InputError("the file holds no columns of angles and counts", "Export the pattern as .xy")
    return np.char.replace(np.char.lower(rows), "d", "e").astype(float), "\n".join(heading)


def _stated_wavelength(heading: str) -> float | None:
    """DASH writes it alone on the first line."""
    found = _STATED_WAVELENGTH.search(heading) or re.match(r"\s*(\d\.\d+)\s*(\n|$)", heading)
    return float(found[1]) if found else None


def _read_columns(text: str) -> Scan:
    if (names := find_heading(text)) is None:
        rows, heading = _table(text)
    else:
        check_count(text.count("\n"))
        rows, heading = read_named_columns(text, names), "\n".join(text.split("\n", names.line)[:-1])
    if _TIME_OF_FLIGHT.search(heading) and np.any(rows[:, 0] > 180):
        refuse_time_of_flight()
    if names is None and _OTHER_AXIS.search(heading):
        raise InputError("the first column is Q or d, and not 2θ", "Export the pattern over 2θ in degrees")
    sigma = rows[:, 2] if rows.shape[1] == 3 else None
    return Scan(rows[:, 0], rows[:, 1], sigma, _stated_wavelength(heading))


def _line_of(text: str, place: int) -> int:
    return text.count("\n", 0, place) + 1


def _read_ras(text: str) -> Scan:
    start = text.index("*RAS_INT_START")
    body, is_closed, _ = text[start:].partition("*RAS_INT_END")
    if not is_closed:
        refuse_damaged(".ras file")
    found = re.search(r'WAVE_LENGTH_ALPHA1 +"(\d+\.\d+)', text)
    scan = attenuated_scan(body, _line_of(text, start))
    return replace(
        scan, wavelength=float(found[1]) if found else None, others=text.count("*RAS_INT_START") - 1
    )


def _read_uxd(text: str) -> Scan:
    first, *others = re.finditer(r"(?m)^_(2THETA)?(COUNTS|CPS)\s*$", text)
    items = dict(re.findall(r"(?m)^_(\w+) *= *(\S+)", text[: first.start()]))
    body, line = re.split(r"(?m)^[_;]", text[first.end() :])[0], _line_of(text, first.end())
    wavelength = parse_number(items["WL1"], "_WL1") if "WL1" in items else None
    if first[1]:
        angles, counts = _table(body, line)[0].T[:2]
    else:
        start, step = (parse_number(items.get(key, ""), f"_{key}") for key in ("START", "STEPSIZE"))
        with located(None, line):
            counts = numbers_in(body, "the counts")
        angles = even_angles(start, step, len(counts))
    return Scan(angles, counts, wavelength=wavelength, others=len(others))


def _read_gsas(text: str, bank: re.Match[str]) -> Scan:
    """Its angles are in hundredths of a degree."""
    words, line = bank[0].split(), _line_of(text, bank.start())
    body, *others = re.split(r"(?m)^BANK\s", text[bank.end() :])
    if len(words) > 4 and words[4] in ("TIME_MAP", "RALF", "SLOG", "LOG6"):
        refuse_time_of_flight()
    if len(words) < 7 or words[4] not in ("CONS", "CONST") or not words[2].isdecimal():
        raise InputError("this BANK line is not that of a scan over 2θ", "Export it as .xy", line=line)
    scan = Scan(np.zeros(0), np.zeros(0), None, _stated_wavelength(text[: bank.start()]), len(others))
    if words[-1] in ("FXYE", "FXY"):
        rows = _table(body, line)[0]
        sigma = rows[:, 2] if rows.shape[1] > 2 else None
        return replace(scan, two_theta=rows[:, 0] / 100, counts=rows[:, 1], sigma=sigma)
    with located(None, line):
        start, step = (parse_number(word, "the BANK line") / 100 for word in words[5:7])
    angles = even_angles(start, step, int(words[2]))
    counts, sigma = _gsas_fields(body, line, len(angles), has_sigma=words[-1] == "ESD")
    return replace(scan, two_theta=angles, counts=counts, sigma=sigma)


def _gsas_fields(body: str, first_line: int, count: int, has_sigma: bool) -> tuple[Array, Array | None]:
    """Without sigmas, the first two places of a field say how many counters its count is the mean of."""
    values, counters = list[float](), list[float]()
    for number, line in enumerate(body.split("\n"), first_line):
        line = "" if line.startswith("#") else line[:80].rstrip()
        with located(None, number):
            for field in (line[at : at + _GSAS_FIELD] for at in range(0, len(line), _GSAS_FIELD)):
                lead, rest = ("", field) if has_sigma else (field[:2], field[2:])
                counters.append(max(parse_number(lead.strip() or "1", "a field"), 1))
                values.append(parse_number(rest.strip() or "0", "a field"))
        if len(values) >= count * (1 + has_sigma):
            break
    else:
        refuse_damaged("GSAS file")
    if has_sigma:
        return np.array(values[: 2 * count : 2]), np.array(values[1 : 2 * count : 2])
    counts = np.array(values[:count])
    return counts, np.sqrt(np.maximum(counts, 0) / counters[:count]) if max(counters) > 1 else None
