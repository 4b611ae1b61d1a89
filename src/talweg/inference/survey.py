"""Measures the local model at the best point, once, for the local checks and the standard errors alike.

What depends on the objective's form is in ``jacobian``, for a sum of squares, and in ``hessian``, for a scalar.
"""

from __future__ import annotations

import abc
import contextlib
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Job, Lane
from talweg.calls.precision import EPSILON, is_single
from talweg.inference.calling import AlongAxes, Asker, OutOfCalls, Work
from talweg.inference.covariance import quote
from talweg.inference.edges import binding_edges
from talweg.inference.findings import CRAMPED, DROWNED, NOT_IDENTIFIED, UNSTABLE, Findings, Response, noted
from talweg.inference.held import Changes, Held, Method
from talweg.inference.linear import axes_of, deviations, involved
from talweg.inference.neighbourhood import Neighbourhood
from talweg.inference.outputs import Outputs, at_the_estimate
from talweg.inference.ties import Ties
from talweg.inference.tolerances import CLIFF, DIFFERENCED, PART, ROUGH_PART, ROUNDING, SOLVED, TINY, tiny_step
from talweg.inference.unsearched import Unsearched
from talweg.kinds import has_errors
from talweg.local.design import Calls, differences
from talweg.local.loss import Loss
from talweg.local.measure import Measure, Measurement
from talweg.local.model import LocalModel
from talweg.objectives.answers import ALL_TERMS, NOTHING, Answer, Wants
from talweg.search.context import Context
from talweg.search.evidence import Surroundings
from talweg.stages.base import Search, Task

SLOPES = Wants(gradient=True, terms=ALL_TERMS)
_WRONG_SLOPES = "The {} does not agree with differences of the model, which were used instead; correct it."
_TIED = (
    "a constraint that binds depends on an uncertain fixed value; build it into the model, or make it an exact target"
)
_ASTRAY = 0.3  # standard errors to the slopes' optimum, beyond which an edge is looked for
_ACCURACY = 0.1  # of the slopes of a rough model, at best
_TOLERATED = 0.35  # the gap between two opinions of a standard error
_SHORTEST_WITHOUT_UNITS = 1e-3  # of a parameter's size: what stands for a standard error is no shorter


def neighbourhood(context: Context, stored: dict[str, Any]) -> Neighbourhood:
    centre = stored.get("centre", context.ledger.row(context.best.entry))
    return Neighbourhood(
        context.space, centre, stored.get("edges", {}), stored.get("normals", ()), stored.get("inward", 0)
    )


class Survey(abc.ABC):
    """Whatever it finds goes into ``stored`` at once, since the budget or a signal may end it at any call."""

    _given: ClassVar[str]  # the setting by which the model gives its own slopes
    _outputs: Outputs
    _loss: Loss
    _unit: float  # the rise of the objective a standard error away

    def __init__(self, context: Context, entry: int, stored: dict[str, Any], limit: int) -> None:
        self._context, self._stored, self._limit, self._value = context, stored, limit, context.lowest
        self._answer = at_the_estimate(context, entry)
        self._ties = Ties(context.problem, stored["centre"], self._answer)
        self._around = neighbourhood(context, stored)
        # The first answers may be too coarse to tell the precision by, and the latest too much alike.
        single = context.rounding > Task.rounding or is_single(context.ledger)
        self._stored.update(binding=[*self._around.curved, *self._ties.texts], single=single)
        self._method: Method | None = None
        self._findings: Findings | None = None
        self._ground: AlongAxes | None = None
        self._fine: LocalModel | None = None  # from tiny differences that did not hold
        self._window, self._held = 0.0, Held()
        self.surroundings: Surroundings | None = None
        self.isolated = False  # whether no move keeps the value

    @abc.abstractmethod
    def _prepare(self, ask: Asker) -> Calls[None]:
        """Learn what the call at the best point did not keep."""

    @abc.abstractmethod
    def _pace(self, signals: Array) -> Array:
        """The standard errors that a step covers, for each row of signals."""

    @abc.abstractmethod
    def _with_given(self, ground: AlongAxes, measure: Measure) -> Calls[Measurement | None]:
        """From the model's own slopes, if they pass the test."""

    @abc.abstractmethod
    def _method_for(self, model: LocalModel, found: Measurement) -> Method: ...

    @abc.abstractmethod
    def _from_regression(self, averaged: dict[str, Any]) -> Method | None:
        """Under noise, if the search's regression shows an optimum."""

    @abc.abstractmethod
    def _settle(self, ask: Asker, found: Measurement, findings: Findings, exits: Array) -> Calls[None]:
        """Keep the findings."""

    def _guide(self) -> Array | None:
        """The outputs' slopes along the axes, as the search's own calls show them."""
        return None

    def from_stored_calls(self) -> None:  # noqa: B027 (a curvature cannot be had from them)
        """Where the budget has no room for differences."""

    def _final(self, method: Method) -> tuple[Method, str]:
        """The one for the quoted errors, and how it allows for simulation."""
        return method, ""

    def _read(self, row: Array, answer: Answer) -> Array:
        return self._outputs.of(answer)

    def run(self, *, wide: bool) -> bool:
        """Whether the budget was enough. Unless ``wide``, it ends where tiny differences do not hold."""
        try:
            if averaged := self._context.evidence.averaged:
                self._under_noise(averaged)
            else:
                if self._ties.texts:
                    (self._stored["normals"],) = self._pay([(self._ties.normals, Wants())])
                    self._around = neighbourhood(self._context, self._stored)
                self._pay([(lambda ask: self._measure(ask, wide=wide), Wants(terms=ALL_TERMS))])
            if self._method and has_errors(self._context.problem.reading):
                self._allow_for_the_rest(*self._final(self._method))
        except OutOfCalls:
            return False
        return True

    def look_for_edges(self) -> None:
        with contextlib.suppress(OutOfCalls):
            self._pay([(self._edges, Wants())])

    def _allow_for_the_rest(self, base: Method, simulation: str) -> None:
        """What the measurement held still."""
        context, method, notes, released = self._context, base, dict[int, str](), None
        Changes(context, self._around.centre, base, self._pay, self._held).make()
        if self._ground:
            unsearched = Unsearched(context, self._ground, self._window, self._pay)
            method, notes = unsearched.concentrated(base)
            released = None if context.problem.reading.priors else unsearched.released(base, method)
        quoted = quote(context.problem, method, released, self._held, simulation)
        if released and self._window:  # rough slopes cannot tell a ridge that ends at the limit from a weak direction
            held, free = base.findings().errors, released.findings().errors
            notes |= noted((held > 0) & (held < _ACCURACY * free), NOT_IDENTIFIED)
        if self._ties.texts and self._ties.are_uncertain(self._pay):
            notes = dict.fromkeys(range(len(quoted.covariance)), _TIED)
        quoted.notes |= notes
        self._stored["quoted"] = quoted.stored()

    def _keep(self, findings: Findings) -> None:
        self._findings, self._stored["findings"] = findings, findings.stored()
        if self._method and has_errors(self._context.problem.reading):
            method, simulation = self._final(self._method)
            self._stored["quoted"] = quote(self._context.problem, method, None, self._held, simulation).stored()

    def _pay(self, work: Sequence[Work]) -> list[Any]:
        """Side by side, within the limit. A lane needs a share to start, even if it has no call to make."""
        if not work:
            return []
        context, jobs, left = self._context, [], self._limit - self._context.spent
        if left < len(work) and len(self._around.axes) + len(self._around.exits) + len(work) > 1:
            raise OutOfCalls
        for task, wants in work:
            ask = Asker(context.ledger, self._around, self._read, wants)
            ask.job = Job(_quietly(task(ask)), in_rows=True, best=context.best.entry)
            jobs.append(ask.job)
        context.run("check", [Lane([job], max(left // len(jobs), 1)) for job in jobs])
        if not all(job.done for job in jobs):
            raise OutOfCalls
        return [job.answer for job in jobs]

    def _rise(self, outputs: Array) -> float:
        return (self._loss.value(outputs) - self._loss.value(self._outputs.centre)) / (self._unit or 1)

    def _measure(self, ask: Asker, *, wide: bool) -> Calls[None]:
        yield from self._prepare(ask)
        measure, exits = yield from self._finely(ask)
        astray = self._context.searches and self._is_astray(_ASTRAY)
        if (astray or ask.highest > self._value + CLIFF * self._unit) and (yield from self._edges(ask)):
            measure, exits = yield from self._finely(ask)
        if wide and not self._findings:
            self._fine = measure.first
            yield from measure.widely(self._guide(), lambda found: self._conclude(ask, found, exits))
        if self._is_astray(0):  # the model's own step has the last digits, or shows a better point
            assert self._findings
            shift = self._findings.shift / max(1, np.abs(self._findings.shift / (self._findings.errors + TINY)).max())
            yield from ask(shift[None] * min(1, self._around.room(shift[None])[0]))
        if self.surroundings:
            gain = self._value - self._context.value(ask.job)
            self.surroundings = self.surroundings._replace(gain=max(gain, self.surroundings.gain))

    def _is_astray(self, share: float) -> bool:
        """Whether the slopes point elsewhere. Those of a parameter in trouble mean nothing."""
        if not (found := self._findings):
            return False
        astray = np.abs(found.shift) > share * found.errors + 1e-8 * self._around.sizes
        return bool(np.delete(astray, list(found.notes)).any())

    def _beside(self) -> Array:
        """A step that changes nothing but the point's place in the ledger."""
        step = ROUNDING * self._around.axes[:1]
        return step if self._around.room(step)[0] > 1 else -step

    @property
    def _rounding(self) -> float:
        return 2 * EPSILON if self._stored["single"] else Task.rounding

    def _finely(self, ask: Asker) -> Calls[tuple[Measure, Array]]:
        """The model's own slopes, else tiny differences. Also returns the slopes on leaving each bound."""
        around, centre, rounding = self._around, self._outputs.centre, self._rounding
        shortest = max(DIFFERENCED if self._context.unit else _SHORTEST_WITHOUT_UNITS, rounding**0.5)
        self._ground = ground = AlongAxes(ask, self._loss, centre, len(around.axes), rounding, shortest, self._pace)
        measure, found = Measure(ground), None
        exits = (yield from differences(ask, centre, tiny_step(rounding) * around.exits, around.room)).slopes
        if getattr(self._context.problem.settings, self._given) and ground.dim and not self._ties.texts:
            found = yield from self._with_given(ground, measure)
        if found := found or (yield from measure.finely()):
            doubts = [_WRONG_SLOPES.format(self._given)] if measure.contradicts else []
            yield from self._conclude(ask, found, exits, doubts)
        return measure, exits

    def _edges(self, ask: Asker) -> Calls[bool]:
        """Whether some parameters are held by an edge. They are then left where they are."""
        walls = yield from binding_edges(ask, self._rise)
        if edges := {name: wall for axis, wall in walls for name in self._around.moved_by(axis[None])}:
            self._stored["edges"], self._method, self._findings, self.surroundings = edges, None, None, None
            self._stored["inward"] = -np.sign(sum(step for step, _ in walls))
            self._stored.pop("findings", None)
            self._stored.pop("quoted", None)
            self._around = ask.around = neighbourhood(self._context, self._stored)
        return bool(edges)

    def _conclude(self, ask: Asker, found: Measurement, exits: Array, doubts: Sequence[str] = ()) -> Calls[None]:
        """The findings, with a name for each trouble."""
        around, rough, at_an_edge = self._around, found.texture != "smooth", "edges" in self._stored
        gradient = np.linalg.pinv(found.model.basis.T @ around.axes) @ found.model.gradient
        self.surroundings = Surroundings(
            gain=self._value - self._context.value(ask.job),
            slope=float(np.abs(gradient * around.ranges).max()),
            texture="bordering on failures" if len(found.cramped) or at_an_edge else found.texture,
            roughness=found.model.roughness,
            idle=found.idle,
        )
        if found.preliminary:
            return
        method = self._method_for(found.model, found)
        findings = method.findings()
        findings.rough, findings.disagreement, findings.doubts = rough, found.gap, list(doubts)
        if found.opinions:
            self._compare(findings, [self._method_for(opinion, found).findings() for opinion in found.opinions])
        troubles = yield from method.troubles(ask, found.flat @ around.axes, exits, rough=rough)
        troubles += [(axis, CRAMPED) for axis in found.cramped @ around.axes]
        sizes = np.linalg.norm(found.units @ around.axes, axis=0)
        units, share = (around.ranges, ROUGH_PART) if rough else (sizes, PART)
        for axis, trouble in troubles:
            findings.notes |= noted(involved(axis[None], units, share), trouble)
        self._method, self._window = method, found.window
        self.isolated = not (rough or findings.notes or found.idle or at_an_edge)
        yield from self._settle(ask, found, findings, exits)

    def _compare(self, findings: Findings, opinions: list[Findings]) -> None:
        errors, (one, other) = findings.errors, opinions
        gaps = np.abs(one.errors - other.errors) / np.where(errors > SOLVED * self._around.sizes, errors, math.inf)
        findings.notes = noted((gaps > _TOLERATED) | (errors > self._around.ranges), UNSTABLE) | findings.notes
        findings.disagreement = float(np.delete(gaps, list(findings.notes)).max(initial=0))

    def _under_noise(self, averaged: dict[str, Any]) -> None:
        """The search's regression has the slopes, and says how well it has placed the optimum."""
        if not (averaged["isolated"] and (method := self._from_regression(averaged))):
            nothing = np.zeros(self._around.centre.size)
            self._keep(Findings(nothing, nothing, notes=dict.fromkeys(range(nothing.size), DROWNED)))
            return
        found, slopes = method.findings(), self._outputs.slopes(self._answer)
        for shift in axes_of(averaged["covariance"]):
            self._held.others.append(Response(shift, 0, NOTHING if slopes is None else slopes @ shift))
        found.errors = np.hypot(found.errors, deviations(averaged["covariance"]))
        self._method, found.rough, found.disagreement = method, True, math.nan
        self._keep(found)


def _quietly(work: Calls[Any]) -> Search:
    """A failed call is NaN, which every test turns down. The model's own warnings are left as they are."""
    values: Any = None
    while True:
        try:
            with np.errstate(all="ignore"):
                points = work.send(values)
        except StopIteration as end:
            return end.value
        values = yield points
