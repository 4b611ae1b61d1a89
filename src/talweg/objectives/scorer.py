"""Scores the answers of one run, and holds them to the form that the first of them had."""

from __future__ import annotations

import math

from talweg.arrays import Array
from talweg.errors import listing
from talweg.objectives.answers import COUNTED, Answer, Changed, Malformed
from talweg.objectives.readings import Reading

_PATIENCE = 20  # tables of counts that may lack a target, before it is taken to be one that the model never returns


class Scorer:
    """Once an answer has been in order, one that is not fails alone: it does not stop the run."""

    def __init__(self, reading: Reading) -> None:
        self._reading, self._first = reading, dict[str, object]()
        self._has_worked, self._patience = False, _PATIENCE

    def __call__(self, answer: Answer, row: Array) -> tuple[float, Array | None]:
        """The rank by which the search compares points, and the residuals. Raises ``Malformed``."""
        reading = self._reading
        try:
            value, residuals = reading.score(answer)
            form = reading.form(answer)
            if reading.conditions and math.isfinite(value):
                found = reading.conditions.measure(row, answer)
                value, form["numbers under constraints"] = reading.conditions.rank(value, found), found.gaps.size
        except Malformed as error:
            self._patience -= 1
            if self._has_worked:
                raise Changed(f"{str(error).partition('; ')[0]}, unlike other calls; keep its answers alike") from None
            raise (Changed(*error.args) if COUNTED in answer.extras and self._patience > 0 else error) from None
        if math.isfinite(value):
            self._has_worked = True
            for what, found_now in form.items():
                if (first := self._first.setdefault(what, found_now)) != found_now:
                    raise Changed(
                        f"returned {_shown(found_now)} {what}, where other calls returned {_shown(first)}; keep the "
                        "names and the length of its answer the same at every point"
                    )
        return value, residuals


def _shown(form: object) -> str:
    return listing(form, 5) + " as" if isinstance(form, tuple) else str(form)
