"""What the CIF of a refined model has beyond that of a solution: figures, ellipsoids and geometry."""

from __future__ import annotations

import textwrap

import gemmi
import numpy as np

from ..._support.arrays import Array
from ..._support.text.decoding import single_line
from ..._support.text.uncertain_numbers import with_uncertainty
from ...chemistry.voids import PROBE_RADIUS
from ...crystal.composition import hill_order
from ...modelling.finishing.refinement import Refinement
from ...refinement.geometry import HydrogenBond, Measure
from ...refinement.model import FreeVariable, Riding
from ...version import VERSION
from .cif_values import ATOM_COLUMNS, loop, quoted, text_field

_GRAMS_PER_DALTON = 1.66054
"""In units of 10⁻²⁴ g, which over Å³ gives g/cm³."""
_VOID_COLUMNS = ("nr", "average_x", "average_y", "average_z", "volume", "count_electrons", "content")
_ON_RESTRAINTS = "The restraints are listed in the embedded .res file."
_ON_THE_MASK = (
    "The density in the voids was added to the calculated structure factors (van der Sluis and Spek, Acta "
    "Cryst. A46, 194, 1990). The measured intensities are unchanged. The formula, its weight and the density "
    "leave out this solvent."
)


def refinement_pairs(refinement: Refinement, units: int, verdict: str) -> dict[str, object]:
    """units is Z."""
    structure, weights, hand = refinement.structure, refinement.weights, refinement.hand
    contents, is_riding = structure.contents(), _is_riding(refinement)
    mass = sum(count * gemmi.Element(name).weight for name, count in contents.items())
    treatments = {(True,): "constr", (False,): "refxyz", (False, True): "mixed", (): "undef"}
    formula = rf"w=1/[\s^2^(Fo^2^)+({weights.a:.4f}P)^2^+{weights.b:.4f}P] where P=(Fo^2^+2Fc^2^)/3"
    pairs = {
        "_computing_structure_refinement": quoted(f"kh-phase {VERSION}"),
        "_chemical_formula_moiety": "?" if refinement.compound is None else quoted(str(refinement.compound)),
        "_chemical_formula_weight": f"{mass / units:.2f}",
        "_exptl_crystal_density_diffrn": f"{_GRAMS_PER_DALTON * mass / structure.cell.volume:.3f}",
        "_reflns_number_total": refinement.reflections,
        "_reflns_number_gt": refinement.observed,
        "_refine_ls_structure_factor_coef": "Fsqd",
        "_refine_ls_matrix_type": "full" if refinement.is_full_matrix else "userblock",
        "_refine_ls_weighting_scheme": "calc",
        "_refine_ls_weighting_details": f"\n {quoted(formula)}",
        "_refine_ls_hydrogen_treatment": treatments[
            tuple(np.unique(is_riding[structure.is_hydrogen]).tolist())
        ],
        "_refine_ls_extinction_method": "none" if refinement.extinction is None else "SHELXL",
        "_refine_ls_number_reflns": refinement.reflections,
        "_refine_ls_number_parameters": refinement.parameters,
        "_refine_ls_number_restraints": refinement.restraints,
        "_refine_ls_R_factor_all": f"{refinement.r1_all:.4f}",
        "_refine_ls_wR_factor_ref": f"{refinement.wr2:.4f}",
        "_refine_ls_goodness_of_fit_ref": f"{refinement.goodness_of_fit:.3f}",
        "_refine_ls_wR_factor_gt": f"{refinement.for_writing.wr2_observed:.4f}",
        "_refine_ls_restrained_S_all": f"{refinement.for_writing.restrained_goodness:.3f}",
        "_refine_ls_shift/su_max": f"{refinement.largest_shift:.3f}",
        "_refine_ls_shift/su_mean": f"{refinement.for_writing.mean_shift:.3f}",
        "_refine_diff_density_max": f"{max((peak.height for peak in refinement.peaks), default=0):.3f}",
        "_refine_diff_density_min": f"{refinement.deepest_hole:.3f}",
        "_refine_diff_density_rms": f"{refinement.map_rms:.3f}",
    }
    if not refinement.cycles:
        pairs["_refine_ls_shift/su_max"] = pairs["_refine_ls_shift/su_mean"] = "?"
    if refinement.disorder or refinement.voids:
        pairs["_refine_special_details"] = _special_details(refinement, verdict)
    if refinement.voids:
        pairs["_smtbx_masks_void_probe_radius"] = pairs["_smtbx_masks_void_truncation_radius"] = PROBE_RADIUS
    if refinement.extinction is not None:
        pairs["_refine_ls_extinction_coef"] = with_uncertainty(
            refinement.extinction, refinement.uncertainties.extinction, 6
        )
    if hand is not None and hand.flack is not None:
        pairs["_refine_ls_abs_structure_Flack"] = with_uncertainty(hand.flack, hand.flack_sigma or 0, 2)
        pairs["_refine_ls_abs_structure_details"] = quoted(
            "Refined as an inversion twin"
            if hand.is_refined
            else f"Parsons quotients of {hand.pairs} Friedel pairs"
        )
    return pairs


def _special_details(refinement: Refinement, verdict: str) -> str:
    paragraphs = [verdict, *(group.in_words(" ".join) for group in refinement.disorder)]
    paragraphs += [_ON_RESTRAINTS] * bool(refinement.disorder and refinement.restraints)
    paragraphs += [_ON_THE_MASK] * bool(refinement.voids)
    lines = [line for text in paragraphs for line in textwrap.wrap(single_line(text, 20_000), 78)]
    return "\n".join(text_field("", "\n".join(lines))[:-1])


def refined_loops(refinement: Refinement) -> list[str]:
    structure, geometry, scattering = refinement.structure, refinement.geometry, refinement.scattering
    types = [
        "{} {:.4f} {:.4f}".format(name, *scattering.dispersion(name))
        for name in hill_order(structure.contents())
    ]
    bonds = [f"{_labels(own)} {_number(own, 4)} {own.symmetry[1]}" for own in geometry.bonds]
    angles = [
        f"{_labels(own)} {_number(own, 1)} {own.symmetry[0]} {own.symmetry[2]}" for own in geometry.angles
    ]
    voids = [
        "{} {:.3f} {:.3f} {:.3f} {:.1f} {:.1f} ?".format(number, *void.centre, void.volume, void.electrons)
        for number, void in enumerate(refinement.voids, 1)
    ]
    hydrogen_bonds = [*map(_hydrogen_bond_row, geometry.hydrogen_bonds)]
    ends = ("atom_site_label_1", "atom_site_label_2", "atom_site_label_3")
    hydrogen_columns = (
        *(
            "atom_site_label_D",
            "atom_site_label_H",
            "atom_site_label_A",
            "distance_DH",
            "distance_HA",
            "distance_DA",
        ),
        *("angle_DHA", "site_symmetry_D", "site_symmetry_A"),
    )
    return [
        *loop("_atom_type_", ("symbol", "scat_dispersion_real", "scat_dispersion_imag"), types),
        *loop(
            "_atom_site_",
            (*ATOM_COLUMNS, "calc_flag", "disorder_assembly", "disorder_group"),
            _atom_rows(refinement),
        ),
        *loop(
            "_atom_site_aniso_",
            ("label", "U_11", "U_22", "U_33", "U_23", "U_13", "U_12"),
            _ellipsoid_rows(refinement),
        ),
        *loop("_twin_individual_", ("id", "mass_fraction_refined"), _twin_rows(refinement)),
        *loop("_smtbx_masks_void_", _VOID_COLUMNS, voids),
        *loop("_geom_bond_", (*ends[:2], "distance", "site_symmetry_2"), bonds),
        *loop(
            "_geom_angle", (*(f"_{end}" for end in ends), "", "_site_symmetry_1", "_site_symmetry_3"), angles
        ),
        *loop("_geom_hbond_", hydrogen_columns, hydrogen_bonds),
    ]


def _is_riding(refinement: Refinement) -> Array:
    riders = [atom for tie in refinement.model.ties_of(Riding) for atom in tie.atoms[1:]]
    return np.isin(np.arange(len(refinement.structure)), riders)


def _atom_rows(refinement: Refinement) -> list[str]:
    """A riding atom's uncertainties are its parent's, and are left out."""
    structure, sigmas, rows = refinement.structure, refinement.uncertainties, []
    is_riding, has_own_u = _is_riding(refinement), refinement.model.parents < 0
    assemblies = _assemblies(refinement)
    for atom, label in enumerate(structure.labels()):
        site = zip(structure.sites[atom], sigmas.sites[atom] * ~is_riding[atom], strict=True)
        words = (
            quoted(label),
            structure.elements[atom],
            *(with_uncertainty(value, sigma, 6) for value, sigma in site),
            with_uncertainty(structure.u_iso[atom], sigmas.u_iso[atom] * has_own_u[atom], 3),
            "Uani" if structure.is_anisotropic[atom] else "Uiso",
            with_uncertainty(structure.occupancy[atom], sigmas.occupancy[atom], 4).removesuffix(".0000"),
            str(round(1 / structure.site_fraction[atom])),
            "calc" if is_riding[atom] else "d",
            assemblies[atom],
            str(structure.part[atom] or "."),
        )
        rows.append(" ".join(words))
    return rows


def _assemblies(refinement: Refinement) -> list[str]:
    """For each atom, the number of its disordered group, or a dot."""
    model, labels = refinement.model, refinement.structure.labels()
    numbers = {
        label: str(number)
        for number, group in enumerate(refinement.disorder, 1)
        for label in (*group.first, *group.second)
    }
    leaders = np.where(model.parents < 0, np.arange(len(labels)), model.parents)
    for variable in model.ties_of(FreeVariable):  # hydrogen on a shared atom follows only its occupancy
        leaders[[atom for atom in variable.atoms if labels[leaders[atom]] not in numbers]] = variable.atoms[0]
    return [numbers.get(labels[atom], ".") for atom in leaders]


def _ellipsoid_rows(refinement: Refinement) -> list[str]:
    structure, sigmas, labels = (
        refinement.structure,
        refinement.uncertainties.u_aniso,
        refinement.structure.labels(),
    )
    if structure.u_aniso is None:
        return []
    return [
        " ".join(
            [quoted(labels[atom]), *map(with_uncertainty, structure.u_aniso[atom], sigmas[atom], [5] * 6)]
        )
        for atom in np.flatnonzero(structure.is_anisotropic)
    ]


def _twin_rows(refinement: Refinement) -> list[str]:
    if refinement.twinning is None and refinement.dataset.observations.component is None:
        return []
    # The data cannot tell some domains apart, and an uncertainty above 1 would round their fractions away.
    others = [sigma if sigma < 1 else 0.0 for sigma in refinement.uncertainties.fractions]
    sigmas = (others[0] if len(others) == 1 else 0, *others)
    return [
        f"{number} {with_uncertainty(*pair, 4)}"
        for number, pair in enumerate(zip(refinement.fractions, sigmas, strict=False), 1)
    ]


def _hydrogen_bond_row(bond: HydrogenBond) -> str:
    distances = (_number(own, 2) for own in (bond.to_donor, bond.to_acceptor, bond.across))
    return " ".join([_labels(bond.angle), *distances, _number(bond.angle, 1), *bond.angle.symmetry[::2]])


def _labels(measure: Measure) -> str:
    return " ".join(map(quoted, measure.atoms))


def _number(measure: Measure, places: int) -> str:
    return with_uncertainty(measure.value, measure.sigma, places)
