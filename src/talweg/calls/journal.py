"""The append-only file that makes every finished call survive the process.

One JSON object a line, whose first field is the CRC-32 of the rest of the line. A line with ``x``
is a call, and one with ``block`` a block of calls. One with ``format`` names the model: the first
line does, and so does each ``search`` line, which says what search made the calls after it.
A line that fails its checksum is skipped.
"""

from __future__ import annotations

import base64
import contextlib
import json
import math
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.calls.ledger import Ledger, block_key
from talweg.errors import InputError, RunError
from talweg.objectives.objective import Details, Failure, Outcome, Outcomes

FORMAT = 1
NAME = "journal.jsonl"
_PREFIX = len(b'{"crc":"00000000",')


class Journal:
    """Each record reaches the operating system at once, and the disk within a second of calls."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._file = path.open("ab+", buffering=0)
            if self._file.seek(0, os.SEEK_END) and self._last_byte() != b"\n":
                self._file.write(b"\n")  # closes a record that was cut short
        except OSError as error:
            raise self._unwritable(error) from None
        self._synced = -math.inf

    def _last_byte(self) -> bytes:
        self._file.seek(-1, os.SEEK_END)
        return self._file.read(1)

    def write(self, record: dict[str, Any]) -> None:
        body = json.dumps(record, separators=(",", ":")).encode()[1:]
        line = memoryview(b'{"crc":"%08x",%s\n' % (zlib.crc32(body), body))
        try:
            while line:
                line = line[self._file.write(line) :]
            if time.monotonic() > self._synced + 1:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise self._unwritable(error) from None

    def _unwritable(self, error: OSError) -> RunError:
        return RunError(
            f"cannot write the journal {self.path}: {error.strerror}; free some disk space or mend the "
            "permissions, then run the same command again: the calls written so far are kept"
        )

    def write_call(self, stage: str, key: bytes, width: int, outcome: Outcome) -> None:
        value, failure, details = outcome
        record = {"stage": stage, "x": np.frombuffer(key, count=width).tolist()}
        extras = {"repeat": sum(key[8 * width :]), "failure": failure, "details": details and _encode(details)}
        stored = {"value": value if math.isfinite(value) else str(value)}
        self.write(record | stored | {name: extra for name, extra in extras.items() if extra})

    def write_block(self, stage: str, rows: Array, outcomes: Outcomes) -> None:
        details = {i: _encode(details) for i, details in outcomes.details.items()}
        block = {"stage": stage, "block": _text(rows), "values": _text(outcomes.values)}
        self.write(block | {"failures": outcomes.failures, "details": details})

    def close(self) -> None:
        with self._file, contextlib.suppress(OSError):
            os.fsync(self._file.fileno())


def records(path: Path) -> Iterator[dict[str, Any]]:
    """The intact records. It is safe to read a journal while a run writes it."""
    with path.open("rb") as file:
        for line in file:
            body = line.rstrip(b"\r\n")[_PREFIX:]
            if line[:_PREFIX] == b'{"crc":"%08x",' % zlib.crc32(body) and body:
                yield json.loads(b"{" + body)


def read_header(path: Path) -> dict[str, Any] | None:
    """The first intact record that names the model, or None if there is none."""
    try:
        header = next((record for record in records(path) if "format" in record), {}) if path.exists() else {}
    except OSError as error:
        raise InputError(f"cannot read the journal {path}: {error.strerror}; choose another folder", ("out",)) from None
    if header.get("format", 0) > FORMAT:
        raise InputError(f"{path} has format {header['format']}, from a newer talweg; upgrade talweg to open it")
    return header or None


def replay(path: Path, ledger: Ledger) -> tuple[list[tuple[int, str]], list[dict[str, Any]]]:
    """Fill the ledger.

    Returns the entries at which the stage changes, and the ``search`` records from the last that made a call.
    """
    stages: list[tuple[int, str]] = []
    searches: list[dict[str, Any]] = []
    for record in records(path):
        if "search" in record:
            searches.append(record)
        if "stage" not in record:
            continue
        del searches[:-1]
        if not stages or stages[-1][1] != record["stage"]:
            stages.append((len(ledger) + 1, record["stage"]))
        if "block" in record:
            rows = _array(record["block"]).reshape(-1, ledger.width)
            failures = {int(i): Failure(*failure) for i, failure in record["failures"].items()}
            details = {int(i): _decode(details) for i, details in record["details"].items()}
            ledger.add_block(block_key(rows), rows, Outcomes(_array(record["values"]), failures, details))
        else:
            key = np.array(record["x"], dtype=float).tobytes() + b"\1" * record.get("repeat", 0)
            failure = Failure(*record["failure"]) if "failure" in record else None
            ledger.add(key, (float(record["value"]), failure, _decode(record.get("details", {}))))
    return stages, searches


def _text(array: Array) -> str:
    return base64.b64encode(array.astype("<f8").tobytes()).decode()


def _array(text: str) -> Array:
    return np.frombuffer(base64.b64decode(text), dtype="<f8")


def _encode(details: Details) -> dict[str, Any]:
    return {
        name: [list(part), _text(np.array(list(part.values())))] if isinstance(part, dict) else _text(part)
        for name, part in details.items()
    }


def _decode(stored: dict[str, Any]) -> Details:
    return {
        name: _array(part) if isinstance(part, str) else dict(zip(part[0], _array(part[1]).tolist(), strict=True))
        for name, part in stored.items()
    }
