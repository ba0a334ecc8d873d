"""Writing a model as CIF, and its structure factors as .fcf files of LIST 6 and LIST 4."""

from __future__ import annotations

import gemmi
import numpy as np

from ..._support.text.uncertain_numbers import with_uncertainty
from ...crystal.absorption import forward_scattering
from ...crystal.composition import format_formula
from ...crystal.dataset import Dataset
from ...crystal.experiment import ZERO_CELSIUS, Experiment
from ...crystal.structure import Structure
from ...search.candidate import DETWINNED, Candidate
from ...version import VERSION
from ..tables.number_table import format_table
from .cif_reader import CELL_TAGS
from .cif_values import (
    ATOM_COLUMNS,
    as_value,
    block_heading,
    cell_number,
    detail_text,
    embedded_file,
    loop,
    pair,
    quoted,
)

_PROBES = {"xray": "x-ray", "electron": "electron", "neutron": "neutron"}
_SIZE_TAGS = [f"_exptl_crystal_size_{which}" for which in ("min", "mid", "max")]
_ROUNDING = {"_diffrn_ambient_temperature": 1.0, **dict.fromkeys(_SIZE_TAGS, 0.005)}
"""In K and in mm."""
_ORDER = (
    *("_audit", "_chemical", "_space_group", "_cell", "_exptl_crystal", "_exptl", "_diffrn_radiation"),
    *("_diffrn_reflns", "_diffrn", "_reflns", "_computing", "_atom_sites", "_refine", "_smtbx"),
)
_TWINNED = "Twinned: F_calc is the root of the sum over the domains"


def format_cif(
    candidate: Candidate,
    dataset: Dataset,
    verdict: str,
    res: str,
    reflections: bytes,
    fab: str | None = None,
    start: str | None = None,
) -> str:
    """The .res is embedded, since only its HKLF card tells how the .hkl beside this file is to be read.

    A refined model has the reflections too, as journals ask. start is that of the search, if there was one.
    """
    pairs, refinement = cif_pairs(candidate, dataset, verdict, start), candidate.refinement
    loops = [line for own in dataset.experiment.details if own.is_loop for line in (detail_text(own), "")]
    lines = [*_opening(candidate, dataset, pairs, has_operator_ids=True), *loops]
    if refinement is None:
        return "\n".join([*lines, *_isotropic_atoms(candidate.structure), *embedded_file("res", res)])
    from .cif_refinement import refined_loops  # a plain solution does not wait for it

    files = {"res": res, "hkl": reflections.decode("ascii", "replace"), "fab": fab}
    embedded = [line for kind, text in files.items() if text for line in embedded_file(kind, text)]
    return "\n".join([*lines, *refined_loops(refinement), *embedded])


def cif_pairs(
    candidate: Candidate, dataset: Dataset, verdict: str, start: str | None = None
) -> dict[str, object]:
    """By tag, the value of every item that is in no loop, but for the cell."""
    structure, merged, refinement = candidate.structure, candidate.merged, candidate.refinement
    units = (
        refinement.formula_units if refinement else round(dataset.formula_units or 0) or structure.group.order
    )
    pairs = {
        "_audit_creation_method": quoted(f"kh-phase {VERSION}"),
        "_chemical_name_common": quoted(dataset.title or dataset.name),
        "_chemical_formula_sum": quoted(
            format_formula({n: c / units for n, c in structure.contents().items()})
        ),
        "_cell_formula_units_Z": units,
        "_cell_volume": f"{structure.cell.volume:.2f}",
        "_space_group_IT_number": candidate.name.number or "?",
        "_space_group_name_H-M_alt": quoted(candidate.name.full_symbol) if candidate.name.tabulated else "?",
        "_diffrn_radiation_probe": _PROBES[dataset.scattering.radiation],
        "_diffrn_radiation_wavelength": dataset.scattering.wavelength or "?",
        "_refine_ls_number_reflns": len(merged),
        "_refine_ls_d_res_high": f"{structure.cell.inverse_d_squared(merged.hkl).max() ** -0.5:.4f}",
        "_refine_ls_R_factor_gt": f"{candidate.r1:.4f}",
        "_reflns_threshold_expression": quoted(r"I > 2\s(I)"),
        "_refine_special_details": quoted(verdict),
    }
    if refinement is not None:
        from .cif_figures import refined_pairs  # a plain solution does not wait for it

        pairs |= refined_pairs(refinement, candidate.name, verdict, start)
    pairs = _with_experiment(pairs, dataset.experiment)
    return dict(sorted(pairs.items(), key=lambda own: _place_of(own[0])))


def _with_experiment(pairs: dict[str, object], experiment: Experiment) -> dict[str, object]:
    """A detail counts unless a card of the .ins contradicts it. Only the detail may have an uncertainty."""
    numbers = dict(zip(_SIZE_TAGS, sorted(experiment.crystal_size or ()), strict=False))
    if experiment.temperature is not None:
        numbers["_diffrn_ambient_temperature"] = round(experiment.temperature + ZERO_CELSIUS, 2)
    pairs = pairs | {tag: f"{number:g}" for tag, number in numbers.items()}
    spellings = {tag.lower(): tag for tag in pairs}
    for detail in experiment.details:
        key, value = detail.keys[0], detail.values[0]
        if detail.is_loop:
            pairs = {tag: own for tag, own in pairs.items() if tag.lower() not in detail.keys}
        elif (
            detail.is_laboratorys
            or key not in numbers
            or abs(gemmi.cif.as_number(value) - numbers[key]) < _ROUNDING[key]
        ):
            pairs[spellings.get(key, detail.tags[0])] = as_value(value)
    if pairs.get("_cell_measurement_temperature") == "?":  # the cell comes from the same frames
        pairs["_cell_measurement_temperature"] = pairs.get("_diffrn_ambient_temperature", "?")
    return pairs


def _place_of(tag: str) -> int:
    return next((place for place, start in enumerate(_ORDER) if tag.lower().startswith(start)), 0)


def _isotropic_atoms(structure: Structure) -> list[str]:
    rows = []
    for atom, label in enumerate(structure.labels()):
        site = " ".join(f"{value:9.6f}" for value in structure.sites[atom].round(6) + 0.0)
        rows.append(
            f"{label:<5}{structure.elements[atom]:<2} {site} {structure.u_iso[atom]:.5f} Uiso "
            f"{structure.occupancy[atom]:.4f} {round(1 / structure.site_fraction[atom])}"
        )
    return loop("_atom_site_", ATOM_COLUMNS, rows)


def format_fcf(candidate: Candidate, dataset: Dataset, verdict: str) -> str:
    """Fo² on the scale of Fc, with the model's amplitudes and phases.

    For a refined model they are the measurements that it was refined against, and otherwise merged ones.
    """
    structure, merged, calculated = candidate.structure, candidate.merged, candidate.calculated
    unit, on_twins = candidate.scale**2, DETWINNED
    if (refinement := candidate.refinement) is not None:
        merged, calculated = refinement.for_writing.measurements, refinement.for_writing.predicted
        unit, on_twins = 1.0, _TWINNED
    size = np.abs(calculated)
    scattering = sum(
        count * dataset.scattering.factor(name, np.zeros(1))[0]
        for name, count in structure.contents().items()
    )
    pairs = {
        "_shelx_title": quoted(f"{dataset.name} in {candidate.space_group}: {verdict}"),
        "_shelx_refln_list_code": 6,
        **({"_reflns_special_details": quoted(on_twins)} if candidate.twin_fractions else {}),
        "_shelx_F_calc_maximum": f"{size.max():.2f}",
        "_exptl_crystal_F_000": f"{scattering:.2f}",
        "_reflns_d_resolution_high": f"{structure.cell.inverse_d_squared(merged.hkl).max() ** -0.5:.4f}",
    }
    columns = ("index_h", "index_k", "index_l", "F_squared_meas", "F_squared_sigma", "F_calc", "phase_calc")
    lines = [*_opening(candidate, dataset, pairs), "loop_", *(f" _refln_{column}" for column in columns), ""]
    phase = np.degrees(np.angle(calculated)).round(1) % 360
    measured = [(column / unit, 3) for column in (merged.intensity, merged.sigma)]
    return "\n".join(lines) + format_table(
        [*((h, 0) for h in merged.hkl.T), *measured, (size, 3), (phase, 1)]
    )


def format_list_4(candidate: Candidate, dataset: Dataset, verdict: str) -> str:
    """Fc², Fo² and its σ for each measurement that was refined against, all on the scale of Fc."""
    assert candidate.refinement is not None
    figures, structure = candidate.refinement.for_writing, candidate.structure
    measured, calculated = figures.measurements, np.abs(figures.predicted) ** 2
    pairs = {
        "_shelx_title": quoted(f"{dataset.name} in {candidate.space_group}: {verdict}"),
        "_shelx_refln_list_code": 4,
        "_shelx_F_calc_maximum": f"{np.sqrt(calculated.max()):.2f}",
        "_exptl_crystal_F_000": f"{forward_scattering(structure.contents(), dataset.scattering):.2f}",
        "_reflns_d_resolution_high": f"{figures.coverage.d_min:.4f}",
    }
    columns = ("index_h", "index_k", "index_l", "F_squared_calc", "F_squared_meas", "F_squared_sigma")
    tags = [f" _refln_{column}" for column in (*columns, "observed_status")]
    sigma = np.maximum(measured.sigma, 0.001)
    table = format_table(
        [*((h, 0) for h in measured.hkl.T), (calculated, 3), (measured.intensity, 3), (sigma, 3)]
    )
    return "\n".join([*_opening(candidate, dataset, pairs), "loop_", *tags, ""]) + table.replace("\n", " o\n")


def cell_pairs(candidate: Candidate, dataset: Dataset) -> dict[str, str]:
    """A refined model's are rounded to their uncertainties, as journals ask."""
    cell = zip(CELL_TAGS, candidate.structure.cell.parameters, dataset.cell_esd or (0.0,) * 6, strict=True)
    return {
        tag: with_uncertainty(value, esd, 4)
        if candidate.refinement and esd > 1e-8
        else cell_number(value, esd)
        for tag, value, esd in cell
    }


def _opening(
    candidate: Candidate, dataset: Dataset, pairs: dict[str, object], has_operator_ids: bool = False
) -> list[str]:
    triplets = enumerate(candidate.structure.group.triplets(), 1)
    operators = [f" {number}" * has_operator_ids + f" '{triplet}'" for number, triplet in triplets]
    return [
        block_heading(dataset.name),
        *(pair(tag, value) for tag, value in pairs.items()),
        "",
        *loop("_space_group_symop_", ["id"] * has_operator_ids + ["operation_xyz"], operators),
        *(pair(tag, value) for tag, value in cell_pairs(candidate, dataset).items()),
        "",
    ]
