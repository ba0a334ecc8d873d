"""Writing a model as CIF, and its structure factors as a LIST 6 .fcf file."""

from __future__ import annotations

import re

import numpy as np

from ...crystal.composition import format_formula
from ...crystal.dataset import Dataset
from ...crystal.experiment import ZERO_CELSIUS, Experiment
from ...crystal.structure import Structure
from ...search.candidate import DETWINNED, Candidate
from ...version import VERSION
from ..tables.number_table import format_table
from .cif_reader import CELL_TAGS
from .cif_values import ATOM_COLUMNS, cell_number, loop, quoted, text_field

_PROBES = {"xray": "x-ray", "electron": "electron", "neutron": "neutron"}
_TWINNED = "Twinned: F_calc is the root of the sum over the domains"


def format_cif(
    candidate: Candidate, dataset: Dataset, verdict: str, res: str, reflections: bytes, fab: str | None = None
) -> str:
    """The .res is embedded, since only its HKLF card tells how the .hkl beside this file is to be read.

    A refined model has the reflections too, as journals ask.
    """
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
        **_experiment_pairs(dataset.experiment),
        "_refine_ls_number_reflns": len(merged),
        "_refine_ls_d_res_high": f"{structure.cell.inverse_d_squared(merged.hkl).max() ** -0.5:.4f}",
        "_refine_ls_R_factor_gt": f"{candidate.r1:.4f}",
        "_reflns_threshold_expression": quoted(r"I > 2\s(I)"),
        "_refine_special_details": quoted(verdict),
    }
    embedded = text_field("_shelx_res_file", res)
    if refinement is None:
        return "\n".join([*_opening(candidate, dataset, pairs), *_isotropic_atoms(structure), *embedded])
    from .cif_refinement import refined_loops, refinement_pairs  # a plain solution does not wait for these

    lines = _opening(candidate, dataset, pairs | refinement_pairs(refinement, units, verdict))
    embedded += text_field("_shelx_hkl_file", reflections.decode("ascii", "replace").replace("\ufffd", "?"))
    embedded += [] if fab is None else text_field("_shelx_fab_file", fab)
    return "\n".join([*lines, *refined_loops(refinement), *embedded])


def _isotropic_atoms(structure: Structure) -> list[str]:
    rows = []
    for atom, label in enumerate(structure.labels()):
        site = " ".join(f"{value:9.6f}" for value in structure.sites[atom].round(6) + 0.0)
        rows.append(
            f"{label:<5}{structure.elements[atom]:<2} {site} {structure.u_iso[atom]:.5f} Uiso "
            f"{structure.occupancy[atom]:.4f} {round(1 / structure.site_fraction[atom])}"
        )
    return loop("_atom_site_", ATOM_COLUMNS, rows)


def _experiment_pairs(experiment: Experiment) -> dict[str, object]:
    pairs: dict[str, object] = {}
    if experiment.temperature is not None:
        pairs["_diffrn_ambient_temperature"] = f"{experiment.temperature + ZERO_CELSIUS:.2f}"
    if len(size := sorted(experiment.crystal_size or ())) == 3:
        pairs |= {
            f"_exptl_crystal_size_{which}": edge
            for which, edge in zip(("min", "mid", "max"), size, strict=True)
        }
    return pairs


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


def _opening(candidate: Candidate, dataset: Dataset, pairs: dict[str, object]) -> list[str]:
    block = re.sub(r"[^A-Za-z0-9_.+-]", "_", dataset.name)[:60] or "structure"
    cell = zip(CELL_TAGS, candidate.structure.cell.parameters, dataset.cell_esd or (0.0,) * 6, strict=True)
    return [
        f"data_{block}",
        *(f"{tag:<33} {value}" for tag, value in pairs.items()),
        "",
        "loop_",
        " _space_group_symop_operation_xyz",
        *(f" '{triplet}'" for triplet in candidate.structure.group.triplets()),
        "",
        *(f"{tag:<33} {cell_number(value, esd)}" for tag, value, esd in cell),
        "",
    ]
