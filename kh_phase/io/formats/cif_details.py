"""Which items of a CIF describe the experiment, and which follow from the model and the reflections."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import gemmi

from ...crystal.experiment import Detail
from .cif_syntax import Block

_OF_THE_EXPERIMENT = re.compile(
    "_computing_(data_|cell_)|_cell_measurement_(temp|reflns_used|theta|pressure)"
    "|_exptl_crystal_(descr|colour|size_|density_me|face_|recryst|preparation)"
    "|_exptl_absorpt_(correction|process|special)"
    "|_diffrn_(ambient_|source|detector|measurement_|orient_matrix|standards_)"
    "|_diffrn_radiation_(type|monochromator|collimation|polarisn)"
    "|_chemical_(name_systematic|melting_point|compound_source|absolute_configuration)"
)
COMPUTED = re.compile(
    "_atom_(site|type)_|_geom_(bond|angle|torsion|hbond|contact)|_cell_(length|angle|volume|formula)"
    "|_space_group_|_symmetry_|_refln_|_diffrn_refln|_diffrn_measured_|_diffrn_radiation_wavelength"
    "|_reflns_(number|friedel|threshold)|_refine_diff_|_shelx_|_smtbx_|_twin_individual_(id|mass)"
    "|_refine_ls_(w?r_|number|goodness|restrained|shift|weighting|d_res|extinction_coef|abs_structure_flack)"
    "|_chemical_formula_(sum|weight)|_exptl_crystal_(density_diffrn|f_000)|_exptl_absorpt_coefficient"
)
"""No other file may overrule these, or the CIF would contradict its own atoms."""
_POSITIVE = re.compile(
    r"\w*_(temperature|reflns_used|theta_m..|size_(m..|rad)|t_m..|resol_mean|density_meas|melting_point)$"
    "|_diffrn_source_(voltage|current|power)"
)
_CORRECTIONS = (
    *("analytical", "cylinder", "empirical", "gaussian", "integration", "multi-scan", "none", "numerical"),
    *("psi-scan", "refdelf", "sphere"),
)


def experiment_details(block: Block) -> tuple[Detail, ...]:
    """Without the placeholders that instruments leave, such as a temperature of 0 K."""
    return tuple(filter(None, map(_if_sound, block.details(_OF_THE_EXPERIMENT))))


def details_of(items: Mapping[str, str]) -> tuple[Detail, ...]:
    given = (Detail((tag,), (text,)) for tag, text in items.items() if text not in "?.")
    return tuple(filter(None, map(_if_sound, given)))


def _if_sound(detail: Detail) -> Detail | None:
    key, value = detail.keys[0], detail.values[0]
    if key == "_exptl_absorpt_correction_type":
        known = [own for own in _CORRECTIONS if own.replace("-", "") == re.sub(r"[-_ ]", "", value.lower())]
        return replace(detail, values=(known[0],)) if known else None
    return None if _POSITIVE.match(key) and not 0 < gemmi.cif.as_number(value) < 1e9 else detail
