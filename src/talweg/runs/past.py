"""What earlier runs left, in the run's own folder and under ``reuse``, and which of it still holds."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from talweg.arrays import Array, Indices
from talweg.calls import journal
from talweg.calls.journal import packed, unpacked
from talweg.calls.ledger import REUSED, Batch, Key, Ledger
from talweg.calls.store import Stored, failure_at
from talweg.disclosure import shown_path
from talweg.errors import InputError, brief, listing
from talweg.objectives.answers import Answer, Malformed
from talweg.objectives.inputs import Inputs
from talweg.problem import Problem
from talweg.results import folder
from talweg.results.result import Result
from talweg.runs import format_1
from talweg.runs.verification import Outcome, Verification
from talweg.search.evidence import TRACK

Ask = Callable[[Array, int], Answer]  # calls the model at a row, with the seed of its draws


class Past:
    """Opening it puts the folder in order; the caller holds its lock.

    ``own`` is this very run, as far as it got. ``earlier`` are the runs of the same model whose answers are reused;
    ``copies`` are those of their answers that the folder does not hold yet.
    """

    def __init__(self, problem: Problem, out: Path | None, ask: Ask | None, notify: Callable[[str], None]) -> None:
        self._problem, self._ask, self._notify = problem, ask, notify
        self.own, self.earlier, self.copies = Stored(), list[Stored](), list[Batch]()
        self.draws = problem.settings.seed  # it outlasts a change of seed, so that stored answers hold
        self.passing: list[str] = []  # the likenesses of failures that the check has just found to be over
        self.inputs = Inputs(problem.objective.model, problem.settings.fixed) if out else None
        sources = [(source, self._source(source)) for source in problem.settings.reuse]
        if out:
            self._open(out)
        self.ledger = self._ledger(sources)

    def _source(self, source: Any) -> list[Stored]:
        if isinstance(source, Result):
            runs = source._runs()
        elif isinstance(source, str | os.PathLike):
            runs = folder.stored_runs(folder.named_by(source))
        else:
            raise InputError(
                f"reuse: found {brief(source)}; give a result, a run folder, or a list of them", ("reuse",)
            )
        if not runs:
            where = "that result's folder" if isinstance(source, Result) else source
            raise InputError(f"reuse: there is no journal in {where}; give the whole folder of a run", ("reuse",))
        for stored in runs:
            format_1.upgrade(stored, self._problem)
        return runs

    def _open(self, out: Path) -> None:
        folder.refuse_foreign_journal(out)
        problem, runs = self._problem, folder.stored_runs(out)
        for stored in runs:
            format_1.upgrade(stored, problem)
        if not any(stored.batches or stored.damaged for stored in runs):
            (out / journal.NAME).unlink(missing_ok=True)  # it certainly holds no call
            return
        usable = [stored for stored in runs if stored.run]
        why = "Starting afresh"
        # Failures alone are not kept: their cause, such as a missing package, may have been mended since.
        if not problem.settings.fresh and any(stored.has_a_value for stored in usable):
            draws = usable[-1].run["draws"]
            why, passing = self._objection(usable, draws, 2)
            if not why:
                self.draws, self.passing = draws, [passing] if passing else []
                self._arrange(out, usable)
                return
        self._notify(f"{why}; the earlier run is kept in {_near(folder.set_aside(out), out)}")

    def _objection(self, runs: list[Stored], draws: int, points: int) -> Outcome:
        """Why these runs' answers are not today's model's; nothing if they are."""
        problem, last = self._problem, runs[-1]
        if last.run.get("model") != problem.identity["model"]:
            return Outcome("The model, its parameters, its fixed values or its data changed")
        if changed := self.inputs and self.inputs.changed_since(last.inputs):
            return Outcome(f"The model changed: {listing(changed, 3)} is not as it was")
        if not (ask := self._ask):
            return Outcome()
        # If today's limits exclude them all, nothing is reused, and the model must not be called there.
        ledger = self._filled(self._reusable(runs, set(), doubtful=True))
        outcome = Verification(ledger, problem.space, lambda row: ask(row, draws)).outcome(points)
        return outcome._replace(change=outcome.change and f"The model changed: {outcome.change}")

    def _arrange(self, out: Path, runs: list[Stored]) -> None:
        """Bring this run to the front of the folder, and shelve the one that was there."""
        problem = self._problem
        same = [s for s in runs if s.run.get("question") == problem.identity["question"] and problem.searches_as(s.run)]
        self.own = same[-1] if same else Stored()
        self.earlier = [stored for stored in runs if stored is not self.own]
        home = Path(self.own.run.get("folder", ""))
        if home != out and (out / journal.NAME).exists():
            shelf = _near(folder.shelve(out), out)
            self._notify(f"The question or the search changed; the earlier result is kept in {shelf}")
        if same and home != out:
            folder.move_run(home, out)
        for likeness in self.passing:
            self.own.retry(likeness)

    def _ledger(self, sources: list[tuple[Any, list[Stored]]]) -> Ledger:
        known = {key for batch in self.own.batches for key in batch.keys} if self.earlier or sources else set()
        reused = list(self._reusable(self.earlier, known))
        for place, (source, runs) in enumerate(sources):
            if not (self.own.batches or self.earlier):
                self.draws = runs[-1].run.get("draws", self.draws)
            before, ours = set(known), runs[-1].run.get("model") == self._problem.identity["model"]
            copies = list(self._reusable(runs, known)) if ours else []
            why, passing = self._objection(runs, self.draws, 2 - bool(sources[1:])) if copies or not ours else Outcome()
            if why:
                name = f"result {place + 1}" if isinstance(source, Result) else shown_path(Path(source))
                self._notify(f"reuse: the answers of {name} are not used. {why}")
                known = before
                continue
            self.copies += [_without(batch, {passing}) for batch in copies]
            self.earlier += runs
        self.earlier = list(map(self._aligned, self.earlier))
        own = sorted(self.own.batches, key=lambda batch: batch.stage != REUSED)
        count = sum(batch.stage == REUSED for batch in own)
        return self._filled([*reused, *own[:count], *self.copies, *own[count:]])

    def _filled(self, batches: Iterable[Batch]) -> Ledger:
        reading = self._problem.reading
        ledger = Ledger(self._problem.parameters.width, reading.sign, reading)
        for batch in batches:
            ledger.add(batch)
        return ledger

    def _reusable(self, runs: list[Stored], known: set[Key], *, doubtful: bool = False) -> Iterator[Batch]:
        """The answers that today's question can score and might ask for, each once. Adds their keys to ``known``."""
        space, passing = self._problem.space, self.own.passing.union(self.passing, *(s.passing for s in runs))
        for stored in runs:
            columns = self._columns(stored)
            for batch in stored.batches:
                batch = batch.only(np.ones(len(batch.rows), dtype=bool), columns)
                kept = ((batch.rows >= space.lower) & (batch.rows <= space.upper)).all(axis=1)
                for part, cells in space.parameters:
                    kept &= part.type != "integer" or (batch.rows[:, cells.start] % 1 == 0)
                kept[kept] = space.allows(batch.rows[kept])
                batch = batch.only(kept & self._readable(batch))
                batch = batch if doubtful else _without(batch, passing, ("timeout", "crash"))
                new = np.array([key not in known for key in batch.keys], dtype=bool)
                batch = batch.only(np.resize(new, len(batch.rows)))
                known.update(batch.keys)
                yield batch._replace(stage=REUSED)

    def _readable(self, batch: Batch) -> Any:
        """An answer without one of today's targets is left out, so that the trial can say what is missing."""
        readable = np.ones(len(batch.rows), dtype=bool)
        for place, answer in batch.answers.full.items():
            try:
                if answer.numbers.size:
                    self._problem.reading.score(answer)
            except Malformed:
                readable[place] = False
        return readable

    def _columns(self, stored: Stored) -> Indices | None:
        """Where today's columns stand in a run's rows, if the parameters were listed in another order."""
        parameters = self._problem.parameters
        theirs = list(stored.run.get("parameters", parameters.arguments))
        if theirs == list(parameters.arguments) or sorted(theirs) != sorted(parameters.arguments):
            return None
        return np.argsort(np.concatenate([np.r_[parameters.spans[name]] for name in theirs]))

    def _aligned(self, stored: Stored) -> Stored:
        """A run's searches, with today's order of columns."""
        if (columns := self._columns(stored)) is None:
            return Stored(stored.run, evidence=stored.evidence)
        tracks = {name: record for name, record in stored.evidence.items() if name.startswith(TRACK)}
        moved = {
            name: record | {"rows": packed(unpacked(record["rows"])[:, columns])} for name, record in tracks.items()
        }
        tables = {name: stored.run["parameters"][name] for name in self._problem.parameters.arguments}
        return Stored(stored.run | {"parameters": tables}, evidence=moved)


def _near(moved: Path, out: Path) -> str:
    """From the current folder, or else from the one that holds the run folder."""
    return shown_path(moved, None if out.is_relative_to(Path.cwd()) else out.parent)


def _without(batch: Batch, likenesses: set[str | None] | set[str], kinds: tuple[str, ...] = ()) -> Batch:
    """Less the failures that may not happen again."""
    kept = np.ones(len(batch.rows), dtype=bool)
    for place in np.flatnonzero(~np.isfinite(batch.answers.values)).tolist():
        failure = failure_at(batch, place)
        kept[place] = failure.kind not in kinds and failure.likeness not in likenesses
    return batch.only(kept)
