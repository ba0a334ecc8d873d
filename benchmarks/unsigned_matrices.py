"""The best determinant of each centrosymmetric case's KH matrix, beside that of its magnitudes.

A matrix has the determinant of its magnitudes if negating some rows and the same columns makes every cell
positive. That is so when every triplet of its signs is positive.
"""

from pathlib import Path

import click
import numpy as np

import kh_phase
from kh_phase.maxdet.problem import log_determinant
from kh_phase.modelling.checks.comparison import true_signs


def measure(path, order):
    dataset, reference = kh_phase.read(path / f"{path.name}.ins"), kh_phase.read_model(path / "reference.cif")
    growth = kh_phase.grow(dataset, order, order, engine="ascent", starts=200, probes=False)
    tied = growth.tied_matrix(step := next(growth))
    signs = true_signs(tied.hkl, reference, dataset.cell, dataset.scattering)
    values = (
        step.log_determinant,
        log_determinant(np.abs(growth.matrix(step))),
        tied.problem.log_determinant(signs),
    )
    return (*values, growth.count_variants(step))


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--order", default=19)
def main(folder, order):
    rows = []
    for path in sorted(folder.glob("*/reference.cif")):
        if kh_phase.read_model(path).group.is_centrosymmetric:
            rows.append(measure(path.parent, order))
            print(
                "{:30} best {:.4f}, unsigned {:.4f}, true signs {:.4f}, {} variants".format(
                    path.parent.name, *rows[-1]
                )
            )
    best, unsigned, true, variants = np.transpose(rows)
    is_unsigned = np.isclose(best, unsigned, atol=1e-9)
    print(f"of {len(rows)}, the best determinant is that of the unsigned matrix in {is_unsigned.sum()},")
    print(f"higher in {np.sum(best > unsigned + 1e-9)} and lower in {np.sum(best < unsigned - 1e-9)}.")
    print(f"The true signs reach the best in {np.isclose(best, true, atol=1e-9).sum()}.")
    print(f"Where it is unsigned, a median of {np.median(variants[is_unsigned]):g} variants share it.")


if __name__ == "__main__":
    main()
