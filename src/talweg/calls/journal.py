"""The append-only file that makes every finished call survive the process. docs/robustness.md has its format.

One JSON object a line, whose first field is the CRC-32 of the rest of the line. A line that fails it is skipped.
"""

from __future__ import annotations

import base64
import contextlib
import json
import math
import os
import time
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.calls.ledger import Batch, repeat_of
from talweg.errors import RunError
from talweg.objectives.answers import NOTHING, Answer, Failure

FORMAT = 2
NAME = "journal.jsonl"
_PREFIX = len(b'{"crc":"00000000",')


class Journal:
    """Each record reaches the operating system at once, and the disk within a second of calls."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.waiting: list[dict[str, Any]] = []  # records that are written only once another follows them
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
        waiting, self.waiting = self.waiting, []
        for before in waiting:
            self.write(before)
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

    def write_calls(self, batch: Batch, sign: float) -> None:
        """The values in a batch have the user's sign, and those in the file are the ones that are minimised."""
        keys, rows, (values, full), stage = batch
        if batch.is_block:
            block = {"stage": stage, "block": text_of(rows), "values": text_of(np.multiply(values, sign))}
            self.write(block | {"answers": {place: _fields(answer) for place, answer in full.items()}})
            return
        for place, (key, row, value) in enumerate(zip(keys, rows.tolist(), values, strict=False)):
            record = {"stage": stage, "x": row, "value": sign * value if math.isfinite(value) else str(value)}
            if repeat := repeat_of(key, len(row)):
                record["repeat"] = repeat
            self.write(record | _fields(full[place]) if place in full else record)

    def close(self) -> None:
        with self._file, contextlib.suppress(OSError):
            os.fsync(self._file.fileno())


def is_one(path: Path) -> bool:
    """Whether a file holds some record's beginning, or nothing but the zeros that a crash may leave."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return any(b'{"crc":"' in line for line in file) or not path.read_bytes().strip(b"\0")
    return True  # reading it will say why it cannot be read


def lines(path: Path) -> Iterator[dict[str, Any] | None]:
    """Each record, or None for a damaged line. It is safe to read a journal while a run writes it."""
    with path.open("rb") as file:
        for line in file:
            record = _intact(line)
            if record is None:  # damage to a line's end joins it to the next, which may be whole
                yield None
                record = _intact(line[start:]) if (start := line.rfind(b'{"crc":"')) > 0 else None
            if record is not None:
                yield record


def _intact(line: bytes) -> Any:
    body = line.rstrip(b"\r\n")[_PREFIX:]
    return json.loads(b"{" + body) if body and line[:_PREFIX] == b'{"crc":"%08x",' % zlib.crc32(body) else None


def records(path: Path) -> Iterator[dict[str, Any]]:
    return filter(None, lines(path))


def _fields(answer: Answer) -> dict[str, Any]:
    arrays = {"numbers": answer.numbers, "gradient": answer.gradient, "jacobian": answer.jacobian, "rows": answer.rows}
    fields: dict[str, Any] = {name: text_of(part) for name, part in arrays.items() if part is not None and part.size}
    fields |= {"extras": packed(answer.extras)} if answer.extras else {}
    return fields | {name: part for name, part in (("names", answer.names), ("failure", answer.failure)) if part}


def answer_of(fields: Mapping[str, Any], names: dict[tuple[str, ...], tuple[str, ...]]) -> Answer:
    """``names`` gathers the tuples met so far, so that a million answers share one."""
    listed = tuple(fields.get("names", ()))
    return Answer(
        array_of(fields["numbers"]) if "numbers" in fields else NOTHING,
        names.setdefault(listed, listed) or None,
        array_of(fields["gradient"]) if "gradient" in fields else None,
        Failure(*fields["failure"]) if "failure" in fields else None,
        jacobian=array_of(fields["jacobian"]) if "jacobian" in fields else None,
        extras=unpacked(fields.get("extras", {})),
        rows=array_of(fields["rows"]) if "rows" in fields else None,
    )


def text_of(array: Array) -> str:
    return base64.b64encode(array.astype("<f8").tobytes()).decode()


def array_of(text: str) -> Array:
    return np.frombuffer(base64.b64decode(text), dtype="<f8")


def packed(value: Any) -> Any:
    """Nested findings as strict JSON holds them, to the bit."""
    if isinstance(value, np.ndarray):
        return {"shape": list(value.shape), "base64": text_of(value)}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"shape": None, "base64": text_of(np.array([value]))}
    if isinstance(value, Mapping):
        return {str(key): packed(item) for key, item in value.items()}
    return [packed(item) for item in value] if isinstance(value, list | tuple) else value


def unpacked(value: Any) -> Any:
    if isinstance(value, dict) and value.keys() == {"shape", "base64"} and isinstance(value["base64"], str):
        array = array_of(value["base64"])
        return float(array[0]) if value["shape"] is None else array.reshape(value["shape"])
    if isinstance(value, dict):
        return {key: unpacked(item) for key, item in value.items()}
    return [unpacked(item) for item in value] if isinstance(value, list) else value
