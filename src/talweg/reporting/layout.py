"""How a table stays whole on a page of any width, without a script.

Names wrap and figures do not. Where even so a table would not fit, the style sheet turns each row into a card.
"""

from __future__ import annotations

import bisect
import math
import re
import unicodedata

from markupsafe import Markup, escape

from talweg.reporting.cells import Number
from talweg.reporting.markup import printable
from talweg.reporting.table import Column, Table

# In ems. A table becomes cards in a container narrower than the first of these that it needs.
STEPS = (20, 24, 28, 32, 36, 40, 44, 48, 52, 56, 62, 68, 999)
PAPER = 56  # the width of the text on A4
_LETTER, _BOLD, _PADDING = 0.64, 0.76, 1.2  # a digit and a bold letter of a wide font; around a cell
_NAME, _TITLE = 16, 12  # letters below which a name, and a word of a title, is not squeezed


def parts(table: Table, cut: bool) -> list[tuple[list[Column], int]]:
    """The columns of each part, with its step. A table that may be ``cut`` is, where it is too wide for paper."""
    columns = [part.columns for part in table.parts(_need, PAPER if cut else math.inf)]
    return [(some, STEPS[bisect.bisect_left(STEPS[:-1], sum(map(_need, some)))]) for some in columns]


def _need(column: Column) -> float:
    return _PADDING + least_width(column)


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
