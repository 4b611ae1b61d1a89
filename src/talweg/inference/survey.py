"""Measures the local model at the best point, once, for the local checks and the standard errors alike."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Job, Lane
from talweg.calls.precision import EPSILON, is_single, looks_single
from talweg.inference.calling import Asker, Ground
from talweg.inference.covariance import quote
from talweg.inference.edges import binding_edges
from talweg.inference.findings import (
    CRAMPED,
    DROWNED,
    UNSTABLE,
    Findings,
    Response,
    deviations,
    involved,
    noted,
)
from talweg.inference.held import Held, Method, OutOfCalls, Work, changed, responses_to
from talweg.inference.information import Information, scale_of_terms
from talweg.inference.neighbourhood import Neighbourhood
from talweg.inference.outputs import TERMS_AGAIN, Outputs, at_the_estimate
from talweg.inference.sandwich import Sandwich
from talweg.inference.ties import Ties
from talweg.inference.unsearched import Unsearched
from talweg.kinds import has_errors
from talweg.local.design import Calls, differences
from talweg.local.measure import Measure, Measurement
from talweg.local.model import Curvature, LocalModel
from talweg.objectives.answers import ALL_TERMS, Answer, Wants
from talweg.search import shape
from talweg.search.context import Context
from talweg.search.evidence import Surroundings
from talweg.stages.base import Search, Task

_TERMS = Wants(terms=ALL_TERMS)
_SLOPES = Wants(gradient=True, terms=ALL_TERMS)
_WRONG_SLOPES = "The {} does not agree with differences of the model, which were used instead; correct it."
_TIED = (
    "a constraint that binds depends on an uncertain fixed value; build it into the model, or make it an exact target"
)
_ASTRAY = 0.3  # standard errors to the slopes' optimum, beyond which an edge is looked for
_WALL = 1e3  # χ² units: a call about a standard error away that is so high has met a penalty
_TOLERATED, _TRUSTED = 0.35, 0.2  # gaps between two opinions of a standard error: of differences, and of stored calls
# Standard errors of less than this share of a parameter's size are not stepped by: with χ² units, and without.
_SHORTEST, _SHORTEST_WITHOUT_UNITS = 1e-6, 1e-3
_SIMULATED = 0.01  # of a target's error: smaller jumps are a solver's, or those of a simulation too large to matter
_SMOOTH_STEP, _NOISY_STEP = 0.01, 4.0  # standard errors, for a likelihood's slopes where something held has moved


def neighbourhood(context: Context, stored: dict[str, Any]) -> Neighbourhood:
    centre = stored.get("centre", context.ledger.row(context.best.entry))
    return Neighbourhood(context.space, centre, stored.get("edges"), stored.get("normals"))


class Survey:
    """Whatever it finds goes into ``stored`` at once, since the budget or a signal may end it at any call."""

    def __init__(self, context: Context, entry: int, stored: dict[str, Any], limit: int) -> None:
        self._context, self._stored, self._limit, self._value = context, stored, limit, context.lowest
        self._outputs, self._answer = Outputs(context, entry), at_the_estimate(context, entry)
        self._ties = Ties(context.problem, stored["centre"], self._answer)
        self._around = neighbourhood(context, stored)
        self._stored.update(binding=[*self._around.curved, *self._ties.texts], single=is_single(context.ledger))
        self._sampling = self._outputs.sampling() if context.problem.has_residuals else None
        # One number with no units gets some: a hundredth of a step across the cube, as it bends near the point.
        self._unit = self._sampling.unit if self._sampling else context.unit or 1e-4 * context.spread
        self._method: Method | None = None
        self._findings: Findings | None = None
        self._ground: Ground | None = None
        self._window, self._jumps, self._held = 0.0, False, Held()
        self._guide = self._regressed(slice(None))
        self.surroundings: Surroundings | None = None
        self.isolated = False  # whether no move keeps the value

    def run(self, *, wide: bool) -> bool:
        """Whether the budget was enough. Unless ``wide``, it ends where tiny differences do not hold."""
        try:
            if averaged := self._context.evidence.averaged:
                self._from_average(averaged)
            else:
                if self._ties.texts:
                    (self._stored["normals"],) = self._pay([(self._ties.normals, Wants())])
                    self._around = neighbourhood(self._context, self._stored)
                self._pay([(lambda ask: self._measure(ask, wide=wide), _TERMS)])
            self._allow_for_the_rest()
        except OutOfCalls:
            return False
        return True

    def look_for_edges(self) -> None:
        with contextlib.suppress(OutOfCalls):
            self._pay([(self._edges, Wants())])

    def _allow_for_the_rest(self) -> None:
        """What the measurement held still."""
        context, notes, released = self._context, dict[int, str](), None
        if not (self._method and self._findings and has_errors(context.problem.reading)):
            return
        base, simulation = self._final()
        method = base
        responses_to(context, self._around.centre, base, self._pay, self._held)
        if self._ground:
            beyond = Unsearched(context, self._ground, self._window, self._pay)
            method, notes = beyond.concentrated(base)
            released = None if context.problem.reading.priors else beyond.released(base, method)
            if self._ties_move():
                notes = noted(np.ones(len(method.inverse_hessian), dtype=bool), _TIED)
        quoted = quote(context.problem, method, released, self._held, simulation)
        quoted.notes |= notes
        self._stored["quoted"] = quoted.stored()

    def _ties_move(self) -> bool:
        """Whether a binding constraint depends on an uncertain fixed value. These calls have been made."""
        if not self._ties.texts:
            return False
        uncertain, fixed = self._context.problem.uncertain, self._context.problem.settings.fixed
        centre = self._around.centre
        call = functools.partial(Asker.__call__, steps=0 * centre[None], read=self._ties.read)
        moves = [move for move, variance in zip(*uncertain.moves(fixed), strict=True) if variance]
        found = self._pay([(call, changed(uncertain.moved(fixed, move))) for move in moves])
        return any((np.abs(there[0] - self._ties.read(centre, self._answer))[1:] > 0).any() for there in found)

    def _final(self) -> tuple[Method, str]:
        assert self._method
        if isinstance(method := self._method, Information):
            return method, ""
        method = copy.copy(method)
        method.sampling, simulation = self._outputs.final(method.sampling, jumps=self._jumps)
        return method, simulation

    def _keep(self, findings: Findings) -> None:
        self._findings, self._stored["findings"] = findings, findings.stored()
        if self._method and has_errors(self._context.problem.reading):
            method, simulation = self._final()
            self._stored["quoted"] = quote(self._context.problem, method, None, self._held, simulation).stored()

    def _pay(self, work: Sequence[Work]) -> list[Any]:
        """Side by side, within the limit. A lane needs a share to start, even if it has no call to make."""
        context, jobs = self._context, []
        for task, wants in work:
            ask = Asker(context.ledger, self._around, self._read, wants)
            ask.job = Job(_quietly(task(ask)), in_rows=True, best=context.best.entry)
            jobs.append(ask.job)
        left = self._limit - context.spent
        if jobs and (left >= len(jobs) or not (len(self._around.axes) or len(self._around.exits) or jobs[1:])):
            context.run("check", [Lane([job], max(left // len(jobs), 1)) for job in jobs])
        if not all(job.done for job in jobs):
            raise OutOfCalls
        return [job.answer for job in jobs]

    def _read(self, row: Array, answer: Answer) -> Array:
        outputs = self._outputs.of(answer)
        if self._ties.texts and not self._sampling:
            outputs[0] += self._ties.term(row, answer)
        return outputs

    def _pace(self, signals: Array) -> Array:
        if self._sampling:
            return np.array([self._sampling.pace(slope) for slope in signals])
        return np.asarray(np.sqrt(np.abs(signals[:, 0]) / (2 * self._unit)))

    def _rise(self, outputs: Array) -> float:
        loss = self._outputs.loss
        return (loss.value(outputs) - loss.value(self._outputs.centre)) / (self._unit or 1)

    def _measure(self, ask: Asker, *, wide: bool) -> Calls[None]:
        settings = self._context.problem.settings
        yield from self._complete_centre(ask)
        if self._outputs.loss.size > 2 * self._around.centre.size and not (self._sampling or settings.gradient):
            scale = yield from scale_of_terms(ask, self._outputs.centre, self._outputs.loss.size, self._rounding)
            self._stored["scale"] = scale
            self._unit = self._context.unit
        measure, exits, found = yield from self._quickly(ask)
        astray = found is not None and self._context.searches and self._is_astray()
        if (astray or ask.highest > self._value + _WALL * self._unit) and (yield from self._edges(ask)):
            measure, exits, found = yield from self._quickly(ask)
        if found is None and wide:
            yield from measure.widely(self._along_axes(self._guide), lambda found: self._conclude(ask, found, exits))
        if self._is_astray(0):  # the model's own step has the last digits, or shows a better point
            assert self._findings
            shift = self._findings.shift / max(1, np.abs(self._findings.shift / (self._findings.errors + 1e-300)).max())
            yield from ask(shift[None] * min(1, self._around.room(shift[None])[0]))
        if self.surroundings:
            gain = self._value - self._context.value(ask.job)
            self.surroundings = self.surroundings._replace(gain=max(gain, self.surroundings.gain))

    def _is_astray(self, share: float = _ASTRAY) -> bool:
        """Whether the slopes point elsewhere. Those of a parameter in trouble mean nothing."""
        if not (found := self._findings):
            return False
        astray = np.abs(found.shift) > share * found.errors + 1e-8 * self._around.sizes
        return bool(np.delete(astray, list(found.notes)).any())

    def _complete_centre(self, ask: Asker) -> Calls[None]:
        """Where the call at the best point kept no terms or slopes, one beside it does, or else a repeat."""
        settings, axes, outputs = self._context.problem.settings, self._around.axes, self._outputs
        lacks_slopes = settings.jacobian and self._answer.jacobian is None
        lacks_terms = not self._sampling and np.isnan(outputs.centre).any()
        if lacks_terms and outputs.solved and not len(axes):
            (again,) = yield from ask(0 * self._around.centre[None], TERMS_AGAIN)
            outputs.centre = np.where(np.isnan(outputs.centre), again, outputs.centre)
        if len(axes) and (lacks_slopes or lacks_terms):

            def read(row: Array, answer: Answer) -> Array:
                self._answer = self._answer._replace(jacobian=answer.jacobian)
                return outputs.of(answer)

            step = 1e-12 * axes[:1] * (1 if self._around.room(axes[:1])[0] > 1e-12 else -1)
            (beside,) = yield from ask(step, _SLOPES, read)
            outputs.centre = np.where(np.isnan(outputs.centre), beside, outputs.centre)
        self._stored["single"] |= not self._sampling and looks_single(outputs.centre[1 : outputs.loss.size])

    @property
    def _rounding(self) -> float:
        return 2 * EPSILON if self._stored["single"] else Task.rounding

    def _quickly(self, ask: Asker) -> Calls[tuple[Measure, Array, Measurement | None]]:
        """The model's own slopes, else tiny differences. Also returns the slopes on leaving each bound."""
        around, outputs, settings = self._around, self._outputs, self._context.problem.settings
        rounding = self._rounding
        shortest = _SHORTEST if self._context.unit else _SHORTEST_WITHOUT_UNITS
        ground = Ground(ask, outputs.loss, outputs.centre, self._pace, rounding, max(shortest, rounding**0.5))
        self._ground = ground
        measure, found, given = Measure(ground), None, "jacobian" if self._sampling else "gradient"
        steps = rounding ** (1 / 3) * around.exits
        exits = (yield from differences(ask, outputs.centre, steps, around.room)).slopes
        if tried := bool(getattr(settings, given) and ground.dim and not self._ties.texts):
            found = yield from self._with_given(ground, measure)
        if found is None and (found := (yield from measure.finely())) is None:
            return measure, exits, None
        yield from self._conclude(ask, found, exits)
        if tried and measure.first and measure.contradicts and self._findings:
            self._findings.doubts.append(_WRONG_SLOPES.format(given))
            self._keep(self._findings)
        return measure, exits, found

    def _with_given(self, ground: Ground, measure: Measure) -> Calls[Measurement | None]:
        """A Jacobian is the model itself. A gradient gives the Hessian for two calls a parameter."""
        axes, dim, sign = self._around.axes, ground.dim, self._context.ledger.sign
        if self._sampling:
            slopes = self._outputs.slopes(self._answer)
            return None if slopes is None else (yield from measure.given(np.eye(dim), slopes @ axes.T))
        if self._around.curved:
            return None

        def read(row: Array, answer: Answer) -> Array:
            gradient = np.full(dim, math.nan) if answer.gradient is None else sign * axes @ answer.gradient
            return np.concatenate([self._read(row, answer), gradient])

        def call(steps: Array) -> Calls[Array]:
            return ground.ask(steps @ axes, _SLOPES, read)

        # A plain number needs only the signs of its curvature, for which forward differences will do.
        steps = np.eye(dim) * ground.rounding ** (1 / (2 + (central := bool(self._context.unit))))
        centre = read(self._around.centre, self._answer)
        centre[:-dim] = ground.centre
        if np.isnan(centre[-1]):
            centre[-dim:] = (yield from call(1e-7 * steps[:1]))[0, -dim:]
        found = yield from differences(call, centre, steps, ground.room, central=central)
        slopes, bent = (
            found.slopes / steps[0, 0],
            found._replace(changes=found.changes[..., :-dim]) if central else None,
        )
        slopes[:, 0], hessian = centre[-dim:], slopes[:, -dim:]
        if not np.isfinite(hessian).all():
            return None
        return (yield from measure.given(np.eye(dim), slopes[:, :-dim].T, (hessian + hessian.T) / 2, bent))

    def _edges(self, ask: Asker) -> Calls[bool]:
        """Whether some parameters are held by an edge. They are then left where they are."""
        edges: dict[str, str] = {}
        for axis, wall in (yield from binding_edges(ask, self._rise)):
            edges |= dict.fromkeys(self._around.moved_by(axis[None]), wall)
        if edges:
            self._stored["edges"], self._findings, self.surroundings = edges, None, None
            self._stored.pop("findings", None)
            self._stored.pop("quoted", None)
            self._around = ask.around = neighbourhood(self._context, self._stored)
        return bool(edges)

    def _method_for(self, model: LocalModel, found: Measurement) -> Method:
        axes, solved = model.basis.T @ self._around.axes, self._outputs.solved
        if self._sampling:
            return Sandwich(self._around, self._outputs.centre, self._sampling, axes, model.jacobian, solved)
        return Information.of(model, axes, found.roots, solved, max(found.window, _SMOOTH_STEP), self._stored["scale"])

    def _conclude(self, ask: Asker, found: Measurement, exits: Array) -> Calls[None]:
        """The findings, with a name for each trouble."""
        around, model, rough = self._around, found.model, found.texture != "smooth"
        self._note_surroundings(ask, found, exits)
        if found.preliminary:
            return
        method = self._method_for(model, found)
        findings = method.findings()
        findings.rough, findings.disagreement = rough, found.gap
        if found.opinions:
            self._compare(findings, [self._method_for(opinion, found).findings() for opinion in found.opinions])
        troubles = yield from method.troubles(ask, found.flat @ around.axes, exits, rough=rough)
        troubles += [(axis, CRAMPED) for axis in found.cramped @ around.axes]
        units = around.ranges if rough else np.linalg.norm(found.units @ around.axes, axis=0)
        for axis, trouble in troubles:
            findings.notes |= noted(involved(axis[None], units, 0.15 if rough else 1e-3), trouble)
        self._method, self._window = method, found.window
        self._jumps = found.jump > _SIMULATED * math.sqrt(self._unit) and not self._context.evidence.jitters
        if isinstance(method, Sandwich) and rough:
            method.roughen(self._outputs.latest(6 * len(around.axes) + 12))
        self._keep(findings)
        leaving = self._outputs.loss.gradient(model.outputs, exits.T) * self._around.exits.any(axis=1)
        pinned = bool(self._sampling or (leaving > 1e-9 * self._unit).all())
        self.isolated = pinned and not (rough or findings.notes or found.idle or "edges" in self._stored)
        if isinstance(method, Sandwich) and model.basis.size and not rough:
            allowed = 0.1 * method.output_errors() + 1e-9 * np.abs(self._outputs.centre)
            if (np.abs(found.strays) > allowed)[self._outputs.loss.size :].any():
                yield from method.widen_others(ask)
                self._keep(findings)

    def _note_surroundings(self, ask: Asker, found: Measurement, exits: Array) -> None:
        model, around = found.model, self._around
        gradient = np.linalg.pinv(model.basis.T @ around.axes) @ model.gradient if model.basis.size else 0
        slope = float(np.abs(gradient * around.ranges).max())
        texture = "bordering on failures" if len(found.cramped) or "edges" in self._stored else found.texture
        gain = self._value - self._context.value(ask.job)
        self.surroundings = Surroundings(gain, slope, texture, model.roughness, found.idle)

    def _compare(self, findings: Findings, opinions: list[Findings]) -> None:
        errors, (one, other) = findings.errors, opinions
        gaps = np.abs(one.errors - other.errors) / np.where(errors > 1e-9 * self._around.sizes, errors, math.inf)
        findings.notes = noted((gaps > _TOLERATED) | (errors > self._around.ranges), UNSTABLE) | findings.notes
        findings.disagreement = float(np.delete(gaps, list(findings.notes)).max(initial=0))

    def _regressed(self, part: slice) -> Array | None:
        """The residuals' slopes along the cube, from a part of the search's own calls."""
        context = self._context
        if not (self._sampling and context.dim) or context.space.discrete or self._outputs.has_exact:
            return None
        return shape.regressed(context, self._unit, part)

    def _along_axes(self, slopes: Array | None) -> Array | None:
        """The outputs' slopes, from those of the residuals along the cube."""
        if slopes is None or not len(self._around.axes):
            return None
        around, space = self._around, self._context.space
        ends = space.to_cube(around.rows(1e-6 * np.r_[around.axes, -around.axes])).reshape(2, len(around.axes), -1)
        found = np.full((self._outputs.centre.size, len(around.axes)), math.nan)
        found[: len(slopes)] = slopes @ (ends[0] - ends[1]).T / 2e-6
        return found if found[: len(slopes)].any(axis=0).all() else None

    def from_stored_calls(self) -> None:
        """Where the budget has no room for differences: if two halves of the search's calls agree on the errors."""
        if self._findings or not self._sampling or self._outputs.solved:
            return
        views = [self._along_axes(s) for s in (self._guide, *map(self._regressed, np.s_[::2, 1::2]))]
        if any(view is None for view in views):
            return
        around, centre, sampling = self._around, self._outputs.centre, self._sampling
        methods = [Sandwich(around, centre, sampling, around.axes, view, 0) for view in views if view is not None]
        found, *opinions = (method.findings() for method in methods)
        self._compare(found, opinions)
        if not found.notes and found.disagreement < _TRUSTED:
            found.rough, found.regressed = True, min(len(self._context.known().values), 12 * self._context.dim)
            self._method = methods[0]
            self._keep(found)

    def _from_average(self, averaged: dict[str, Any]) -> None:
        """Under noise the search's regression has the slopes, and says how well it has placed the optimum."""
        around, outputs = self._around, self._outputs
        method: Method | None = None
        width, slopes, eye = around.centre.size, outputs.slopes(self._answer), np.eye(len(around.axes))
        if not self._sampling:
            back = around.axes @ np.linalg.pinv(averaged["axes"])
            curvature = Curvature.of_matrix(back @ averaged["hessian"] @ back.T)
            level = np.where(np.arange(outputs.centre.size)[:, None] == 0, 0 * eye[:1], math.nan)
            if (curvature.sizes > 0).all() and not outputs.solved:
                model = LocalModel(outputs.loss, outputs.centre, eye, level, curvature)
                method = Information.of(model, around.axes, level, 0, _NOISY_STEP, 1.0)
        elif slopes is not None and shape.is_full_rank((along := slopes @ around.axes.T)[: self._sampling.count]):
            method = Sandwich(around, outputs.centre, self._sampling, around.axes, along, 0)
            method.noise = averaged["residual_variances"]
        if not (method and averaged["isolated"]):
            self._keep(Findings(np.zeros(width), np.zeros(width), notes=noted(np.ones(width, bool), DROWNED)))
            return
        found, sizes = method.findings(), around.units
        variances, vectors = np.linalg.eigh(averaged["covariance"] / sizes / sizes[:, None])
        for variance, shift in zip(variances.clip(0), vectors.T * sizes, strict=True):
            self._held.others.append((Response(shift, 0, np.empty(0) if slopes is None else slopes @ shift), variance))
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
