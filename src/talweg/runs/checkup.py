"""A longer trial, which tells what kind of model a run will face."""

from __future__ import annotations

import contextlib
import math
import time
from typing import NamedTuple

from talweg.calls.history import failure_groups, failure_region
from talweg.calls.lanes import Lane
from talweg.calls.stopping import INTERRUPTED, Stop
from talweg.objectives.answers import Wants
from talweg.records import FailureGroup
from talweg.runs.session import Session
from talweg.stages.base import Tracked
from talweg.stages.scan.samples import Random
from talweg.verdict import probes

MOST_POINTS, SECONDS = 200, 10  # further random points, and the time that they may take


class Checkup(NamedTuple):
    calls: int
    slots: int  # calls that can run at once
    seconds: float  # a call takes
    failing: float  # the share of the random points
    failures: list[FailureGroup]
    failure_region: str
    noise: float | None  # by how much a repeated call differed; None if none was repeated
    texture: str | None  # around the best point; None if it cannot be told


def check_up(session: Session) -> Checkup:
    """Raises ``RunError`` if no point can be evaluated."""
    context, ledger, problem = session.context, session.ledger, session.problem
    began = time.perf_counter()
    session.trial()
    side_by_side = min(session.slots, context.width)
    seconds = (time.perf_counter() - began) / max(len(ledger), 1)
    failing, texture = math.nan, None
    with contextlib.suppress(Stop):
        count = min(MOST_POINTS, max(2 * side_by_side, int(SECONDS / seconds)))
        before, began = len(ledger), time.perf_counter()
        if context.dim:
            context.run("trial", [Lane([context.job(Random(count), count)], count)])
        if made := len(ledger) - before:  # timed anew, now that the workers are up and the model's imports are done
            seconds = (time.perf_counter() - began) / math.ceil(made / session.slots)
        failing = ledger.nfailed / max(len(ledger), 1)
        if problem.space.continuous.size and not context.evidence.noise and context.lowest < math.inf:
            job = context.probe(lambda task: Tracked(task).run(probes.surroundings, smooth=True), context.best, Wants())
            context.run("check", [Lane([job], context.left)])
            texture = job.answer.texture if job.done else None
    if session.stopper.reason == INTERRUPTED:
        raise KeyboardInterrupt
    entries = ledger.entries()
    return Checkup(
        calls=len(ledger),
        slots=session.slots,
        seconds=seconds,
        failing=failing,
        failures=failure_groups(ledger, entries, problem.parameters),
        failure_region=failure_region(ledger, entries, problem.parameters) if ledger.nfailed else "",
        noise=context.evidence.noise if context.evidence.repeated else None,
        texture=texture,
    )
