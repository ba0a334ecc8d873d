"""Grow a KH matrix with one row of your own, and stop once the determinant is low, and rank its variants."""

from pathlib import Path

import kh_phase

dataset = kh_phase.read(Path(__file__).parents[1] / "data" / "caffeine.ins")
growth = kh_phase.grow(dataset, 8, 40, starts=5, certify=True)
for step in growth:
    print(
        f"order {step.order}: det {step.determinant:.4f}, row {step.rows[-1]}, proven {step.proven_optimal}"
    )
    if step.order == 10:
        growth.use_row((1, 2, 3))
    if step.determinant < 0.2:
        break

ranking = growth.rank_variants(step)
print(f"{ranking.count} variants. {ranking.statement}")
