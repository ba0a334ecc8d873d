"""Prints as JSON what smtbx, the engine of olex2.refine, makes of a .res file and the .hkl beside it.

It runs as a process of its own, since cctbx and gemmi crash in one.
"""

import io
import json
import re
import sys
import time
from pathlib import Path

import numpy as np
import smtbx.utils
from cctbx import miller, sgtbx, xray
from cctbx.array_family import flex
from cctbx.eltbx import covalent_radii
from iotbx.builders import crystal_structure_builder
from iotbx.shelx import hklf, parse_smtbx_refinement_model
from smtbx import masks
from smtbx.refinement import constraints, least_squares
from smtbx.refinement.constraints import rigid

NEIGHBOURS = {"tertiary": 3, "secondary": 2, "terminal": 1, "staggered": 1}


def numbers_on(text, keyword):
    found = re.search(rf"(?m)^{keyword} (.*)", re.sub(r"=\n", "", text))
    return [float(word) for word in found[1].split()] if found else []


def read_observations(res, text, structure, merging):
    """merging is "shelx" or cctbx's own "gaussian"."""
    code, scale, *matrix = [*numbers_on(text, "HKLF"), 1][: 11 if len(numbers_on(text, "HKLF")) > 2 else 2]
    file = hklf.reader(file_name=str(res.with_suffix(".hkl")))
    indices = np.rint(np.array(file.indices()) @ np.reshape(matrix or np.eye(3), (3, 3)).T).astype(int)
    anomalous = not structure.space_group().is_centric()
    reflections = miller.set(structure.crystal_symmetry(), flex.miller_index(indices.tolist()), anomalous)
    data = reflections.array(file.data() * scale, file.sigmas() * scale)
    data = data.set_observation_type_xray_amplitude().f_as_f_sq() if code == 3 else data
    data = data.set_observation_type_xray_intensity()
    fractions, law = numbers_on(text, "BASF"), numbers_on(text, "TWIN")
    if code != 5:
        data = (
            data.select(data.sigmas() > 0).merge_equivalents(algorithm=merging).array().eliminate_sys_absent()
        )
    data = data.customized_copy(data=flex.double(np.maximum(data.data(), -np.array(data.sigmas()))))
    data.set_observation_type_xray_intensity()
    if code == 5:
        shares = [xray.twin_fraction(share, True) for share in fractions]
        return data.as_xray_observations(scale_indices=file.batch_numbers(), twin_fractions=shares), shares
    laws = []
    if law:
        turn, count = np.reshape(law[:9], (3, 3)).T, round(law[9])
        powers = [np.linalg.matrix_power(turn, k) for k in range(count if count > 0 else -count // 2)]
        laws = [*powers, *(-power for power in powers if count < 0)][1:]
    shares = [
        xray.twin_component(sgtbx.rot_mx(np.rint(own).astype(int).ravel().tolist()), share, True)
        for own, share in zip(laws, fractions, strict=False)
    ]
    return data.as_xray_observations(twin_components=shares), shares


def connect(structure, builder):
    """As Olex2 does, bonds beyond those that a hydrogen group needs are dropped, the loosest first."""
    table = smtbx.utils.connectivity_table(
        structure, conformer_indices=builder.conformer_indices, sym_excl_indices=builder.sym_excl_indices
    )
    atoms, cell, parts = structure.scatterers(), structure.unit_cell(), builder.conformer_indices
    for group in builder.constraints:
        needed = NEIGHBOURS.get(type(group).__name__.split("_")[0])
        if needed is None:
            continue
        bonds = []
        for other, operators in table.pair_sym_table.full_connectivity()[group.pivot].items():
            for operator in operators:
                own_part = parts[group.constrained_site_indices[0]]
                is_own = other in group.constrained_site_indices or (
                    own_part and parts[other] not in (0, own_part)
                )
                radius = covalent_radii.table(atoms[other].element_symbol()).radius()
                distance = cell.distance(atoms[group.pivot].site, operator * atoms[other].site)
                bonds += [] if is_own else [(distance + 9 * (radius < 0.5), other, operator)]
        for _, other, operator in sorted(bonds, key=lambda bond: bond[0])[needed:]:
            table.remove_bond(group.pivot, other, operator)
    return table


def plain_riders(text, structure):
    """smtbx's reader passes over AFIX 3."""
    labels, groups = [atom.label.upper() for atom in structure.scatterers()], []
    for block in re.findall(r"(?ms)^AFIX 3\n(.*?)(?=^AFIX)", text):
        atoms = [labels.index(line.split()[0]) for line in block.splitlines() if line.split()[0] in labels]
        pivot = max(at for at in range(atoms[0]) if not labels[at].startswith("H"))
        groups.append(rigid.rigid_riding_expandable_group(pivot, atoms, False))
    return groups


def read_model(text):
    """cctbx's reader differs from SHELXL's in three things.

    It does not know ABIN. It puts an atom on a symmetry element from 0.5 Å between its images, and not from
    0.1 Å. And it lets a second part's hydrogen ride on that of the first, and not on their shared parent.
    """
    crystal_structure_builder.__init__.__defaults__ = (True, 0.1)
    file = io.StringIO(re.sub(r"(?m)^ABIN.*\n", "", text))
    builder = parse_smtbx_refinement_model(file=file, strictly_shelxl=False)
    for group in builder.constraints:
        while hasattr(group, "pivot") and builder.structure.scatterers()[group.pivot].element_symbol() == "H":
            group.pivot -= 1
    tie_to_first(builder.constraints)
    return builder


def tie_to_first(ties):
    """The reader ties each occupancy to the one before, but the engine then takes that for the first."""
    known = {}
    for tie in ties:
        if hasattr(tie, "linear_form"):
            (before, atom), ((one, other), total) = tie.scatterer_indices, tie.linear_form
            first, slope, offset = known.get(before, (before, 1, 0))
            known[atom] = first, slope, offset = first, -one * slope / other, (total - one * offset) / other
            tie.scatterer_indices, tie.linear_form = (first, atom), ((-slope, 1), offset)


def read_mask(res, text, reflections):
    """The .fab file's structure factors for these reflections, if the .res has an ABIN card."""
    if not re.search(r"(?m)^ABIN", text):
        return None
    table = np.loadtxt(res.with_suffix(".fab"))[:-1]
    indices, factors = (
        flex.miller_index(table[:, :3].astype(int).tolist()),
        flex.complex_double(table[:, 3:] @ [1, 1j]),
    )
    listed = miller.set(reflections, indices, reflections.anomalous_flag()).array(factors).map_to_asu()
    by_index = dict(zip(listed.indices(), listed.data(), strict=True))
    return reflections.array(flex.complex_double([by_index[index] for index in reflections.indices()]))


def own_mask(engine):
    """The volume and the electrons of smtbx's mask for the same atoms, with the radii that Olex2 uses."""
    mask = masks.mask(engine.xray_structure, engine.observations.fo_sq)
    mask.compute(solvent_radius=1.2, shrink_truncation_radius=1.2)
    mask.structure_factors()
    volume = mask.n_solvent_grid_points() / mask.mask.data.size() * engine.xray_structure.unit_cell().volume()
    return {"volume": volume, "electrons": mask.f_000_s}


def make_least_squares(res, merging="shelx", tables=None):
    """With tables, such as "sasaki", f' and f'' come from cctbx and not from the file's DISP cards."""
    text = res.read_text()
    builder = read_model(text)
    structure, wavelength = builder.structure, builder.wavelength_in_angstrom
    structure.scattering_type_registry(table="it1992")
    if tables and "Th" not in [atom.element_symbol() for atom in structure.scatterers()]:  # Sasaki's lack it
        structure.set_inelastic_form_factors(wavelength, tables)
    else:
        given = {
            name: (float(real), float(imaginary))
            for name, real, imaginary in re.findall(r"(?m)^DISP (\w+) (\S+) (\S+)", text)
        }
        for atom in structure.scatterers():
            atom.fp, atom.fdp = given.get(atom.element_symbol(), (0, 0))
            atom.flags.set_use_fp_fdp(True)
    observations, fractions = read_observations(res, text, structure, merging)
    extinction = xray.dummy_extinction_correction()
    for value in numbers_on(text, "EXTI"):
        extinction = xray.shelx_extinction_correction(structure.unit_cell(), wavelength, value)
        extinction.grad = True
    ties = [*builder.constraints, *plain_riders(text, structure)]
    reparametrisation = constraints.reparametrisation(
        structure, ties, connect(structure, builder), twin_fractions=fractions or None, extinction=extinction
    )
    return least_squares.crystallographic_ls(
        observations,
        reparametrisation,
        may_parallelise=False,
        f_mask=read_mask(res, text, observations.fo_sq),
        restraints_manager=builder.restraints_manager,
        weighting_scheme=builder.weighting_scheme,
        initial_scale_factor=numbers_on(text, "FVAR")[0] ** 2,
    )


def r1_of(engine):
    engine.build_up(objective_only=True)
    return engine.r1_factor(cutoff_factor=2)[0]


def values_of(structure):
    """(atoms, 9): the site and the Uij as in SHELX, or else the U six times."""
    lengths = np.array(structure.unit_cell().reciprocal_parameters()[:3])
    units = lengths[[0, 1, 2, 0, 0, 1]] * lengths[[0, 1, 2, 1, 2, 2]]
    rows = [
        [
            *atom.site,
            *((atom.u_star / units)[[0, 1, 2, 5, 4, 3]] if atom.flags.use_u_aniso() else [atom.u_iso] * 6),
        ]
        for atom in structure.scatterers()
    ]
    return np.array(rows), units


def one_cycle(engine):
    """Its time, and each atom's shifts and uncertainties."""
    began = time.perf_counter()
    engine.build_up()
    engine.solve()
    seconds = time.perf_counter() - began
    structure, covariance = engine.xray_structure, engine.covariance_matrix_and_annotations()
    variances = dict(zip(covariance.annotations, covariance.diagonal(), strict=True))
    before, units = values_of(structure)
    engine.step_forward()
    sigmas = []
    for atom in structure.scatterers():
        site = [variances.get(f"{atom.label}.{axis}", 0) for axis in "xyz"]
        u = (
            np.array([variances.get(f"{atom.label}.u{pair}", 0) for pair in (11, 22, 33, 12, 13, 23)])
            / units**2
        )
        u = (
            u[[0, 1, 2, 5, 4, 3]]
            if atom.flags.use_u_aniso()
            else [variances.get(f"{atom.label}.uiso", 0)] * 6
        )
        sigmas.append(np.sqrt(np.abs([*site, *u])).tolist())
    return {
        "seconds": seconds,
        "restraints": engine.n_restraints,
        "shifts": (values_of(structure)[0] - before).tolist(),
        "sigmas": sigmas,
    }


if __name__ == "__main__":
    path = Path(sys.argv[1])
    engine = make_least_squares(path)
    figures = {
        "r1": r1_of(engine),
        "r1_by_its_defaults": r1_of(make_least_squares(path, "gaussian", "sasaki")),
        "parameters": engine.reparametrisation.n_independents + 1,
    }
    figures |= own_mask(engine) if engine.f_mask is not None else {}
    print(json.dumps(figures | (one_cycle(engine) if "--r1" not in sys.argv else {})))
