"""Maximise the determinant of two random matrices, and compare with the proven optimum and with all +1."""

import numpy as np

import kh_phase

rng = np.random.default_rng(0)
for kind, largest, filled in (("dense", 0.7, 1.0), ("sparse", 0.6, 0.35)):
    upper = np.triu(rng.uniform(0, largest, (6, 6)) * (rng.random((6, 6)) < filled), 1)
    matrix = np.eye(6) + upper + upper.T
    optimum = kh_phase.verify(matrix).best.determinant
    print(f"{kind}: the proven optimum is {optimum:.6f}")
    plain = np.linalg.det(matrix) if np.linalg.eigvalsh(matrix)[0] > 0 else 0
    print(f"  every sign +1: {plain / optimum:.1%} of it")
    for name, settings in (("default", kh_phase.ConicSettings()), ("paper", kh_phase.ConicSettings.paper())):
        best = kh_phase.maximize(matrix, starts=5, settings=settings).best
        print(f"  {name}: {(best.determinant if best else 0) / optimum:.1%} of it")
