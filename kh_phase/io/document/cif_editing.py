"""The user's CIF after a refinement: its own text, with the items that changed and those that came."""

from __future__ import annotations

import re

import gemmi
import numpy as np

from ..._support.text.decoding import NUMBER
from ...crystal.experiment import Detail
from ...modelling.finishing.refinement import Refinement
from ..formats.cif_reader import CELL_TAGS, OPERATOR_TAGS
from ..formats.cif_values import TAG_WIDTH, detail_text, quoted, shelx_checksum, text_field
from .cif_items import Item, format_loop, spliced, split_blocks, unquoted
from .cif_tables import TableEditor, kind_of
from .given_model import UsersFiles

_OTHER_NAMES = {
    "_iucr_refine_instructions_details": "_shelx_res_file",
    "_iucr_refine_reflections_details": "_shelx_hkl_file",
    "_refine_ls_r_factor_obs": "_refine_ls_r_factor_gt",
    "_refine_ls_wr_factor_all": "_refine_ls_wr_factor_ref",
    "_refine_ls_wr_factor_obs": "_refine_ls_wr_factor_gt",
    "_refine_ls_goodness_of_fit_all": "_refine_ls_goodness_of_fit_ref",
    "_refine_ls_shift/esd_max": "_refine_ls_shift/su_max",
    "_refine_ls_shift/esd_mean": "_refine_ls_shift/su_mean",
    "_reflns_number_observed": "_reflns_number_gt",
    "_symmetry_space_group_name_h-m": "_space_group_name_h-m_alt",
    "_symmetry_space_group_name_hall": "_space_group_name_hall",
    "_symmetry_cell_setting": "_space_group_crystal_system",
    "_diffrn_reflns_av_sigmai/neti": "_diffrn_reflns_av_uneti/neti",
    "_diffrn_radiation_source": "_diffrn_source",
    "_symmetry_int_tables_number": "_space_group_it_number",
    "_symmetry_equiv_pos_as_xyz": "_space_group_symop_operation_xyz",
}
"""Older tags, with the one that kh-phase writes."""
_RESULTS = re.compile(
    "_refine_(ls|diff)_|_reflns_number_|_computing_structure_refinement|_shelx_(res|hkl|fab)_file"
)
_STALE_TEXTS = (
    "_shelx_fcf_file",
    "_shelx_fcf_checksum",
    "_iucr_refine_fcf_details",
    "_shelx_fab_file",
    "_shelx_fab_checksum",
)
_OF_THE_FORMULA = re.compile(
    "_chemical_formula_(sum|weight|moiety)$|_cell_formula_units_z|_exptl_crystal_(density_diffrn|f_000)$|_exptl_absorpt_coefficient_mu"
)
_OF_THE_GROUP = re.compile("_(symmetry_)?space_group_(name|it_number)")
_OF_THE_MASK = re.compile("_smtbx_masks_|_platon_squeeze_")
_NEVER_ADDED = ("_chemical_name_common", "_audit_creation_method")
_OWN_DETAILS = re.compile(r"\s*(solved|refined|NOT [A-Z]+)\b")
_OTHER_FORMULA = 0.1
"""Atoms of one element in the asymmetric unit. Refined occupancies change the formula by less."""


def edited_cif(refinement: Refinement, files: UsersFiles, own_text: str) -> str:
    """own_text is the CIF that kh-phase writes for this refinement when there is no user's."""
    assert files.cif is not None
    text, blocks = files.cif_text, split_blocks(files.cif_text)
    items = next((own for own in blocks if own.name == files.cif.name), blocks[0]).items
    editor = _Editor(refinement, files, items, split_blocks(own_text)[-1].items)
    changes = [change for item in items for change in editor.changes_to(item)]
    added = [editor.added(item, own_text) for item in editor.lacking()]
    # Embedded files are long, so what is new goes before any that end the block.
    last = next(
        (item for item in reversed(items) if not re.match(r"_shelx_\w+_(file|checksum)", item.keys[0])),
        items[-1],
    )
    line_end = (text + "\n").index("\n", last.end)
    at = line_end if re.fullmatch(r"[ \t]*(#.*)?", text[last.end : line_end]) else last.end
    changes.append((at, at, "".join(f"\n{own}" for own in added if own)))
    edited = spliced(text, changes).rstrip("\n") + "\n"
    return edited if blocks[1:] else f"{own_text.partition(chr(10))[0]}\n{edited}"


class _Editor:
    def __init__(self, refinement: Refinement, files: UsersFiles, items: list[Item], own: list[Item]):
        assert files.atoms is not None
        self._refinement, self._own, self._items = refinement, own, items
        self._values = {item.keys[0]: item.values[0] for item in own if not item.is_loop}
        self._laboratorys = [own for own in refinement.dataset.experiment.details if own.is_laboratorys]
        self._written = set[Detail]()
        before, now = files.atoms, refinement.structure
        counts = [own.contents() for own in (before, now)]
        change = max(
            abs(counts[0].get(name, 0) - counts[1].get(name, 0)) for name in {*counts[0], *counts[1]}
        )
        self._has_other_formula = change > _OTHER_FORMULA * now.group.order
        self._has_other_group = before.group != now.group
        self._has_other_atoms = set(before.labels()) != set(now.labels())
        self._has_own_mask = refinement.mask is not None and refinement.mask.text is None
        self._tables = TableEditor(refinement, before, items, own, keeps_operators=not self._has_other_group)
        users = {_usual_key(item.keys[0]): item.values[0] for item in items if not item.is_loop}
        for name in ("res", "hkl", "fab"):
            key = f"_shelx_{name}_file"
            if key in self._values and _words(users.get(key, "")) == _words(self._values[key]):
                self._values[key] = users[key]
            if key in self._values:
                self._values[f"_shelx_{name}_checksum"] = str(shelx_checksum(unquoted(self._values[key])))

    def changes_to(self, item: Item) -> list[tuple[int, int, str]]:
        key = _usual_key(item.keys[0])
        if overruling := [own for own in self._laboratorys if set(own.keys) & set(item.keys)]:
            is_first = overruling[0] not in self._written
            self._written.update(overruling)
            return [(item.start, item.end, "\n".join(map(detail_text, overruling)) * is_first)]
        if _OF_THE_MASK.match(key):
            is_stale = self._has_own_mask or (self._refinement.mask is None and self._had_mask)
            return [(item.start, item.end, "")] if is_stale else []
        if item.is_loop and self._has_other_group and set(item.keys) & set(OPERATOR_TAGS):
            operators = [[quoted(triplet)] for triplet in self._refinement.structure.group.triplets()]
            return [(item.start, item.end, format_loop([OPERATOR_TAGS[0]], operators))]
        if item.is_loop:
            return self._tables.changes_to(item)
        if kind_of(item) is not None:  # a table of one row gives way to a whole one
            return [(item.start, item.end, "")]
        given, new = " ".join(item.values), self._new_value(key, item.values[0])
        if new is None or _words(new) == _words(given):
            return []
        if "\n" in new or "\n" in given or len(new) > 80 - TAG_WIDTH:
            return [(item.start, item.end, f"{item.tags[0]}\n{new}")]
        return [(item.spans[0][0], item.end, new)]

    def lacking(self) -> list[Item]:
        """The items of kh-phase's own CIF that the user's has no counterpart of."""
        keys = {
            _usual_key(key) for item in self._items if item.is_loop or not kind_of(item) for key in item.keys
        }
        kinds = {kind_of(item) for item in self._items if item.is_loop} - {None}
        keeps_voids = not self._has_own_mask and self._had_mask
        return [
            item
            for item in self._own
            if (not keeps_voids if _OF_THE_MASK.match(item.keys[0]) else not keys & set(item.keys))
            and kind_of(item) not in kinds
            and (
                item.keys[0] not in _NEVER_ADDED or any(item.keys[0] in own.keys for own in self._laboratorys)
            )
            and item.values != ["?"]
        ]

    def added(self, item: Item, own_text: str) -> str:
        return (
            f"\n{self._tables.recoded(item)}\n"
            if kind_of(item) and item.is_loop
            else own_text[item.start : item.end]
        )

    @property
    def _had_mask(self) -> bool:
        return any(_OF_THE_MASK.match(item.keys[0]) for item in self._items)

    def _new_value(self, key: str, given: str) -> str | None:
        """None if the user's stays."""
        own = self._values.get(key)
        if key == "_refine_special_details":
            return self._special_details(unquoted(given), own or "?")
        if key == "_refine_ls_hydrogen_treatment" and not self._has_other_atoms and given not in "?.":
            return None
        if _RESULTS.match(key) or key.endswith("_checksum") or key in _STALE_TEXTS:
            is_figure = NUMBER.match(unquoted(given)) is not None and not key.endswith("_checksum")
            return own or ("?" if is_figure or key in _STALE_TEXTS else None)
        if _OF_THE_FORMULA.match(key):
            return own or "?" if self._has_other_formula else own if given in "?." else None
        if _OF_THE_GROUP.match(key):
            return own or "?" if self._has_other_group else None
        if key in (*CELL_TAGS, "_cell_volume", "_diffrn_radiation_wavelength") and own not in (None, "?"):
            numbers = [gemmi.cif.as_number(unquoted(value)) for value in (given, own or "")]
            return None if np.isclose(numbers[0], numbers[1], rtol=1e-3) else own
        return own if given == "?" and key not in _NEVER_ADDED else None

    def _special_details(self, given: str, own: str) -> str | None:
        if given.strip() in "?." or _OWN_DETAILS.match(given):
            return own
        if self._refinement.outcome == "refined" and not self._has_other_atoms and not self._has_own_mask:
            return None
        return "\n".join(text_field("", f"{given}\nkh-phase: {unquoted(own)}")[1:-1])


def _usual_key(key: str) -> str:
    return _OTHER_NAMES.get(key, key)


def _words(value: str) -> list[str]:
    return unquoted(value).split()
