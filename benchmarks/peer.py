"""The peer: smtbx charge flipping, the engine of olex2.solve, set up as Olex2 runs it.

    python benchmarks/peer.py NAME.ins OUT.json RESOLUTION SEED

Needs cctbx-base. Writes whether it claims a solution, and the peaks in the given space group.
"""

import io
import json
import sys
from pathlib import Path

from cctbx import maptbx, miller
from cctbx.array_family import flex
from iotbx import builders, shelx
from iotbx.shelx import hklf
from smtbx.ab_initio import charge_flipping

PEAKS_PER_ATOM = 1.3


class SolvingIterator(charge_flipping.solving_iterator):
    """cctbx 2025.11 multiplies this limit by 1.5 and then fails on the float."""

    _limit = 500
    max_solving_iterations = property(
        lambda self: self._limit, lambda self, n: setattr(self, "_limit", int(n))
    )


def read(ins):
    lines = ins.read_text().splitlines()
    cards = {line[:4].upper(): line.split()[1:] for line in lines}
    builder = builders.crystal_symmetry_builder()
    kept = "\n".join(line for line in lines if line[:4].upper() != "NEUT")
    shelx.crystal_symmetry_parser(shelx.command_stream(file=io.StringIO(kept)), builder).parse()
    symmetry = builder.crystal_symmetry
    reader = hklf.reader(file_name=str(ins.with_suffix(".hkl")))
    data = miller.set(symmetry, reader.indices(), anomalous_flag=False).array(reader.data(), reader.sigmas())
    if cards["HKLF"][0] == "5":
        data = data.select(reader.batch_numbers() > 0)
    data = data.select(data.sigmas() > 0)
    if cards["HKLF"][0] == "3":
        amplitudes = data.set_observation_type_xray_amplitude().merge_equivalents().array()
    else:
        amplitudes = data.set_observation_type_xray_intensity().merge_equivalents().array().f_sq_as_f()
    atoms = sum(float(n) for name, n in zip(cards["SFAC"], cards["UNIT"], strict=True) if name != "H")
    return amplitudes, atoms


def main(ins, out, resolution, seed):
    flex.set_random_seed(int(seed))
    amplitudes, atoms = read(Path(ins))
    amplitudes = amplitudes.resolution_filter(d_min=float(resolution))
    solving = SolvingIterator(
        charge_flipping.weak_reflection_improved_iterator(),
        amplitudes,
        normalisations_for=charge_flipping.amplitude_quasi_normalisations,
    )
    charge_flipping.loop(solving, verbose=False)
    sites = []
    if solving.f_calc_solutions:
        density = solving.f_calc_solutions[0][0].fft_map(symmetry_flags=maptbx.use_space_group_symmetry)
        search = maptbx.peak_search_parameters(min_distance_sym_equiv=1.0, max_clusters=int(2 * atoms) + 5)
        special = amplitudes.special_position_settings(min_distance_sym_equiv=1.0)
        filled = 0
        for site in density.peak_search(search, verify_symmetry=False).all().sites():
            filled += special.site_symmetry(site).multiplicity()
            if sites and filled > PEAKS_PER_ATOM * atoms:
                break
            sites.append(site)
    Path(out).write_text(json.dumps({"solved": bool(sites), "sites": sites}))


if __name__ == "__main__":
    main(*sys.argv[1:])
