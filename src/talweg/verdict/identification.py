"""Whether the best point is isolated: the tests for flat directions, and for ends that only seem to be one point."""

from __future__ import annotations

import functools

import numpy as np

from talweg.arrays import Array
from talweg.calls.ledger import NO_CALL
from talweg.inference.tolerances import PART, ROUGH_PART, SOLVED, TINY
from talweg.search.constrained.sqp import Sqp, Texture
from talweg.search.context import Context
from talweg.search.evidence import Examination
from talweg.search.optima import Agreement, Basin, separation, standard_errors
from talweg.search.scales import precision, rounding, value_tolerance
from talweg.stages.polish.descents import polish_reals
from talweg.verdict import probes

_APART = 1e-5  # of the cube: converged ends that are nearer differ by rounding; and the first step along a flat stretch
_RIDGE = 10  # tolerances, by which the value must rise between two optima
_SHORT_OF_A_KINK = 30  # roughnesses, by which a polish may stop above the floor of a kinked valley
_WALL, _WALL_IN_UNITS = 1e5, 25  # roundings or χ² units, by which it must rise just beyond a flat stretch
_TREAD = 0.5  # of a standard error


def standing(context: Context) -> Examination:
    """The findings hold for as long as the best value stays what it was when they were made."""
    found = context.evidence.examination
    return found if found.at <= context.lowest + value_tolerance(context) else Examination()


class Identification:
    def __init__(self, context: Context) -> None:
        self._context = context

    @property
    def _found(self) -> Examination:
        return self._context.evidence.examination

    @property
    def flat(self) -> dict[str, float]:
        """How each parameter changes along a direction in which the best value holds."""
        return standing(self._context).flat

    def is_tested(self, agreement: Agreement) -> bool:
        """Whether it is known if some direction keeps the best value."""
        context, found = self._context, standing(self._context)
        if context.evidence.averaged:
            return bool(context.evidence.averaged["isolated"])
        if found.kicked or found.singular:
            return True
        if len(agreement.top) > 1:
            return False
        if found.surroundings and standard_errors(context) is not None:  # rough slopes pin it down
            return True
        # In a flat valley, independent starts would not have met, unless a limit had gathered them.
        row = context.ledger.row(context.best.entry)
        return agreement.basins[0].met > 1 and not context.space.edges(row) and not context.space.binding(row)

    def wants_displacement(self, agreement: Agreement) -> bool:
        """That test is slow, as its calls follow one another, so it is left out for a best value that is in doubt."""
        around = standing(self._context).surroundings
        is_settled = agreement.confirmed if self._context.may_draw else agreement.converged
        return (is_settled or agreement.tied or bool(around and around.idle)) and not self.is_tested(agreement)

    def unproved(self, agreement: Agreement) -> Array | None:
        """The way to the farthest end that counts as the best point only because it is near it in the cube."""
        context, best = self._context, agreement.basins[0]
        if len(context.evidence.ends) < 2 or self._found.flat or context.binds(best.entry):
            return None
        if context.evidence.stepped or agreement.rough:
            return None
        points = context.points([best.entry, *(end.best for end in best.ends if end.converged)])
        offsets = (points - best.point)[:, context.space.continuous]
        sizes = np.abs(offsets).max(axis=1) * (separation(context, points, best.point, agreement.radius) <= 1)
        return np.asarray(offsets[sizes.argmax()]) if sizes.max() > max(_APART, 2 * self._found.spanned) else None

    def tell_ends_apart(self, limit: int) -> None:
        """Wide bounds make everything near. So ends are one point only if no ridge and no flat stretch lies between."""
        context = self._context
        while (way := self.unproved(Agreement(context))) is not None:
            if not (job := probes.run(context, functools.partial(probes.between, way=way), limit)).done:
                return
            if job.answer.max() > context.lowest + _RIDGE * value_tolerance(context):
                self._found.radius, self._found.kicked = float(np.abs(way).max()) / 3, False
            else:
                self._found.spanned = float(np.abs(way).max())
                if standard_errors(context) is None:
                    self._follow(way, limit)

    def follow_idle_parameters(self, limit: int) -> None:
        """To the ends of their flat stretches. If all are treads, errors in χ² units can pin the point down."""
        found, treads = self._found, True
        for axis in np.eye(self._context.space.continuous.size):
            treads &= self._follow(_APART * axis, limit)
            if found.flat:
                return
        if treads and found.surroundings and self._context.unit:
            found.surroundings = found.surroundings._replace(idle=False)

    def _follow(self, step: Array, limit: int) -> bool:
        """Note a flat stretch along a line, if it ends abruptly. Returns whether there is at most a tread.

        That is a step of a staircase, as between two jumps of a simulation, and far shorter than a standard error.
        """
        context, found = self._context, self._found
        tolerance, point = max(rounding(context), 3 * found.jitter), context.points([context.best.entry])[0]
        wall = _WALL_IN_UNITS * context.unit or _WALL * tolerance
        if context.problem.reading.kind == "residuals":  # whose variance is a regression's χ² unit
            wall = max(wall, _WALL_IN_UNITS * context.lowest / context.ledger.residuals[context.best.entry].size)
        probe = functools.partial(probes.flat_stretch, step=step, tolerance=tolerance, wall=wall)
        if not (stretch := probes.run(context, probe, limit).answer):
            return False
        if stretch.is_abrupt:
            found.kicked, found.flat = True, self._changes(point, stretch.length)
        errors = np.array(found.errors or np.zeros(context.dim))[context.space.continuous]
        return bool(stretch.is_step and (np.abs(stretch.length) <= _TREAD * errors).all())

    def displace(self, limit: int) -> None:
        """Move the best point, by less than the way to a twin that has proved to be near, and polish."""
        context, top, around = self._context, Agreement(self._context).top, standing(self._context).surroundings
        ways = sorted(((basin.point - top[0].point)[context.space.continuous] for basin in top[1:]), key=np.linalg.norm)
        size = probes.DISPLACEMENT
        if self._found.radius:
            size = min(size, float(np.abs(ways[:1]).max(initial=0)) or size)
        tolerance = max(precision(context), context.problem.settings.tolerance or 0)
        kinked = context.shape.slopes is None and around and around.texture == "kinked"
        constrained = context.problem.conditions and not context.space.discrete
        probe = functools.partial(
            probes.flat_direction,
            polish=Sqp(context, Texture(), NO_CALL, [], size).search if constrained else polish_reals,
            tolerance=tolerance,
            slack=max(tolerance, _SHORT_OF_A_KINK * context.evidence.roughness if kinked else 0),
            approach=self._approach(top[0]),
            hints=ways[:1],
            size=size,
        )
        job = probes.run(context, probe, limit)
        self._found.kicked = job.done
        self._found.flat = {} if job.answer is None else self._changes(top[0].point, job.answer)

    def _approach(self, best: Basin) -> Array:
        """The way to where a start was ended early; of several, the one along which the value rises least. Else 0."""
        context = self._context
        lasts = [best.entry, *(end.path[-1] for end in best.ends if end.joined and end.path)]
        ways = (context.points(lasts) - best.point)[:, context.space.continuous]
        flatness = (ways**2).sum(axis=1) / (context.ledger.values(lasts) - best.value + precision(context) + TINY)
        return np.asarray(ways[flatness.argmax()])

    def _changes(self, point: Array, flat: Array) -> dict[str, float]:
        """A displacement of the real coordinates, by parameter; those that hardly move are left out."""
        context, reals = self._context, self._context.space.continuous
        moving = np.abs(flat) > (ROUGH_PART if context.evidence.stepped else PART) * np.abs(flat).max()
        points, step = np.array([point, point]), flat * moving * probes.FAR
        if (np.abs(point[reals] + step - 0.5) > 0.5).any():  # it would leave the cube
            points[0, reals] -= step
        else:
            points[1, reals] += step
        change = np.diff(context.space.from_cube(points), axis=0)[0]
        named = {parameter.name: float(change[columns.start]) for parameter, columns in context.problem.parameters}
        return {name: size for name, size in named.items() if abs(size) > SOLVED * np.abs(change).max()}
