"""What earlier runs left, in the run's own folder and under ``reuse``.

The same model keeps its answers and its evidence. Any other model's only guide.
"""

from __future__ import annotations

import itertools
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
from talweg.results import folder, shelves
from talweg.results.result import Result
from talweg.runs.leads import leads_of
from talweg.runs.reusing import filled, lasting, reusable, searches_of
from talweg.runs.sameness import Ask, difference, verified
from talweg.runs.stored.by_text import upgraded
from talweg.runs.verification import Outcome
from talweg.search.evidence import Leads

_GUIDED = "The search is only guided by"


class Shared(NamedTuple):
    """Under ``reuse``: a run that this very command has made or checked. Its answers are read in place, not copied."""

    folder: Path


class _Source(NamedTuple):
    """An item under ``reuse``."""

    name: str
    runs: list[Stored]
    is_shared: bool = False


class Past:
    """Opening it puts the folder in order; the caller holds its lock.

    ``own`` is this very run, as far as it got, and ``result`` what it last saved. ``earlier`` are the runs of the same
    model whose answers are reused; ``copies`` are those of their answers that the folder does not hold yet. ``models``
    has, by the name of each folder that was set aside, the digest of its model.
    """

    def __init__(self, problem: Problem, out: Path | None, ask: Ask | None, notify: Callable[[str], None]) -> None:
        self._problem, self._ask, self._notify = problem, ask, notify
        self.own, self.earlier, self.copies = Stored(), list[Stored](), list[Batch]()
        self.result: Result | None = None
        self.draws = problem.settings.seed  # it outlasts a change of seed, so that stored answers hold
        self.passing: list[str] = []  # the likenesses of failures that the check has just found to be over
        self.models: dict[str, str] = {}
        self.leads: Leads | None = None
        self._sources = list(_sources(problem))
        if out:
            self._open(out)
        self.ledger = self._ledger()
        if self.own.batches:  # a replay needs those that it began with
            kept = self.own.before.get("leads")
            self.leads = kept and Leads(*unpacked(kept))

    @property
    def before(self) -> dict[str, Any]:
        """What the journal must remember of other models."""
        found = {"models": self.models, "leads": packed(self.leads)}
        return {key: value for key, value in found.items() if value}

    @property
    def inputs(self) -> dict[str, str]:
        """All that this run's model is known to depend on, since it first began."""
        return self.own.inputs | self._problem.inputs.untouched()

    @property
    def forerunners(self) -> list[Stored]:
        """The earlier runs whose searches count. Another search for the same answer is a second opinion."""
        return [s for s in self.earlier if not _asks_alike(self._problem, s) or self._problem.searches_as(s.run)]

    def _open(self, out: Path) -> None:
        shelves.refuse_foreign_journal(out)
        problem, runs, why, kept = self._problem, shelves.stored_runs(out), "", ""
        usable, self.models = _usable(problem, runs)
        if usable and not (why := self._check(usable)):
            self._arrange(out, usable)
            return
        home, theirs = _returning(problem, out, self.models)
        if any(stored.batches or stored.damaged for stored in runs):
            aside = shelves.set_aside(out)
            if usable and "model" in usable[-1].run:
                self.models[aside.name] = usable[-1].run["model"]
            kept = f"; the earlier run is kept in {_near(aside, out)}"
        else:
            (out / journal.NAME).unlink(missing_ok=True)  # it certainly holds no call
        if home and not self._check(theirs):
            shelves.bring_back(home, out)
            del self.models[home.name]
            self._arrange(out, _usable_in(problem, out))
            self._notify(f"The model is again that of {_near(home, out)}, so that run is back{kept}")
            return
        # Failures alone are no guide: their cause, such as a missing package, may have been mended since.
        olds = itertools.chain([usable], (_usable_in(problem, _beside(out, name)) for name in reversed(self.models)))
        self.leads = next((leads_of(problem, s) for old in olds for s in reversed(old) if s.has_a_value), None)
        if why:
            use = ", so the earlier answers only guide the search" if self.leads else ""
            self._notify(f"The model changed: {why}{use}{kept}")
        elif kept:
            self._notify(f"Starting afresh{kept}")

    def _check(self, runs: list[Stored]) -> str:
        """Why these runs are another model's, if they are. What this command has checked is not checked again."""
        shared = [source.runs for source in self._sources if source.is_shared]
        alike = [stored for theirs in shared if not difference(self._problem, theirs[-1]) for stored in theirs]
        points, known = 0 if alike else 1 if shared else 2, {kind for stored in alike for kind in stored.failures()}
        why, passing = verified(self._problem, runs, self._ask, runs[-1].run["draws"], points, known)
        if not why:
            self.draws, self.passing = runs[-1].run["draws"], list(passing)
        return why

    def _arrange(self, out: Path, runs: list[Stored]) -> None:
        """Bring this run to the front of the folder, and shelve the one that was there."""
        self.own = own = last_alike(self._problem, runs)
        self.earlier = [stored for stored in runs if stored is not own]
        home = Path(own.run.get("folder", ""))
        if home != out and (out / journal.NAME).exists():
            shelf = _near(shelves.shelve(out), out)
            self._notify(f"The question or the search changed; the earlier result is kept in {shelf}")
        if own.run:
            shelves.unshelve(home, out)
            self.result = None if self.passing else folder.finished(out)
        for likeness in self.passing:
            own.retry(likeness)

    def _ledger(self) -> Ledger:
        problem, known = self._problem, {key for batch in self.own.batches for key in batch.keys}
        passing, reused = set(self.passing), list(reusable(problem, self.earlier, known))
        for name, runs, is_shared in self._sources:
            draws = self.draws if self.own.batches or self.earlier else runs[-1].run.get("draws", self.draws)
            outcome, with_theirs = Outcome(difference(problem, runs[-1])), set(known)
            batches = [] if outcome.change else list(reusable(problem, runs, with_theirs))
            if len(with_theirs) > len(known) and not is_shared:
                outcome = verified(problem, runs, self._ask, draws, 1 if self._sources[1:] else 2)
            if outcome.change:
                self._guided_by(runs[-1], name, outcome.change)
                continue
            self.draws, self.earlier, known = draws, self.earlier + runs, with_theirs
            passing.update(outcome.passing)
            (reused if is_shared else self.copies).extend(batches)
        passing.update(self.own.passing, *(stored.passing for stored in self.earlier))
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


def foreseen(problem: Problem, out: Path) -> Iterator[str]:
    """What a run would make of what is stored, as far as can be told with no call and no change to any file."""
    usable, models = _usable(problem, shelves.stored_runs(out))
    why = difference(problem, usable[-1]) if usable else ""
    if why or not usable:
        home, usable = _returning(problem, out, models)
        if home:
            yield f"The model is again that of {shown_path(home)}"
        elif why:
            yield f"The model changed: {why}, so the answers in {shown_path(out)} will only guide the search"
    if calls := sum(stored.calls() for stored in usable):
        is_begun = last_alike(problem, usable).run
        use = "The run goes on from" if is_begun else "The question or the search is new, and reuses"
        yield f"{use} the {calls:,} stored calls, if the model still gives their answers"
    for name, runs, _ in _sources(problem):
        why = difference(problem, runs[-1])
        yield f"{_GUIDED} {name}, which is another model's run: {why}" if why else f"The answers of {name} are reused"


def runs_of(problem: Problem, result: Result) -> list[Stored]:
    return _read(problem, result._runs(), "that result's folder")


def _sources(problem: Problem) -> Iterator[_Source]:
    for place, item in enumerate(problem.settings.reuse, 1):
        match item:
            case Result():
                yield _Source(f"result {place} under reuse", runs_of(problem, item))
            case Shared(home):
                yield _Source(shown_path(home), _read(problem, shelves.stored_runs(home), home), is_shared=True)
            case str() | os.PathLike():
                yield _Source(shown_path(Path(item)), _read(problem, shelves.stored_runs(folder.named_by(item)), item))
            case _:
                advice = "give a result, a run folder, or a list of them"
                raise InputError(f"reuse: found {brief(item)}; {advice}", ("reuse",))


def _read(problem: Problem, runs: list[Stored], where: object) -> list[Stored]:
    if not runs:
        raise InputError(f"reuse: there is no journal in {where}; give the whole folder of a run", ("reuse",))
    return upgraded(problem, runs)


def _usable(problem: Problem, runs: list[Stored]) -> tuple[list[Stored], dict[str, str]]:
    """A folder's runs that say what they are, unless no call has worked; and the models that it remembers."""
    if problem.settings.fresh or not runs:
        return [], {}
    usable = [stored for stored in upgraded(problem, runs) if stored.run]
    return usable if any(stored.has_a_value for stored in usable) else [], dict(runs[-1].before.get("models", {}))


def _usable_in(problem: Problem, home: Path) -> list[Stored]:
    return _usable(problem, shelves.stored_runs(home))[0]


def last_alike(problem: Problem, runs: list[Stored]) -> Stored:
    """The last that asked today's question, with today's search; or else an empty one."""
    return next((s for s in reversed(runs) if _asks_alike(problem, s) and problem.searches_as(s.run)), Stored())


def _asks_alike(problem: Problem, stored: Stored) -> bool:
    return stored.run.get("question") == problem.identity["question"]


def _returning(problem: Problem, out: Path, models: dict[str, str]) -> tuple[Path | None, list[Stored]]:
    """The latest folder that was set aside and seems to be today's model's, with its runs."""
    for home in (_beside(out, name) for name in reversed(models) if models[name] == problem.identity["model"]):
        if (runs := _usable_in(problem, home)) and not difference(problem, runs[-1]):
            return home, runs
    return None, []


def _beside(out: Path, name: str) -> Path:
    return out.resolve().with_name(name)


def _near(moved: Path, out: Path) -> str:
    """From the current folder, or else from the one that holds the run folder."""
    return shown_path(moved, None if out.is_relative_to(Path.cwd()) else out.parent)
