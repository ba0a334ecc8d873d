"""Places molecules with ObjCryst++, the engine of FOX, and prints the best atoms so far after each run.

It reads its task as JSON, and runs under a Python that has pyobjcryst, such as Debian's.
"""

import json
import math
import sys
import tempfile
import time

import numpy as np
from pyobjcryst.crystal import Crystal
from pyobjcryst.diffractiondatasinglecrystal import DiffractionDataSingleCrystal
from pyobjcryst.globaloptim import AnnealingSchedule, MonteCarlo
from pyobjcryst.molecule import Molecule
from pyobjcryst.scatteringpower import ScatteringPowerAtom

B_ISO = 3.0


def add_molecule(crystal, part, name):
    """With FOX's usual restraints on bonds and angles, and its planar groups kept flat."""
    molecule, points = Molecule(crystal, name), np.array(part["points"])
    for number, (element, point) in enumerate(zip(part["elements"], points.tolist(), strict=True)):
        molecule.AddAtom(*point, crystal.GetScatteringPower(element), f"{element}{number}")
    atoms = [molecule.GetAtom(number) for number in range(len(points))]
    for one, other in part["bonds"]:
        molecule.AddBond(atoms[one], atoms[other], math.dist(points[one], points[other]), 0.01, 0.02, 1)
    for one, middle, other in part["angles"]:
        arms = points[[one, other]] - points[middle]
        angle = math.acos(arms[0] @ arms[1] / np.prod(np.linalg.norm(arms, axis=1)))
        molecule.AddBondAngle(atoms[one], atoms[middle], atoms[other], angle, 0.01, 0.02)
    for group in part["rigid"]:
        molecule.AddRigidGroup([atoms[number] for number in group])
    crystal.AddScatterer(molecule)


def main(task):
    crystal = Crystal(*task["cell"][:3], *map(math.radians, task["cell"][3:]), task["group"])
    crystal.SetUseDynPopCorr(False)
    for element in {name for part in task["parts"] for name in part["elements"]}:
        crystal.AddScatteringPower(ScatteringPowerAtom(element, element, B_ISO))
    for number, part in enumerate(task["parts"]):
        add_molecule(crystal, part, f"molecule{number}")
    data = DiffractionDataSingleCrystal(crystal)
    data.SetWavelength(0.71073)
    with tempfile.NamedTemporaryFile("w") as file:
        np.savetxt(file.name, np.transpose(task["reflections"]), "%d %d %d %g %g")
        data.ImportHklIobsSigma(file.name, len(task["reflections"][0]))
    anneal(crystal, data, task)


def anneal(crystal, data, task):
    search = MonteCarlo()
    search.AddRefinableObj(crystal)
    search.AddRefinableObj(data)
    search.SetAlgorithmParallTempering(
        AnnealingSchedule.SMART, 1e6, 0.001, AnnealingSchedule.EXPONENTIAL, 16, 0.125
    )
    began = time.monotonic()
    while time.monotonic() - began < task["seconds"]:
        search.RandomizeStartingConfig()
        search.Optimize(task["steps"], 0, task["seconds"] - (time.monotonic() - began))
        sites = [[own.X, own.Y, own.Z] for own in crystal.GetScatteringComponentList()]
        print("RUN", json.dumps([time.monotonic() - began, search.GetLogLikelihood(), sites]), flush=True)


if __name__ == "__main__":
    main(json.load(sys.stdin))
