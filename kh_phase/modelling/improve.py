"""The one loop: proposers suggest moves, the score judges them, and the log keeps every decision."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import wait

from .._support.parallel.local import ProcessPool
from .grafting import grafted
from .move import Decision, Move, Search
from .trying import Trials
from .workspace import Workspace

Proposer = Callable[[Workspace], Iterable[Move | Search]]

_MOST_ROUNDS = 5
"""Nearly every model is settled after three. Each round lets a missing chain grow by an atom or more."""
_WORTH_A_ROUND = 15.0
"""Changes to the atoms that gain less than this in all open no further moves."""
_WAITING = 0.1
"""Seconds between looks at the clock, while searches run in other processes."""


def improve(work: Workspace, stages: Sequence[Sequence[Proposer]], follower: Proposer | None = None) -> None:
    """Asks the proposers stage by stage, and starts again from the first whenever the atoms have gained much.

    Those of one stage all see the same model. The follower is asked after each change of the atoms.
    """
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        for stage in stages:
            if work.cycles.is_stopped:
                return
            kept = [move for move in decide(work, stage) if move.model is not None]
            if kept and follower:
                decide(work, [follower])
            if rounds_left and sum(move.gain for move in kept) > _WORTH_A_ROUND:
                break
        else:
            return


def decide(work: Workspace, proposers: Sequence[Proposer]) -> list[Move]:
    """Keeps every move that lowers the score, unless a rival lowers it more. Gives those moves."""
    proposed = [(proposer, own) for proposer in proposers for own in proposer(work)]
    judged = [(proposer, own) for proposer, own in proposed if isinstance(own, Move) and own.tested]
    waiting = [(proposer, own) for proposer, own in proposed if isinstance(own, Search) or not own.tested]
    if waiting:
        results = _run(work, Trials(work.scorer, work.frame, [own for _, own in waiting]))
        judged += [
            (proposer, move) for (proposer, _), moves in zip(waiting, results, strict=True) for move in moves
        ]
    kept, taken = [], set[object]()
    for proposer, move in sorted(judged, key=lambda pair: -pair[1].gain):
        claims: set[object] = {*move.atoms, *move.nearby} if move.is_allowed else set()
        claims |= {proposer} if move.whole_model or move.retarget else set()
        claims |= {"data"} if move.dataset and move.is_allowed else set()
        if move.gain > 0 and taken.isdisjoint(claims):
            taken |= claims
            kept += [move] * move.is_allowed
    _apply(work, kept)
    for asked in proposers:
        moves = [move for proposer, move in judged if proposer is asked]
        work.record(asked, [line for move in moves for line in _decisions(move, move in kept)])
    return kept


def _apply(work: Workspace, moves: Sequence[Move]) -> None:
    if not moves:
        return
    model = frame = work.frame
    whole, target = work.fit.model, work.fit.target
    for move in moves:
        if move.model is not None:
            model = grafted(model, frame, move.model, {*move.atoms, *move.nearby})
        whole, target = move.whole_model or whole, move.retarget(target) if move.retarget else target
    work.keep(whole if model is frame else work.tidied(model), target)
    for dataset in filter(None, (move.dataset for move in moves)):
        work.use(dataset)


def _decisions(move: Move, is_kept: bool) -> Sequence[Decision]:
    return move.steps or [Decision(move.kind, move.atoms, move.gain, is_kept, move.subject, move.tested)]


def _run(work: Workspace, trials: Trials) -> list[list[Move]]:
    """Every search starts from the same fit, so the results do not depend on the number of jobs."""
    items, cycles = range(len(trials.waiting)), work.cycles
    jobs = min(work.task.jobs, sum(isinstance(own, Search) for own in trials.waiting))
    if jobs < 2:
        return [trials.run(item, lambda: not cycles.may_go_further()) for item in items]
    trials.pack_for_processes()
    pool = ProcessPool(trials, jobs)
    try:
        futures = [pool.submit(item) for item in items]
        while wait(futures, _WAITING).not_done and cycles.may_go_further():
            pass
    finally:
        pool.close()
    return [future.result() or [] for future in futures]
