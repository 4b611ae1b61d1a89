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
from talweg.objectives.answers import Wants
from talweg.search.context import Context, given
from talweg.search.evidence import Examination, Surroundings
from talweg.search.optima import Agreement, Basin, separation, standard_errors
from talweg.search.rules import RULES
from talweg.search.scales import precision, rounding, value_tolerance
from talweg.stages.base import Search, Task, Tracked

_APART = 1e-5  # of the cube: converged ends that are nearer differ by rounding
_RIDGE = 10  # tolerances, by which the value must rise between two optima
_SHORT_OF_A_KINK = 30  # roughnesses, by which a polish may stop above the floor of a kinked valley
_WALL, _WALL_IN_UNITS = 1e5, 25  # roundings or χ² units, by which it must rise just beyond a flat stretch


class Examiner:
    """The findings hold for as long as the best value stays what it was when they were made."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._reals = context.space.continuous.size
        self.estimator = Estimator(context)
        self._tried = (0, 0)  # the best entry and the calls, after the last examination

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
        if context.evidence.averaged:
            return bool(context.evidence.averaged["isolated"])
        if (self._found.kicked and self._current) or not self._reals:
            return True
        # In a flat valley, independent starts would not have met, unless a limit had gathered them.
        agreement, row = Agreement(self._context), context.ledger.row(context.best.entry)
        alone = len(agreement.top) == 1 and (agreement.hits > 1 or context.problem.settings.search != "global")
        if alone and self.surroundings and standard_errors(context) is not None:  # rough slopes pin it down
            return True
        met = agreement.basins[0].met > 1 and len(agreement.top) == 1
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
        around = (0 if self.estimator.reserve() else self.estimator.costs()[0]) if self._surveys else 4 * self._reals
        kick *= not (self._context.unit and self._context.problem.has_residuals)
        few = self._context.hurried and Agreement(self._context).hits < RULES.least_hits - 1
        return 0 if few else min(budget // 10, around * (not self.surroundings) + 1 + kick)

    def _wants_kick(self) -> bool:
        """The kick is slow, as its calls follow one another, so it is left out for a lone best among many optima."""
        if self.kicked or self._context.evidence.noise:
            return False
        agreement, around = Agreement(self._context), self.surroundings
        lone = agreement.hits <= 1 and len(agreement.top) == 1 and agreement.rivals >= 8
        return bool(around and around.idle) or (any(basin.converged for basin in agreement.top) and not lone)

    def is_due(self) -> bool:
        """Mid-run, the checks are worth their calls once starts have met, if only roughly.

        With χ² units they are due sooner: they show the basin in which later starts can end early.
        """
        context = self._context
        if not self._reals or context.evidence.noise or self._tried == (context.best.entry, context.spent):
            return False
        agreement = Agreement(context)
        if agreement.exploring:
            return False
        if self.surroundings:
            return agreement.worth_examining and (self._wants_kick() or self._unproved(agreement) is not None)
        early = not context.hurried and context.shape.slopes is not None and agreement.basins[0].converged
        return agreement.worth_examining or early or self._roughly_met(agreement)

    def _roughly_met(self, agreement: Agreement) -> bool:
        context = self._context
        ends = [job for job in context.evidence.ends if job.done]
        points = context.points([context.best.entry, *(job.best for job in ends)])
        near = separation(context, points[1:], points[0], agreement.radius) <= 3
        return len({job.origin for job, close in zip(ends, near, strict=True) if close}) >= RULES.least_hits

    def _unproved(self, agreement: Agreement) -> Array | None:
        """The way to the farthest end that counts as the best point only because it is near it in the cube."""
        context, best = self._context, agreement.basins[0]
        ends = [end.best for end in best.ends if end.converged]
        if not ends or len(context.evidence.ends) < 2 or self._found.flat:
            return None
        if context.evidence.stepped and standard_errors(context) is None:
            return None
        offsets = (context.points(ends) - best.point)[:, context.space.continuous]
        sizes = np.abs(offsets).max(axis=1)
        return np.asarray(offsets[sizes.argmax()]) if sizes.max() > max(_APART, 2 * self._found.spanned) else None

    def examine(self, *, final: bool = False) -> None:
        context = self._context
        spare = max(0, context.left - self.estimator.reserve())
        # A kick that is cut short shows nothing, so only a hurried search keeps calls back from it.
        self._examine(context.spent + spare // (2 if context.hurried and not final else 1), final=final)
        # The standard errors seldom need all that is kept for them.
        if final and context.left and self.estimator.reserve() and (not self.surroundings or self._wants_kick()):
            self._examine(context.budget, final=True)

    def _examine(self, limit: int, *, final: bool) -> None:
        context = self._context
        if self._reals and not context.problem.choices["polish"].skipped and not context.evidence.averaged:
            self._look_around(limit)
            if self.surroundings and not context.evidence.noise and (final or Agreement(context).worth_examining):
                self._tell_ends_apart(limit)
                if self._wants_kick():
                    self._kick(limit)
        self._tried = context.best.entry, context.spent
        if final:
            lowest, current = context.lowest, self._current
            self.estimator.estimate(self.unidentified())
            if current and context.evidence.roughness:  # among steps, any call may chance on a slightly lower one
                self._found.at -= lowest - context.lowest

    def _look_around(self, limit: int) -> None:
        context, evidence = self._context, self._context.evidence
        if self.surroundings:
            return
        self._pay(probes.onto_near_bounds, limit)
        evidence.examination = found = Examination(context.lowest)
        if evidence.jitters:
            again = given(context.ledger.rows([context.best.entry]), wants=Wants(repeat=1))
            context.run("check", [Lane([again], limit - context.spent)])
            found.jitter = abs(found.at - again.answer[0]) if again.done and again.answer[0] < math.inf else 0.0
            if found.jitter > max(context.tolerance, RULES.jitter * context.spread):
                evidence.noise = found.jitter
                return
        found.surroundings = around = self._survey(limit) if self._surveys else None
        if not (around or context.problem.has_residuals):
            found.surroundings = around = self._pay(probes.surroundings, limit)[1]
            if around and around.texture not in ("smooth", "stepped") and not context.unit:
                self.estimator.look_for_edges(limit)
        elif around and around.texture == "stepped" and not context.unit:
            # Without χ² units ends are compared in the cube, so the jumps that count are those beside the point.
            near = self._pay(probes.surroundings, limit)[1]
            if near and (near.idle or near.texture == "stepped"):
                found.surroundings = around = near._replace(gain=max(near.gain, around.gain))
        if around and around.gain <= value_tolerance(context):
            found.at = context.lowest
        for axis in np.eye(self._reals) if around and around.idle else ():
            if self._is_flat_along(probes.FAR / 100 * axis, limit):
                break

    @property
    def _surveys(self) -> bool:
        """Whether the whole local model is measured: where that is cheap, or standard errors need it anyway."""
        problem = self._context.problem
        return bool(problem.has_residuals or problem.settings.gradient or self.estimator.reserve())

    def _survey(self, limit: int) -> Surroundings | None:
        """It may use the calls that are kept for the standard errors, since it gives those too."""
        context = self._context
        limit = min(context.budget, limit + self.estimator.reserve())
        survey = self.estimator.survey(limit, wide=context.problem.has_residuals or bool(context.unit))
        self._found.kicked = survey.isolated and not context.space.discrete
        return survey.surroundings

    def _is_flat_along(self, step: Array, limit: int) -> bool:
        context, tolerance = self._context, max(rounding(self._context), 3 * self._found.jitter)
        wall, point = _WALL_IN_UNITS * context.unit or _WALL * tolerance, context.points([context.best.entry])[0]
        flat = self._pay(functools.partial(probes.flat_stretch, step=step, tolerance=tolerance, wall=wall), limit)[1]
        if flat is not None:
            self._found.kicked, self._found.flat = True, self._changes(point, flat)
        return flat is not None

    def _tell_ends_apart(self, limit: int) -> None:
        """Wide bounds make everything near. So ends are one point only if no ridge and no flat stretch lies between."""
        context = self._context
        while (way := self._unproved(Agreement(context))) is not None:
            done, values = self._pay(functools.partial(probes.between, way=way), limit)
            if not done:
                return
            if values.max() > context.lowest + _RIDGE * value_tolerance(context):
                self._found.radius, self._found.kicked = float(np.abs(way).max()) / 3, False
            elif standard_errors(context) is not None or not self._is_flat_along(way, limit):
                self._found.spanned = float(np.abs(way).max())

    def _kick(self, limit: int) -> None:
        context, top = self._context, Agreement(self._context).top
        others = sorted(
            ((basin.point - top[0].point)[context.space.continuous] for basin in top[1:]), key=np.linalg.norm
        )
        size = min(
            [probes.KICK, *(float(np.abs(other).max()) for other in others[:1] if self._found.radius and other.any())]
        )
        tolerance = max(precision(context), context.problem.settings.tolerance or 0)
        kinked = context.shape.slopes is None and self.surroundings and self.surroundings.texture == "kinked"
        slack = max(tolerance, _SHORT_OF_A_KINK * context.evidence.roughness if kinked else 0)
        kick = functools.partial(
            probes.flat_direction,
            tolerance=tolerance,
            slack=slack,
            approach=self._approach(top[0]),
            hints=others[:1],
            size=size,
        )
        self._found.kicked, flat = self._pay(kick, limit)
        self._found.flat = {} if flat is None else self._changes(top[0].point, flat)

    def _approach(self, best: Basin) -> Array | None:
        """The way to where a start was ended early; of several, the one along which the value rises least."""
        context = self._context
        lasts = [end.path[-1] for end in best.ends if end.joined and end.path]
        if not lasts:
            return None
        ways = (context.points(lasts) - best.point)[:, context.space.continuous]
        flatness = (ways**2).sum(axis=1) / (context.ledger.values(lasts) - best.value + precision(context))
        return np.asarray(ways[flatness.argmax()]) if flatness.max() > 0 else None

    def _changes(self, point: Array, flat: Array) -> dict[str, float]:
        """A displacement of the real coordinates, by parameter; those that hardly move are left out."""
        context = self._context
        # A step has a width of its own, across which any parameter may drift.
        moving = np.abs(flat) > (0.2 if context.evidence.stepped else 1e-3) * np.abs(flat).max()
        points, step = np.array([point, point]), flat * moving * 1e-3
        leaves = (np.abs(point[context.space.continuous] + step - 0.5) > 0.5).any()
        points[0 if leaves else 1, context.space.continuous] += -step if leaves else step
        change = np.diff(context.space.from_cube(points), axis=0)[0]
        named = {parameter.name: float(change[columns.start]) for parameter, columns in context.problem.parameters}
        return {name: size for name, size in named.items() if abs(size) > 1e-9 * np.abs(change).max()}

    def _pay(self, probe: Callable[[Task], Search], limit: int) -> tuple[bool, Any]:
        """Run a probe from the best point; whether it finished, and its answer."""
        context = self._context
        job = context.probe(lambda task: Tracked(task).run(probe, smooth=True), context.best, Wants(terms=True))
        context.run("check", [Lane([job], limit - context.spent)])
        return job.done, job.answer
