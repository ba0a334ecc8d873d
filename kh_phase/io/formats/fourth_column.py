"""Tables without a heading in which whole numbers follow h, k and l: satellite indices, batches or worse."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array, median
from ..._support.text.decoding import NUMBER
from ...errors import InputError
from ..header import Header, ReflectionFile, without_satellites
from ..tables.number_rows import Body, as_records, load_rows

_MOST_EXTRA_INDICES, _HIGHEST_ORDER = 3, 9
_FEW_VALUES = 13
"""Intensities take more values than this, however they are rounded; orders and multiplicities do not."""
_CLOSER_TIE = 0.3
"""In rank correlation. A sigma follows its own value this much more closely than it does a frame number."""
_WEAK_SATELLITES = 0.5
"""Of the main reflections' mean. Batches on one scale differ by less."""
_SAMPLED = 200_000
"""Characters."""
_END = re.compile(r"(?m)^[ \t]*(?:999\b.*|0(?:[ \t]+0\.?0*){2,}[ \t]*)$")
_FIXED_ROW = re.compile(r"((?: *-?[0-9]{1,3}){4,6}?)( *-?[0-9]+\.[0-9]{2})( *-?[0-9]+\.[0-9]{2})(.*)")


def read_shifted_table(body: Body) -> tuple[ReflectionFile, int] | None:
    """The reflections and the offset of their end; None if the fourth column is the measurement after all."""
    first = body.text[:300].partition("\n")[0]
    if len(words := _parted(first).split()) < 6 or not re.fullmatch(r"[+-]?[0-9]+", words[3]):
        return None
    if len(body.text) > _SAMPLED:  # so that a long file of whole intensities is not gone through in vain
        sample = replace(body, text=body.text[:_SAMPLED].rpartition("\n")[0])
        if read_shifted_table(sample) is None:
            return None
    end = found.start() if (found := _END.search(body.text)) else len(body.text)
    lines = (_parted(line) for line in body.text[:end].split("\n") if not line.lstrip().startswith("#"))
    try:
        table = load_rows(replace(body, text="\n".join(lines)), [len(words)])
    except InputError:  # the usual reader names the line, or check_values the column
        return None
    extra = 1
    while extra < min(_MOST_EXTRA_INDICES, len(table) - 5) and _is_order(table[3 + extra]):
        extra += 1
    orders, value, sigma = table[3 : 3 + extra], table[3 + extra], table[4 + extra]
    is_closer = _tie(value, sigma) > _tie(table[3], table[4]) + _CLOSER_TIE and not _is_whole(value)
    if not (
        _is_whole(table[3]) and _is_measurement(value, sigma) and (_has_few_values(table[3]) or is_closer)
    ):
        return None
    if _are_satellites(orders, value):
        batch = table[5 + extra] if len(table) > 5 + extra else None
        return without_satellites(ReflectionFile(as_records(table[:3], value, sigma, batch)), orders.T), end
    note = (
        f"{body.path.name}: column 4 holds whole numbers and is taken for a batch; "
        f"the values and sigmas are read from columns {4 + extra} and {5 + extra}."
    )
    return ReflectionFile(as_records(table[:3], value, sigma, table[3]), Header(notes=(note,))), end


def check_values(value: Array, body: Body) -> None:
    if value.any() and _is_whole(value) and _has_few_values(value):
        raise InputError(
            "column 4 holds only a few whole numbers, like a multiplicity or a batch, and not measurements",
            "Add a heading that names the columns, such as: h k l mult d I sigma",
            body.path,
            body.first_line,
        )


def _parted(line: str) -> str:
    """With blanks between the fields, also where those of the format nI4,2F8.2 touch."""
    row = _FIXED_ROW.fullmatch(line)
    for indices in (4, 5, 6) if row else ():
        edges = [*range(0, 4 * indices + 1, 4), 4 * indices + 8, 4 * indices + 16]
        fields = [line[start:stop].lstrip() for start, stop in zip(edges, edges[1:], strict=False)]
        if all(map(NUMBER.fullmatch, fields)) and all(field[-3:-2] == "." for field in fields[-2:]):
            return " ".join([*fields, line[edges[-1] :]])
    return re.sub(r"[;|,]", " ", line) if "." in line else line  # without a point, a comma may mark decimals


def _is_whole(column: Array) -> bool:
    return bool((column == np.rint(column)).all())


def _is_order(column: Array) -> bool:
    return _is_whole(column) and np.abs(column).max() <= _HIGHEST_ORDER


def _has_few_values(column: Array) -> bool:
    return len(set(column[:: 1 + len(column) // 5000].tolist())) <= min(_FEW_VALUES, len(column) / 3)


def _tie(one: Array, other: Array) -> float:
    """The correlation of their ranks; zero if either is constant."""
    ranks = np.array([np.searchsorted(np.sort(column), column) for column in (one, other)], dtype=float)
    return float(np.corrcoef(ranks)[0, 1]) if ranks.any(axis=1).all() else 0.0


def _is_measurement(value: Array, sigma: Array) -> bool:
    """Whether strong values stand well above their sigmas. So does 2θ above d, but d falls as it rises."""
    strong = value >= np.sort(value)[len(value) * 9 // 10]
    is_significant = median(value[strong]) > 2 * median(sigma[strong])
    return bool(is_significant and np.mean(sigma >= 0) > 0.9 and _tie(value, sigma) > -_CLOSER_TIE)


def _are_satellites(orders: Array, value: Array) -> bool:
    is_main = ~orders.any(axis=0)
    if is_main.all() or not is_main.any() or not _is_order(orders):
        return False
    return bool((orders < 0).any() or value[~is_main].mean() < _WEAK_SATELLITES * value[is_main].mean())
