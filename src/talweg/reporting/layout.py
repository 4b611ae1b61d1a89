"""How a table stays whole on a page of any width, without a script.

Names wrap and figures do not. Where even so a table would not fit, the style sheet turns each row into a card.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from markupsafe import Markup, escape

from talweg.reporting.markup import printable
from talweg.reporting.table import Column, Number, Table, cut

# In ems. A table becomes cards in a container narrower than the first of these that it needs.
STEPS = (20, 24, 28, 32, 36, 40, 44, 48, 52, 56, 62, 68, 999)
PAPER = 56  # the width of the text on A4
_LETTER, _BOLD, _PADDING = 0.64, 0.76, 1.2  # a digit and a bold letter of a wide font; around a cell
_NAME, _TITLE = 16, 12  # letters below which a name, and a word of a title, is not squeezed


class Part(NamedTuple):
    columns: list[Column]
    step: int


def parts(table: Table, keys: int = 1) -> Iterator[Part]:
    """A table too wide for paper is cut in parts, each with its first ``keys`` columns again."""
    first, rest = table.visible[:keys], table.visible[keys:]
    count = next((n for n in range(1, len(rest)) if all(_need(first + c) <= PAPER for c in cut(rest, n))), len(rest))
    for columns in cut(rest, count) if keys and rest else [rest]:
        yield Part(first + columns, next((step for step in STEPS if step >= _need(first + columns)), STEPS[-1]))


def _need(columns: list[Column]) -> float:
    return sum(_PADDING + least_width(column) for column in columns)


def least_width(column: Column) -> float:
    cells = (
        _LETTER * _letters(text) if isinstance(text, Number) else _LETTER * min(_letters(text), _NAME)
        for text in column.texts
    )
    word = max(map(_letters, re.split(r"(?<=[ _])", column.title)))
    return round(max(_BOLD * min(max(word, _letters(column.title) // 3), _TITLE), *cells), 1)


def _letters(text: str) -> int:
    return len(text) if text.isascii() else sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def shown(text: str) -> Markup:
    """A figure stays on one line, and a long name breaks after an underscore."""
    if isinstance(text, Number):
        return Markup("<span>{}</span>").format(text.replace("inf", "∞"))
    if len(text := printable(text)) <= 2 * _TITLE or "_" not in text:
        return escape(text)
    return Markup('<div title="{}">{}</div>').format(text, Markup("_<wbr>").join(text.split("_")))
