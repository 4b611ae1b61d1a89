"""A run in miniature on a stand-in for the model, so that a faulty stage shows now and not in the eighth hour."""

from __future__ import annotations

import contextlib
import copy
import tempfile
import traceback
from pathlib import Path
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Lane
from talweg.calls.stopping import Stop
from talweg.errors import InputError, RunError
from talweg.objectives.readings import Residuals, Value
from talweg.problem import Problem
from talweg.results import folder
from talweg.runs.session import Session
from talweg.settings import Settings
from talweg.stages.base import Stage

CALLS = 100  # for each stage
_WRITTEN: set[str] = set()  # the kinds of problem whose outputs this process has written; figures are slow


class _Bowl:
    """The gaps from a row, or the sum of their squares."""

    isolated = False

    def __init__(self, bottom: Array, *, gaps: bool) -> None:
        self._bottom, self._gaps = bottom, gaps

    def __call__(self, row: Array, /) -> Any:
        gaps = np.arcsinh(row) - np.arcsinh(self._bottom)  # finite in an unbounded range too
        return gaps if self._gaps else float(gaps @ gaps)

    def identity(self) -> Any:
        return None


def rehearse(problem: Problem) -> None:
    """Run every configured stage and write every output to a scratch folder. The model is not called."""
    gaps, given = problem.has_residuals, problem.settings
    written = (shape := repr((gaps, problem.parameters.describe()))) in _WRITTEN
    if written and not any(choice.stage for choice in problem.choices.values()):
        return
    nonlinear = {formula.text for formula in problem.space.formulas}
    linear = [text for text in problem.space.texts if text not in nonlinear]
    kept = {"constraints": linear, "fixed": given.fixed, "seed": given.seed}
    settings = Settings.of(kept | {"budget": 4 * CALLS, "rounds": 1})
    parameters = copy.copy(problem.parameters)
    parameters.priors = None  # a bowl is no likelihood
    stand_in = Problem(_Bowl(problem.space.middle, gaps=gaps), parameters, (Residuals if gaps else Value)(), settings)
    with Session(stand_in) as session, tempfile.TemporaryDirectory(prefix="talweg-") as scratch:
        session.trial()
        with contextlib.suppress(Stop):
            for role, choice in problem.choices.items():
                if choice.stage and stand_in.space.dim:
                    _try_stage(session, role, choice.stage, problem.budget)
        session.search()
        if session.stopper.reason:
            raise KeyboardInterrupt
        try:
            if not written:
                folder.save(session.result(), Path(scratch))
            _WRITTEN.add(shape)
        except RunError as error:
            raise RunError(f"the rehearsal could not write its output: {error}") from None


def _try_stage(session: Session, role: str, stage: Stage, budget: int) -> None:
    context = session.context
    with contextlib.suppress(Exception):
        stage = copy.deepcopy(stage)  # a user's stage may keep state
    try:
        job = context.job(stage, min(budget, 10 * CALLS), None if role == "scan" else context.best)
        context.run(role, [Lane([job], CALLS)])
    except (InputError, RunError):
        raise
    except Exception as error:
        library = (Path(__file__).parents[1], Path(np.__file__).parents[1])
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not any(map(Path(frame.filename).is_relative_to, library))]
        place = f"\n  {own[-1].filename}:{own[-1].lineno}: {own[-1].line}" if own else ""
        raise InputError(
            f"{role}: the method failed in a rehearsal, before any call of the model: "
            f"{type(error).__name__}: {error}{place}\nMend it or its settings.",
            (role, "method"),
        ) from None
