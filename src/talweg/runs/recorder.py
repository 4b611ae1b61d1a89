"""Keeps a run's journal up to date with all but the calls: its settings, its searches and its findings."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import Any

from talweg.calls import journal
from talweg.calls.journal import Journal, packed
from talweg.calls.store import outliving
from talweg.objectives.gmm import Gmm
from talweg.problem import Problem
from talweg.records import plain
from talweg.runs.past import Past
from talweg.versions import versions

Plan = tuple[int, bool]  # a budget, and whether the run stops once it is confirmed


def run_record(problem: Problem, draws: int) -> dict[str, Any]:
    reading = problem.reading
    described = {"parameters": problem.parameters.describe(), "settings": problem.describe(), "versions": versions()}
    record = {"format": journal.FORMAT, "model_hash": problem.model_hash, "draws": draws, **problem.identity}
    record |= plain(described)
    if isinstance(reading, Gmm):
        record |= {"step": reading.step, "covariance": packed(reading.covariance), "cut_short": reading.cut_short}
    return record


class Recorder:
    """Writes only what the journal does not say yet, so that a run which learns nothing leaves it as it was."""

    def __init__(self, writer: Journal, problem: Problem, past: Past) -> None:
        self._writer, self._past, self._run = writer, past, run_record(problem, past.draws)
        self.evidence, self._inputs, own = dict(past.own.evidence), past.own.inputs, past.own
        self._said, self._said_at = self._run, writer.path.stat().st_size
        if not own.run:
            writer.write(self._run)
        elif own.run["format"] == 1:
            writer.waiting += ({"evidence": name, "is": record} for name, record in own.evidence.items())
        elif own.renamed:  # while its text is as it was, so that it outlasts the next comment
            writer.write({"format": journal.FORMAT} | own.renamed)
            writer.write({"inputs": past.inputs})
        if past.before != own.before:
            writer.write({"before": past.before})
        for likeness in past.passing:
            writer.write({"retry": likeness, "at": f"{time.time()} {likeness}"})
        for batch in past.copies:
            writer.write_calls(batch, past.ledger.sign)

    def begin(self, plans: list[Plan], adopted: int) -> None:
        """Say which search makes the next call, if there is one."""
        self._said = record = self._run | {"plans": plain(plans), "adopted": adopted}
        if record != {key: self._past.own.run.get(key) for key in record}:
            self._writer.waiting = [*(waiting for waiting in self._writer.waiting if "plans" not in waiting), record]

    def reweigh(self, problem: Problem, marker: int) -> None:
        """The next search has other weights, under which the evidence so far only guides."""
        self._run, self.evidence = (
            run_record(problem, self._past.draws) | {"reweighed": marker},
            outliving(self.evidence),
        )

    def keep(self, changes: Iterable[tuple[str, dict[str, Any]]]) -> None:
        for name, record in changes:
            if self.evidence.get(name) != record:
                self._writer.write({"evidence": name, "is": record})
                self.evidence[name] = record

    def keep_inputs(self) -> None:
        """Whenever the journal has doubled, say again what it is of, lest damage to its beginning cost all calls."""
        inputs, path = self._past.inputs, self._writer.path
        if path.stat().st_size > 2 * self._said_at:
            self._writer.write(self._said)
            self._writer.write({"before": self._past.before})
            self._writer.write({"inputs": inputs})
            self._said_at = path.stat().st_size
        elif inputs != self._inputs:
            self._writer.write({"inputs": inputs})
        self._inputs = inputs
