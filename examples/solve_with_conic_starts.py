"""Solve the simulated caffeine data from conic starts, and check the model against the true one."""

from pathlib import Path

import kh_phase

DATA = Path(__file__).parents[1] / "data"

solution = kh_phase.solve(kh_phase.read(DATA / "caffeine.ins"), engine="conic")
print(f"solved: {solution.solved}, {solution.formula} in {solution.space_group}, R1 {solution.r1:.3f}")

score = kh_phase.compare(solution.structure, kh_phase.read_model(DATA / "caffeine_model.res"))
print(f"{score.matched:.0%} of the atoms found, from a {solution.start} start")
