"""The heading of a reflection table: which column holds what."""

from __future__ import annotations

import itertools
import re

from ..._support.records import frozen_value
from ..._support.text.delimited import Dialect
from ...errors import InputError

_MEASURED = r"(o|obs|observed|meas|measured|mean|net|p)?"
_VALUE_NAMES = {
    "intensity": rf"(i|int|intensity|intensities){_MEASURED}|f{_MEASURED}(2|sq|sqr|squared){_MEASURED}",
    "amplitude": rf"(f|amplitude|amp){_MEASURED}",
    "normalised": rf"e{_MEASURED}",
}
_SIGMA_NAME = re.compile(
    r"(sig|σ|esd|su|sd|std|err|uncert).*|.*(sigma|sig|esd|error|err)|[sdu](i|f|e|f2|fo2|fo|fsq|fsqr|iobs|fobs)?"
)
_BATCH_NAME = re.compile(r"batch|bn|domain|comp(onent)?|twin|code?|scalegroup")
_ORDER_NAME = re.compile(r"[mnp]|m[123]")


@frozen_value
class Columns:
    positions: tuple[int, ...]
    """Of h, k, l, the value, any sigma, any batch, and then the satellite indices."""
    values: str | None
    count: int
    delimited: bool
    orders: int = 0
    """How many satellite indices there are."""


def columns_from_heading(line: str) -> Columns | None:
    """None unless the line names h, k and l as separate columns, with at least one more."""
    line = line.lstrip().lstrip("#!")
    separator = next((mark for mark in ";\t,|" if line.count(mark) >= 3), None)
    # Units and the like, "I (counts)", belong to the name before them.
    words = Dialect(separator).split(re.sub(r" +[(\[][^)\]]*[)\]]", "", line))
    names = [re.sub(r"[\W_]", "", word.lower().replace("²", "2")).removeprefix("index") for word in words]
    if not {"h", "k", "l"} <= set(names) or len(names) < 4:
        return None
    indices = [names.index(axis) for axis in "hkl"]
    others = [at for at in range(len(names)) if at not in indices]
    kind, value = next(
        (
            (kind, at)
            for kind, pattern in _VALUE_NAMES.items()
            for at in others
            if re.fullmatch(pattern, names[at])
        ),
        (None, None),
    )
    if value is None:
        if min(indices) > 0 and separator is None:
            return None  # a title that mentions h k l
        unnamed = [at for at in others if not _SIGMA_NAME.fullmatch(names[at])]
        if len(unnamed) != 1:
            raise InputError(
                "cannot tell which column holds the data", "Head it I, F or E, and its error sigma"
            )
        value = unnamed[0]
    if names.count(names[value]) > 1 or any(names.count(axis) > 1 for axis in "hkl"):
        raise InputError("two columns have the same heading", "Rename or delete one of them")
    sigmas = [at for at in others if at != value and _SIGMA_NAME.fullmatch(names[at])]
    sigma = sorted(
        sigmas, key=lambda at: (not names[at].endswith(names[value]), at < value, abs(at - value))
    )[:1]
    batch = [at for at in others if sigma and at != value and _BATCH_NAME.fullmatch(names[at])][:1]
    # Elsewhere in the row, m is a multiplicity.
    after = range(max(indices) + 1, min(max(indices) + 4, value))
    orders = list(itertools.takewhile(lambda at: _ORDER_NAME.fullmatch(names[at]), after))
    return Columns(
        (*indices, value, *sigma, *batch, *orders), kind, len(names), separator is not None, len(orders)
    )
