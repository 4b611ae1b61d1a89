"""Runs of one problem under several settings and seeds, each with a journal of its own."""

from __future__ import annotations

import copy
import itertools
import math
import statistics
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from talweg.calls import journal, store
from talweg.calls.stopping import INTERRUPTED
from talweg.config import Config
from talweg.errors import InputError, Interrupted, RunError
from talweg.objectives.identity import digest
from talweg.problem import Problem
from talweg.records import plain
from talweg.results.folder import locked
from talweg.runs.session import Session
from talweg.stages.table import METHODS

BUDGET_PER_PARAMETER = 500  # when neither the command nor the config gives one
MAX_SEEDS = 10_000
_OPENING = 11  # calls


@dataclass(frozen=True, eq=False)
class Contender:
    """A config, with the stages that replace its own."""

    label: str
    config: Config
    stages: dict[str, Any] = field(default_factory=dict)

    def problem(self, **settings: Any) -> Problem:
        config = copy.copy(self.config)
        config.amend(**self.stages, **settings)
        return config.problem


@dataclass(frozen=True)
class Attempt:
    """How one seed went. Scores are values with the sign that makes lower better."""

    contender: Contender
    seed: int
    nfev: int = 0
    progress: tuple[tuple[int, float], ...] = ()  # the calls made, and the score, at each new best
    params: dict[str, Any] = field(default_factory=dict)
    verdict: str = ""
    error: str = ""
    opening: float = math.inf  # the median score of its first calls, which shows the objective's scale

    @property
    def score(self) -> float:
        return self.progress[-1][1] if self.progress else math.inf


class Study:
    """Makes runs and keeps them. One that was made before is replayed from its journal, without a call."""

    def __init__(
        self,
        config: Config,
        folder: Path,
        notify: Callable[[str], None] = lambda note: None,
        watch: Callable[[Session], AbstractContextManager[object]] = nullcontext,
    ) -> None:
        problem = config.problem
        self.config, self.folder, self.notify, self._watch = config, folder, notify, watch
        self.budget = problem.settings.budget or BUDGET_PER_PARAMETER * max(1, problem.space.dim)
        self.first_seed, self.sign = problem.settings.seed, problem.reading.sign
        self.runs: list[Attempt] = []
        self._verified = False

    def seeds(self, count: int, after: int = 0) -> range:
        if not 1 <= count <= MAX_SEEDS:
            raise InputError(f"seeds: found {count}; give a count from 1 to {MAX_SEEDS:,}")
        return range(self.first_seed + after, self.first_seed + after + count)

    def of(self, contender: Contender) -> list[Attempt]:
        return [run for run in self.runs if run.contender is contender]

    def problem(self, contender: Contender, seed: int) -> Problem:
        """Every run may spend the whole budget, and none is cut short by the clock."""
        equal: dict[str, Any] = {
            "budget": self.budget,
            "seed": seed,
            "stop_when_confirmed": False,
            "max_time": None,
            "fresh": False,
        }
        equal["reuse"] = []
        problem = contender.problem(**equal)
        stages = [getattr(problem.settings, role) for role in METHODS]
        name = digest([problem.model_hash, problem.describe(), problem.parameters.describe(), stages])
        out = self.folder / f"seed-{seed}-{name}"
        if not out.exists():
            older = (run for run in sorted(self.folder.glob(f"seed-{seed}-*")) if _is_older(run, problem, stages))
            out = next(older, out)
        return contender.problem(**equal, out=out)

    def run(self, contenders: Sequence[Contender], seeds: Sequence[int]) -> None:
        """Seed by seed, so that all contenders have had their turn at any time."""
        with locked(self.folder):
            for done, (seed, contender) in enumerate(itertools.product(seeds, contenders), start=1):
                self.runs.append(run := self._attempt(contender, seed))
                outcome = run.error or f"{self.sign * run.score:.8g} in {run.nfev:,} calls"
                self.notify(f"[{done}/{len(seeds) * len(contenders)}] {contender.label}, seed {seed}: {outcome}")
                if done == len(contenders) and all(run.error for run in self.runs):
                    raise RunError(f"no run succeeded: {self.runs[0].error}")

    def _attempt(self, contender: Contender, seed: int) -> Attempt:
        try:
            return self._search(contender, seed)
        except KeyboardInterrupt:
            kept = f"every call is kept in {self.folder}, and the same command resumes"
            raise Interrupted(f"interrupted in run {len(self.runs) + 1} of the study; {kept}") from None
        except Exception as error:  # a faulty method must not cost the others their runs
            reason = str(error) if isinstance(error, InputError | RunError) else repr(error)
            return Attempt(contender, seed, error=" ".join(contender.config.problem.disclosure.text(reason).split()))

    def _search(self, contender: Contender, seed: int) -> Attempt:
        # All runs call one model, so one check of stored answers that passes serves for all.
        with Session(self.problem(contender, seed), verify=not self._verified) as session, self._watch(session):
            self._verified |= session.resumed > 0
            session.trial()
            session.search()
            session.raise_if_down(result := session.result())
            scores = session.ledger.values(session.ledger.entries())
            scores[scores >= session.ledger.barrier] = math.inf  # a point that breaks a constraint is no progress
        if result.stopped == INTERRUPTED:
            raise KeyboardInterrupt
        lowest = np.minimum.accumulate(np.r_[math.inf, scores])
        calls = np.flatnonzero(lowest[1:] < lowest[:-1]) + 1
        progress = tuple(zip(calls.tolist(), lowest[calls].tolist(), strict=True))
        opening = statistics.median(scores[scores < math.inf][:_OPENING].tolist() or [math.inf])
        return Attempt(contender, seed, result.nfev, progress, result.params, result.verdict, opening=opening)


def _is_older(folder: Path, problem: Problem, stages: list[Any]) -> bool:
    """Whether an earlier version made this run. It named the folder by the source's text and the settings it knew."""
    path = folder / journal.NAME
    run = next(iter(journal.lines(path)), None) if path.exists() else None
    if run and run.get("format") == 1:  # its settings come in a later line
        run = store.read(path).run
    if not run or "settings" not in run or not problem.has_hash(run.get("model_hash", "")):
        return False
    theirs, ours = run["settings"], plain(problem.describe())
    name = digest([run["model_hash"], theirs, problem.parameters.describe(), stages], as_text=True)
    return folder.name.endswith(name) and all(ours.get(key) == theirs[key] for key in theirs.keys() - {"fixed"})
