"""What each trial does: three short ones, and then one of the rounds below, over and over.

Counting from 0, trial 17 of an ordinary crystal is step (17 - 3) mod 6 = 2 of its round: SHORT_COARSE.
"""

from __future__ import annotations

from dataclasses import replace

from .._support.records import record
from ..crystal.symmetry import SpaceGroup
from ..modelling.building.settings import SCARCE_FROM
from ..phasing.density.recycling import ATOMIC, COARSE, IN_GROUP
from ..phasing.method import Method
from ..phasing.model_start import ModelStart
from ..phasing.placement import contents_to_place, place_molecule, placed_start
from ..phasing.prepared.data import PreparedData
from ..phasing.prepared.reduced import COARSE_FROM
from ..phasing.prepared.space import SearchSpace
from ..phasing.rank_method import RankMethod
from ..phasing.rank_settings import FIRM, LENIENT
from ..phasing.rank_size import CHEAP_ORDER, matrix_order, rank_obstacle
from ..phasing.recycling import FINE, ROUGH, TWINNED, Recycling, WatchedRecycling
from ..phasing.starts import ConicStart, Starter, ascent_start, random_start
from ..phasing.superposition import has_heavy_atoms, patterson_start
from .options import Options


@record
class Step:
    start: Starter
    method: Method
    in_group: bool
    """Whether the space group is imposed. Otherwise the method runs in P1, and a group is sought later."""
    cycles: int
    grows: bool = False
    """Whether it gets more cycles in a larger cell, and later in the search."""
    always_builds: bool = False
    """Whether it is so short that building may finish what its method only began."""
    as_twin: bool = False
    """Whether its recycling allows for a suspected twin."""


# fmt: off
#                      start            method                   in_group  cycles  grows
QUICK          = Step(ascent_start,    Recycling(ATOMIC),        False,    24,     always_builds=True)
SHORT          = Step(ascent_start,    Recycling(ATOMIC),        False,    60)
SHORT_COARSE   = Step(ascent_start,    Recycling(COARSE),        False,    100)
SHORT_IN_GROUP = Step(random_start,    Recycling(IN_GROUP),      True,     150)
LONG           = Step(random_start,    WatchedRecycling(FINE),   False,    400,    True)
LONG_IN_GROUP  = Step(random_start,    WatchedRecycling(FINE),   True,     400,    True)
ROUGH_P1       = Step(random_start,    WatchedRecycling(ROUGH),  False,    400,    True)
ROUGH_IN_GROUP = Step(random_start,    WatchedRecycling(ROUGH),  True,     400,    True)
PERFECT_TWIN   = Step(random_start,    WatchedRecycling(TWINNED), True,    400,    True)
PATTERSON      = Step(patterson_start, WatchedRecycling(FINE, has_head_start=True), False, 70)
RANK_P1        = Step(random_start,    RankMethod(FIRM),         False,    200,    True)
RANK           = Step(random_start,    RankMethod(FIRM),         True,     200,    True)
LENIENT_RANK   = Step(random_start,    RankMethod(LENIENT),      True,     200,    True)
PLACING        = Step(random_start,    place_molecule,           True,     8)

OPENING = (QUICK, SHORT, SHORT_COARSE)
ROUNDS = {
    "ordinary":    (LONG, SHORT_IN_GROUP, SHORT_COARSE, ROUGH_IN_GROUP, SHORT_IN_GROUP, SHORT_COARSE),
    "large":       (LONG, LONG, SHORT_IN_GROUP, ROUGH_IN_GROUP, LONG_IN_GROUP, LONG, LONG_IN_GROUP),
    "large, heavy atoms": (*[PATTERSON] * 8, LONG, LONG, ROUGH_IN_GROUP),
    "coarse":      (ROUGH_P1, ROUGH_IN_GROUP, SHORT_IN_GROUP, LONG, ROUGH_IN_GROUP),
    "very coarse": (RANK_P1, RANK, SHORT_IN_GROUP, LENIENT_RANK, RANK, ROUGH_IN_GROUP, RANK_P1),
    "very coarse, no centre": (RANK, RANK, SHORT_IN_GROUP, LENIENT_RANK, RANK, ROUGH_IN_GROUP, RANK_P1),
    "rank alone":  (RANK_P1, RANK, LENIENT_RANK, RANK),
}
# fmt: on

LARGE_FROM, HUGE_FROM = 150, 1500
"""Atoms in the primitive cell. Short runs seldom solve a large one. On a huge one they only waste seconds."""
VERY_COARSE_FROM = 1.6
"""Å. At coarser resolution recycling finds heavy atoms only, and the rank engine takes over."""
TRIALS_TO_DOUBLE, MOST_GROWTH = 40, 6
"""A step that grows gains its first length again with so many trials."""
MAIN_DOMAIN, EQUAL_DOMAINS = 0.8, 0.6
"""If a suspected twin's main domain is no larger than the first, every other trial allows for the twin. Below
the second, those that follow the opening are all PERFECT_TWIN."""
PLACINGS = (1, 4, 16)
"""With a known molecule, so many trials place it for each one of the round: on good, coarse and very coarse
data. Every second trial of the round starts from a placement."""
LONGEST_PLACING = 30
"""Times the first. A rigid molecule is placed in a moment, while for a floppy one a model of every run would
waste time."""
_TRIALS_PER_FRESH_START = 4
"""The user's atoms or signs may be wrong, so one trial in so many does without them."""


def round_name(data: PreparedData, options: Options) -> str:
    resolution = data.effective_resolution
    if options.engine == "rank" and rank_obstacle(data) is None:
        return "rank alone"
    may_use_rank = options.engine == "ascent" and options.rank and rank_obstacle(data) is None
    if resolution > VERY_COARSE_FROM and may_use_rank and matrix_order(data) <= CHEAP_ORDER:
        return "very coarse" if data.likeliest_group.is_centrosymmetric else "very coarse, no centre"
    if resolution > SCARCE_FROM:
        return "coarse"
    if data.composition.atom_count <= LARGE_FROM:
        return "ordinary"
    return "large, heavy atoms" if options.engine != "random" and has_heavy_atoms(data) else "large"


def step_of_trial(space: SearchSpace, options: Options, number: int) -> tuple[Step, SpaceGroup]:
    """The step, fitted to these data and options, and the space group that it assumes."""
    if space.data.dataset.molecule is None or options.engine != "ascent":
        return _step_without_molecule(space, options, number)
    resolution = space.data.effective_resolution
    placings = PLACINGS[(resolution > SCARCE_FROM) + (resolution > VERY_COARSE_FROM)]
    # Good data get their opening first, and so are solved without the molecule.
    opening = len(OPENING) if resolution <= SCARCE_FROM else 0
    turn, place = divmod(number - opening, placings + 1)
    groups = [own for own in space.odds.likeliest if number >= opening and contents_to_place(space.data, own)]
    if not groups:
        return _step_without_molecule(space, options, number)
    if place < placings:
        growth = min(1 + number, LONGEST_PLACING)
        return replace(PLACING, cycles=round(growth * PLACING.cycles)), groups[(turn + place) % len(groups)]
    step, group = _step_without_molecule(space, options, opening + turn)
    is_helped = turn % 2 == 1 and group in groups and options.start is None
    return replace(step, start=placed_start) if is_helped else step, group


def _step_without_molecule(space: SearchSpace, options: Options, number: int) -> tuple[Step, SpaceGroup]:
    data, name = space.data, round_name(space.data, options)
    is_huge = data.composition.atom_count >= HUGE_FROM and options.engine == "ascent"
    opening = () if is_huge or name == "rank alone" else OPENING
    if number < len(opening):
        step, turn = opening[number], number
    else:
        rounds_done, place = divmod(number - len(opening), len(ROUNDS[name]))
        step, turn = ROUNDS[name][place], rounds_done + place  # so that every step meets every group
    step = _suited_to_data(step, data, number, is_twins_turn=turn % 2 == 1)
    groups = space.odds.likeliest
    return _suited_to_options(step, groups[turn % len(groups)], space, options, number)


def _suited_to_data(step: Step, data: PreparedData, number: int, is_twins_turn: bool) -> Step:
    if step is QUICK and data.d_min > COARSE_FROM:
        return replace(step, method=SHORT_COARSE.method)
    if step is RANK_P1 and matrix_order(data) > CHEAP_ORDER:
        step = RANK
    main_domain = max(data.suspected_twins[0].fractions) if data.suspected_twins and is_twins_turn else 1
    if main_domain < EQUAL_DOMAINS and number >= len(OPENING) and data.d_min <= COARSE_FROM:
        step = PERFECT_TWIN
    if step.grows:
        growth = min(1 + number / TRIALS_TO_DOUBLE, MOST_GROWTH)
        step = replace(step, cycles=round(growth * max(step.cycles, data.composition.atom_count)))
    return replace(step, as_twin=True) if main_domain <= MAIN_DOMAIN else step


def _suited_to_options(
    step: Step, group: SpaceGroup, space: SearchSpace, options: Options, number: int
) -> tuple[Step, SpaceGroup]:
    if step.start is ascent_start and options.engine != "ascent":
        starts: dict[str, Starter] = {"random": random_start, "conic": ConicStart(options.conic)}
        step = replace(step, start=starts.get(options.engine, ascent_start))
    if options.signs is not None and (number + 1) % _TRIALS_PER_FRESH_START:
        # The determinant leaves several variants, and only recycling without symmetry can leave a wrong one.
        step = replace(step, start=options.signs, in_group=False)
    if options.start is not None and (number + 1) % _TRIALS_PER_FRESH_START:
        start = ModelStart(options.start)
        # A group can be imposed only if it is that of the atoms.
        fitting = (own for own in space.odds.possible if start.origin_for(space.data, own) is not None)
        own = next(fitting, None)
        step, group = replace(step, start=start, in_group=step.in_group and own is not None), own or group
    return step, group
