"""Bytes as text: of a config, a table, or a program's output."""

from __future__ import annotations

import math

import charset_normalizer

_ENCODINGS = ("utf_16", "utf_8", "cp1252", "latin_1", "utf_16_le", "utf_16_be")  # Latin-1 takes any bytes


def decoded(content: bytes) -> str:
    """Text in the first of the manual's encodings that fits, without a byte-order mark.

    The library's own ranking is made for prose, and takes a short table with Greek names for Windows-1252.
    """
    fitting = charset_normalizer.from_bytes(
        content, cp_isolation=list(_ENCODINGS), threshold=math.inf, preemptive_behaviour=False
    )
    return str(min(fitting, key=_unlikelihood))


def _unlikelihood(match: charset_normalizer.CharsetMatch) -> tuple[bool, int, int]:
    """UTF-16 without its mark passes for UTF-8 that is half zeros, and in the wrong order has no line ends."""
    text = str(match)
    return 3 * text.count("\0") > len(text), min(_ENCODINGS.index(match.encoding), 4), -text.count("\n")
