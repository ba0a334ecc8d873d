"""The tables of a growth run, as text for both the terminal and the page."""

from __future__ import annotations

import numpy as np

from ..._support.records import frozen_value
from ...kh.growth import GrowthStep
from ...search.sign_evidence import Ranking


@frozen_value
class SignScore:
    """The share of some signs that a reference confirms, on the best origin."""

    plain: float
    weighted: float
    """By E²."""


@frozen_value
class GrowthRun:
    steps: list[GrowthStep]
    variant_counts: list[int]
    ranking: Ranking
    """Of the last step."""
    step_scores: list[SignScore] | None
    variant_scores: list[SignScore] | None
    """Both are None without a reference."""

    @property
    def revised_signs(self) -> list[int]:
        """For each step, how many of the earlier signs it changed."""
        pairs = zip(self.steps, [self.steps[0], *self.steps], strict=False)
        return [_differences(step.signs, before.signs) for step, before in pairs]

    @property
    def best_by_reference(self) -> int | None:
        """The number, from 0, of the variant that the reference would have chosen."""
        return (
            int(np.argmax([score.weighted for score in self.variant_scores])) if self.variant_scores else None
        )


def step_columns(run: GrowthRun, engine: str) -> dict[str, list[str]]:
    steps = run.steps
    columns = {
        "n": [str(step.order) for step in steps],
        "det": [f"{step.determinant:.6g}" for step in steps],
        "log det": [f"{step.log_determinant:.4f}" for step in steps],
        "new row": ["-", *(" ".join(map(str, step.rows[-1])) for step in steps[1:])],
        "new signs": [str(step.new_signs) for step in steps],
        "variants": [str(count) for count in run.variant_counts],
    }
    if any(run.revised_signs):
        columns["changed"] = [str(count) for count in run.revised_signs]
    if run.step_scores:
        columns["right signs"] = [f"{score.plain:.0%}" for score in run.step_scores]
    if any(step.gap is not None for step in steps):
        columns["proof"] = [_proof(step) for step in steps]
        answers = {True: "yes", False: "no", None: "-"}
        columns[f"{engine} had it"] = [answers[step.engine_was_optimal] for step in steps]
    return columns


def variant_columns(run: GrowthRun) -> dict[str, list[str]]:
    variants = run.ranking.variants
    columns = {
        "rank": [str(rank) for rank in range(1, len(variants) + 1)],
        "merit": ["-" if variant.merit is None else f"{variant.merit:.3f}" for variant in variants],
        "signs unlike the first": [str(_differences(v.signs, variants[0].signs)) for v in variants],
    }
    if run.variant_scores:
        columns["right signs"] = [f"{score.plain:.0%}" for score in run.variant_scores]
        columns["weighted by E²"] = [f"{score.weighted:.0%}" for score in run.variant_scores]
    return columns


def variant_heading(run: GrowthRun) -> str:
    count, listed, order = run.ranking.count, len(run.ranking.variants), run.steps[-1].order
    if count == 1:
        return f"At order {order} there is one variant."
    limit = "" if listed == count else f" Only {listed} of them were examined."
    return f"At order {order}, {count} variants have the same determinant.{limit}"


def reference_sentence(run: GrowthRun) -> str:
    if not run.variant_scores or (best := run.best_by_reference) is None:
        return ""
    chosen = run.variant_scores[0]
    return (
        f"By the reference, weighted by E²: the chosen variant has {chosen.weighted:.0%} right; "
        f"the best, at rank {best + 1}, has {run.variant_scores[best].weighted:.0%}."
    )


def _proof(step: GrowthStep) -> str:
    if step.proven_optimal:
        return "optimal"
    return "-" if step.gap is None else f"gap {step.gap:.2g}"


def _differences(signs: tuple[int, ...], others: tuple[int, ...]) -> int:
    return sum(one != other for one, other in zip(signs, others, strict=False))
