"""Indexes or solves a powder pattern with ObjCryst++, the engine of FOX, and prints each result as it comes.

It reads its task as JSON, and runs under a Python that has pyobjcryst, such as Debian's.
"""

import json
import math
import sys
import tempfile
import time

from fox_engine import B_ISO, add_molecule, anneal
from pyobjcryst.atom import Atom
from pyobjcryst.crystal import Crystal
from pyobjcryst.indexing import CellExplorer, CrystalCentering, CrystalSystem, EstimateCellVolume, PeakList
from pyobjcryst.powderpattern import PowderPattern
from pyobjcryst.radiation import RadiationType
from pyobjcryst.scatteringpower import ScatteringPowerAtom

LATTICES = {
    "CUBIC": "PIF",
    "TETRAGONAL": "PI",
    "RHOMBOEDRAL": "P",
    "HEXAGONAL": "P",
    "ORTHOROMBIC": "PABCIF",
    "MONOCLINIC": "PC",
}
PEAKS, GOOD_SCORE = 20, 50
"""As in pyobjcryst's own quick indexing."""


def read_pattern(task):
    pattern = PowderPattern()
    pattern.ImportPowderPattern2ThetaObsSigma(task["path"])
    if task["radiation"] == "neutron":
        pattern.SetRadiationType(RadiationType.RAD_NEUTRON)
    pattern.SetWavelength("Cu" if task["has_doublet"] else task["wavelength"])
    return pattern


def index(task):
    """By dichotomy, from high symmetry down, and then with one foreign line allowed."""
    began = time.monotonic()
    if task["peaks"] is None:
        peaks = read_pattern(task).FindPeaks(1.0, -1, 1000)
    else:
        peaks = PeakList()
        with tempfile.NamedTemporaryFile("w") as file:
            file.writelines(f"{spacing} {sigma} 1\n" for spacing, sigma in task["peaks"])
            file.flush()
            peaks.ImportDhklDSigmaIntensity(file.name)
    count = min(len(peaks), PEAKS)
    peaks.resize(count)
    first, last = (peaks.GetPeakList()[at].dobs for at in (0, count - 1))
    ladder = [(system, own, foreign) for foreign in (0, 1) for system in LATTICES for own in LATTICES[system]]
    ladder.insert(len(ladder) // 2, ("TRICLINIC", "P", 0))
    best = 0
    for system, centring, foreign in ladder:
        lattice = getattr(CrystalSystem, system), getattr(CrystalCentering, f"LATTICE_{centring}")
        explorer = CellExplorer(peaks, lattice[0], foreign)
        least, most = (EstimateCellVolume(last, first / 10, count, *lattice, own) for own in (1.5, 0.3))
        explorer.SetCrystalCentering(lattice[1])
        explorer.SetVolumeMinMax(least, most)
        explorer.SetLengthMinMax(3, max(25, 3 * most ** (1 / 3)))
        explorer.SetAngleMinMax(math.radians(90), math.radians(130))
        explorer.SetD2Error(0)
        explorer.DicVol(10, 4, GOOD_SCORE, 6, verbose=False)
        for solution, score in explorer.GetSolutions():
            if score > best:
                best, cell = score, solution.DirectUnitCell()
                found = {"cell": [*cell[:3], *map(math.degrees, cell[3:6])], "centring": centring}
                print("RUN", json.dumps([time.monotonic() - began, score, found]), flush=True)


def place(task):
    """A Le Bail fit gives the profile. Its time is not counted."""
    crystal = Crystal(*task["cell"][:3], *map(math.radians, task["cell"][3:]), task["group"])
    crystal.SetUseDynPopCorr(task["has_special_positions"])
    for element in {name for part in task["parts"] for name in part["elements"]}:
        crystal.AddScatteringPower(
            ScatteringPowerAtom(element, element, B_ISO if task["is_molecular"] else 1)
        )
    for number, part in enumerate(task["parts"]):
        if len(part["elements"]) > 1:
            add_molecule(crystal, part, f"molecule{number}")
        else:
            crystal.AddScatterer(
                Atom(0, 0, 0, f"atom{number}", crystal.GetScatteringPower(part["elements"][0]))
            )
    pattern = read_pattern(task)
    phase = pattern.AddPowderPatternDiffraction(crystal)
    pattern.SetMaxSinThetaOvLambda(0.5 / task["resolution"])
    pattern.quick_fit_profile(plot=False, verbose=False)
    pattern.quick_fit_profile(plot=False, verbose=False, init_profile=False, asym=True)
    phase.SetExtractionMode(False)
    anneal(crystal, pattern, task)


if __name__ == "__main__":
    wanted = json.load(sys.stdin)
    (place if "parts" in wanted else index)(wanted)
