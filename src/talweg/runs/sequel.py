"""What profiles and the posterior share: they follow a finished run, with a budget and a journal of their own."""

from __future__ import annotations

import copy
from pathlib import Path
from typing import Any

from talweg.calls.store import Stored
from talweg.problem import Problem
from talweg.results import folder
from talweg.results.result import Result
from talweg.runs.recorder import run_record
from talweg.runs.session import Session


def within(problem: Problem, run: Path | None, part: str, **changes: Any) -> Problem:
    """The problem with this ``part`` of the run's folder for its own."""
    own = copy.copy(problem)
    own.settings = problem.settings.model_copy(update={"out": run and run / part, "fresh": False} | changes)
    return own


def only_calls(session: Session) -> None:
    """No search is retraced or recorded, so stored calls answer whatever asks for them, in any order."""
    session.evaluator.stored, session.context.after_batch = 0, lambda jobs: None


def as_stored(session: Session, **marks: str) -> Stored:
    """Its calls, for a result that has no folder to keep them in."""
    run = run_record(session.problem, session.past.draws) | marks
    return Stored(run, list(session.ledger.batches()), inputs=session.past.inputs)


def save(result: Result, run: Path | None) -> Result:
    """Unless another run has taken the folder meanwhile."""
    if home := folder.holding(result, run):
        with folder.locked(home):
            folder.save(result, home)
    return result
