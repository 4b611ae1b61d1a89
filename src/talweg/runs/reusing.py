"""Which of a model's stored answers today's question can use."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator

import numpy as np

from talweg.arrays import Indices, Mask
from talweg.calls.journal import packed, unpacked
from talweg.calls.ledger import REUSED, Batch, Key, Ledger
from talweg.calls.store import Stored, failure_at
from talweg.objectives.answers import Malformed
from talweg.problem import Problem
from talweg.search.evidence import TRACK


def filled(problem: Problem, batches: Iterable[Batch]) -> Ledger:
    ledger = Ledger(problem.parameters.width, problem.reading.sign, problem.reading)
    for batch in batches:
        ledger.add(batch)
    return ledger


def reusable(problem: Problem, runs: list[Stored], known: set[Key]) -> Iterator[Batch]:
    """The answers that today's question can score and might ask for, each once. Adds their keys to ``known``."""
    space = problem.space
    whole = [cells.start for part, cells in space.parameters if part.type == "integer"]
    for stored in runs:
        columns = _columns(problem, stored)
        for batch in stored.batches:
            batch = batch.only(np.ones(len(batch.rows), dtype=bool), columns)
            kept = ((batch.rows >= space.lower) & (batch.rows <= space.upper)).all(axis=1)
            kept &= (batch.rows[:, whole] % 1 == 0).all(axis=1)
            kept[kept] = space.allows(batch.rows[kept])
            batch = batch.only(kept & _readable(problem, batch))
            new = np.array([key not in known for key in batch.keys], dtype=bool)
            batch = batch.only(np.resize(new, len(batch.rows)))
            known.update(batch.keys)
            yield batch._replace(stage=REUSED)


def lasting(batch: Batch, passing: Container[str]) -> Batch:
    """Less the failures that may not happen again."""
    kept = np.ones(len(batch.rows), dtype=bool)
    for place in np.flatnonzero(~np.isfinite(batch.answers.values)).tolist():
        failure = failure_at(batch, place)
        kept[place] = failure.kind not in ("timeout", "crash") and failure.likeness not in passing
    return batch.only(kept)


def searches_of(problem: Problem, stored: Stored, passing: set[str]) -> Stored:
    """A run's searches, with today's order of columns. Those made among failures that are ``passing`` prove nothing."""
    if passing and passing & stored.failures():
        return Stored(stored.run)
    if (columns := _columns(problem, stored)) is None:
        return Stored(stored.run, evidence=stored.evidence)
    tracks = {name: record for name, record in stored.evidence.items() if name.startswith(TRACK)}
    moved = {name: record | {"rows": packed(unpacked(record["rows"])[:, columns])} for name, record in tracks.items()}
    tables = {name: stored.run["parameters"][name] for name in problem.parameters.arguments}
    return Stored(stored.run | {"parameters": tables}, evidence=moved)


def _readable(problem: Problem, batch: Batch) -> Mask:
    """An answer without one of today's targets is left out, so that the trial can say what is missing."""
    readable = np.ones(len(batch.rows), dtype=bool)
    for place, answer in batch.answers.full.items():
        try:
            if answer.numbers.size:
                problem.reading.score(answer)
        except Malformed:
            readable[place] = False
    return readable


def _columns(problem: Problem, stored: Stored) -> Indices | None:
    """Where today's columns stand in a run's rows, if the parameters were listed in another order."""
    parameters = problem.parameters
    theirs = list(stored.run.get("parameters", parameters.arguments))
    if theirs == list(parameters.arguments) or sorted(theirs) != sorted(parameters.arguments):
        return None
    return np.argsort(np.concatenate([np.r_[parameters.spans[name]] for name in theirs]))
