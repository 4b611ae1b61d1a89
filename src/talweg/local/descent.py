"""The descent: steps within a trust region, on a local model that an ``Update`` keeps.

A step is taken if it lowers the merit, which is the value plus a price on any violation of the constraints. The price
stays above the multipliers, so that the merit's minima are the problem's. How much of the promised gain came true
sets the next radius. A step that fails for the outputs' own bend, as in a curved valley or along a curved
constraint, is corrected by what the model missed, for one more call. A model is improved only when its uncertainty
may be why it failed, or why it promises nothing. Source: Conn, Scheinberg and Vicente (2009), Introduction to
Derivative-Free Optimization, chapter 10; Nocedal and Wright (2006), Numerical Optimization, section 18.5.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np

from talweg.arrays import Array
from talweg.local.constants import ACROSS_JUMPS, TINY
from talweg.local.design import Calls
from talweg.local.model import LocalModel
from talweg.local.site import Point, Position
from talweg.local.step import Step, best_step

GOOD, POOR = 0.7, 0.1  # a step's gain as a share of the one promised
WIDEST = 0.5  # a longer step would leave the valley that the start was chosen for
_WORTH_CORRECTING = 0.3  # of the promise: the correction must expect this much, and the step have had less
_HELD_BACK = 30  # times a negligible gain: a model that promises this beyond its region gets a wider one
_CRAWL = 0.05  # of the gap to the best known value: a descent that gains less while its patience lasts is given up
_UNDONE = 1e-22  # of the greatest curvature: a step of 1e-11 would undo such gains, as near a flat-bottomed 0
_ROUGH = 0.5  # of the change in the residuals: a model that misses by as much sees more roughness than slope
CLOSED_IN = 0.01  # a radius: across a wider one, curvature alone makes such misses
LUCK = 10  # tolerances: where roughness has closed the region in, a promise this small is only of a lucky dip
_FORGIVEN = 1.5  # deviations of the noise, by which a step may rise and be taken: the point may have been lucky
_LEEWAY = 100  # the factor on the radius, the shortest step and the tolerance, by which an end is judged
_LANDINGS = 8  # steps at the end that only meet the constraints

Status = Literal["converged", "stalled", "outclassed", "stopped"]


class End(NamedTuple):
    """``stalled``: the model promises what no step delivers. ``outclassed``: it crawls, far above the best value."""

    status: Status
    point: Point
    model: LocalModel | None


class Update(Protocol):
    """Keeps the model at a position, and the radius within which it holds."""

    precision: float  # of the gap to the best known value: a worse valley is finished no further
    resolution: float  # of the value: the least gain that its model can show

    @property
    def patience(self) -> int:
        """Calls in which it must gain something."""

    def model(self) -> Calls[LocalModel | None]:
        """At the position, for as few calls as can be. None if the outputs overflow."""

    def improve(self, model: LocalModel, step: Step, *, missed: bool, idle: bool) -> Calls[bool]:
        """Buy calls if the model is too uncertain: its last step may have ``missed``, or this one be ``idle``."""

    def companions(self, model: LocalModel, step: Step) -> list[Array]:
        """Further moves, to fill a batch."""

    def learn(self, model: LocalModel, before: Point, trials: list[Point], step: Step, ratio: float) -> None:
        """Take in what a step brought, as a ``ratio`` to its promise, and set the radius."""

    def look_closer(self, model: LocalModel, enough: float) -> bool:
        """The model promises nothing. Whether its errors might hide a gain, which the next will then show."""


@dataclass(frozen=True)
class Goal:
    """When a descent ends. ``watch`` sees each model and its step, and may end it by returning True."""

    tolerance: float = 0.0  # a difference in the value that does not matter
    best_known: float = math.inf
    shortest: float = 0.0  # a step worth taking, as a share of each parameter's size
    watch: Callable[[LocalModel, Step], bool] = lambda model, step: False


def descend(position: Position, update: Update, goal: Goal) -> Calls[End]:
    missed, regrown = False, 0
    while (model := (yield from update.model())) is not None:
        here, position.model = position.here, model
        step = step_of(position, model, position.radius)
        if goal.watch(model, step):
            return End("stopped", here, model)
        position.rise = 0.0
        _set_price(position, model, step)
        if step.gain < LUCK * goal.tolerance and step.length > position.radius / 2 and _is_rough(position):
            yield from _land(position, model)
            return End("converged", position.here, model)
        above = position.merit(here) - goal.best_known
        enough = max(goal.tolerance / 10, update.resolution * abs(here.value), update.precision * above)
        lost = max(enough, _UNDONE * model.curvature.sizes[-1])
        idle = not _promise(position, model, step, goal.shortest) > (lost if missed else enough)
        if (yield from update.improve(model, step, missed=missed, idle=idle)):
            missed = False
        elif not idle:
            missed = yield from _try(position, update, model, step)
        elif regrown < 2 and _beyond(position, model, WIDEST, goal.shortest) > _HELD_BACK * enough:
            position.radius, regrown = min(WIDEST, 10 * position.radius), regrown + 1
            continue
        elif update.look_closer(model, enough):
            continue
        else:
            return (yield from _end(position, update, model, goal, _HELD_BACK * lost))
        if _crawls(position, update.patience, max(goal.tolerance, _CRAWL * above * (not here.excess), lost)):
            return (yield from _end(position, update, model, goal, lost))
    return End("stalled", position.here, None)


def step_of(position: Position, model: LocalModel, radius: float, *, only_mend: bool = False) -> Step:
    return best_step(model, position.site.faces(position.here.x).within(model.basis), radius, only_mend=only_mend)


def _set_price(position: Position, model: LocalModel, step: Step) -> None:
    """Above the multipliers, and high enough for the step to promise a gain. It falls gradually, lest steps cycle."""
    if model.loss.equal.size:
        needed = float(np.linalg.norm(step.multipliers * model.units))
        to_promise = -step.gain / (GOOD * step.mended) if step.mended > 0 else 0
        price = max(1.2 * needed, (position.price + needed) / 4, to_promise)
        position.price = price or 1e-3 * float(np.linalg.norm(model.gradient)) or 1.0


def _promise(position: Position, model: LocalModel, step: Step, shortest: float) -> float:
    """Nothing, of a step that is too short to be worth taking."""
    if shortest and (np.abs(model.basis @ step.move) < shortest * position.site.sizes(position.here.x)).all():
        return 0.0
    return position.promise(step)


def _beyond(position: Position, model: LocalModel, radius: float, shortest: float) -> float:
    return _promise(position, model, step_of(position, model, radius), shortest)


def _try(position: Position, update: Update, model: LocalModel, step: Step) -> Calls[bool]:
    """Whether the step missed."""
    before, promised = position.here, position.promise(step)
    moves = np.array([step.move, *update.companions(model, step)])
    trials = yield from position.call(moves @ model.basis.T, stepping=True)
    gained = position.merit(before) - position.merit(trials[0])
    position.rise = -gained
    if model.loss.linear and gained > -math.inf:
        missed, foreseen = model.missed(step.move, trials[0].outputs), model.jacobian @ step.move
        position.errors.append(float(np.linalg.norm(missed) / (np.linalg.norm(foreseen) + TINY)))
    bends = model.loss.linear or model.loss.equal.size
    if bends and not model.reach and -math.inf < gained < _WORTH_CORRECTING * promised:
        shifted = model.shifted(model.missed(step.move, trials[0].outputs))
        other = step_of(position, shifted, step.length)
        start = Point(before.x, model.loss.value(shifted.outputs), shifted.outputs)
        expected = position.merit(before) - position.merit(start) + position.promise(other)
        near = np.linalg.norm(other.move - step.move) < step.length
        if near and expected > max(gained, 0) + _WORTH_CORRECTING * promised:
            trials += yield from position.call((model.basis @ other.move)[None], stepping=True)
    best = min(trials, key=position.merit)
    ratio = (position.merit(before) - position.merit(best)) / promised
    if position.merit(best) < position.merit(before) + _FORGIVEN * position.deviation:
        position.move(best)
        position.multipliers = step.multipliers
    update.learn(model, before, trials, step, ratio)
    return not ratio > POOR


def _is_rough(position: Position) -> bool:
    """A smooth model's error fades beside the change that it foresees, as the steps shorten."""
    count = position.here.x.size + 3
    closed_in = position.radius < CLOSED_IN and len(position.errors) >= count
    return closed_in and statistics.median(position.errors[-count:]) > _ROUGH


def _crawls(position: Position, patience: int, least: float) -> bool:
    values = position.values
    return len(values) > patience + position.here.x.size and values[-patience] - values[-1] <= least


def _end(position: Position, update: Update, model: LocalModel, goal: Goal, enough: float) -> Calls[End]:
    """Among steps and kinks a model promises more than there is, so a stall within some tolerances is an end too."""
    values, above = position.values, position.here.value - goal.best_known
    left = _beyond(position, model, max(_LEEWAY * position.radius, CLOSED_IN), _LEEWAY * goal.shortest)
    yield from _land(position, model)
    status: Status = "stalled"
    is_seen = model.curvature.sizes.any() or model.loss.equal.size
    if left <= max(_LEEWAY * goal.tolerance, enough, 1e-9 * abs(values[-1])) and is_seen:
        status = "converged"
    elif above > values[-min(len(values), 2 * update.patience)] - values[-1] > 0:
        status = "outclassed"
    return End(status, position.here, model)


def _land(position: Position, model: LocalModel) -> Calls[None]:
    """Meet the constraints, on the slopes that are known. A little beyond them, lest it creep up from outside."""
    for _ in range(_LANDINGS):
        if not (here := position.here).excess:
            return
        aim = here.outputs - model.outputs
        aim[model.loss.size :] += 0.01 * model.loss.violations(here.outputs) * ~model.loss.equal
        move = step_of(position, model.shifted(aim), max(position.radius, ACROSS_JUMPS), only_mend=True).move
        (point,) = yield from position.call((model.basis @ move)[None], stepping=True)
        if not (point.value < math.inf and model.violation(point.outputs) < model.violation(here.outputs)):
            return
        position.here = point
