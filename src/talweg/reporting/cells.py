"""What stands in a table's cell."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from talweg.reporting import markup
from talweg.reporting.digits import is_number, rounded, rounded_error


class Number(str):
    """Figures that are already rounded, such as ``(0.004)``. They are set as mathematics, to the right."""


class Name(str):
    """A name, for which LaTeX alone gets the ``label``, as it is written."""

    label: str

    def __new__(cls, name: str, label: str = "") -> Name:
        self = super().__new__(cls, markup.printable(name))
        self.label = label
        return self


Lines = tuple[str, ...]  # such as an estimate above its standard error
Cell = str | Lines


def cell(value: Any, text: str) -> str:
    """The text of a value that may be a number or a category."""
    return Number(text) if is_number(value) else text


def number(value: Any, places: int) -> str:
    return cell(value, rounded(value, places))


def enclosed(error: float, places: int, brackets: str = "()") -> str:
    return Number(brackets[0] + rounded_error(error, places) + brackets[1]) if math.isfinite(error) else ""


def interval(ends: Sequence[float], places: int) -> str:
    """An end that is not known is a question mark."""
    if all(map(math.isnan, ends)):
        return ""
    return Number(f"[{', '.join(rounded(end, places) or '?' for end in ends)}]")
