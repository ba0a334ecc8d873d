"""Reading what a refined CIF states besides its atoms: its figures, its tables and its uncertainties."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress

import gemmi
import numpy as np

from ..._support.arrays import Array
from ..._support.text.listing import listed
from ...chemistry.images import Images
from ...crystal.atoms import U_PAIRS
from ...crystal.formula import parse_formula
from ...crystal.operators import parse_operator
from ...crystal.structure import Structure
from ...crystal.structure_factors import U_ANISO
from ...crystal.symmetry_codes import SymmetryCodes
from ...errors import InputError
from ...modelling.checks.alerts import SigmasOfSums
from ...modelling.checks.grade import Alert
from ...modelling.checks.hand import Hand, judged_hand
from ...modelling.checks.stated import Stated, StatedMeasures
from ..formats.cif_figures import OPEN_ITEMS
from ..formats.cif_reader import OPERATOR_TAGS, RES_TAGS, uncertainty_of
from ..formats.cif_syntax import Block
from ..formats.cif_values import shelx_checksum

_NUMBER_TAGS = {
    "Z": ("_cell_formula_units_z",),
    "formula weight": ("_chemical_formula_weight",),
    "volume": ("_cell_volume",),
    "density": ("_exptl_crystal_density_diffrn",),
    "F(000)": ("_exptl_crystal_f_000",),
    "mu": ("_exptl_absorpt_coefficient_mu",),
    "R1": ("_refine_ls_r_factor_gt", "_refine_ls_r_factor_obs"),
    "R1 of all": ("_refine_ls_r_factor_all",),
    "wR2": ("_refine_ls_wr_factor_ref", "_refine_ls_wr_factor_all"),
    "S": ("_refine_ls_goodness_of_fit_ref", "_refine_ls_goodness_of_fit_all"),
    "reflections": ("_refine_ls_number_reflns",),
    "completeness": ("_diffrn_measured_fraction_theta_full",),
    "Flack x": ("_refine_ls_abs_structure_flack",),
    "shift": ("_refine_ls_shift/su_max", "_refine_ls_shift/esd_max"),
}
_UNSETTLED_SHIFT = 0.2
"""Over its uncertainty."""
_MASK_WORDS = re.compile(
    r"(?i)_platon_squeeze|_smtbx_masks_void|_shelx_fab_file|squeeze|solvent mask|^ABIN", re.MULTILINE
)
_OTHER_MODELS = re.compile(
    r"(?i)nospher|hirshfeld atom|multipol|aspherical|anharmonic|becker|zachariasen|^(BEDE|LONE|SWAT|ANSC)\b",
    re.MULTILINE,
)
_R1_REMARK = re.compile(r"(?m)^REM +R1(?:_gt)? += +(0\.\d+)")


def read_stated(block: Block, text: str, structure: Structure) -> Stated:
    """text is that of the whole file, and structure has the block's atoms."""
    numbers = {name: gemmi.cif.as_number(block.text(*tags)) for name, tags in _NUMBER_TAGS.items()}
    numbers = {name: own for name, own in numbers.items() if np.isfinite(own)}
    formula = None
    with suppress(InputError):
        formula = parse_formula(block.text("_chemical_formula_sum"))
    tables = [
        _table(block, structure, "_geom_bond", "_distance", "12"),
        _table(block, structure, "_geom_angle", "", "123"),
    ]
    faults = [*_faults(block, numbers, structure)]
    return Stated(numbers, formula, [*filter(None, tables)], _MASK_WORDS.search(text) is not None, faults)


def stated_hand(block: Block) -> Hand | None:
    text = block.text("_refine_ls_abs_structure_flack")
    flack, sigma = gemmi.cif.as_number(text), uncertainty_of(text)
    if not np.isfinite(flack) or not sigma:
        return None
    is_refined = re.search(r"(?i)twin", block.text("_refine_ls_abs_structure_details")) is not None
    return judged_hand(flack, sigma, is_refined=is_refined)


def stated_sigmas(block: Block | None, structure: Structure) -> SigmasOfSums:
    """For sums of Uij, as if their errors were independent."""
    table = np.zeros((U_ANISO.stop, len(structure)))
    rows = {label: atom for atom, label in enumerate(structure.labels())}
    for kind, (i, j) in enumerate(zip(*U_PAIRS, strict=True), U_ANISO.start):
        tags = "_atom_site_aniso_label", f"_atom_site_aniso_u_{i + 1}{j + 1}"
        for label, word in zip(*map(block.words, tags), strict=False) if block else ():
            if label in rows:
                table[kind, rows[label]] = uncertainty_of(word)

    def of_sums(kind: Array, atom: Array, slope: Array) -> Array:
        return np.asarray(np.linalg.norm(table[kind, atom] * slope, axis=1))

    return of_sums


def r1_in_embedded_model(block: Block) -> float | None:
    remarks = _R1_REMARK.findall(block.text(*RES_TAGS))
    return float(remarks[-1]) if remarks else None


def names_another_model(text: str) -> bool:
    """Whether the refinement used scattering factors or corrections that kh-phase does not apply."""
    return _OTHER_MODELS.search(text) is not None


def _faults(block: Block, numbers: dict[str, float], structure: Structure) -> Iterator[Alert]:
    for kind in ("res", "hkl", "fab"):
        text, given = block.text(f"_shelx_{kind}_file"), block.text(f"_shelx_{kind}_checksum")
        if text and given.isdigit() and int(given) != shelx_checksum(text):
            words = f"The embedded .{kind} file does not have its checksum, so it was changed later."
            yield Alert("checksum", words, "C", "Write the CIF again from the last refinement.")
    if numbers.get("shift", 0) > _UNSETTLED_SHIFT:
        words = f"The last cycle still shifted a parameter by {numbers['shift']:g} of its uncertainty."
        yield Alert("convergence", words, "B", "Refine further, or restrain what moves.")
    wanted = [tag for tag in OPEN_ITEMS if structure.group.is_sohncke or "configuration" not in tag]
    wanted = [
        tag
        for tag in wanted
        if block.text("_exptl_absorpt_correction_type") != "none" or "absorpt" not in tag
    ]
    wanted = [tag for tag in wanted if tag != "_diffrn_source" or not block.first("_diffrn_radiation_source")]
    if lacking := [tag for tag in wanted if not block.first(tag.lower())]:
        yield Alert("missing item", f"Journals ask for {listed(lacking)}.", "C", "Fill them in.")


def _table(block: Block, structure: Structure, prefix: str, value: str, ends: str) -> StatedMeasures | None:
    """Of those rows whose atoms and symmetry codes can be read."""
    words, codes = block.words(prefix + value), _codes(block, structure)
    labels = [block.words(f"{prefix}_atom_site_label_{end}") for end in ends]
    images = [block.words(f"{prefix}_site_symmetry_{end}") or [""] * len(words) for end in ends]
    if any(len(column) != len(words) for column in (*labels, *images)):
        return None
    numbers, rows = {label: atom for atom, label in enumerate(structure.labels())}, []
    for row, word in enumerate(words):
        names, operators = [own[row] for own in labels], [codes.operator_of(own[row]) for own in images]
        if set(names) <= numbers.keys() and all(operators) and np.isfinite(gemmi.cif.as_number(word)):
            rows.append((names, [*filter(None, operators)], word))
    if not rows:
        return None
    corners = [
        Images(
            np.array([numbers[names[end]] for names, _, _ in rows]),
            *(np.array([operators[end][part] for _, operators, _ in rows]) for part in (0, 1)),
        )
        for end in range(len(ends))
    ]
    values = [gemmi.cif.as_number(word) for *_, word in rows]
    return StatedMeasures(
        ["–".join(own[0]) for own in rows], corners, values, [uncertainty_of(own[2]) for own in rows]
    )


def _codes(block: Block, structure: Structure) -> SymmetryCodes:
    if (tag := block.first(*OPERATOR_TAGS)) is None:
        return SymmetryCodes.of(structure.group)
    operators = [*map(parse_operator, block.words(tag))]
    ids = block.words("_space_group_symop_id") or block.words("_symmetry_equiv_pos_site_id")
    return SymmetryCodes(
        operators, ids if len(ids) == len(operators) else [str(at + 1) for at in range(len(operators))]
    )
