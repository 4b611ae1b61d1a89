"""Profiles: the best value with one parameter held at each of several points around its estimate."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from talweg import files
from talweg.calls import journal
from talweg.calls.lanes import Job
from talweg.calls.stopping import INTERRUPTED, Stop
from talweg.errors import InputError, Interrupted, RunError, brief, suggest
from talweg.inference import intervals
from talweg.inference.profile import Point, Profile
from talweg.objectives.answers import Wants
from talweg.objectives.targets.resampling import whole_number
from talweg.problem import Problem
from talweg.results import folder
from talweg.results.result import COMPLETE, Result, held, profile_table
from talweg.runs import sampling, sequel
from talweg.runs.session import Session
from talweg.runs.stored.by_text import upgraded
from talweg.search.candidates import Start
from talweg.search.context import Context, given

Notify = Callable[[str], None]
_WANTS = Wants(gradient=True)
_UNFINISHED = " The budget ended before they did; a larger budget (--budget) adds only the difference."
_SAME = 1e-4  # by which the value at the estimate may differ from the result's


def attached(result: Result, problem: Problem) -> Result:
    """The result, able to make its own profiles and posterior, and to give ``derive`` what the model gets."""
    run = problem.settings.out and problem.settings.out.absolute()
    return dataclasses.replace(
        result,
        _problem=problem,
        _profiler=functools.partial(_from_python, problem, run),
        _sampler=functools.partial(sampling.from_python, problem, run),
    )


def _from_python(
    problem: Problem, run: Path | None, result: Result, names: Sequence[str], budget: int | None
) -> Result:
    def log(note: str) -> None:
        logging.getLogger("talweg").log(logging.WARNING if "budget ended" in note else logging.INFO, note)

    budget = max(problem.budget, 1000 * problem.space.dim) if budget is None else whole_number(budget, "budget", 1)
    return profile(problem, result, folder.holding(result, run), budget, log, names)


def profile(
    problem: Problem, result: Result, run: Path | None, budget: int, notify: Notify, names: Sequence[str] = ()
) -> Result:
    """The result with its profiles, which are saved in the ``run``'s folder if there is one.

    They have a journal of their own, which ``budget`` counts, and know the run's answers from the start.
    """
    runs = upgraded(problem, result._runs())
    if not problem.has_hash(result.model_hash) or any(problem.inputs.changed_since(stored.inputs) for stored in runs):
        raise InputError(f"the model, its data or its bounds have changed since the run in {run}; run it again first")
    names = _chosen(problem, names)
    copied = run and (run / files.PROFILES / journal.NAME).exists()  # which holds the run's answers too
    own = sequel.within(
        problem, run, files.PROFILES, budget=budget, max_time=None, reuse=[] if copied else [run or result]
    )
    with Session(own, notify) as session:
        sequel.only_calls(session)
        context = session.context
        # The journal is replayed whatever the budget; the evaluator still allows no call beyond it.
        context.budget = max(budget, session.resumed, len(session.ledger.order) + 1)
        profiles, finished = list[Profile](), False
        with contextlib.suppress(Stop):
            finished = _walk(context, result, names, profiles)
        made = _with(result, profiles, problem)
        if run:
            _save(made, run)
        if session.stopper.reason == INTERRUPTED:
            raise Interrupted(f"interrupted after {len(session.ledger):,} calls; the same command resumes the profiles")
        more = "" if finished else _UNFINISHED
        notify(f"The profiles have {len(made.profiles):,} points, from {len(session.ledger):,} calls.{more}")
        return dataclasses.replace(made, _runs=held([*runs, sequel.as_stored(session)]))


def _chosen(problem: Problem, names: Sequence[str]) -> list[str]:
    """Flat names: an array stands for its entries."""
    if problem.conditions:
        raise InputError("profiles cannot keep to exact targets or nonlinear constraints; use the standard errors")
    numbers = [p.name for p in problem.parameters.all if p.type in ("real", "integer") and p.limits[0] < p.limits[1]]
    chosen = list[str]()
    for name in names:
        if str(name).partition("[")[0] in problem.estimated.concentrated:
            advice = "search it like the others to profile it, or use its standard error"
            raise InputError(f"profile: {name!r} is concentrated, so the model chooses its value; {advice}")
        if not (found := [flat for flat in numbers if name in (flat, flat.partition("[")[0])]):
            raise InputError(f"profile: {brief(name)} is no free real or integer parameter; {suggest(name, numbers)}")
        chosen += found
    if not numbers:
        raise InputError("this run has no free real or integer parameter to profile; leave out --profile")
    return list(dict.fromkeys(chosen or numbers))


def _walk(context: Context, result: Result, names: list[str], profiles: list[Profile]) -> bool:
    """One walk from the estimate to each side of each number. Returns whether all have ended."""
    parameters, spans = context.problem.parameters, context.problem.estimated.spans
    row = np.concatenate([result.x[spans[name]] for name in parameters.arguments])
    estimate = given(row[None], wants=_WANTS)
    context.spend("polish", [estimate], 1, 1)
    if (value := context.value(estimate)) == math.inf:
        raise RunError("the model now fails at the estimate; mend it, which talweg check can help with")
    if not math.isclose(found := context.ledger.sign * value, result.fun, rel_tol=_SAME, abs_tol=_SAME):
        advice = "profiles need a model that gives the same answer twice; fix its draws, or run it again"
        raise RunError(f"the value at the estimate is {found:.8g}, and the result has {result.fun:.8g}: {advice}")
    degrees = len(context.ledger.residuals.get(estimate.best, ())) - context.space.continuous.size
    degrees -= result.x.size - row.size
    for name in names:
        centre = Point(parameters.entries(row)[name], value, row, converged=True)
        critical = intervals.critical_rise(context.problem.reading, result.inference, name, value, degrees)
        profiles.append(Profile(context, name, centre, result.inference, critical))
    for part in (Profile.walk, Profile.look_beyond):
        jobs: list[Job] = []
        for search in (functools.partial(part, profile, side) for profile in profiles for side in (-1, 1)):
            jobs.append(context.probe(search, Start(estimate.best, None), _WANTS))
            jobs[-1].in_rows = True
        context.spend("polish", jobs, context.left, len(jobs))
        if not all(job.done for job in jobs):
            return False
    return True


def _with(result: Result, profiles: list[Profile], problem: Problem) -> Result:
    """Profiles of other parameters, which the result had before, are kept."""
    names, sign = [profile.name for profile in profiles], problem.reading.sign
    rows = [row for row in result.profiles.itertuples(index=False, name=None) if row[0] not in names]
    rows += [
        (p.name, at.at, sign * at.value, at.converged) for p in profiles for at in p.outwards(1) if at.value < math.inf
    ]
    rows.sort(key=lambda row: problem.parameters.names.index(row[0]))
    inference = result.inference
    if inference:
        found = {profile.name: ends for profile in profiles if (ends := profile.interval())}
        inference = dataclasses.replace(inference, profile_intervals=inference.profile_intervals | found)
    return dataclasses.replace(result, inference=inference, _profiles=held(profile_table(rows)))


def _save(result: Result, run: Path) -> None:
    """The intervals belong to the result, which a run that is going on does not have yet."""
    folder.save_profiles(result.profiles, run)
    if result.stopped in COMPLETE and result.inference:
        sequel.save(result, run)
