"""The posterior of a finished search. Its calls have a journal of their own, beside the run's."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from talweg import files
from talweg.arrays import Array
from talweg.calls.lanes import Lane
from talweg.calls.ledger import NO_CALL
from talweg.calls.stopping import INTERRUPTED, OUT_OF_TIME, OUTAGE, Stop, Stopper
from talweg.errors import Interrupted, RunError
from talweg.inference.posterior import sampler, summary
from talweg.inference.posterior.emulator import Calls
from talweg.inference.posterior.target import Target
from talweg.objectives.targets.resampling import whole_number
from talweg.problem import Problem
from talweg.results import folder
from talweg.results.result import Result, held
from talweg.runs import sequel
from talweg.runs.past import runs_of
from talweg.runs.progress import in_notebook
from talweg.runs.reusing import filled, reusable
from talweg.runs.session import Session, Status
from talweg.search.context import given

STAGE = "posterior"
CALLS_PER_PARAMETER, LEAST_CALLS = 500, 1000  # the default budget
_FEWEST = 10

Watch = Callable[[Session], contextlib.AbstractContextManager[Any]]


def checked(problem: Problem, budget: Any, seed: Any) -> tuple[int, int]:
    """The budget and the seed, with their defaults. Raises unless the problem has a posterior to sample."""
    dim = len(Target(problem).free)
    budget = max(CALLS_PER_PARAMETER * dim, LEAST_CALLS) if budget is None else budget
    seed = problem.settings.seed if seed is None else seed
    return whole_number(budget, "budget", _FEWEST, (STAGE,)), whole_number(seed, "seed", 0, (STAGE,))


def sample(
    problem: Problem,
    result: Result,
    run: Path | None,
    budget: Any,
    seed: Any,
    watch: Watch = in_notebook,
    stopper: Stopper | None = None,
    **options: Any,
) -> Result:
    """The result with its posterior. ``watch`` shows the progress of the session, which gets the ``options``.

    ``stopper`` is that of a run of which this is a part. Raises ``Interrupted`` with the posterior so far.
    """
    budget, seed = checked(problem, budget, seed)
    simulation = result.inference.simulation if result.inference else ""
    target, runs = Target(problem, 1.0 if simulation else None), runs_of(problem, result)
    searched = [stored for stored in runs if stored.run.get("stage") != STAGE]
    ledger = filled(problem, reusable(problem, searched, set()))
    entries = [entry for entry in range(1, len(ledger.scores)) if entry not in ledger.repeats]
    known, modes = target.near_the_top(ledger.rows(entries), map(ledger.answer, entries)), target.modes(result.optima)
    valleys = target.valleys(modes, result.inference, known.logs.max(initial=-math.inf))
    earlier = [stored for stored in runs if stored.run.get("stage") == STAGE]
    reuse = [dataclasses.replace(result, _runs=held(earlier))] if earlier and not run else []
    own = sequel.within(problem, run, files.POSTERIOR, budget=budget, stop_when_confirmed=False, reuse=reuse)
    own.reading = copy.copy(problem.reading)
    own.reading.priors = None  # its answers are stored as they are, so it need not score them by the priors
    session = _Sampling(own, verify=False, **options)
    session.stopper = stopper or session.stopper
    with session, watch(session):
        caller = _Caller(session, target, budget)
        found = sampler.sample(valleys, known, caller, seed)
        stored, reason = sequel.as_stored(session, stage=STAGE), session.stopper.reason
    if reason == OUTAGE or not len(found.points):
        raise _without_draws(reason, result)
    names, values = [parameter.name for parameter, _ in target.free], target.values(found.points)
    facts = {"nfev": caller.spent, "seed": seed}
    doubts = _doubts(result, simulation, problem)
    if reason in (INTERRUPTED, OUT_OF_TIME) and caller.spent < budget:
        doubts.append(f"Sampling was stopped after {caller.spent:,} of {budget:,} calls; run it again to go on.")
    made = summary.posterior(found, values, names, modes, doubts, facts)
    result = dataclasses.replace(result, _posterior=made, _runs=held([*searched, stored]))
    if reason == INTERRUPTED:
        raise Interrupted(f"interrupted after {caller.spent:,} calls for the posterior; the same call resumes", result)
    return result


def from_python(problem: Problem, run: Path | None, result: Result, budget: Any, seed: Any) -> Result:
    """It is saved in the run's folder, also if it is interrupted."""
    try:
        return sequel.save(sample(problem, result, folder.holding(result, run), budget, seed), run)
    except Interrupted as stop:
        if stop.result and stop.result is not result:
            sequel.save(stop.result, run)
        raise


def _without_draws(reason: str, result: Result) -> BaseException:
    if reason == INTERRUPTED:
        return Interrupted("interrupted before the posterior had a draw", result)
    if reason == OUT_OF_TIME:
        return RunError("max_time passed before the posterior had a draw; allow more time")
    return RunError("the model failed at every draw from the posterior, or has stopped working; mend it and run again")


class _Sampling(Session):
    """Its journal may hold the calls of another seed too, which are no progress."""

    asked = 0  # of the stored calls, by the sampler so far

    def status(self) -> Status:
        calls = len(self.ledger) - self.resumed + self.asked
        return Status(STAGE, 1, calls, self.ledger.nfailed, math.nan)

    def heading(self) -> str:
        return STAGE


class _Caller:
    """Calls the first of some points, as far as the budget goes. Stored answers count, and cost nothing."""

    def __init__(self, session: _Sampling, target: Target, budget: int) -> None:
        self._session, self._target, self._budget, self.spent = session, target, budget, 0
        self._idle = 0  # points in a row that no constraint allowed
        sequel.only_calls(session)
        session.context.budget = session.evaluator.budget = len(session.ledger) + budget

    def __call__(self, points: Array) -> Calls:
        context, ledger, rows = self._session.context, self._session.ledger, self._target.rows(points)
        paid = context.space.allows(rows)
        self._idle = 0 if paid.any() else self._idle + len(rows)
        rows = rows[: (paid.cumsum() <= self._budget - self.spent).sum() if self._idle < 100 * self._budget else 0]
        with contextlib.suppress(Stop):
            if not self._session.stopper.reason:
                lanes = [Lane([given(part)], len(part)) for part in np.array_split(rows, 1 + len(rows) // 1000)]
                context.run(STAGE, lanes)
        entries = [
            ledger.index.get(row.tobytes(), None if due else NO_CALL) for row, due in zip(rows, paid, strict=False)
        ]
        done: list[Any] = entries[: [*entries, None].index(None)]
        self.spent += int(paid[: len(done)].sum())
        self._session.asked = self.spent - (len(ledger) - self._session.resumed)
        return self._target.calls(points[: len(done)], map(ledger.answer, done))


def _doubts(result: Result, simulation: str, problem: Problem) -> list[str]:
    doubts = []
    if result.verdict != "agree":
        doubts.append(f"The search's verdict is {result.verdict}, so a mode may be missing: {result.message}")
    if any(check.name == "deterministic" and not check.passed for check in result.checks):
        doubts.append("The model's answers are noisy, which widens the posterior; fix its draws.")
    if simulation == "redrawn" and not getattr(problem.reading, "simulation_ratio", None):
        doubts.append("The simulation was taken to be as large as the data; give simulation_ratio.")
    return doubts
