"""What one cell says: a name, or a number under either decimal mark."""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

_GROUPED = r"[+-]?[1-9]\d{0,2}(?:[%s]\d{3})+"
_NOTATIONS = {
    mark: re.compile(rf"(?:{_GROUPED % group})(?:[{mark}]\d*)?|[+-]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?")
    for mark, group in ((".", ", '’"), (",", ". '’"))
}
_PLAIN = re.compile(r"[+-]?(0?\.\d+|\d+\.(\d{1,2}|\d{4,}))([eE][+-]?\d+)?")  # most cells, which need no second look
_WHOLE = re.compile(r"\d+\.0")
_NUMBER = float | numbers.Real  # the first is the quicker to check
_UNSEEN = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"), "") | dict.fromkeys(
    [0xA0, 0x202F, 0x3000, *range(0x2000, 0x200B)], " "
)
_FORMULA = re.compile(r"'*\s*[=+@-]")
_MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "missing", ".", "-", "–", "—")
_LOOK_ALIKES = dict.fromkeys(map(ord, "−–‐‑"), "-") | {
    0xFEE0 + code: chr(code) for code in range(33, 127)
}  # full width
SCALE = re.compile(r"^[ \t]*(1\.0+e[+-]\d+) +\*[ \t]*$", re.MULTILINE)  # MATLAB prints a common factor first
_LONGEST_NUMBER = 400  # characters


class Unsaved:
    """A workbook's formula whose value was never computed."""

    def __repr__(self) -> str:
        return "a formula"


def tidy(cell: Any) -> Any:
    """A cell with plain spaces, none of them stray, and no invisible marks; an empty one is ``""``."""
    if getattr(cell, "ndim", 0):
        return repr(cell)  # an array is no number, and cannot be compared with one
    if not isinstance(cell, str):
        return "" if cell is None or (isinstance(cell, float) and math.isnan(cell)) else cell
    text = (cell if cell.isascii() else unicodedata.normalize("NFC", cell).translate(_UNSEEN)).strip()
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def inert(text: str) -> str:
    """Text for a CSV file, which a spreadsheet will not run as a formula, and which ``tidy`` restores."""
    return "'" + text if _FORMULA.match(text) else text


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def is_entry(cell: Any) -> bool:
    """Whether a cell is a number, or a formula that stands for one."""
    return bool(readings(cell)) or isinstance(cell, Unsaved)


def is_text(cell: Any) -> bool:
    return isinstance(cell, str) and not is_missing(cell) and not readings(cell)


def folded(name: Any) -> str:
    """What is left of a name when letter case and spacing do not count. The label 25.0 is 25."""
    text = " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())
    if text.endswith("]"):
        return re.sub(r"\[[\d, ]+\]$", lambda index: index[0].replace(" ", ""), text)
    return text[:-2] if _WHOLE.fullmatch(text) else text


def squeezed(name: Any) -> str:
    """The letters and digits of a name."""
    return re.sub(r"[\W_]", "", folded(name))


def locate(names: Iterable[str], labels: Iterable[Any], spelling: Callable[[str], str] = folded) -> dict[str, Any]:
    """The label for each name that has one: the same text, or else the only one with the same ``spelling``."""
    names, by_text = list(names), {str(label): label for label in labels}
    spare: dict[str, list[Any]] = {}
    for text in by_text.keys() - set(names):
        spare.setdefault(spelling(text), []).append(by_text[text])
    found = {}
    for name in names:
        if name in by_text:
            found[name] = by_text[name]
        elif len(alike := spare.pop(spelling(name), [])) == 1:
            found[name] = alike[0]
    return found


def readings(cell: Any) -> dict[str, float]:
    """What a cell means, by the decimal marks under which it is a number. Stars for significance do not count."""
    if not isinstance(cell, str):
        try:
            return {".": float(cell)} if isinstance(cell, _NUMBER) and not isinstance(cell, bool) else {}
        except OverflowError:
            return {".": math.inf}
    if _PLAIN.fullmatch(cell):
        return {".": float(cell)}
    if len(cell) > _LONGEST_NUMBER or cell[:1].isalpha():
        return {}
    text = " ".join(cell.translate(_LOOK_ALIKES).casefold().split()).rstrip("* ").removeprefix("'")
    text = text.replace("d", "e")  # Fortran's exponent
    return {
        mark: float(re.sub(rf"[^\de+{mark}-]", "", text).replace(",", "."))
        for mark, notation in _NOTATIONS.items()
        if notation.fullmatch(text)
    }


def are_counts(labels: Iterable[Any]) -> bool:
    """Whether labels only count, from 0 or from 1."""
    texts = list(map(folded, labels))
    counts = list(map(str, range(len(texts) + 1)))
    return bool(texts) and texts in (counts[:-1], counts[1:])


def are_numbered(labels: Sequence[Any]) -> bool:
    """Whether labels differ only by a count, as ``V1, V2`` and ``[1,], [2,]`` do."""
    texts = list(map(folded, labels))
    frames = {re.sub(r"\d+", "0", text) for text in texts}
    return len(frames) == 1 and are_counts(re.sub(r"^\D*0*(\d+)\D*$", r"\1", text) for text in texts)
