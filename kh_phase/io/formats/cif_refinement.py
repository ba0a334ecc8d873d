"""The tables in the CIF of a refined model: its atoms, their ellipsoids and their geometry."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..._support.text.uncertain_numbers import with_uncertainty
from ...crystal.composition import hill_order
from ...modelling.finishing.refinement import Refinement
from ...refinement.measures import Geometry, HydrogenBond, Measure
from ...refinement.model import FreeVariable, Riding, RidingU, RigidGroup
from .cif_values import ATOM_COLUMNS, loop, quoted

_VOID_COLUMNS = ("nr", "average_x", "average_y", "average_z", "volume", "count_electrons", "content")
_FLAG_COLUMNS = ("refinement_flags_posn", "refinement_flags_adp", "refinement_flags_occupancy")
_FACTOR_SOURCES = {
    "xray": "International Tables Vol C Table 6.1.1.4, Cromer-Liberman dispersion",
    "electron": "International Tables Vol C Table 4.3.2.2",
    "neutron": "Sears, Neutron News 3 (1992) 26",
}
_ON_DISTANCES = ("DFIX", "DANG", "SADI", "CHIV", "FLAT")


def refined_loops(refinement: Refinement) -> list[str]:
    structure, scattering = refinement.structure, refinement.scattering
    types = []
    for name in hill_order(structure.contents()):
        source = "the SFAC card" if name in scattering.custom else _FACTOR_SOURCES[scattering.radiation]
        real, imaginary = scattering.dispersion(name)
        types.append(f"{name} {name} {real:.4f} {imaginary:.4f}\n{quoted(source)}")
    voids = [
        "{} {:.3f} {:.3f} {:.3f} {:.1f} {:.1f} ?".format(number, *void.centre, void.volume, void.electrons)
        for number, void in enumerate(refinement.voids, 1)
    ]
    return [
        *loop(
            "_atom_type_",
            ("symbol", "description", "scat_dispersion_real", "scat_dispersion_imag", "scat_source"),
            types,
        ),
        *loop(
            "_atom_site_",
            (*ATOM_COLUMNS, "calc_flag", *_FLAG_COLUMNS, "disorder_assembly", "disorder_group"),
            _atom_rows(refinement),
        ),
        *loop(
            "_atom_site_aniso_",
            ("label", "U_11", "U_22", "U_33", "U_23", "U_13", "U_12"),
            _ellipsoid_rows(refinement),
        ),
        *loop("_twin_individual_", ("id", "mass_fraction_refined"), _twin_rows(refinement)),
        *loop("_smtbx_masks_void_", _VOID_COLUMNS, voids),
        *geometry_loops(refinement.geometry),
    ]


def geometry_loops(geometry: Geometry) -> list[str]:
    torsions = [f"{_labels(own)} {_number(own, 1)} {' '.join(own.symmetry)}" for own in geometry.torsions]
    torsion_columns = (
        *(f"_atom_site_label_{end}" for end in "1234"),
        "",
        *(f"_site_symmetry_{end}" for end in "1234"),
    )
    bonds = [f"{_labels(own)} {_number(own, 4)} {own.symmetry[1]}" for own in geometry.bonds]
    angles = [
        f"{_labels(own)} {_number(own, 1)} {own.symmetry[0]} {own.symmetry[2]}" for own in geometry.angles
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
        *loop("_geom_bond_", (*ends[:2], "distance", "site_symmetry_2"), bonds),
        *loop(
            "_geom_angle", (*(f"_{end}" for end in ends), "", "_site_symmetry_1", "_site_symmetry_3"), angles
        ),
        *loop("_geom_torsion", torsion_columns, torsions),
        *loop("_geom_hbond_", hydrogen_columns, hydrogen_bonds),
    ]


def are_riding(refinement: Refinement) -> Array:
    riders = [atom for tie in refinement.model.ties_of(Riding) for atom in tie.atoms[1:]]
    return np.isin(np.arange(len(refinement.structure)), riders)


def _atom_rows(refinement: Refinement) -> list[str]:
    """A riding atom's uncertainties are its parent's, and are left out."""
    structure, sigmas, rows = refinement.structure, refinement.uncertainties, []
    is_riding, has_own_u = are_riding(refinement), refinement.model.parents < 0
    assemblies, flags = _assemblies(refinement), _flags(refinement)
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
            flags[atom],
            assemblies[atom],
            str(structure.part[atom] or "."),
        )
        rows.append(" ".join(words))
    return rows


def _flags(refinement: Refinement) -> list[str]:
    """For each atom: how its position, its displacement and its occupancy were tied."""
    model, structure = refinement.model, refinement.structure
    restraints = model.restraints_in_force()
    on_distances = {atom for own in restraints if own.keyword in _ON_DISTANCES for atom in own.atoms}
    on_u = {atom for own in restraints if own.is_on_displacements for atom in model.atoms_under(own)}
    on_u |= {tie.atoms[1] for tie in model.ties_of(RidingU)}
    in_groups = {atom for tie in model.ties_of(RigidGroup) for atom in tie.atoms}
    flags = []
    for atom, is_riding in enumerate(are_riding(refinement).tolist()):
        is_special = structure.site_fraction[atom] < 1
        marks = {"D": atom in on_distances, "G": atom in in_groups, "R": is_riding, "S": is_special}
        position = "".join(letter for letter, is_set in marks.items() if is_set)
        displacement = "T" * bool(is_special and structure.is_anisotropic[atom]) + "U" * (atom in on_u)
        flags.append(
            f"{position or '.'} {displacement or '.'} {'P' if structure.occupancy[atom] < 1 else '.'}"
        )
    return flags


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
