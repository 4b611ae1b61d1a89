"""Text that other programs wrote: the numbers in a model's output, and the cause of an error."""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import re
from typing import Any

from talweg.tables.cells import SCALE

_COLUMNS = re.compile(r"^\s*Columns? \d+( (through|and) \d+)?:?\s*$", re.MULTILINE)  # of a row that it breaks
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([edq][+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_PLAIN = re.compile(r"[-+.0-9eE \t]*")  # of which Python takes nothing for a number that other languages would not
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")  # Fortran drops the E to make room for a third digit
_REPEATED = re.compile(r"([1-9]\d{0,3})\*(.+)")  # Fortran's 3*0.5
_ERROR = re.compile(r"([\w.]*error|fortran runtime error|forrtl: (severe|error))\b", re.IGNORECASE)
_NO_CAUSE = re.compile(  # lines that begin like an error, but only tell where it was or what followed
    r"error: (called from|ignoring const|source: error sourcing|evaluating argument list)|error termination"
    r"|error in \S+ \(line \d+\)$|error stop \d*$",
    re.IGNORECASE,
)
_CAUSE_FOLLOWS = re.compile(r"error using .*|.*:", re.IGNORECASE)  # MATLAB, and R if the message is long
_MISSING = ("NA", "null", "missing", ".")  # as R, JSON, Julia and Stata write it
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[^\s\[\]{},:"]+')


class Lines(list[float]):
    """The numbers of a plain text in one list, since a program may break a vector anywhere; and each line's count."""

    def __init__(self, lines: list[list[float]]) -> None:
        super().__init__(itertools.chain.from_iterable(lines))
        self.widths = [len(line) for line in lines if line]


def last_answer(printed: str) -> str:
    """The last line; or all of a vector that ends there, if MATLAB printed it under a common factor."""
    printed = re.sub(r"\r\n?", "\n", printed).strip()
    for scale in list(SCALE.finditer(printed))[-1:]:
        if re.fullmatch(r"[-+.\d\sInfNa]*", _COLUMNS.sub("", printed[scale.end() :])):
            return printed[scale.start() :].strip()
    return printed.rpartition("\n")[2].strip()


def parse_answer(text: str) -> Any:
    """JSON, or numbers between spaces, spelt as R, Julia, MATLAB, Stata or Fortran would.

    Raises ``ValueError`` for anything else.
    """
    text = re.sub(r"^(\[1\]|ans\s*=)\s+", "", text.strip())
    if scale := SCALE.match(text.replace("\r", " ")):
        return [float(scale[1]) * _number(word) for word in _COLUMNS.sub("", text[scale.end() :]).split()]
    if not text.startswith(("{", "[")):
        numbers = Lines(list(map(_line, text.splitlines())))
        return numbers[0] if len(numbers) == 1 else numbers
    try:
        return _unboxed(_json(text))
    except RecursionError:
        raise ValueError("nested too deeply") from None


def _json(text: str) -> Any:
    """Respelling each number is slow, so it waits until the text has proved not to be JSON."""
    try:
        return json.loads(text, parse_int=float)
    except ValueError:
        return json.loads(
            _TOKEN.sub(lambda token: token[0] if token[0][0] == '"' else json.dumps(_word(token[0])), text)
        )


def _line(text: str) -> list[float]:
    if _PLAIN.fullmatch(text):
        with contextlib.suppress(ValueError):  # as for Fortran's 1.5-100
            return list(map(float, text.split()))
    return [number for word in _words(text) for number in _repeated(word)]


def _words(text: str) -> list[str]:
    """Commas may part numbers too, unless they could be decimal commas."""
    words = []
    for word in text.split():
        parts = word.strip(",").split(",")
        words += parts if len(parts) == 1 or not any(part.lstrip("+-").isdigit() for part in parts) else [word]
    return [word for word in words if word]


def _repeated(word: str) -> list[float]:
    found = _REPEATED.fullmatch(word)
    return [_number(found[2])] * int(found[1]) if found else [_number(word)]


def _number(word: str) -> float:
    if word in _MISSING:
        return math.nan
    if found := _BARE_EXPONENT.fullmatch(word):
        return float(f"{found[1]}e{found[2]}")
    if not _NUMBER.fullmatch(word):
        raise ValueError(f"{word!r} is not a number")
    return float(re.sub("[dq]", "e", word.lower()))


def _word(word: str) -> float | bool:
    return word == "true" if word in ("true", "false") else _number(word)


def _unboxed(value: Any) -> Any:
    """R's jsonlite puts each number in an array of its own, and NA and Inf in quotes."""
    if type(value) is float:
        return value
    if isinstance(value, dict):
        return {name: _unboxed(item) for name, item in value.items()}
    if isinstance(value, list):
        return _unboxed(value[0]) if len(value) == 1 else [_unboxed(item) for item in value]
    if value is None or value in _MISSING:
        return math.nan
    return _number(value) if _NUMBER.fullmatch(str(value)) else value


def cause(*outputs: str) -> str:
    """The line that most likely says why a program failed: its last error, or else the first output's last line."""
    texts = [[line.strip() for line in output.splitlines() if line.strip()] for output in outputs]
    for lines in texts:
        for message, code in itertools.pairwise(lines):
            if re.fullmatch(r"r\(\d+\);", code):  # Stata
                return f"{code} {message}"[:300]
        for place in reversed(range(len(lines))):
            if _ERROR.match(lines[place]) and not _NO_CAUSE.match(lines[place]):
                return " ".join(lines[place : place + 1 + bool(_CAUSE_FOLLOWS.fullmatch(lines[place]))])[:300]
    return next((line[:300] for lines in texts for line in reversed(lines) if not _NO_CAUSE.match(line)), "")
