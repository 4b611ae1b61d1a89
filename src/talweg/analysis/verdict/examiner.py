"""Decides which probes the best point needs, pays for them, and keeps what they showed."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from talweg.analysis.inference.estimator import Estimator
from talweg.analysis.verdict import probes
from talweg.arrays import Array
from talweg.calls.lanes import Lane
from talweg.objectives.answers import Wants
from talweg.search.context import Context
from talweg.search.evidence import Examination, Surroundings
from talweg.search.optima import Agreement, separation, value_tolerance
from talweg.search.rules import RULES
from talweg.stages.base import Search, Task, Tracked


class Examiner:
    """The findings hold for as long as the best value stays what it was when they were made."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._reals = context.space.continuous.size
        self.estimator = Estimator(context)

    @property
    def _found(self) -> Examination:
        return self._context.evidence.examination

    @property
    def _current(self) -> bool:
        return self._found.at <= self._context.lowest + value_tolerance(self._context)

    @property
    def surroundings(self) -> Surroundings | None:
        return self._found.surroundings if self._current else None

    @property
    def kicked(self) -> bool:
        """Whether it is known if the best value holds along a direction."""
        context = self._context
        if (self._found.kicked and self._current) or not self._reals:
            return True
        # In a flat valley, independent starts would not have met, unless a limit had gathered them.
        agreement, row = Agreement(self._context), context.ledger.row(context.best.entry)
        met = agreement.hits > 1 and len(agreement.top) == 1
        return met and not context.space.edges(row) and not context.space.binding(row)

    def unidentified(self) -> dict[str, float]:
        """How each parameter changes along a direction in which the best value holds."""
        return self._found.flat if self._current else {}

    def reserve(self) -> int:
        """Calls to keep back for the final checks."""
        return self._probes_reserve() + self.estimator.reserve()

    def _probes_reserve(self) -> int:
        budget = self._context.budget
        if self._context.problem.choices["polish"].skipped:
            return 0
        kick = min(budget // 30, 100 * self._reals) if self._wants_kick() or not self._context.evidence.ends else 0
        around = 2 * self._reals * len(probes.distances(residuals=self._context.problem.has_residuals))
        return min(budget // 10, around + 1 + kick)

    def _wants_kick(self) -> bool:
        """The kick is slow, as its calls follow one another, so it is left out for a lone best among many optima."""
        if self.kicked or self._context.evidence.noise:
            return False
        agreement, around = Agreement(self._context), self.surroundings
        lone = agreement.hits <= 1 and len(agreement.top) == 1 and agreement.rivals >= 8
        return bool(around and around.idle) or (any(basin.converged for basin in agreement.top) and not lone)

    def is_due(self) -> bool:
        """Mid-run, the checks are worth their calls once starts have met, if only roughly."""
        if not self._reals or (self.surroundings and not self._wants_kick()):
            return False
        return Agreement(self._context).worth_examining or (not self.surroundings and self._roughly_met())

    def _roughly_met(self) -> bool:
        context = self._context
        ends = [job for job in context.evidence.ends if job.done]
        points = context.points([context.best.entry, *(job.best for job in ends)])
        near = separation(context, points[1:], points[0]) <= RULES.roughly_same_point
        return len({job.origin for job, close in zip(ends, near, strict=True) if close}) >= RULES.least_hits

    def examine(self, *, final: bool = False) -> None:
        context = self._context
        limit = context.spent + max(0, context.left - self.estimator.reserve()) // (1 if final else 2)
        if self._reals and not context.problem.choices["polish"].skipped:
            self._look_around(limit)
            if self.surroundings and self._wants_kick() and (final or Agreement(self._context).worth_examining):
                self._kick(limit)
        if final:
            lowest, current = context.lowest, self._current
            self.estimator.estimate(self.unidentified())
            if current and context.evidence.stepped:  # among steps, any call may chance on a slightly lower one
                self._found.at -= lowest - context.lowest

    def _look_around(self, limit: int) -> None:
        context = self._context
        if self.surroundings:
            return
        self._pay(probes.onto_near_bounds, limit)
        context.evidence.examination = Examination(context.lowest)
        self._found.surroundings = self._pay(probes.surroundings, limit)[1]

    def _kick(self, limit: int) -> None:
        context, top = self._context, Agreement(self._context).top
        others = sorted(
            ((basin.point - top[0].point)[context.space.continuous] for basin in top[1:]), key=np.linalg.norm
        )
        kick = functools.partial(probes.flat_direction, tolerance=value_tolerance(context), hints=others[:1])
        self._found.kicked, flat = self._pay(kick, limit)
        self._found.flat = {} if flat is None else self._changes(top[0].point, flat)

    def _changes(self, point: Array, flat: Array) -> dict[str, float]:
        """A displacement of the real coordinates, by parameter; those that hardly move are left out."""
        context = self._context
        # A step has a width of its own, across which any parameter may drift.
        moving = np.abs(flat) > (0.2 if context.evidence.stepped else 1e-3) * np.abs(flat).max()
        points = np.array([point, point])
        points[1, context.space.continuous] += flat * moving * 1e-3
        change = np.diff(context.space.from_cube(points), axis=0)[0]
        named = {parameter.name: float(change[columns.start]) for parameter, columns in context.problem.parameters}
        return {name: size for name, size in named.items() if abs(size) > 1e-9 * np.abs(change).max()}

    def _pay(self, probe: Callable[[Task], Search], limit: int) -> tuple[bool, Any]:
        """Run a probe from the best point; whether it finished, and its answer."""
        context = self._context
        job = context.probe(lambda task: Tracked(task).run(probe, smooth=True), context.best, Wants(terms=True))
        context.run("check", [Lane([job], limit - context.spent)])
        return job.done, job.answer
