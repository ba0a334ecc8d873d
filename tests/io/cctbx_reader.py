"""Prints what cctbx makes of a .res file and the .hkl beside it. cctbx crashes in a process with gemmi."""

import json
import re
import sys
from pathlib import Path

from cctbx import xray
from iotbx.shelx import hklf


def r1(structure, res):
    text = res.read_text()
    data = hklf.reader(file_name=str(res.with_suffix(".hkl"))).as_miller_arrays(structure.crystal_symmetry())[
        0
    ]
    if re.search(r"(?m)^HKLF 3", text):
        data = data.set_observation_type_xray_amplitude().f_as_f_sq()
    data = data.as_non_anomalous_array().merge_equivalents().array().eliminate_sys_absent()
    observed = data.select(data.data() > 2 * data.sigmas()).set_observation_type_xray_intensity().f_sq_as_f()
    structure.set_inelastic_form_factors(float(re.search(r"(?m)^CELL (\S+)", text)[1]), "sasaki")
    calculated = observed.structure_factors_from_scatterers(structure, algorithm="direct").f_calc()
    scale = float(re.search(r"(?m)^FVAR (\S+)", text)[1])
    return observed.r1_factor(calculated, scale_factor=scale, assume_index_matching=True)


if __name__ == "__main__":
    res = Path(sys.argv[1])
    structure = xray.structure.from_shelx(filename=str(res), strictly_shelxl=True)
    atoms = [(a.element_symbol(), a.site, a.occupancy, a.multiplicity()) for a in structure.scatterers()]
    columns = dict(
        zip(("elements", "sites", "occupancy", "multiplicity"), zip(*atoms, strict=True), strict=True)
    )
    print(json.dumps(columns | {"r1": r1(structure, res) if res.with_suffix(".hkl").exists() else None}))
