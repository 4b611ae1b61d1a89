"""What earlier runs left, in the run's own folder and under ``reuse``.

The same model keeps its answers and its evidence. Any other model's only guide.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from talweg.calls import journal
from talweg.calls.journal import packed, unpacked
from talweg.calls.ledger import REUSED, Batch, Ledger
from talweg.calls.store import Stored
from talweg.disclosure import shown_path
from talweg.errors import InputError, brief
from talweg.problem import Problem
from talweg.results import folder
from talweg.results.result import Result
from talweg.runs import format_1
from talweg.runs.leads import leads_of
from talweg.runs.reusing import filled, lasting, reusable, searches_of
from talweg.runs.sameness import Ask, difference, verified
from talweg.runs.verification import Outcome
from talweg.search.evidence import Leads

_GUIDED = "The search is only guided by"


class Shared(NamedTuple):
    """Under ``reuse``: a run that this very command has made or checked. Its answers are read in place, not copied."""

    folder: Path


class Past:
    """Opening it puts the folder in order; the caller holds its lock.

    ``own`` is this very run, as far as it got. ``earlier`` are the runs of the same model whose answers are reused;
    ``copies`` are those of their answers that the folder does not hold yet. ``models`` has, by the name of each folder
    that was set aside, the digest of its model.
    """

    def __init__(self, problem: Problem, out: Path | None, ask: Ask | None, notify: Callable[[str], None]) -> None:
        self._problem, self._ask, self._notify = problem, ask, notify
        self.own, self.earlier, self.copies = Stored(), list[Stored](), list[Batch]()
        self.draws = problem.settings.seed  # it outlasts a change of seed, so that stored answers hold
        self.passing: list[str] = []  # the likenesses of failures that the check has just found to be over
        self.models: dict[str, str] = {}
        self.leads: Leads | None = None
        self.inputs = problem.inputs  # as they are before any call
        self._sources = [(source, runs_of(problem, source)) for source in problem.settings.reuse]
        if out:
            self._open(out)
        self.ledger = self._ledger()
        if self.own.batches:  # a replay needs those that it began with
            kept = self.own.before.get("leads")
            self.leads = kept and Leads(*unpacked(kept))

    @property
    def before(self) -> dict[str, Any]:
        """What the journal must remember of other models."""
        found = {"models": self.models, "leads": self.leads and packed(self.leads)}
        return {key: value for key, value in found.items() if value}

    def _open(self, out: Path) -> None:
        folder.refuse_foreign_journal(out)
        problem, runs = self._problem, _upgraded(self._problem, folder.stored_runs(out))
        self.models = dict(runs[-1].before.get("models", {})) if runs and not problem.settings.fresh else {}
        usable, why, aside = _usable(problem, runs), "", None
        if usable and not (why := self._keeps(out, usable)):
            return
        if any(stored.batches or stored.damaged for stored in runs):
            aside = folder.set_aside(out)
            self.models |= {aside.name: usable[-1].run["model"]} if usable and "model" in usable[-1].run else {}
        else:
            (out / journal.NAME).unlink(missing_ok=True)  # it certainly holds no call
        kept = f"; the earlier run is kept in {_near(aside, out)}" if aside else ""
        home, runs = next(returning(problem, out, self.models, aside), (None, []))
        if home and not self._keeps(out, runs, home):
            self._notify(f"The model is again that of {_near(home, out)}, so that run is back{kept}")
            return
        # Failures alone are no guide: their cause, such as a missing package, may have been mended since.
        olds = (_usable(problem, _remembered(problem, out, name)) for name in reversed(self.models))
        guides = [stored for stored in usable or next(filter(None, olds), []) if stored.has_a_value]
        self.leads = leads_of(problem, guides[-1]) if guides else None
        if aside:
            start = f"The model changed: {why}" if why else "Starting afresh"
            self._notify(f"{start}{', so the earlier answers only guide the search' * bool(self.leads and why)}{kept}")

    def _keeps(self, out: Path, runs: list[Stored], home: Path | None = None) -> str:
        """Take up these runs, and bring them back from their ``home``; or say why they are another model's."""
        alike = [theirs for source, theirs in self._sources if isinstance(source, Shared)]
        points = 2 if not alike else 1 if all(difference(self._problem, theirs[-1]) for theirs in alike) else 0
        known = {kind for theirs in alike if not points for stored in theirs for kind in stored.failures()}
        why, passing = verified(self._problem, runs, self._ask, draws := runs[-1].run["draws"], points, known)
        if why:
            return why
        if home:
            folder.bring_back(home, out)
            del self.models[home.name]
            runs = _usable(self._problem, _upgraded(self._problem, folder.stored_runs(out)))
        self.draws, self.passing = draws, list(passing)
        self._arrange(out, runs)
        return ""

    def _arrange(self, out: Path, runs: list[Stored]) -> None:
        """Bring this run to the front of the folder, and shelve the one that was there."""
        self.own = own_of(self._problem, runs) or Stored()
        self.earlier = [stored for stored in runs if stored is not self.own]
        home = Path(self.own.run.get("folder", ""))
        if home != out and (out / journal.NAME).exists():
            shelf = _near(folder.shelve(out), out)
            self._notify(f"The question or the search changed; the earlier result is kept in {shelf}")
        if self.own.run and home != out:
            folder.move_run(home, out)
        for likeness in self.passing:
            self.own.retry(likeness)

    def _ledger(self) -> Ledger:
        problem = self._problem
        known = {key for batch in self.own.batches for key in batch.keys} if self.earlier or self._sources else set()
        passing = self.own.passing.union(self.passing, *(stored.passing for stored in self.earlier))
        reused = list(reusable(problem, self.earlier, known))
        for place, (source, runs) in enumerate(self._sources):
            draws = self.draws if self.own.batches or self.earlier else runs[-1].run.get("draws", self.draws)
            why, before = difference(problem, runs[-1]), set(known)
            batches = [] if why else list(reusable(problem, runs, known))
            is_news = any(len(batch.rows) for batch in batches) and not isinstance(source, Shared)
            outcome = (
                verified(problem, runs, self._ask, draws, 2 - bool(self._sources[1:])) if is_news else Outcome(why)
            )
            if outcome.change:
                known = before
                self._guided_by(runs[-1], name_of(source, place), outcome.change)
                continue
            self.draws, self.earlier = draws, self.earlier + runs
            passing = passing.union(outcome.passing, *(stored.passing for stored in runs))
            (reused if isinstance(source, Shared) else self.copies).extend(batches)
        reused, self.copies = ([lasting(batch, passing) for batch in part] for part in (reused, self.copies))
        self.earlier = [searches_of(problem, stored, passing) for stored in self.earlier]
        own = sorted(self.own.batches, key=lambda batch: batch.stage != REUSED)
        count = sum(batch.stage == REUSED for batch in own)
        return filled(problem, [*reused, *own[:count], *self.copies, *own[count:]])

    def _guided_by(self, stored: Stored, name: str, why: str) -> None:
        if not self.own.batches:
            leads = leads_of(self._problem, stored)
            self.leads = leads or self.leads
            self._notify(f"{_GUIDED if leads else 'Not reusing'} {name}, which is another model's run: {why}")


def runs_of(problem: Problem, source: Any) -> list[Stored]:
    """Those of an item under ``reuse``."""
    if isinstance(source, Result):
        runs = source._runs()
    elif isinstance(source, Shared | str | os.PathLike):
        runs = folder.stored_runs(source.folder if isinstance(source, Shared) else folder.named_by(source))
    else:
        raise InputError(f"reuse: found {brief(source)}; give a result, a run folder, or a list of them", ("reuse",))
    if not runs:
        where = "that result's folder" if isinstance(source, Result) else source
        raise InputError(f"reuse: there is no journal in {where}; give the whole folder of a run", ("reuse",))
    return _upgraded(problem, runs)


def name_of(source: Any, place: int) -> str:
    if isinstance(source, Result):
        return f"result {place + 1} under reuse"
    return shown_path(source.folder if isinstance(source, Shared) else Path(source))


def own_of(problem: Problem, runs: list[Stored]) -> Stored | None:
    """The last that asked today's question, with today's search."""
    asked = (s for s in reversed(runs) if s.run.get("question") == problem.identity["question"])
    return next((stored for stored in asked if problem.searches_as(stored.run)), None)


def returning(
    problem: Problem, out: Path, models: dict[str, str], but: Path | None = None
) -> Iterator[tuple[Path, list[Stored]]]:
    """The folders that were set aside and seem to be today's model's, the latest first, with their runs."""
    for name in reversed(models):
        home = out.resolve().with_name(name)
        if home != but and models[name] == problem.identity["model"]:
            runs = _usable(problem, _remembered(problem, out, name))
            yield from [(home, runs)] if runs and not difference(problem, runs[-1]) else []


def _remembered(problem: Problem, out: Path, name: str) -> list[Stored]:
    return _upgraded(problem, folder.stored_runs(out.resolve().with_name(name)))


def _upgraded(problem: Problem, runs: list[Stored]) -> list[Stored]:
    for stored in runs:
        format_1.upgrade(stored, problem)
    return runs


def _usable(problem: Problem, runs: list[Stored]) -> list[Stored]:
    """Those that say what they are, unless no call has worked or the user wants none."""
    usable = [stored for stored in runs if stored.run]
    return usable if any(stored.has_a_value for stored in usable) and not problem.settings.fresh else []


def _near(moved: Path, out: Path) -> str:
    """From the current folder, or else from the one that holds the run folder."""
    return shown_path(moved, None if out.is_relative_to(Path.cwd()) else out.parent)


def foreseen(problem: Problem, out: Path) -> Iterator[str]:
    """What a run would make of what is stored, as far as can be told with no call and no change to any file."""
    runs = _upgraded(problem, folder.stored_runs(out))
    models, usable = runs[-1].before.get("models", {}) if runs else {}, _usable(problem, runs)
    why = difference(problem, usable[-1]) if usable else ""
    if why or not usable:
        home, usable = next(returning(problem, out, models), (None, []))
        why = f"The model changed: {why}, so the answers in {shown_path(out)} will only guide the search" * bool(why)
        yield from [f"The model is again that of {shown_path(home)}"] if home else filter(None, [why])
    if calls := sum(stored.calls() for stored in usable):
        use = "The run goes on from" if own_of(problem, usable) else "The question or the search is new, and reuses"
        yield f"{use} the {calls:,} stored calls, if the model still gives their answers"
    for place, source in enumerate(problem.settings.reuse):
        why, name = difference(problem, runs_of(problem, source)[-1]), name_of(source, place)
        yield f"{_GUIDED} {name}, which is another model's run: {why}" if why else f"The answers of {name} are reused"
