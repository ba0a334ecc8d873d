"""The single items in the CIF of a refined model: all that can be computed, and a ? for what cannot."""

from __future__ import annotations

import textwrap

import gemmi
import numpy as np

from ..._support.text.decoding import single_line
from ..._support.text.uncertain_numbers import with_uncertainty
from ...chemistry.voids import PROBE_RADIUS
from ...crystal.absorption import absorption_coefficient, density_of, forward_scattering, mass_of
from ...crystal.cell_checks import volume_uncertainty
from ...crystal.coverage import FULL_RESOLUTION
from ...crystal.dataset import Dataset
from ...crystal.group_names import GroupName, hall_symbol
from ...modelling.finishing.refinement import Refinement
from ...refinement.model import RidingU
from ...version import VERSION
from .cif_refinement import are_riding
from .cif_values import as_value, quoted, text_field

OPEN_ITEMS = {
    "_exptl_crystal_description": "the crystal's shape",
    "_exptl_crystal_colour": "the crystal's colour",
    **{f"_exptl_crystal_size_{which}": "the crystal's size" for which in ("max", "mid", "min")},
    "_diffrn_ambient_temperature": "the temperature",
    "_diffrn_radiation_wavelength": "the wavelength",
    "_diffrn_radiation_type": "the kind of radiation",
    "_diffrn_source": "the source",
    "_diffrn_measurement_device_type": "the diffractometer",
    "_diffrn_measurement_method": "the scans",
    **{
        f"_cell_measurement_{own}": "the reflections of the cell"
        for own in ("reflns_used", "theta_min", "theta_max")
    },
    **{
        f"_exptl_absorpt_{own}": "the absorption correction" for own in ("correction_type", "process_details")
    },
    **{f"_exptl_absorpt_correction_T_{own}": "the absorption correction" for own in ("min", "max")},
    **{
        f"_computing_{own}": "the instrument's programs"
        for own in ("data_collection", "cell_refinement", "data_reduction")
    },
    "_chemical_absolute_configuration": "how the hand is known",
}
"""What a journal wants and only the laboratory knows, by tag."""
_K_ALPHA = {"Cr": 2.2910, "Co": 1.7903, "Cu": 1.5418, "Ga": 1.3414, "Mo": 0.7107, "Ag": 0.5608, "In": 0.5136}
"""Å: the weighted mean of the two lines."""
_SAME_LINE = 0.0001
"""Of the wavelength. A synchrotron is seldom set that near to one of them."""
_FIRST_PHASES = {"KH": "direct", "random": "direct", "Patterson": "vecmap"}
"""By the first word of a search's start."""
_ON_RESTRAINTS = "The restraints are listed in the embedded .res file."
_ON_THE_MASK = (
    "The density in the voids was added to the calculated structure factors (van der Sluis and Spek, Acta "
    "Cryst. A46, 194, 1990). The measured intensities are unchanged. The formula, its weight and the density "
    "leave out this solvent."
)


def refined_pairs(
    refinement: Refinement, name: GroupName, verdict: str, start: str | None
) -> dict[str, object]:
    """start is that of the search, if there was one."""
    pairs = _crystal_pairs(refinement, name) | _data_pairs(refinement) | _refinement_pairs(refinement)
    pairs["_refine_special_details"] = _special_details(refinement, verdict)
    if start is not None:
        pairs["_computing_structure_solution"] = quoted(f"kh-phase {VERSION}")
        pairs["_atom_sites_solution_primary"] = _FIRST_PHASES.get(start.split()[0], "?")
        pairs["_atom_sites_solution_secondary"] = "difmap"
    return (
        pairs
        | _hand_pairs(refinement)
        | dict.fromkeys([*open_items(refinement), "_cell_measurement_temperature"], "?")
    )


def open_items(refinement: Refinement) -> list[str]:
    """The tags that neither a file nor the refinement has filled in."""
    dataset, experiment = refinement.dataset, refinement.dataset.experiment
    details = {key: own.values[0] for own in experiment.details for key in own.keys}
    known = {*details, *_hand_pairs(refinement)}
    known |= {"_diffrn_ambient_temperature"} if experiment.temperature is not None else set()
    known |= {"_diffrn_radiation_wavelength"} if dataset.scattering.wavelength else set()
    known |= {"_diffrn_radiation_type"} if _radiation_type(dataset) else set()
    needless = ["_exptl_crystal_size"] * bool(experiment.crystal_size)
    needless += ["_exptl_absorpt"] * (details.get("_exptl_absorpt_correction_type") == "none")
    needless += ["_chemical_absolute"] * (not refinement.structure.group.is_sohncke)
    return [tag for tag in OPEN_ITEMS if tag.lower() not in known and not tag.startswith(tuple(needless))]


def note_on_open_items(refinement: Refinement) -> tuple[str, ...]:
    """One note, or none."""
    lacking = list(dict.fromkeys(OPEN_ITEMS[tag] for tag in open_items(refinement)))
    lacking += ["the uncertainties of the cell (ZERR)"] * (not any(refinement.dataset.cell_esd or ()))
    note = f"The CIF lacks what only you know: {'; '.join(lacking)}. Fill in each ?, or use --details."
    return (note,) if lacking and refinement.verdict.solved else ()


def _crystal_pairs(refinement: Refinement, name: GroupName) -> dict[str, object]:
    structure, scattering = refinement.structure, refinement.dataset.scattering
    contents, volume = structure.contents(), structure.cell.volume
    mu, hall = absorption_coefficient(contents, volume, scattering), hall_symbol(structure.group)
    system = gemmi.find_spacegroup_by_number(name.number).crystal_system_str() if name.number else "?"
    sigma = volume_uncertainty(structure.cell, refinement.dataset.cell_esd)
    return {
        "_chemical_formula_moiety": as_value(
            "?" if refinement.compound is None else str(refinement.compound)
        ),
        "_chemical_formula_weight": f"{mass_of(contents) / refinement.formula_units:.2f}",
        "_space_group_crystal_system": system,
        "_space_group_name_Hall": as_value(hall or "?"),
        "_cell_volume": with_uncertainty(volume, sigma, 2),
        "_exptl_crystal_density_diffrn": f"{density_of(contents, volume):.3f}",
        "_exptl_crystal_F_000": f"{round(forward_scattering(contents, scattering), 1):.10g}",
        "_exptl_absorpt_coefficient_mu": "?" if mu is None else f"{mu:.3f}",
    }


def _radiation_type(dataset: Dataset) -> str | None:
    radiation, wavelength = dataset.scattering.radiation, dataset.scattering.wavelength or 0
    if radiation != "xray":
        return radiation
    return next(
        (rf"{own} K\a" for own, line in _K_ALPHA.items() if abs(wavelength / line - 1) < _SAME_LINE), None
    )


def _data_pairs(refinement: Refinement) -> dict[str, object]:
    coverage, wavelength = refinement.for_writing.coverage, refinement.dataset.scattering.wavelength
    full = max(FULL_RESOLUTION, (wavelength or 0) / 2)

    def theta(d: float) -> str:
        return f"{np.degrees(np.arcsin(min(wavelength / (2 * d), 1))):.3f}" if wavelength else "?"

    pairs: dict[str, object] = {
        "_diffrn_radiation_type": as_value(_radiation_type(refinement.dataset) or "?"),
        "_diffrn_reflns_number": coverage.observations,
        "_diffrn_reflns_av_R_equivalents": "?" if coverage.r_int is None else f"{coverage.r_int:.4f}",
        "_diffrn_reflns_av_unetI/netI": f"{coverage.r_sigma:.4f}",
        "_diffrn_reflns_theta_min": theta(coverage.d_max),
        "_diffrn_reflns_theta_max": theta(coverage.d_min),
        "_diffrn_reflns_theta_full": theta(full),
        "_reflns_number_total": refinement.reflections,
        "_reflns_number_gt": refinement.observed,
        "_reflns_Friedel_coverage": f"{coverage.friedel_coverage:.3f}",
        "_refine_ls_d_res_high": f"{coverage.d_min:.4f}",
        "_refine_ls_d_res_low": f"{coverage.d_max:.4f}",
    }
    for index, (lowest, highest) in zip("hkl", coverage.limits.T.tolist(), strict=True):
        pairs |= {f"_diffrn_reflns_limit_{index}_min": lowest, f"_diffrn_reflns_limit_{index}_max": highest}
    for end, resolution in (("max", coverage.d_min), ("full", full)):
        own = coverage.completeness(resolution)
        pairs[f"_diffrn_measured_fraction_theta_{end}"] = f"{own.laue:.3f}"
        pairs[f"_diffrn_reflns_Laue_measured_fraction_{end}"] = f"{own.laue:.3f}"
        pairs[f"_diffrn_reflns_point_group_measured_fraction_{end}"] = f"{own.point_group:.3f}"
        if own.friedel is not None:
            pairs[f"_reflns_Friedel_fraction_{end}"] = f"{own.friedel:.3f}"
    return pairs


def _refinement_pairs(refinement: Refinement) -> dict[str, object]:
    weights, figures = refinement.weights, refinement.for_writing
    formula = rf"w=1/[\s^2^(Fo^2^)+({weights.a:.4f}P)^2^+{weights.b:.4f}P] where P=(Fo^2^+2Fc^2^)/3"
    pairs = {
        "_computing_structure_refinement": quoted(f"kh-phase {VERSION}"),
        "_refine_ls_structure_factor_coef": "Fsqd",
        "_refine_ls_matrix_type": "full" if refinement.is_full_matrix else "userblock",
        "_refine_ls_weighting_scheme": "calc",
        "_refine_ls_weighting_details": quoted(formula),
        **_hydrogen_pairs(refinement),
        "_refine_ls_extinction_method": "none" if refinement.extinction is None else "SHELXL",
        "_refine_ls_number_reflns": refinement.reflections,
        "_refine_ls_number_parameters": refinement.parameters,
        "_refine_ls_number_restraints": refinement.restraints,
        "_refine_ls_R_factor_all": f"{refinement.r1_all:.4f}",
        "_refine_ls_wR_factor_ref": f"{refinement.wr2:.4f}",
        "_refine_ls_wR_factor_gt": f"{figures.wr2_observed:.4f}",
        "_refine_ls_goodness_of_fit_ref": f"{refinement.goodness_of_fit:.3f}",
        "_refine_ls_restrained_S_all": f"{figures.restrained_goodness:.3f}",
        "_refine_ls_shift/su_max": f"{refinement.largest_shift:.3f}" if refinement.cycles else "?",
        "_refine_ls_shift/su_mean": f"{figures.mean_shift:.3f}" if refinement.cycles else "?",
        "_refine_diff_density_max": f"{max((peak.height for peak in refinement.peaks), default=0):.3f}",
        "_refine_diff_density_min": f"{refinement.deepest_hole:.3f}",
        "_refine_diff_density_rms": f"{refinement.map_rms:.3f}",
    }
    if refinement.voids:
        pairs["_smtbx_masks_void_probe_radius"] = pairs["_smtbx_masks_void_truncation_radius"] = PROBE_RADIUS
    if refinement.extinction is not None:
        sigma = refinement.uncertainties.extinction
        pairs["_refine_ls_extinction_coef"] = with_uncertainty(refinement.extinction, sigma, 6)
        pairs["_refine_ls_extinction_expression"] = quoted(r"Fc^*^=kFc[1+0.001xFc^2^\l^3^/sin(2\q)]^-1/4^")
    return pairs


def _hydrogen_pairs(refinement: Refinement) -> dict[str, object]:
    structure, model = refinement.structure, refinement.model
    if not structure.is_hydrogen.any():
        return {"_refine_ls_hydrogen_treatment": "undef", "_atom_sites_solution_hydrogens": "."}
    rides = are_riding(refinement)[structure.is_hydrogen]
    has_tied_u = np.isin(
        np.flatnonzero(structure.is_hydrogen), [tie.atoms[1] for tie in model.ties_of(RidingU)]
    )
    treatment = (
        "constr" if rides.all() else "mixed" if rides.any() else "refxyz" if has_tied_u.any() else "refall"
    )
    source = "geom" if rides.all() else "mixed" if rides.any() else "difmap"
    return {"_refine_ls_hydrogen_treatment": treatment, "_atom_sites_solution_hydrogens": source}


def _hand_pairs(refinement: Refinement) -> dict[str, object]:
    hand = refinement.hand
    if hand is None or hand.flack is None:
        return {}
    quotients = (
        f"Flack x determined using {hand.pairs} quotients [(I+)-(I-)]/[(I+)+(I-)] "
        "(Parsons, Flack and Wagner, Acta Cryst. B69, 249, 2013)."
    )
    pairs: dict[str, object] = {
        "_refine_ls_abs_structure_Flack": with_uncertainty(hand.flack, hand.flack_sigma or 0, 2),
        "_refine_ls_abs_structure_details": as_value(
            "Refined as an inversion twin" if hand.is_refined else quotients
        ),
    }
    if hand.determined and refinement.structure.group.is_sohncke:
        pairs["_chemical_absolute_configuration"] = "ad"
    return pairs


def treatment_in_words(refinement: Refinement) -> list[str]:
    """Sentences on the hydrogen, any twin, any disorder and any mask."""
    structure, model, sentences = refinement.structure, refinement.model, []
    rides = are_riding(refinement)[structure.is_hydrogen]
    if rides.any():
        factors = " or ".join(f"{own:g}" for own in sorted({tie.factor for tie in model.ties_of(RidingU)}))
        which = "Hydrogen atoms" if rides.all() else f"Of the {len(rides)} hydrogen atoms, {rides.sum()}"
        with_u = f", with Uiso at {factors} times the Ueq of those" * bool(factors)
        sentences.append(f"{which} ride on their parent atoms{with_u}.")
    if not rides.all():
        sentences.append(
            f"The positions of {'the other' if rides.any() else 'the'} hydrogen atoms were refined."
        )
    if refinement.twinning is not None and not refinement.twinning.is_by_inversion:
        sentences.append(f"The crystal was refined as a twin: {refinement.twinning}.")
    elif refinement.dataset.observations.component is not None:
        fractions = " : ".join(f"{own:.2f}" for own in refinement.fractions)
        sentences.append(f"The data are those of a twin (HKLF 5), with fractions {fractions}.")
    sentences += [group.in_words(" ".join) for group in refinement.disorder]
    sentences += [_ON_RESTRAINTS] * bool(refinement.disorder and refinement.restraints)
    return sentences + [_ON_THE_MASK] * bool(refinement.voids)


def _special_details(refinement: Refinement, verdict: str) -> str:
    paragraphs = [verdict, *treatment_in_words(refinement)]
    lines = [line for text in paragraphs for line in textwrap.wrap(single_line(text, 20_000), 78)]
    return "\n".join(text_field("", "\n".join(lines))[1:-1])
