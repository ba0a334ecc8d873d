"""From arrays to a structure: grow a KH matrix, verify its first rows, and solve from its signs."""

from pathlib import Path

import numpy as np

import kh_phase

table = np.genfromtxt(Path(__file__).parents[1] / "data" / "caffeine.hkl", delimiter=[4, 4, 4, 8, 8])
known = {"cell": (8.95, 16.8, 7.25, 90, 101.5, 90), "space_group": "P21/c", "formula": "C8 H10 N4 O2"}
dataset = kh_phase.Dataset.from_arrays(table[:, :3], table[:, 3], table[:, 4], **known)

first, *_, last = kh_phase.grow(dataset, 10, 25, engine="ascent")
proof = kh_phase.verify(dataset, order=first.order)
print(f"order {first.order}: grown {first.determinant:.6f}, proven {proof.best.determinant:.6f}")
print(last)

solution = kh_phase.solve(dataset, start=last, refine=True)
print(f"{solution.grade}: {solution.formula}, from {solution.start} and {solution.method}")
print(solution.refinement.geometry.bonds[:2])
