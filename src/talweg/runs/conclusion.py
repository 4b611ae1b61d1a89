"""From a run's calls and evidence to its result, and whether a stored result still stands."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from talweg.calls.evaluator import Evaluator
from talweg.calls.history import failure_groups, history_table
from talweg.calls.ledger import Ledger
from talweg.calls.moment_columns import full_history
from talweg.calls.store import Stored
from talweg.kinds import extent
from talweg.problem import Problem
from talweg.records import StageRun, plain
from talweg.results.result import COMPLETE, Result
from talweg.runs.past import Past
from talweg.runs.recorder import run_record
from talweg.search.context import Context
from talweg.search.evidence import Evidence
from talweg.verdict.examiner import Examiner
from talweg.verdict.failures import doubted
from talweg.verdict.judgement import judge
from talweg.versions import versions

if TYPE_CHECKING:
    import pandas as pd

_JUDGEMENT = (
    "tolerance",
    "verdict",
    "message",
    "checks",
    "optima",
    "unseen_share",
    "unidentified",
    "standard_errors",
    "inference",
)


class Facts:
    """What a result says of its problem, taken before the model has had a chance to change any of it."""

    def __init__(self, problem: Problem) -> None:
        self.settings: dict[str, Any] = plain(problem.describe())
        self.model_hash = problem.model_hash
        problem.model_id  # noqa: B018 (cached now)


def stands(result: Result | None, problem: Problem, ledger: Ledger) -> bool:
    """Whether a stored result is complete, holds every call, and is all that today's budget asks for."""
    if not result or not _is_complete(result, problem) or result.nfev != len(ledger):
        return False
    if ledger.lowest < ledger.sign * result.fun - 1e-9 * abs(result.fun) - 1e-300 and ledger.reused > result.reused:
        return False  # an answer of another run beats it
    if result.stopped == "confirmed" and not problem.settings.stops_early:
        return problem.budget <= result.nfev
    whole = all(check.passed for check in result.checks if check.name == "standard_errors")
    return problem.budget <= result.settings["budget"] or (result.stopped == "confirmed" and whole)


def result_of(context: Context, examiner: Examiner, stages: list[StageRun], stopped: str, facts: Facts) -> Result:
    problem, ledger = context.problem, context.ledger
    row, entries = context.whole(context.best.entry), ledger.entries()
    failures = failure_groups(ledger, entries, problem.parameters)
    judgement: dict[str, Any] = judge(context, examiner, stopped)
    judgement |= doubted(context, examiner.estimator.edges, failures)
    return Result(
        x=row.copy(),
        params=problem.estimated.named(row),
        fun=ledger.sign * context.expected,
        nfev=len(ledger),
        nfailed=ledger.nfailed,
        reused=ledger.reused,
        stopped=stopped,
        **judgement,
        stages=list(stages),
        failures=failures,
        warnings=list(problem.warnings),
        parameters=plain(problem.estimated.describe()),
        settings=facts.settings | extent(problem.reading, ledger.answer(context.best.entry)),
        model_hash=facts.model_hash,
        versions=versions(),
        _history=functools.partial(full_history, ledger, entries, problem.estimated, facts.settings),
        _traces=context.traces.tables,
        _reused=functools.partial(history_table, ledger, np.arange(1, ledger.reused + 1), problem.estimated),
    )


def informed(result: Result, doubts: dict[str, Any], context: Context, evaluator: Evaluator, past: Past) -> Result:
    """Add ``doubts``, an outage's cause, and what the last result knew and this one has had no chance to learn."""
    before = past.result
    changes: dict[str, Any] = {
        "_runs": functools.partial(_as_stored, context.problem, context.evidence, past.draws, past.inputs)
    }
    if failure := evaluator.outage:
        cause = (
            f"The model stopped working: after a long row of failures it also failed at the best point "
            f"({failure.message}). Mend it and run again: those points are then tried again."
        )
        changes |= {"warnings": [*result.warnings, cause], "message": f"{cause} {result.message}"}
    if before and context.adopted:
        changes["_traces"] = functools.partial(_joined, before.traces, context.traces.tables(), context.marker)
    if before and not doubts and _knows_more(before, result, context.problem):
        changes |= {name: getattr(before, name) for name in _JUDGEMENT}
    return dataclasses.replace(result, **changes | doubts)


def _knows_more(before: Result, result: Result, problem: Problem) -> bool:
    """Whether a complete result has judged the same optimum, and the new one was cut short or has no new call."""
    is_same = abs(before.fun - result.fun) <= result.tolerance and _is_complete(before, problem)
    has_lost = _errors(result) < _errors(before) or result.verdict == "unconfirmed" != before.verdict
    return is_same and has_lost and (result.stopped not in COMPLETE or result.nfev == before.nfev)


def _is_complete(result: Result, problem: Problem) -> bool:
    """Whether it ended by itself, with the standard errors that are asked for today."""
    asked = problem.errors_asked
    return result.stopped in COMPLETE and asked == {key: result.settings.get(key) for key in asked}


def _errors(result: Result) -> int:
    return sum(map(math.isfinite, result.standard_errors.values()))


def _joined(old: dict[str, pd.DataFrame], new: dict[str, pd.DataFrame], first: int) -> dict[str, pd.DataFrame]:
    """The traces of adopted searches, which are numbered below ``first``, and then the new ones."""
    import pandas as pd

    kept = {method: rows for method, table in old.items() if len(rows := table[table["search"] < first])}
    both = {method: pd.concat([kept[method], new[method]], ignore_index=True) for method in kept.keys() & new.keys()}
    return kept | new | both


def _as_stored(problem: Problem, evidence: Evidence, draws: int, inputs: dict[str, str]) -> list[Stored]:
    return [Stored(run_record(problem, draws), list(evidence.ledger.batches()), evidence.records(), inputs)]
