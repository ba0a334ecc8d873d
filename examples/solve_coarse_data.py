"""Cut the simulated caffeine data at 1.8 Å, solve them by the rank of the KH matrix, and show that rank."""

from pathlib import Path

import kh_phase

data = Path(__file__).parents[1] / "data"
solution = kh_phase.solve(kh_phase.read(data / "caffeine.ins"), resolution=1.8, engine="rank")
score = kh_phase.compare(solution.structure, kh_phase.read_model(data / "caffeine_model.res"))
print(f"{score.matched:.0%} of the atoms found by {solution.method}; solved: {solution.solved}")

spectrum = solution.spectrum
print(f"A matrix of order {len(spectrum.eigenvalues)} for {spectrum.atoms} atoms:")
print("place  solution  random phases")
for place in range(0, len(spectrum.eigenvalues), spectrum.atoms // 4):
    print(f"{place + 1:5} {spectrum.eigenvalues[place]:9.2f} {spectrum.of_random_phases[place]:14.2f}")
