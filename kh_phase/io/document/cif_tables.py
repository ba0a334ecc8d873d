"""The loops of the user's CIF after a refinement.

They keep their rows, their columns and their symmetry codes.
"""

from __future__ import annotations

import re
from collections import defaultdict
from contextlib import suppress

import gemmi
import numpy as np

from ..._support.text.uncertain_numbers import with_uncertainty
from ...chemistry.images import Images
from ...crystal.composition import parse_element
from ...crystal.operators import Operator, parse_operator
from ...crystal.structure import Structure
from ...crystal.symmetry_codes import SymmetryCodes
from ...errors import InputError
from ...modelling.finishing.refinement import Refinement
from ...refinement.model import inverted_operator
from ..formats.cif_reader import OPERATOR_TAGS
from .cif_items import Item, format_loop, unquoted

Row = dict[str, str]
_MEASURES = {
    "_geom_bond": {"_distance": "12"},
    "_geom_contact": {"_distance": "12"},
    "_geom_angle": {"": "123"},
    "_geom_torsion": {"": "1234"},
    "_geom_hbond": {"_distance_dh": "dh", "_distance_ha": "ha", "_distance_da": "da", "_angle_dha": "dha"},
}
"""By table and by the end of a column's tag: the ends of the tags of the atoms that it is measured
between."""
_KINDS = re.compile(
    r"_atom_site_aniso|_atom_site(?=_)|_atom_type(?=_)|_twin_individual|_geom_(bond|contact|angle|torsion|hbond)(?=_|$)"
)
_USERS_COLUMNS = re.compile(
    "_atom_site_(type_symbol|calc_flag|refinement_flags|disorder_assembly|site_symmetry_order)|_atom_type_symbol"
)
"""Refining does not change these for an atom that is there."""
_STALE_COLUMNS = re.compile("_atom_site_cartn_|_refln_(f_calc|f_squared_calc|phase_calc|a_calc|b_calc)")
_B_OVER_U = 8 * np.pi**2


def kind_of(item: Item) -> str | None:
    """The start of its tags, if it is a table that refining changes."""
    found = _KINDS.match(item.keys[0])
    return found[0] if found else None


class TableEditor:
    def __init__(
        self,
        refinement: Refinement,
        before: Structure,
        items: list[Item],
        own: list[Item],
        keeps_operators: bool,
    ):
        """before has the atoms that the CIF's items were read as.

        own are the items that kh-phase would write.
        """
        self._refinement, self._before = refinement, before.labels()
        self._own = {kind_of(item): item for item in own if item.is_loop}
        self._numbers = {label: atom for atom, label in enumerate(refinement.structure.labels())}
        self._own_codes = SymmetryCodes.of(refinement.structure.group)
        self._old_codes = _codes_of(items) or SymmetryCodes.of(before.group)
        self._codes = self._old_codes if keeps_operators and _codes_of(items) else self._own_codes

    def changes_to(self, item: Item) -> list[tuple[int, int, str]]:
        kind, rows, keys = kind_of(item), item.rows, item.keys
        own = self._own.get(kind) if kind else None
        if kind in _MEASURES:
            rows = self._measured(kind, rows) + [
                row for row in self._recoded_rows(own) if self._names_new_atom(row)
            ]
        elif kind == "_atom_type" and own is not None:
            rows = _with_types(rows, own.rows)
        elif kind == "_twin_individual" and own is not None:
            rows = [given | new for given, new in zip([*rows, *[{}] * len(own.rows)], own.rows, strict=False)]
        elif kind in ("_atom_site", "_atom_site_aniso"):
            rows = self._with_atoms(kind, rows, [] if own is None else own.rows)
        rows = [row | {key: "?" for key in keys if _STALE_COLUMNS.match(key)} for row in rows]
        more = (
            []
            if own is None
            else [at for at, key in enumerate(own.keys) if key not in keys and _is_needed(key, rows, keys)]
        )
        tags = [*item.tags, *(own.tags[at] for at in more if own)]
        keys = [*keys, *(own.keys[at] for at in more if own)]
        values = [[row.get(key, ".") for key in keys] for row in rows]
        flat = [value for row in values for value in row]
        if more or len(flat) != len(item.values):
            return [(item.start, item.end, format_loop(tags, values))]
        return [
            (*span, new) for span, old, new in zip(item.spans, item.values, flat, strict=True) if new != old
        ]

    def recoded(self, own: Item) -> str:
        """A loop of kh-phase's own CIF, with the symmetry codes of the user's."""
        return format_loop(own.tags, [list(row.values()) for row in self._recoded_rows(own)])

    def _with_atoms(self, kind: str, rows: list[Row], own_rows: list[Row]) -> list[Row]:
        """A new atom follows the one that it follows in the model. Dummy atoms stay as they are."""
        key = f"{kind}_label"
        own = {unquoted(row[key]): row | _as_b(row) for row in own_rows}
        names = iter(self._before)
        labels = [
            unquoted(row.get(key, "")) if kind != "_atom_site" else next(names, "") if _is_atom(row) else ""
            for row in rows
        ]
        followers, given, last = defaultdict[str, list[Row]](list), set(labels), ""
        for label, row in own.items():
            last = label if label in given else last
            followers[last] += [] if label in given else [row]
        edited = list(followers.pop("", ()))
        for label, row in zip(labels, rows, strict=True):
            if label in own:
                kept = {tag: value for tag, value in row.items() if _stays(tag, value, own[label])}
                edited += [row | own[label] | kept, *followers.pop(label, ())]
            elif not label:
                edited.append(row)
        return edited

    def _measured(self, kind: str, rows: list[Row]) -> list[Row]:
        """Without the rows of atoms that have gone. One that cannot be measured gets a question mark."""
        ends = sorted(set("".join(_MEASURES[kind].values())))
        gone = set(self._before) - set(self._numbers)
        rows = [dict(row) for row in rows if not gone & set(map(unquoted, _labels_in(row)))]
        corners = [{end: self._corner(row, kind, end) for end in ends} for row in rows]
        for column, used in _MEASURES[kind].items():
            known = [at for at, own in enumerate(corners) if all(own[end] is not None for end in used)]
            images = [_images([corners[at][end] for at in known]) for end in used]
            measures = self._refinement.for_writing.surveyor.measure(*images) if known else ()
            places = 1 if len(used) > 2 else 2 if kind == "_geom_hbond" else 4
            texts = {
                at: with_uncertainty(own.value, own.sigma, places)
                for at, own in zip(known, measures, strict=True)
            }
            for at, row in enumerate(rows):
                row[kind + column] = texts.get(at, "?")
        if self._refinement.for_writing.mirrorings or self._codes is not self._old_codes:
            for row, own in zip(rows, corners, strict=True):
                row |= {
                    f"{kind}_site_symmetry_{end}": self._codes.code_of(found[1])
                    for end, found in own.items()
                    if found
                }
        return rows

    def _corner(self, row: Row, kind: str, end: str) -> tuple[int, Operator] | None:
        """The atom that a row names, and the operator of its image in the refined model."""
        atom = self._numbers.get(unquoted(row.get(f"{kind}_atom_site_label_{end}", "")))
        operator = self._old_codes.operator_of(unquoted(row.get(f"{kind}_site_symmetry_{end}", ".")))
        if atom is None or operator is None:
            return None
        for centre in self._refinement.for_writing.mirrorings:
            operator = inverted_operator(operator, centre)
        return atom, operator

    def _recoded_rows(self, own: Item | None) -> list[Row]:
        rows = [] if own is None else own.rows
        for row in rows:
            for key in (key for key in row if re.match(r"_geom_\w+_site_symmetry", key)):
                operator = self._own_codes.operator_of(row[key])
                row[key] = "?" if operator is None else self._codes.code_of(operator)
        return rows

    def _names_new_atom(self, row: Row) -> bool:
        return not set(self._before).issuperset(map(unquoted, _labels_in(row)))


def _codes_of(items: list[Item]) -> SymmetryCodes | None:
    for item in items:
        for key in set(item.keys) & set(OPERATOR_TAGS):
            with suppress(InputError):
                operators = [parse_operator(unquoted(row[key])) for row in item.rows]
                id_key = next((own for own in item.keys if own.endswith("_id")), None)
                return SymmetryCodes(
                    operators, [row[id_key] if id_key else str(at) for at, row in enumerate(item.rows, 1)]
                )
    return None


def _labels_in(row: Row) -> list[str]:
    return [value for key, value in row.items() if "_atom_site_label_" in key]


def _images(corners: list[tuple[int, Operator] | None]) -> Images:
    found = [own for own in corners if own is not None]
    rotations, shifts = (np.array([operator[part] for _, operator in found]) for part in (0, 1))
    return Images(np.array([atom for atom, _ in found], dtype=int), rotations, shifts)


def _is_atom(row: Row) -> bool:
    """As the reader has it."""
    is_placed = all(unquoted(row.get(f"_atom_site_fract_{axis}", "?")) not in "?." for axis in "xyz")
    return is_placed and unquoted(row.get("_atom_site_calc_flag", "")).lower() != "dum"


def _stays(key: str, value: str, own: Row) -> bool:
    """Whether a cell of the user's says what ours does, or what refining does not change."""
    if _USERS_COLUMNS.match(key) and value not in "?.":
        return True
    new = own.get(key, value)
    if key == "_atom_site_disorder_group":
        return value not in "?." or new == "."
    is_plain = "(" not in value + new
    return unquoted(new) == unquoted(value) or (
        is_plain and abs(gemmi.cif.as_number(new) - gemmi.cif.as_number(value)) < 5e-5
    )


def _as_b(row: Row) -> Row:
    """The displacements of a row as B, for a table that has those."""
    found = {}
    for key, value in row.items():
        if re.match("_atom_site_(aniso_)?u_", key):
            digits = re.fullmatch(r"-?\d*\.?(\d*)\((\d+)\)", value)
            sigma = int(digits[2]) / 10 ** len(digits[1]) if digits else 0.0
            found[key.replace("_u_", "_b_")] = with_uncertainty(
                _B_OVER_U * gemmi.cif.as_number(value), _B_OVER_U * sigma, 2
            )
    return found


def _is_needed(key: str, rows: list[Row], keys: list[str]) -> bool:
    """Whether a column that the user's table lacks has anything to say."""
    follows_from_others = key.startswith(
        ("_atom_type", "_atom_site_site_symmetry", "_atom_site_refinement_flags")
    )
    if follows_from_others or (key.replace("_u_", "_b_") in keys and "aniso" in key):
        return False
    return any(row.get(key, ".") != "." for row in rows)


def _with_types(rows: list[Row], own_rows: list[Row]) -> list[Row]:
    """With the f' and f'' that were used, and with a row for any new element."""
    own, edited = {row["_atom_type_symbol"]: row for row in own_rows}, []
    seen = set()
    for row in rows:
        with suppress(InputError):
            seen.add(element := parse_element(unquoted(row.get("_atom_type_symbol", ""))))
            new = own.get(element, {})
            row = row | {
                key: value
                for key, value in new.items()
                if key in row and "dispersion" in key and not _stays(key, row[key], new)
            }
        edited.append(row)
    return edited + [row for element, row in own.items() if element not in seen]
