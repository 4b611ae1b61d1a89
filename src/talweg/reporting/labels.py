"""Names on an axis: short enough to fit, and each unlike the others."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Iterable

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from talweg.reporting.markup import printable

_GAP = "…"
_WORDS = re.compile(r"[\W_]*(?:\d{1,8}|[A-Z]?[a-z]{1,14}|[^\W\d_]{1,4})|[\W_]{1,4}")


@functools.cache
def _font() -> FT2Font:
    return FT2Font(font_manager.findfont("DejaVu Sans"))


@functools.cache
def _ems(letter: str) -> float:
    """A letter that the font lacks is taken to be square, as those of East Asia are."""
    font = _font()
    font.set_size(100, 72)
    return font.load_char(ord(letter)).linearHoriAdvance / 65536 / 100 if font.get_char_index(ord(letter)) else 1.0


def inches(text: str, size: float = 8) -> float:
    """The width of a text, at a size in points."""
    return max(sum(map(_ems, line)) for line in text.split("\n")) * size / 72


def literal(text: object) -> str:
    """Never read as mathematics."""
    return printable(str(text)).replace("$", r"\$")


def shortened(names: Iterable[str], room: float, size: float = 8) -> list[str]:
    """A name that is too wide loses the words that most of the others have too, and keeps those that set it apart.

    Should two still look alike, all get their number in the list.
    """
    names = [printable(name) for name in names]
    words = [_WORDS.findall(name) for name in names]
    shared = Counter(word for own in words for word in set(own))
    labels = [_fitted(own, shared, room, size) for own in words]
    if len(set(labels)) < len(labels):
        room -= inches(f"{len(names)}: ", size)
        labels = [f"{place}: {_fitted(own, shared, room, size)}" for place, own in enumerate(words, start=1)]
    return [literal(label) for label in labels]


def _fitted(words: list[str], shared: Counter[str], room: float, size: float) -> str:
    # The commonest go first; among equals, those in the middle, and the first word last of all.
    order = sorted(range(len(words)), key=lambda i: (-shared[words[i]], i == 0, abs(i - 0.6 * len(words))))
    kept: list[str | None] = list(words)
    for place in order[:-1]:
        if inches(_joined(kept), size) <= room:
            break
        kept[place] = None
    text = _joined(kept)
    while inches(text, size) > room and len(text) > 3:
        text = text[:-2] + _GAP
    return text


def _joined(words: list[str | None]) -> str:
    return re.sub(r"\0+[_ ]?", _GAP, "".join(word or "\0" for word in words))
