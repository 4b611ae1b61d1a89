"""Decides which probes the best point needs, pays for them, and keeps what they showed."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Lane
from talweg.calls.ledger import NO_CALL
from talweg.inference.estimator import Estimator
from talweg.objectives.answers import Wants
from talweg.search.constrained.sqp import Sqp, Texture
from talweg.search.context import Context, given
from talweg.search.evidence import Examination, Surroundings
from talweg.search.optima import Agreement, Basin, separation, standard_errors
from talweg.search.scales import precision, rounding, value_tolerance
from talweg.search.trial import JITTER
from talweg.stages.base import Search, Task, Tracked
from talweg.stages.polish.descents import polish_reals
from talweg.verdict import probes
from talweg.verdict.hill_valley import HillValley

_SMALL_SHARE = 20  # checks that give no standard errors get at most one in so many calls
_STOOD = 2  # times the calls for its standard errors, for which an optimum has stood before it gets them
_GOOD_FIT = 3  # χ² units a moment: a better valley than one that fits so well is not likely
_MOST_ROUGH = 4.0  # χ² units: no roughness excuses a gap in the fit that a test would call significant
_ROUGHLY = 3  # radii of the same point, or χ² units a parameter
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
        self._hill_valley = HillValley(context)
        self._since = (math.inf, 0)  # the best value, and the calls when a polish had converged to it
        self._tried = (0, 0)  # the best entry and the calls, after the last examination

    @property
    def _found(self) -> Examination:
        return self._context.evidence.examination

    @property
    def _current(self) -> bool:
        return self._found.at <= self._context.lowest + value_tolerance(self._context)

    @property
    def _is_idle(self) -> bool:
        """A step of GMM that another will follow needs checks only to tell where its starts have ended."""
        return getattr(self._context.problem.reading, "goes_on", False) and not self._context.may_draw

    @property
    def surroundings(self) -> Surroundings | None:
        return self._found.surroundings if self._current else None

    def is_isolated(self, agreement: Agreement) -> bool | None:
        """Whether no direction keeps the best value; None if that is not known."""
        context = self._context
        if context.evidence.averaged:
            return context.evidence.averaged["isolated"] or None
        if ((self._found.kicked or self._found.singular) and self._current) or not self._reals:
            return not agreement.flat
        if len(agreement.top) > 1:
            return None
        if self.surroundings and standard_errors(context) is not None:  # rough slopes pin it down
            return True
        # In a flat valley, independent starts would not have met, unless a limit had gathered them.
        row = context.ledger.row(context.best.entry)
        return (agreement.basins[0].met > 1 and not context.space.edges(row) and not context.space.binding(row)) or None

    def unidentified(self) -> dict[str, float]:
        """How each parameter changes along a direction in which the best value holds."""
        return self._found.flat if self._current else {}

    def reserve(self) -> int:
        """Calls to keep back for the final checks."""
        context = self._context
        if not context.is_feasible:
            return 0
        errors = self.estimator.reserve()
        if errors or self.surroundings or context.problem.choices["polish"].skipped:
            return errors
        return min(context.budget // _SMALL_SHARE, 4 * self._reals + 1)

    def _wants_kick(self, agreement: Agreement) -> bool:
        """The kick is slow, as its calls follow one another, so it is left out for a best value that is in doubt."""
        if self._context.evidence.noise or self.is_isolated(agreement) is not None:
            return False
        around, alone = self.surroundings, not self._context.may_draw
        return bool(around and around.idle) or agreement.tied or agreement.confirmed or (alone and agreement.converged)

    def is_due(self, agreement: Agreement) -> bool:
        """Mid-run, the checks are worth their calls once two searches have met, if only roughly, or one fits well.

        They measure the roughness, and show the basin in which later starts can end early. They are also due once an
        optimum has stood for long, so that a run which is stopped, by the clock or otherwise, has standard errors.
        """
        context = self._context
        if (
            self._is_idle
            or not self._reals
            or context.evidence.noise
            or self._tried == (context.best.entry, context.spent)
        ):
            return False
        if self.surroundings:
            unproved = agreement.confirmed and self._unproved(agreement) is not None
            return unproved or self._wants_kick(agreement) or bool(self._hill_valley.untested(agreement))
        if context.lowest < self._since[0] - agreement.tolerance or not agreement.converged:
            self._since = context.lowest, context.spent
        moments = context.ledger.residuals.get(context.best.entry, np.empty(0)).size
        if agreement.converged and agreement.bottom and context.lowest < _GOOD_FIT * (moments + 1) * context.unit:
            return True
        if 0 < _STOOD * self.estimator.wanted < context.spent - self._since[1]:
            return True
        ends = [end.best for end in context.evidence.ends if end.done and end.origin]
        near = separation(context, context.points(ends), agreement.basins[0].point, agreement.radius) <= _ROUGHLY
        near |= context.ledger.values(ends) < context.lowest + _ROUGHLY * context.dim * context.unit
        return context.is_feasible and (agreement.hits > 1 or agreement.tied or near.sum() > 1)

    def _unproved(self, agreement: Agreement) -> Array | None:
        """The way to the farthest end that counts as the best point only because it is near it in the cube."""
        context, best = self._context, agreement.basins[0]
        ends = [end.best for end in best.ends if end.converged]
        if not ends or len(context.evidence.ends) < 2 or self._found.flat or context.binds(best.entry):
            return None
        if context.evidence.stepped or agreement.rough:
            return None
        points = context.points(ends)
        offsets = (points - best.point)[:, context.space.continuous]
        sizes = np.abs(offsets).max(axis=1) * (separation(context, points, best.point, agreement.radius) <= 1)
        return np.asarray(offsets[sizes.argmax()]) if sizes.max() > max(_APART, 2 * self._found.spanned) else None

    def examine(self, *, final: bool = False) -> None:
        context = self._context
        if self._is_idle or not context.is_feasible:
            return
        self._examine(context.budget - self.estimator.reserve(), final=final)
        if final and context.left:  # the standard errors seldom need all that is kept for them
            self._examine(context.budget, final=True)

    def _examine(self, limit: int, *, final: bool) -> None:
        context = self._context
        if self._reals and not context.problem.choices["polish"].skipped and not context.evidence.averaged:
            self._look_around(limit)
            if self.surroundings and not context.evidence.noise:
                self._hill_valley.gather(limit - context.spent)
                self._tell_ends_apart(limit)
                if self._wants_kick(Agreement(context)):
                    self._kick(limit)
        self._tried = context.best.entry, context.spent
        if final:
            lowest, current = context.lowest, self._current
            self.estimator.estimate(self.unidentified())
            self._note_errors()
            if current and context.evidence.roughness:  # among steps, any call may chance on a slightly lower one
                self._found.at -= lowest - context.lowest

    def _look_around(self, limit: int) -> None:
        context, evidence = self._context, self._context.evidence
        if self.surroundings:
            return
        if context.binds(context.best.entry):  # most neighbours are infeasible, so the polish's own test has to do
            evidence.examination = Examination(context.lowest, Surroundings(0, math.nan, "constrained", 0, idle=False))
            return
        self._pay(probes.onto_near_bounds, limit)
        evidence.examination = found = Examination(context.lowest)
        if evidence.jitters:
            again = given(context.ledger.rows([context.best.entry]), wants=Wants(repeat=1))
            context.run("check", [Lane([again], limit - context.spent)])
            found.jitter = abs(found.at - again.answer[0]) if again.done and again.answer[0] < math.inf else 0.0
            if found.jitter > max(context.tolerance, JITTER * context.spread):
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
        on_a_bound = context.space.edges(context.ledger.row(context.best.entry))  # which may end a flat stretch
        self._found.kicked = survey.isolated and not (context.space.discrete or on_a_bound)
        self._note_errors()
        around = survey.surroundings
        if around and context.unit and context.problem.has_residuals:
            return around._replace(roughness=min(around.roughness, _MOST_ROUGH * context.unit))
        return around

    def _note_errors(self) -> None:
        context, errors = self._context, self.estimator.errors()
        slopes = context.space.slopes(context.points([context.best.entry])[0])
        self._found.singular = bool(self.estimator.unidentified)
        if errors is not None and slopes.all():
            self._found.errors = np.nan_to_num(np.abs(errors[context.space.free] / slopes)).tolist()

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
        constrained = context.problem.conditions and not context.space.discrete
        kick = functools.partial(
            probes.flat_direction,
            polish=Sqp(context, Texture(), NO_CALL, [], size).search if constrained else polish_reals,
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
