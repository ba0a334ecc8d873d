"""kh-phase grow"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ..crystal.dataset import Dataset
from ..crystal.structure import Structure
from ..errors import located
from ..grow import CrystalGrowth, grow, right_signs, signed_reflections
from ..io.atomic import as_bytes, check_writable
from ..io.backups import describe_backups, write_named
from ..io.growth_state import format_growth, load_growth, superseded
from ..io.reading import as_dataset, read, read_model
from ..io.report import growth_tables
from ..io.report.growth_page import render_growth
from ..io.report.growth_tables import GrowthRun, SignScore
from ..io.signed_reflections import MAP_SUFFIXES, PHASE_SUFFIXES, checked_suffix
from ..io.summaries import to_json
from ..kh.growth import GrowthStep, NoDefinitePatternError, SignSet
from ..kh.variants import MOST_VARIANTS
from ..maxdet.bounds import BOUNDS
from ..maxdet.matrix_input import read_indices
from . import options
from .console import NOT_SOLVED, StatusLine, example, polite_interrupt, say, say_table

_CAVEAT = "Each proof covers one row, given the signs before it: not the whole matrix, and not the structure."
_STEP_KEYS = (
    "order",
    "determinant",
    "log_determinant",
    "new_signs",
    "proven_optimal",
    "gap",
    "engine_was_optimal",
)


@click.command(
    "grow", cls=options.ReadingCommand, epilog=example("kh-phase grow NAME.ins --from 11 --to 19 --certify")
)
@click.argument("file", type=options.PATH)
@click.option("--from", "start", type=int, help="The order of the first matrix.  [default: 11]")
@click.option("--to", "stop", type=int, default=19, show_default=True, help="The last order.")
@options.matrix_engine
@click.option("--starts", type=options.COUNT, default=25, show_default=True, help="For the first matrix.")
@click.option("--beam", type=click.IntRange(1, 1000), help="Carry this many sign sets.  [default: 1]")
@click.option("--revise", is_flag=True, help="At every third order, let earlier signs change too.")
@click.option(
    "--probes/--no-probes",
    default=True,
    help="Choose among variants by short structure solutions (on). Off: the determinant alone.",
)
@click.option("--rows", type=options.PATH, help="A file of h k l lines: the first rows of the matrix.")
@click.option(
    "--ridge", type=float, help="Added to the diagonal before it is scaled to 1.  [default: from the data]"
)
@click.option("--certify", is_flag=True, help="Prove each added row the best for the matrix so far.")
@click.option("--bound", type=click.Choice(list(BOUNDS)), help="For --certify.  [default: by size]")
@click.option(
    "--time-limit", type=options.POSITIVE, default=10.0, show_default=True, help="Seconds for each proof."
)
@click.option("--reference", type=options.PATH, help="A model (.res or .cif) to count right signs against.")
@click.option("--save", type=options.PATH, help="Keep the state in this file, for --resume or solve --start.")
@click.option("--resume", type=options.PATH, help="Carry on from a saved state.")
@click.option("--report", type=options.PATH, help="Write an HTML page of the run.")
@click.option("--map", "e_map", type=options.PATH, help="Write the best variant's E map, as .ccp4 or .map.")
@click.option("--phases", type=options.PATH, help="Write its E values and phases, as .mtz or .csv.")
@options.conic
@options.seed
@options.jobs
@options.reading
@options.as_json
def command(
    file: Path,
    start: int | None,
    stop: int,
    engine: str,
    starts: int,
    beam: int | None,
    revise: bool,
    probes: bool,
    rows: Path | None,
    ridge: float | None,
    certify: bool,
    bound: str | None,
    time_limit: float,
    reference: Path | None,
    save: Path | None,
    resume: Path | None,
    report: Path | None,
    e_map: Path | None,
    phases: Path | None,
    preset: str,
    dikin: bool,
    polish: bool | None,
    seed: int,
    jobs: int | None,
    as_json: bool,
    **reading: Any,
) -> int:
    """Grow a KH matrix row by row, and find the signs of its reflections.

    The crystal must be centrosymmetric. The determinant narrows the signs to a few variants: sign sets that
    share it. Probes then pick one. Each probe is a short structure solution by density recycling, so the
    determinant does not deserve all the credit. With --no-probes the variants are listed unranked.

    Prints the determinant and the number of variants at each order, then up to 64 variants of the last
    matrix, and whether the data settle the signs.
    """
    dataset = as_dataset(read(file, **reading))
    model = None if reference is None else read_model(reference)
    inputs = [*dataset.sources, *filter(None, (rows, reference))]
    check_writable(filter(None, [save]), inputs)
    for path, suffixes in ((e_map, MAP_SUFFIXES), (phases, PHASE_SUFFIXES)):
        if path is not None:
            checked_suffix(path, suffixes)
    check_writable(filter(None, [report, e_map, phases]), [*inputs, *filter(None, (resume, save))])
    steps = [] if resume is None else load_growth(resume, dataset)
    with located(resume or file):
        growth = grow(
            dataset,
            min(11, stop) if start is None else start,
            stop,
            engine=engine,
            beam=beam or (len(steps[-1].beam) if steps else 1),
            starts=starts,
            seed=seed,
            jobs=jobs or 1,
            rows=() if rows is None else read_indices(rows),
            ridge=ridge,
            certify=certify or bound is not None,
            bound=bound,
            step_time_limit=time_limit,
            settings=options.conic_settings(preset, dikin, polish),
            resume=steps[-1] if steps else None,
            revise=revise,
            probes=probes,
        )
    failure = run = None
    with StatusLine() as status, polite_interrupt() as interrupted, located(file):
        status.show("solving the first matrix")
        try:
            for step in growth:
                steps.append(step)
                status.show(f"order {step.order} of {stop}, determinant {step.determinant:.4g}")
                if interrupted.is_set():
                    break
        except NoDefinitePatternError as error:
            failure = f"{error}. A larger --ridge allows more."
        contents = {save: format_growth(steps, dataset)} if steps and save is not None else {}
        try:
            if steps:
                status.show("ranking the variants")
                with located(reference):
                    run = _review(growth, steps, dataset, model, interrupted.is_set)
            if run is not None and report is not None:
                contents[report] = as_bytes(render_growth(dataset, run, growth.matrix(steps[-1]), engine))
            for path in filter(None, (e_map, phases)):
                if run is not None:
                    best = signed_reflections(steps[-1], dataset, run.ranking.variants[0])
                    contents[path] = best.format_for(path)
        finally:  # the steps are kept even if their review fails
            backups = write_named(contents, superseded(save, steps, dataset) if save in contents else ())
    beyond_the_paper = {
        "one sign for all the cells of equivalent reflections": True,
        "a fifth as many starts for each added row": True,
        "rows chosen for their ties (--rows gives others)": rows is None,
        f"a ridge of {growth.ridge:g} (--ridge 0 has none)": growth.ridge > 0,
        "probes, which choose among the variants (--no-probes has none)": probes,
        "the ascent in place of the conic engine": engine != "conic",
        "a beam of several sign sets": any(len(step.beam) > 1 for step in steps),
        "the revision of earlier signs": revise,
        "exact rows in place of the engine's": certify or bound is not None,
        "single flips after each start": bool(polish),
    }
    departures = [text for text, is_kept in beyond_the_paper.items() if is_kept and preset == "paper"]
    if backups:
        say(describe_backups(backups), err=as_json)
    if as_json:
        settings = {"engine": engine, "seed": seed, "ridge": growth.ridge, "probes": probes}
        click.echo(to_json(_summarise(run) | settings | {"beyond_the_paper": departures}), nl=False)
    elif run is not None:
        say(f"{dataset.name}: {engine} growth on a unit diagonal, ridge {growth.ridge:g}")
        if departures:
            say(f"The paper does not have these, which this run keeps: {'; '.join(departures)}.")
        _describe(run, engine)
    if failure:
        say(failure, err=as_json)
    return NOT_SOLVED if failure else 0


def _review(
    growth: CrystalGrowth,
    steps: list[GrowthStep],
    dataset: Dataset,
    model: Structure | None,
    stopped: Callable[[], bool],
) -> GrowthRun:
    counts, last = [growth.count_variants(step) for step in steps], steps[-1]
    ranking = growth.rank_variants(last, stopped)
    if model is None:
        return GrowthRun(steps, counts, ranking, None, None)

    def score(step: GrowthStep) -> SignScore:
        return SignScore(
            right_signs(step, dataset, model), right_signs(step, dataset, model, growth.e_squared(step))
        )

    variants = [replace(last, beam=(SignSet(v.signs, last.log_determinant),)) for v in ranking.variants]
    return GrowthRun(steps, counts, ranking, list(map(score, steps)), list(map(score, variants)))


def _summarise(run: GrowthRun | None) -> dict[str, Any]:
    if run is None:
        nothing = {"steps": [], "reflections": [], "rows": [], "variants": [], "variant_count": 0}
        return nothing | {
            "variant_limit": MOST_VARIANTS,
            "settled": False,
            "statement": None,
            "reference": None,
        }
    ranking, last = run.ranking, run.steps[-1]
    steps = [
        {key: getattr(step, key) for key in _STEP_KEYS}
        | {"row": step.rows[-1], "variants": count, "changed_signs": changed}
        | _scores(run.step_scores, number)
        for number, (step, count, changed) in enumerate(
            zip(run.steps, run.variant_counts, run.revised_signs, strict=True)
        )
    ]
    reference = None
    if (best := run.best_by_reference) is not None:
        reference = {
            name: {"rank": number + 1} | _scores(run.variant_scores, number)
            for name, number in (("chosen", 0), ("best", best))
        }
    chosen = zip(last.reflections, ranking.variants[0].signs, strict=True)
    return {
        "steps": steps,
        "reflections": [{"hkl": hkl, "sign": sign} for hkl, sign in chosen],
        "rows": last.rows,
        "variants": [
            {"rank": number + 1, "merit": variant.merit, "signs": variant.signs}
            | _scores(run.variant_scores, number)
            for number, variant in enumerate(ranking.variants)
        ],
        "variant_count": ranking.count,
        "variant_limit": MOST_VARIANTS,
        "settled": ranking.settled,
        "statement": ranking.statement,
        "reference": reference,
    }


def _scores(scores: list[SignScore] | None, number: int) -> dict[str, float | None]:
    score = scores[number] if scores else None
    return {
        "right_signs": score.plain if score else None,
        "weighted_right_signs": score.weighted if score else None,
    }


def _describe(run: GrowthRun, engine: str) -> None:
    _say_columns(growth_tables.step_columns(run, engine))
    examined = [step for step in run.steps[1:] if step.proven_optimal is not None]
    if examined:
        proven = sum(bool(step.proven_optimal) for step in examined)
        had = sum(bool(step.engine_was_optimal) for step in examined)
        say(f"{proven} of {len(examined)} added rows proven optimal; {engine} already had {had} of them.")
        say(_CAVEAT)
    say()
    say(growth_tables.variant_heading(run))
    _say_columns(growth_tables.variant_columns(run))
    if run.variant_scores:
        say(growth_tables.reference_sentence(run))
    say(run.ranking.statement)


def _say_columns(columns: dict[str, list[str]]) -> None:
    say_table(list(columns), list(zip(*columns.values(), strict=True)))
