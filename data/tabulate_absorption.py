"""Make kh_phase/crystal/attenuation.tsv. It needs the xraydb package.

    python data/tabulate_absorption.py

The values are those of Elam, Ravel and Sieber, Radiat. Phys. Chem. 63, 121, 2002, as xraydb gives them.
Each element gets only so many energies that straight lines between their logarithms meet the tolerance.
"""

import gemmi
import numpy as np
import xraydb

from kh_phase.crystal.absorption import TABLE_PATH
from kh_phase.crystal.composition import HEAVIEST_ELEMENT

ENERGIES = np.unique(np.geomspace(4000, 80_000, 30_000).round())
"""eV: wavelengths from 3.1 to 0.155 Å."""
TOLERANCE = 0.002


def knots(x, y):
    kept = [0, len(x) - 1]
    while (errors := np.abs(np.interp(x, x[kept], y[kept]) - y)).max() > TOLERANCE:
        kept = sorted([*kept, int(errors.argmax())])
    return kept


def main():
    lines = ["element\tpairs of an energy in eV and a mass attenuation coefficient in cm2/g"]
    for number in range(1, HEAVIEST_ELEMENT + 1):
        symbol = gemmi.Element(number).name
        values = xraydb.mu_elam(symbol, ENERGIES)
        rows = knots(np.log(ENERGIES), np.log(values))
        lines.append(f"{symbol}\t" + " ".join(f"{ENERGIES[row]:.0f} {values[row]:.4g}" for row in rows))
    TABLE_PATH.write_text("\n".join(lines) + "\n", encoding="ascii", newline="")


if __name__ == "__main__":
    main()
