"""Names on an axis: short enough to fit, and each unlike the others."""

from __future__ import annotations

import functools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from talweg.reporting.markup import printable

_GAP = "…"
_SHORTEST_WORD = 4  # letters, with the separator before them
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


def shortened(
    names: Iterable[str], room: float, size: float = 8, *, among: Iterable[str] = (), lines: int = 1
) -> list[str]:
    """Each name in ``room`` inches and at most so many ``lines``, and like no other of those ``among`` which it stands.

    One that is too long first loses the words that set it apart from none, and then the ends of its longest words.
    Should two still look alike, they get their numbers in ``among``, which are thus the same in every figure.
    """
    names = [printable(name) for name in names]
    everyone = _Names(dict.fromkeys([*map(printable, among), *names]))
    labels = [everyone.fitted(name, room, size, lines) for name in names]
    if len(set(labels)) < len(set(names)):
        places = {name: place for place, name in enumerate(everyone.words, start=1)}
        room -= inches(f"{len(places)}: ", size)
        labels = [f"{places[name]}: {everyone.fitted(name, room, size, lines)}" for name in names]
    return ["\n".join(map(literal, label.split("\n"))) for label in labels]


class _Names:
    def __init__(self, names: Iterable[str]) -> None:
        self.words: dict[str, list[str]] = {name: _WORDS.findall(name) for name in names}
        self._holders = defaultdict(list)  # the names that have a word
        for words in self.words.values():
            for word in set(words):
                self._holders[word].append(words)

    def fitted(self, name: str, room: float, size: float, lines: int) -> str:
        for words in self._ever_shorter(self.words[name]):
            if len(rows := _wrapped(words, room, size)) <= lines and inches("\n".join(rows), size) <= room:
                break
        return "\n".join(rows[:lines])

    def _ever_shorter(self, whole: list[str]) -> Iterator[list[str]]:
        """A word that is left out is an empty one."""
        words = list(whole)
        yield words
        # The commonest go first; among equals, those in the middle, and the first word last of all.
        order = sorted(
            range(len(words)), key=lambda i: (-len(self._holders[whole[i]]), i == 0, abs(i - 0.6 * len(whole)))
        )
        alike = self._matches(whole)
        for place in order:
            fewer = [*words[:place], "", *words[place + 1 :]]
            if any(fewer) and self._matches(fewer) == alike:
                yield (words := fewer)
        for length in range(max(map(len, words), default=0) - 2, _SHORTEST_WORD - 1, -1):
            pairs = zip(whole, words, strict=True)
            yield (words := [now and (self._abridged(word, length) or now) for word, now in pairs])
        text = _joined(words)
        for length in range(len(text) - 2, 0, -1):
            yield [text[:length] + _GAP]

    def _matches(self, words: list[str]) -> int:
        """How many names have these words, in this order."""
        kept = [word for word in words if word]
        holders = min((self._holders[word] for word in kept), key=len, default=[])
        return sum(all(word in rest for word in kept) for rest in map(iter, holders))

    def _abridged(self, word: str, length: int) -> str:
        """Its first letters; nothing if another word begins with them too."""
        stem = word[:length]
        is_clear = len(word) > length + 1 and sum(other.startswith(stem) for other in self._holders) == 1
        return f"{stem}." if is_clear and word[-1].isalpha() else ""


def _wrapped(words: list[str], room: float, size: float) -> list[str]:
    rows: list[list[str]] = [[]]
    for word in words:
        if word and any(rows[-1]) and inches(_joined([*rows[-1], word]), size) > room:
            rows.append([])
        rows[-1].append(word)
    return list(map(_joined, rows))


def _joined(words: list[str]) -> str:
    return re.sub(r"\0+[_ ]?", _GAP, "".join(word or "\0" for word in words))
