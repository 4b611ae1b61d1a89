"""Parameters that the model solves for itself. They are left out of the search, and read from each answer."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError
from talweg.objectives.answers import Answer, Changed, Malformed, Wants, gave_up, numbers
from talweg.space.kinds import is_list
from talweg.space.parameters import Parameters

OUTSIDE = ", outside its bounds; widen them"


class Concentration:
    """Of all that are ``estimated``, some are ``searched`` and the rest, if any, ``solved``.

    A *joined* row has the columns of the first and then those of the second.
    """

    def __init__(self, estimated: Parameters) -> None:
        self.estimated, self.searched, self.solved = estimated, estimated, None
        self.order, self.names = np.arange(estimated.width), list[str]()  # from a joined row to an estimated one
        if not (marked := estimated.concentrated):
            return
        tables, key = estimated.describe(), ("parameters", marked[0])
        if not estimated.by_name:
            raise InputError("parameters: a concentrated one is returned by its name; name the parameters", key)
        if len(marked) == len(tables):
            raise InputError("parameters: all are concentrated; leave at least one to be searched", key)
        self.searched = Parameters({name: table for name, table in tables.items() if name not in marked})
        self.solved = Parameters({name: tables[name] for name in marked})
        self.order = np.argsort(np.r_[tuple(estimated.spans[n] for n in (*self.searched.arguments, *marked))])
        self.names = self.solved.names

    def values(self, answer: Answer) -> Array:
        """Those that the model solved for; NaN after a failure."""
        return np.array([answer.extras.get(name, math.nan) for name in self.names])

    def whole(self, row: Array, answer: Answer) -> Array:
        """A row of all that are estimated."""
        return np.concatenate([row, self.values(answer)])[self.order]

    def narrowed(self, point: Any) -> Any:
        """A start as the user gave it, less what is not searched."""
        if not self.solved:
            return point
        if isinstance(point, Mapping):
            return {name: x for name, x in point.items() if name not in (*self.names, *self.solved.arguments)}
        if not is_list(point) or len(point) != self.estimated.width:
            return point
        return self.narrowed(self.estimated.entries(np.asarray(point, dtype=float)))


@dataclass(frozen=True)
class Solved:
    """Parses an answer, and puts the ``parameters`` that it returned, or was given, among its extras."""

    parse: Callable[[Any, Wants], float | Answer]
    parameters: Parameters

    def __call__(self, returned: Any, wants: Wants) -> float | Answer:
        if gave_up(returned):
            return float(returned)
        named = dict(returned.items()) if hasattr(returned, "items") else {}
        if "value" in named:
            returned = {name: item for name, item in named.items() if name not in self.parameters.arguments}
            returned = returned["value"] if len(returned) == 1 else returned
        answer, given = Answer.of(self.parse(returned, wants)), named | dict(wants.fixed)
        cells = [cell for name in self.parameters.arguments for cell in self._read(name, given.get(name))]
        values = dict(zip(self.parameters.names, cells, strict=True))
        for parameter in self.parameters.all if np.isfinite(answer.numbers).any() else ():
            low, high = parameter.limits
            if not low <= (value := values[parameter.name]) <= high:
                raise Changed(f"solved for {parameter.name} = {value:.6g}{OUTSIDE}")
        return answer._replace(extras={**answer.extras, **values})

    def _read(self, name: str, value: Any) -> list[float]:
        if value is None:
            advice = f'solve for it when it is None, and return it by name, as in {{"value": ..., "{name}": ...}}'
            raise Malformed(f"did not return the concentrated parameter {name!r}; {advice}")
        cells, entries = numbers(value, f"a value for {name!r}"), self.parameters.names[self.parameters.spans[name]]
        if cells.size != len(entries):
            raise Malformed(f"returned {cells.size} numbers for {name!r}, which has {len(entries)}; correct its shape")
        return list(cells.tolist())
