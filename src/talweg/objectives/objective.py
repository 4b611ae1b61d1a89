"""A model as a worker holds it: it takes rows and gives answers, and knows nothing of the question."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from talweg.arrays import Array
from talweg.errors import brief
from talweg.objectives.answers import Answer, Answers, Malformed, Wants, failure_of
from talweg.objectives.inputs import Inputs
from talweg.objectives.slopes import Slopes

Parser = Callable[[Any, Wants], float | Answer]
"""Makes an answer of what a model returned. Raises ``Malformed``."""


class Model(Protocol):
    isolated: bool  # must run in a worker process, so that nothing it starts outlives the run

    def __call__(self, row: Array, /) -> Any: ...

    def identity(self) -> Any:
        """Whatever, if it changed, would make earlier answers stale. Stored runs rely on its form."""


@dataclass
class Seen:
    """What the calls in one process have shown of a model."""

    draws: bool = False  # it uses the global random state
    quiet_calls: int = 0  # that did not
    slopes: bool = False  # the user's slopes have been tried


@dataclass(frozen=True)
class Objective:
    model: Model
    parse: Parser
    slopes: Slopes  # reads either kind
    gradient: Model | None = None
    jacobian: Model | None = None
    vectorized: bool = False
    seen: Seen = dataclasses.field(default_factory=Seen, compare=False)
    inputs: Inputs | None = dataclasses.field(default=None, compare=False)  # they stay in the run's own process

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"inputs": None}

    def with_fixed(self, changes: tuple[tuple[str, Any], ...]) -> Objective:
        """With other values for some fixed arguments, and no slopes."""
        model = self.model.with_fixed(dict(changes))  # type: ignore[attr-defined]
        return dataclasses.replace(self, model=model, gradient=None, jacobian=None)

    def with_slopes(self, row: Array, found: float | Answer) -> float | Answer:
        """An answer with the gradient and the Jacobian, as far as the user gave them."""
        for key, model in (("gradient", self.gradient), ("jacobian", self.jacobian)):
            if model:
                found = self.slopes.added(found, key, functools.partial(model, row.copy()))
        return found

    def at_once(self, rows: Array, wants: Wants, *, scalar: bool) -> Answers:
        """One call of a vectorised model. If it raises, halves are tried, to find the rows at fault."""
        try:
            returned = self.model(rows.copy())
            if operator.length_hint(returned) != len(rows):
                raise Malformed(f"returned {brief(returned)} for {len(rows)} points; return one answer for each row")
            if scalar and isinstance(returned, np.ndarray) and returned.ndim == 1 and returned.dtype.kind in "fiu":
                return Answers(returned.astype(float), {})
            parsed = [self.parse(item, wants) for item in returned]
            full = {place: item for place, item in enumerate(parsed) if isinstance(item, Answer)}
            return Answers([math.nan if isinstance(item, Answer) else item for item in parsed], full)
        except (Exception, SystemExit) as error:
            if len(rows) == 1 or isinstance(error, Malformed):
                return Answers.failed(failure_of(error), len(rows))
        half = len(rows) // 2
        first, second = (self.at_once(part, wants, scalar=scalar) for part in (rows[:half], rows[half:]))
        return Answers(np.r_[first.values, second.values], first.full | {half + i: a for i, a in second.full.items()})
