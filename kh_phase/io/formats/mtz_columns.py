"""Which columns of an MTZ file hold the measurements. Labels decide, and the order only where they cannot."""

from __future__ import annotations

import re

from ..._support.records import record

# The column types of a value and of its sigma, the best first. K and G come in Friedel pairs.
_KINDS = (("K", "M", "intensity"), ("J", "Q", "intensity"), ("G", "L", "amplitude"), ("F", "Q", "amplitude"))
_PLUS, _MINUS = re.compile(r"\(\+\)|\+|_?PLUS"), re.compile(r"\(-\)|-$|_?MINUS")


@record
class Choice:
    values: str
    columns: list[tuple[int, int]]
    """The positions of a value and its sigma: for h, and then for -h if the file has them apart."""


def list_choices(labels: list[str], types: str) -> list[Choice]:
    """Best first."""
    labels, choices = [label.upper() for label in labels], []
    for value_type, sigma_type, kind in _KINDS:
        pairs = _with_sigmas(labels, types, value_type, sigma_type)
        while pairs:
            first = next(iter(pairs))
            mates = [at for at in pairs if _without_sign(labels[at]) == _without_sign(labels[first])]
            if len(mates) < 2 and value_type in "KG" and _without_sign(labels[first]) == labels[first]:
                mates = list(pairs)
            mates = sorted(mates[:2], key=lambda at: bool(_MINUS.search(labels[at])))
            is_pair = value_type in "KG" or bool(_MINUS.search(labels[mates[-1]]))
            choices.append(Choice(kind, [(at, pairs.pop(at)) for at in (mates if is_pair else [first])]))
    return choices


def _with_sigmas(labels: list[str], types: str, value_type: str, sigma_type: str) -> dict[int, int]:
    """The position of the sigma of each value of this type that has one, in the order of the file."""
    values = [at for at, kind in enumerate(types) if kind == value_type]
    sigmas = [at for at, kind in enumerate(types) if kind == sigma_type]
    owners = {at: re.sub(r"[_-]?SIG(MA)?[_-]?", "", labels[at], count=1) for at in sigmas}
    pairs = {value: sigma for value in values for sigma in sigmas[::-1] if owners[sigma] == labels[value]}
    spare = [sigma for sigma in sigmas if owners[sigma] not in [labels[at] for at in values]]
    left = [value for value in values if value not in pairs]
    if value_type in "KG" and len(left) == len(spare):
        by_sign = [sorted(part, key=lambda at: bool(_MINUS.search(labels[at]))) for part in (left, spare)]
        pairs |= dict(zip(*by_sign, strict=True))
    else:
        pairs |= {value: value + 1 for value in left if value + 1 in spare}
    return dict(sorted(pairs.items()))


def _without_sign(label: str) -> str:
    return _MINUS.sub("", _PLUS.sub("", label))
