"""What a run has stored: its raw answers, its searches and its findings. Reads journals of every format."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from talweg.calls import journal
from talweg.calls.journal import array_of, text_of
from talweg.calls.ledger import REUSED, Batch, Key, Ledger, block_key, repeat_tag
from talweg.errors import InputError
from talweg.objectives.answers import INFINITE, NAN, Answers, Failure
from talweg.objectives.readings import Reading

Records = dict[str, dict[str, Any]]  # evidence by name, packed
FINDINGS = ("examination", "estimate")  # the records of the probes, which a failure that has passed makes void
_BATCH = 4096  # calls read before they are turned into arrays


@dataclass
class Stored:
    """``run`` says which model answered and what was asked; it is empty if no line that says so is intact."""

    run: dict[str, Any] = field(default_factory=dict)
    batches: list[Batch] = field(default_factory=list)
    evidence: Records = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)
    before: dict[str, Any] = field(default_factory=dict)  # the ``models`` that were set aside, and their ``leads``
    renamed: dict[str, Any] = field(default_factory=dict)  # today's digests, where the journal has an older kind
    damaged: int = 0  # lines
    passing: set[str] = field(default_factory=set)  # the likenesses of failures that proved not to last
    # The batches and the evidence that the latest search took over, where it did not begin from nothing.
    adopted: tuple[int, Records] | None = None

    @property
    def sign(self) -> float:
        return -1.0 if self.run.get("settings", {}).get("maximize") else 1.0

    def calls(self, batches: int | None = None) -> int:
        """The run's own, in the first so many batches."""
        return sum(len(batch.rows) for batch in self.batches[:batches] if batch.stage != REUSED)

    @property
    def has_a_value(self) -> bool:
        return any(np.isfinite(batch.answers.values).any() for batch in self.batches)

    def failures(self) -> set[str]:
        """Their likenesses."""
        failed = ((batch, np.flatnonzero(~np.isfinite(batch.answers.values))) for batch in self.batches)
        return {failure.likeness for failure in {failure_at(b, int(i)) for b, places in failed for i in places}}

    def ledger(self, width: int, reading: Reading | None = None) -> Ledger:
        ledger = Ledger(width, self.sign, reading)
        for batch in sorted(self.batches, key=lambda batch: batch.stage != REUSED):
            ledger.add(batch)
        return ledger

    def retry(self, likeness: str | None) -> list[Key]:
        """Forget the failures of one likeness, or else those after the last success. Returns their keys.

        The first may have hidden a part of the space from every search, so those must be retraced or made anew.
        """
        keys: list[Key] = []
        for number, batch in reversed(list(enumerate(self.batches))):
            failed = ~np.isfinite(batch.answers.values)
            if likeness is None:
                void = np.logical_and.accumulate(failed[::-1])[::-1]
            else:
                void = np.array([bad and failure_at(batch, i).likeness == likeness for i, bad in enumerate(failed)])
            if void.any():
                keys += batch.keys if batch.is_block else [batch.keys[i] for i in np.flatnonzero(void)]
                self.batches[number] = batch.only(~void)
            if likeness is None and not failed.all():
                break
        self.passing |= {likeness} if likeness else set()
        self.evidence = {name: record for name, record in self.evidence.items() if name not in FINDINGS}
        if likeness and keys:
            self.evidence = outliving(self.evidence)
            self.adopted = self.adopted and (self.adopted[0], outliving(self.adopted[1]))
        return keys


def outliving(evidence: Records) -> Records:
    """What still holds when the searches no longer do."""
    return {name: record for name, record in evidence.items() if name == "stages"}


def failure_at(batch: Batch, place: int) -> Failure:
    return batch.answers.at(place).failure or (INFINITE if math.isinf(batch.answers.values[place]) else NAN)


def read(path: Path) -> Stored:
    """A line that stands twice counts once."""
    reader = _Reader(path)
    try:
        for record in journal.lines(path) if path.exists() else ():
            reader.take(record)
    except OSError as error:
        raise InputError(f"cannot read the journal {path}: {error.strerror}; choose another folder", ("out",)) from None
    reader.flush()
    if reader.stored.run:
        reader.stored.run["folder"] = str(path.parent)
    return reader.stored


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path, self.stored = path, Stored()
        self._seen: set[Key] = set()
        self._markers: set[Any] = {0}
        self._names: dict[tuple[str, ...], tuple[str, ...]] = {}
        self._keys: list[Key] = []
        self._answers, self._stage, self._width = Answers([], {}), "", 0

    def take(self, record: dict[str, Any] | None) -> None:
        stored = self.stored
        if record is None:
            stored.damaged += 1
        elif "x" in record:
            self._call(record)
        elif "block" in record:
            self._block(record)
        elif "evidence" in record:
            stored.evidence[record["evidence"]] = record["is"]
        elif "inputs" in record:
            stored.inputs = record["inputs"]
        elif "before" in record:
            stored.before = record["before"]
        elif "retry" in record and record["at"] not in self._markers:
            self._markers.add(record["at"])
            self.flush()
            self._seen.difference_update(stored.retry(record["retry"]))
        elif "format" in record:
            if record["format"] > journal.FORMAT:
                raise InputError(
                    f"{self._path} has format {record['format']}, from a newer talweg; upgrade talweg to open it"
                )
            stored.run |= record
            if (marker := record.get("adopted", 0)) not in self._markers:
                self._markers.add(marker)
                self.flush()
                stored.adopted = len(stored.batches), dict(stored.evidence)
                if marker == record.get("reweighed"):
                    stored.evidence = outliving(stored.evidence)

    def _call(self, record: dict[str, Any]) -> None:
        key = np.array(record["x"], dtype=float).tobytes() + repeat_tag(record.get("repeat", 0))
        if key in self._seen:
            return
        if record["stage"] != self._stage or len(self._keys) == _BATCH:
            self.flush()
        self._seen.add(key)
        self._stage, self._width, value = record["stage"], len(record["x"]), float(record["value"])
        if len(record) > 3 + ("repeat" in record):
            fields = record | self._of_format_1(record.get("details", {}), value)
            self._answers.full[len(self._keys)] = journal.answer_of(fields, self._names)
        self._keys.append(key)
        self._answers.values.append(self.stored.sign * value)

    def _block(self, record: dict[str, Any]) -> None:
        values = array_of(record["values"])
        rows = array_of(record["block"]).reshape(len(values), -1)
        if (key := block_key(rows)) in self._seen:
            return
        self.flush()
        self._seen.add(key)
        fields = record.get("answers", {}) | {i: {"failure": kept} for i, kept in record.get("failures", {}).items()}
        fields |= {i: self._of_format_1(kept, values[int(i)]) for i, kept in record.get("details", {}).items()}
        full = {int(place): journal.answer_of(answer, self._names) for place, answer in fields.items()}
        self.stored.batches.append(Batch([key], rows, Answers(self.stored.sign * values, full), record["stage"]))

    def _of_format_1(self, details: dict[str, Any], value: float) -> dict[str, Any]:
        """Format 1 kept ``details``, in which a likelihood's terms and the gradient had the sign that is minimised."""
        if not details:
            return {}
        sign, fields = self.stored.sign, {}
        if "moments" in details:
            fields["names"], fields["numbers"] = details["moments"]
        elif "residuals" in details:
            fields["numbers"] = details["residuals"]
        else:
            terms = array_of(details["contributions"]) if "contributions" in details else np.array([value])
            fields["numbers"] = text_of(sign * terms)
        return fields | ({"gradient": text_of(sign * array_of(details["gradient"]))} if "gradient" in details else {})

    def flush(self) -> None:
        if self._keys:
            rows = np.frombuffer(b"".join(key[: 8 * self._width] for key in self._keys)).reshape(-1, self._width)
            self.stored.batches.append(Batch(self._keys, rows, self._answers, self._stage))
            self._keys, self._answers = [], Answers([], {})
