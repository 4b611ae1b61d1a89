"""Decides which probes the best point needs, pays for them, and keeps what they showed."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from talweg.analysis.inference.estimator import Estimator
from talweg.analysis.verdict import probes
from talweg.arrays import Array
from talweg.calls.lanes import Lane
from talweg.search.archive import Archive
from talweg.search.optima import MIN_HITS, ROUGHLY, Agreement, separation, value_tolerance
from talweg.stages.base import Search, Task, Tracked


class Examiner:
    """The findings hold for as long as the best value stays what it was when they were made."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._reals = archive.space.continuous.size
        self.estimator = Estimator(archive)
        self._examined_at = math.inf
        self._surroundings: probes.Surroundings | None = None
        self._kicked = False
        self._flat: dict[str, float] = {}

    @property
    def _current(self) -> bool:
        return self._examined_at <= self._archive.lowest + value_tolerance(self._archive)

    @property
    def surroundings(self) -> probes.Surroundings | None:
        return self._surroundings if self._current else None

    @property
    def kicked(self) -> bool:
        """Whether it is known if the best value holds along a direction."""
        archive = self._archive
        if (self._kicked and self._current) or not self._reals:
            return True
        # In a flat valley, independent starts would not have met, unless a limit had gathered them.
        agreement, row = self.agreement(), archive.ledger.row(archive.best.entry)
        met = agreement.hits > 1 and len(agreement.top) == 1
        return met and not archive.space.edges(row) and not archive.space.binding(row)

    def unidentified(self) -> dict[str, float]:
        """How each parameter changes along a direction in which the best value holds."""
        return self._flat if self._current else {}

    def agreement(self) -> Agreement:
        agreement = Agreement(self._archive)
        agreement.flat = bool(self.unidentified())
        return agreement

    def reserve(self) -> int:
        """Calls to keep back for the final checks."""
        return self._probes_reserve() + self.estimator.reserve()

    def _probes_reserve(self) -> int:
        budget = self._archive.budget
        if self._archive.problem.choices["polish"].skipped:
            return 0
        kick = min(budget // 30, 100 * self._reals) if self._wants_kick() or not self._archive.ends else 0
        around = 2 * self._reals * len(probes.distances(residuals=self._archive.problem.objective.has_residuals))
        return min(budget // 10, around + 1 + kick)

    def _wants_kick(self) -> bool:
        """The kick is slow, as its calls follow one another, so it is left out for a lone best among many optima."""
        if self.kicked or self._archive.noise:
            return False
        agreement, around = self.agreement(), self.surroundings
        lone = agreement.hits <= 1 and len(agreement.top) == 1 and agreement.rivals >= 8
        return bool(around and around.idle) or (any(basin.converged for basin in agreement.top) and not lone)

    def is_due(self) -> bool:
        """Mid-run, the checks are worth their calls once starts have met, if only roughly."""
        if not self._reals or (self.surroundings and not self._wants_kick()):
            return False
        return self.agreement().worth_examining or (not self.surroundings and self._roughly_met())

    def _roughly_met(self) -> bool:
        archive = self._archive
        ends = [job for job in archive.ends if job.done]
        points = archive.points([archive.best.entry, *(job.best for job in ends)])
        near = separation(archive, points[1:], points[0]) <= ROUGHLY
        return len({job.origin for job, close in zip(ends, near, strict=True) if close}) >= MIN_HITS

    def examine(self, *, final: bool = False) -> None:
        archive = self._archive
        limit = archive.spent + max(0, archive.left - self.estimator.reserve()) // (1 if final else 2)
        if self._reals and not archive.problem.choices["polish"].skipped:
            self._look_around(limit)
            if self.surroundings and self._wants_kick() and (final or self.agreement().worth_examining):
                self._kick(limit)
        if final:
            lowest, current = archive.lowest, self._current
            self.estimator.estimate(self.unidentified())
            if current and archive.stepped:  # among steps, any call may chance on a slightly lower one
                self._examined_at -= lowest - archive.lowest

    def _look_around(self, limit: int) -> None:
        archive = self._archive
        if self.surroundings:
            return
        self._pay(probes.onto_near_bounds, limit)
        self._examined_at, self._kicked, self._flat = archive.lowest, False, {}
        self._surroundings = around = self._pay(probes.surroundings, limit)[1]
        archive.roughness, archive.stepped = (around.roughness, around.texture == "stepped") if around else (0.0, False)

    def _kick(self, limit: int) -> None:
        archive, top = self._archive, self.agreement().top
        others = sorted(
            ((basin.point - top[0].point)[archive.space.continuous] for basin in top[1:]), key=np.linalg.norm
        )
        kick = functools.partial(probes.flat_direction, tolerance=value_tolerance(archive), hints=others[:1])
        self._kicked, flat = self._pay(kick, limit)
        self._flat = {} if flat is None else self._changes(top[0].point, flat)

    def _changes(self, point: Array, flat: Array) -> dict[str, float]:
        """A displacement of the real coordinates, by parameter; those that hardly move are left out."""
        archive = self._archive
        # A step has a width of its own, across which any parameter may drift.
        moving = np.abs(flat) > (0.2 if archive.stepped else 1e-3) * np.abs(flat).max()
        points = np.array([point, point])
        points[1, archive.space.continuous] += flat * moving * 1e-3
        change = np.diff(archive.space.from_cube(points), axis=0)[0]
        named = {parameter.name: float(change[columns.start]) for parameter, columns in archive.problem.parameters}
        return {name: size for name, size in named.items() if abs(size) > 1e-9 * np.abs(change).max()}

    def _pay(self, probe: Callable[[Task], Search], limit: int) -> tuple[bool, Any]:
        """Run a probe from the best point; whether it finished, and its answer."""
        archive = self._archive
        job = archive.errand(lambda task: Tracked(task).run(probe, smooth=True), archive.best)
        archive.run("check", [Lane([job], limit - archive.spent)])
        return job.done, job.answer
