"""Run as a program: the distance restraints that cctbx reads in a .res, as [target, actual] in Å."""

import json
import sys

from cctbx import geometry_restraints
from iotbx import builders, shelx

if __name__ == "__main__":
    builder = builders.restrained_crystal_structure_builder()
    stream = shelx.command_stream(filename=sys.argv[1])
    symmetry = shelx.crystal_symmetry_parser(stream, builder)
    restraints = shelx.restraint_parser(symmetry.filtered_commands(), builder)
    shelx.atom_parser(restraints.filtered_commands(), builder).parse()
    cell, sites = builder.structure.unit_cell(), builder.structure.sites_cart()
    bonds = [geometry_restraints.bond(cell, sites, proxy) for proxy in builder.proxies()["bond"]]
    print(json.dumps([[bond.distance_ideal, bond.distance_model] for bond in bonds]))
