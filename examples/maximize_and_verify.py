"""Maximise the determinant of a random matrix as in the paper, and compare with the proven optimum."""

import numpy as np

import kh_phase

upper = np.triu(np.random.default_rng(1).uniform(0, 0.4, (7, 7)), 1)
matrix = np.eye(7) + upper + upper.T

optimum = kh_phase.verify(matrix)
print(f"optimum {optimum.best.determinant:.6f}, proven {optimum.proven_optimal}")
for name, settings in (("default", kh_phase.ConicSettings()), ("paper", kh_phase.ConicSettings.paper())):
    found = kh_phase.maximize(matrix, starts=10, settings=settings)
    print(f"{name}: {found.best.determinant / optimum.best.determinant:.1%} of it")
