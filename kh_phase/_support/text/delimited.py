"""Numbers separated by blanks, tabs, commas or semicolons, as people and spreadsheets write them."""

from __future__ import annotations

import csv
import re

from ...errors import InputError
from ..records import record

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")


@record
class Dialect:
    separator: str | None
    """None for runs of blanks and tabs."""
    decimal_comma: bool = False

    def split(self, line: str) -> list[str]:
        """The fields of a line, without quotes and without empty ones at either end."""
        if self.separator is None:
            fields = line.replace('"', " ").split()
        elif '"' in line:
            try:
                fields = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
            except csv.Error:
                fields = line.split(self.separator)
        else:
            fields = line.split(self.separator)
        fields = [field.strip() for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        return fields[next((at for at, field in enumerate(fields) if field), 0) :]

    def plain_number(self, field: str) -> str:
        """The field with a decimal point and no thousands marks."""
        if "," not in field:
            return field
        if self.decimal_comma:
            grouped = re.fullmatch(r"[+-]?\d{1,3}([. ]\d{3})+,\d+", field)
            return (re.sub(r"[. ]", "", field) if grouped else field).replace(",", ".")
        if _THOUSANDS.fullmatch(field):
            if "." in field:
                return field.replace(",", "")
            raise InputError(
                f"the comma in {field!r} could mark decimals or thousands",
                "Save the numbers with a decimal point and no thousands marks",
            )
        return field


def sniff_dialect(lines: list[str]) -> Dialect:
    """The dialect of some lines of numbers."""
    first = lines[0].strip()
    separator = next((mark for mark in ";|" if mark in first), None)
    if separator is None and "," in first:
        words = first.split()
        commas_inside_words = len(words) > 1 and not any(word[0] == "," or word[-1] == "," for word in words)
        separator = None if commas_inside_words else ","
    fields = [field for line in lines for field in Dialect(separator).split(line) if "," in field]
    certain = any(_DECIMAL_COMMA.fullmatch(field) and not _THOUSANDS.fullmatch(field) for field in fields)
    return Dialect(separator, decimal_comma=certain or (separator == ";" and not _has_point(lines)))


def _has_point(lines: list[str]) -> bool:
    return any("." in line for line in lines)
