"""The user's function of the data, as a vector of moments."""

from __future__ import annotations

import math
import re
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from talweg.arrays import Array, Mask
from talweg.errors import InputError, brief, listing
from talweg.objectives.answers import Malformed, named_answer, numbers
from talweg.space.names import entry_names

_COUNTED = re.compile(r".+\[.*\d\]")


class Statistic:
    """``values`` are the moments of the data themselves, and ``seconds`` what they took."""

    def __init__(self, function: Callable[..., Any], data: Any, seed: int) -> None:
        if not callable(function):
            advice = "give one that takes the data and returns moments by name"
            raise InputError(f"function: found {brief(function)}; {advice}")
        self._function, self.seed = function, seed
        began = time.perf_counter()
        try:
            whole, self.named = _seeded(function, data.copy(), seed)
        except Malformed as error:
            raise InputError(f"function: it {error}") from None
        self.seconds = time.perf_counter() - began
        self.names, self.values, self._sizes = list(whole), np.array(list(whole.values()), dtype=float), _sizes(whole)
        if (lacking := ~np.isfinite(self.values)).any():
            raise InputError(
                f"function: {self.listed(lacking)} is not finite in the data themselves; mend or remove it"
            )

    def listed(self, chosen: Mask) -> str:
        return listing(repr(self.names[place]) for place in np.flatnonzero(chosen))

    def of(self, sample: Any, seed: int) -> tuple[Array, str | None]:
        """The moments, with NaN for those that the sample lacks; and what the function raised."""
        try:
            with warnings.catch_warnings(action="ignore"):  # of empty groups, which are reported once for all
                found = _seeded(self._function, sample, seed)[0]
        except Exception as error:
            return np.full(len(self.names), np.nan), f"{type(error).__name__}: {error}"
        # An array that lost an entry has moved the others, so none of it can be trusted.
        moved = {stem for stem, size in _sizes(found).items() if self._sizes.get(stem) != size}
        row = [math.nan if name.rpartition("[")[0] in moved else found.get(name, math.nan) for name in self.names]
        return np.where(np.isfinite(row), row, np.nan), None


def _seeded(function: Callable[..., Any], data: Any, seed: int) -> tuple[dict[str, float], bool]:
    """For a function that draws from NumPy's global generator, as an imputation might."""
    state = np.random.get_state()
    np.random.seed(seed % 2**32)
    try:
        return _flat(function(data))
    finally:
        np.random.set_state(state)


def _flat(answer: Any) -> tuple[dict[str, float], bool]:
    """Each number under the name that a model's would have, and whether the function gave names."""
    answer = answer._asdict() if hasattr(answer, "_asdict") else answer
    named = hasattr(answer, "items") and type(getattr(answer, "index", None)).__name__ != "RangeIndex"
    if hasattr(answer, "columns"):
        raise Malformed("returned a DataFrame; return a dict or a Series of moments by name")
    if not named:
        cells = numbers(answer, "a dict of moments by name").tolist()
        return dict(zip(entry_names("moment", (len(cells),)), cells, strict=True)), False
    flat = named_answer(answer, None)
    for reason in flat.unread.values():
        raise Malformed(reason)
    found = dict(zip(flat.names or (), flat.numbers.tolist(), strict=True))
    if len(found) < flat.numbers.size:
        raise Malformed("returned two moments with one name; give each its own label")
    if not found:
        raise Malformed("returned no moment; return a dict of moments by name")
    return found, True


def _sizes(names: Iterable[str]) -> Counter[str]:
    """Of the arrays whose entries are counted."""
    return Counter(name.rpartition("[")[0] for name in names if _COUNTED.fullmatch(name))
