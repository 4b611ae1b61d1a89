"""How many digits a reader is shown."""

from __future__ import annotations

import itertools
import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from talweg.reporting import markup

_MOST_PLACES, _LARGE = 7, 1e9  # beyond these, a number is written with an exponent
_ALIGNED = 2  # the places that a row may gain, so that its decimal point lines up with the others
_ROUNDING = 1e-6  # numbers whose relative difference is smaller need not print differently


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_finite(value: Any) -> bool:
    return isinstance(value, float) and math.isfinite(value)


def shown(value: Any, digits: int = 6) -> str:
    """A parameter's value or a figure, for a reader. NaN is an empty cell."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        items = (f"[{shown(item, digits)}]" if isinstance(item, list) else shown(item, digits) for item in value)
        return ", ".join(items) or "(none)"
    if not isinstance(value, float):
        return markup.printable(str(value))
    return "" if math.isnan(value) else _short_exponent(f"{value + 0.0:.{digits}g}")


def _short_exponent(text: str) -> str:
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", text)


def shown_value(value: float) -> str:
    """A value of the objective: in full, unless it is so small that its digits are probably rounding error."""
    return shown(value, 10 if abs(value) > 1e-9 else 3)


def places_for(size: Any, digits: int) -> int | None:
    """The decimal places that give a number so many significant digits; None if it is no float with a size."""
    if not (isinstance(size, float) and 0 < abs(size) < math.inf):
        return None
    return digits - 1 - math.floor(math.log10(abs(size)))


def places_with_error(value: Any, error: float, digits: int = 4) -> int | None:
    """Enough for two digits of the error and ``digits`` of the value. An error is the scale of a value near zero."""
    own, errors = places_for(value, digits), places_for(error, 2)
    if errors is None:
        return own
    return errors + 1 if own is None else min(max(own, errors), errors + 1, own + 4)


def aligned(needs: Iterable[int | None]) -> list[int]:
    """Each row's decimal places: those of the finest row, unless that would be far too many."""
    needs = list(needs)
    common = max((need for need in needs if need is not None and 0 <= need <= _MOST_PLACES), default=2)
    return [common if need is None or 0 <= common - need <= _ALIGNED else need for need in needs]


def rounded(value: Any, places: int) -> str:
    """To so many decimal places, with an exponent where zeros would take over. What rounds to nothing is zero."""
    if not _is_finite(value):
        return shown(value)
    if places <= _MOST_PLACES and abs(value) < _LARGE:
        return f"{value:z.{max(places, 0)}f}"
    size = places_for(value, 1)
    if size is None or abs(value) < 0.5 * 10.0**-places:
        return "0"
    digits = min(places - size, 16 if abs(value) < _LARGE or places < 0 else 3)
    return f"{value:.{places}f}" if 1e-4 <= abs(value) < _LARGE else _short_exponent(f"{value:.{max(digits, 0)}e}")


def rounded_error(error: float, places: int) -> str:
    """An error that is not zero never reads as zero."""
    return shown(error, 2) if 0 < error < 10.0**-places else rounded(error, places)


def told_apart(values: Sequence[Any], digits: int = 4, rounding: float = _ROUNDING) -> list[str]:
    """With ``digits`` significant digits, or as many more as it takes for different numbers to look different."""
    reals = sorted({value for value in values if _is_finite(value)})
    noise = rounding * 1e-3 * max(map(abs, reals), default=0)  # beside the largest, this much is zero
    needs: dict[float, list[Any]] = {
        value: [places_for(value, digits)] if abs(value) > noise else [] for value in reals
    }
    for low, high in itertools.pairwise(reals):
        if high - low > max(rounding * max(-low, high), 2 * noise):
            needs[low].append(enough := places_for(min(high - low, sys.float_info.max), 2))
            needs[high].append(enough)
    places = dict(zip(needs, aligned(max(own, default=None) for own in needs.values()), strict=True))
    return [rounded(value, places[value]) if _is_finite(value) else shown(value) for value in values]
