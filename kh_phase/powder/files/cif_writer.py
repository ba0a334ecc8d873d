"""A powder CIF: the model, and the pattern with its fit, in one block."""

from __future__ import annotations

import numpy as np

from ..._support.text.uncertain_numbers import with_uncertainty
from ...crystal.experiment import ZERO_CELSIUS
from ...crystal.structure_factors import U_ISO, XYZ
from ...io.formats.cif_reader import CELL_TAGS
from ...io.formats.cif_refinement import geometry_loops
from ...io.formats.cif_values import ATOM_COLUMNS, as_value, block_heading, detail_text, loop, pair, quoted
from ...version import VERSION
from ..fitting.profile import RATIO, ZERO
from ..solution import PowderSolution
from .facts import cell_words, status_of, texture_of

_POINT_COLUMNS = (
    *("meas_2theta_scan", "meas_intensity_total", "proc_ls_weight"),
    *("proc_intensity_bkg_calc", "calc_intensity_total"),
)


def format_powder_cif(solution: PowderSolution) -> str:
    pattern, structure, pairs = solution.pattern, solution.structure, _pairs(solution)
    details = [
        own
        for own in pattern.experiment.details
        if own.is_laboratorys or own.keys[0] not in map(str.lower, pairs)
    ]
    overruled = {key for own in details for key in own.keys}
    operators = [f"{number} '{own}'" for number, own in enumerate(structure.group.triplets(), 1)]
    points, fitted = solution.refined.target.pawley.fit.points, solution.refined.fit.prediction
    table = np.column_stack(
        [points.angles, points.counts, points.noise**-2, fitted.background, fitted.calculated]
    )
    lines = [
        block_heading(pattern.name),
        *(pair(tag, value) for tag, value in pairs.items() if tag.lower() not in overruled),
        *map(detail_text, details),
        "",
        *_wavelengths(solution),
        *loop("_space_group_symop_", ("id", "operation_xyz"), operators),
        *loop("_atom_site_", (*ATOM_COLUMNS, "calc_flag"), _atom_rows(solution)),
        *geometry_loops(solution.geometry),
        *loop("_pd_", _POINT_COLUMNS, [" ".join(f"{value:.7g}" for value in row) for row in table.tolist()]),
    ]
    return "\n".join(lines)


def _pairs(solution: PowderSolution) -> dict[str, object]:
    pattern, refined, name = solution.pattern, solution.refined, solution.group_name
    points, fit = refined.target.pawley.fit.points, refined.fit
    parameters = fit.parameter_count + len(refined.target.profile.values)
    expected = np.sqrt(max(len(points) - parameters, 1)) / np.linalg.norm(points.counts / points.noise)
    rp = np.abs(points.counts - fit.prediction.calculated).sum() / np.abs(points.counts).sum()
    celsius = pattern.experiment.temperature
    return {
        "_audit_creation_method": quoted(f"kh-phase {VERSION}"),
        "_chemical_name_common": quoted(pattern.name),
        "_chemical_formula_sum": quoted(solution.formula),
        "_space_group_IT_number": name.number or "?",
        "_space_group_name_H-M_alt": quoted(name.full_symbol) if name.tabulated else "?",
        **dict(zip(CELL_TAGS, cell_words(solution), strict=True)),
        "_cell_volume": f"{solution.structure.cell.volume:.2f}",
        "_cell_formula_units_Z": solution.formula_units,
        "_diffrn_ambient_temperature": "?" if celsius is None else f"{celsius + ZERO_CELSIUS:g}",
        "_diffrn_radiation_probe": "neutron" if pattern.radiation == "neutron" else "x-ray",
        "_pd_calib_2theta_offset": f"{-refined.target.profile.instrument[ZERO]:.4f}",
        "_pd_calc_method": quoted("Rietveld refinement"),
        "_pd_proc_ls_profile_function": quoted("pseudo-Voigt with axial divergence"),
        "_pd_proc_ls_background_function": quoted(
            f"{refined.target.pawley.fit.splines.shape[1]} cubic B-splines"
        ),
        "_pd_proc_ls_pref_orient_corr": quoted(texture_of(solution) or "none"),
        "_pd_proc_ls_prof_R_factor": f"{rp:.4f}",
        "_pd_proc_ls_prof_wR_factor": f"{solution.rwp:.4f}",
        "_pd_proc_ls_prof_wR_expected": f"{expected:.4f}",
        "_refine_ls_goodness_of_fit_all": f"{solution.rwp / expected:.2f}",
        "_refine_ls_number_parameters": parameters,
        "_refine_ls_number_restraints": sum(len(own.residual) for own in fit.cycle.restraints),
        "_refine_special_details": as_value(
            f"{status_of(solution)}. The uncertainties allow for the misfit of the lines' intensities. "
            "The weights that are listed give the R factors. In refining, foreign lines and the tops of "
            "strong ones were weighted less."
        ),
    }


def _wavelengths(solution: PowderSolution) -> list[str]:
    pattern, ratio = solution.pattern, solution.refined.target.profile.instrument[RATIO]
    if not ratio:
        return [pair("_diffrn_radiation_wavelength", pattern.wavelength), ""]
    rows = [f"{pattern.wavelength} 1 1", f"{pattern.second_wavelength:.6f} 2 {ratio:.3f}"]
    return loop("_diffrn_radiation_wavelength", ("", "_id", "_wt"), rows)


def _atom_rows(solution: PowderSolution) -> list[str]:
    structure, is_riding = solution.structure, solution.refined.fit.model.parents >= 0
    sigmas, rows = solution.refined.covariance().of_atoms(len(structure)) * ~is_riding, []
    for atom, label in enumerate(structure.labels()):
        site = map(with_uncertainty, structure.sites[atom], sigmas[XYZ, atom], [5] * 3)
        u_iso = with_uncertainty(structure.u_iso[atom], sigmas[U_ISO, atom], 3)
        shares = f"{structure.occupancy[atom]:.4g} {round(1 / structure.site_fraction[atom])}"
        flag = "calc" if is_riding[atom] else "d"
        rows.append(" ".join([quoted(label), structure.elements[atom], *site, u_iso, "Uiso", shares, flag]))
    return rows
