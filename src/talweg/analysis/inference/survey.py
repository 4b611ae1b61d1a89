"""Pays for the calls around the best point: few while all is well, and more on each sign of trouble."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from talweg.analysis.inference.edges import binding_edges
from talweg.analysis.inference.findings import DROWNED, Findings, Response, involved, noted
from talweg.analysis.inference.information import Information
from talweg.analysis.inference.neighbourhood import Neighbourhood, Probe, together
from talweg.analysis.inference.outputs import Outputs, at_the_estimate
from talweg.analysis.inference.regression import regress
from talweg.analysis.inference.sandwich import Sandwich
from talweg.analysis.inference.ties import Ties
from talweg.arrays import Array
from talweg.calls.lanes import Job, Lane
from talweg.calls.ledger import NO_CALL, NUDGED, repeat_tag
from talweg.calls.precision import is_single
from talweg.objectives.answers import Answer, Wants
from talweg.search.context import Context, given
from talweg.stages.base import Search

Read = Callable[[Array, Answer], Array]  # a row and its answer, as outputs

_TERMS = Wants(terms=True)
_WRONG_JACOBIAN = "The jacobian does not agree with differences of the model, which were used instead; correct it."
_ASTRAY, _ASTRAY_ROUGH = 0.3, 2.0  # standard errors to the slopes' optimum, beyond which an edge is looked for
_AS_GOOD = 3.84  # chi-squared units within which another whole number cannot be rejected
_NUDGE = 1e-3  # of a fixed value, by which it is moved if its standard error is 0
_NOISY_NUDGE = 3  # standard errors, by which it is moved under noise
_TRUSTED = 0.2  # the doubt in a regression's standard errors, as their share, up to which they are given


def integers(context: Context) -> dict[str, int]:
    """The column of each whole number that is estimated."""
    pairs = context.problem.parameters
    return {p.name: columns.start for p, columns in pairs if p.type == "integer" and p.limits[0] < p.limits[1]}


def neighbourhood(context: Context, stored: dict[str, Any]) -> Neighbourhood:
    centre = stored.get("centre", context.ledger.row(context.best.entry))
    return Neighbourhood(context.space, centre, stored.get("edges"), stored.get("normals"))


class Survey:
    """Whatever it finds goes into ``stored`` at once, since the budget or a signal may end it at any call."""

    def __init__(self, context: Context, stored: dict[str, Any]) -> None:
        self._context, self._stored = context, stored
        self._outputs = Outputs(context)
        self._single = is_single(context.ledger)
        self._findings: Findings | None = None
        self._met_failure = False
        self._answer = at_the_estimate(context)
        self._ties = Ties(context.problem, stored["centre"], self._answer)
        self._look()

    def _look(self) -> None:
        self._around = around = neighbourhood(self._context, self._stored)
        self._stored["binding"], outputs = [*around.curved, *self._ties.texts], self._outputs
        self._method: Information | Sandwich
        if self._context.problem.has_residuals:
            sampling = outputs.sampling()
            pilot = regress(*outputs.stored(around, sampling), sampling, rough=True)
            self._method = Sandwich(around, outputs.centre, sampling, pilot, single=self._single)
        else:
            self._method = Information(around, float(outputs.centre.sum()), single=self._single)

    def _keep(self, findings: Findings) -> None:
        self._findings, self._stored["findings"] = findings, findings.stored()

    def run(self, fewest: int, usual: int) -> bool:
        """Whether the budget was enough. If it is short of the ``usual`` calls, stored ones may stand in for them."""
        left = self._context.left
        if averaged := self._context.evidence.averaged:
            return not self._from_average(averaged) or self._allow_for_held()
        if self._ties.texts:
            if not (jobs := self._pay([(self._ties.normals(self._around), _TERMS)], self._ties.read)):
                return False
            self._stored["normals"] = jobs[0].answer
            self._look()
        if left >= fewest / 2 and self._pay([(self._measure(self._given()), _TERMS)]):
            if self._findings and self._findings.rough and isinstance(self._method, Sandwich):
                self._method.roughen(
                    self._findings, self._outputs.stored(self._around, self._outputs.sampling(), latest=True)[1]
                )
            return self._allow_for_held()
        if self._findings is None and left < usual and isinstance(self._method, Sandwich):
            sampling = self._outputs.sampling()
            # If there were calls enough for a smooth model, this one is not.
            fit = regress(*self._outputs.stored(self._around, sampling), sampling, rough=left >= fewest)
            if fit and (found := self._method.regressed(fit)) and not found.notes and found.disagreement < _TRUSTED:
                self._keep(found)
        return False

    def _from_average(self, averaged: dict[str, Any]) -> bool:
        """Under noise the search's regression has the slopes, and says how well it has placed the optimum."""
        found, width, slopes = None, self._around.centre.size, self._outputs.slopes(self._answer)
        if isinstance(self._method, Information):
            back = np.linalg.pinv(averaged["axes"])
            found = self._method.averaged(back @ averaged["hessian"] @ back.T)
        elif slopes is not None:
            found = self._method.averaged(slopes, averaged["residual_variances"])
        if not (found and averaged["isolated"]):
            self._keep(
                Findings({"": np.zeros((width, width))}, noted(np.ones(width, bool), DROWNED), 0, np.zeros(width))
            )
            return False
        sizes = np.where(self._around.sizes > 0, self._around.sizes, 1)
        variances, vectors = np.linalg.eigh(averaged["covariance"] / sizes / sizes[:, None])
        for variance, shift in zip(variances.clip(0), vectors.T * sizes, strict=True):
            found.widen(Response(shift, 0, np.empty(0) if slopes is None else slopes @ shift), variance)
        found.disagreement = math.nan
        self._keep(found)
        return True

    def _given(self) -> Array | None:
        """The model's own slopes. If it was not asked for them at the best point, a point next to it serves."""
        context, around = self._context, self._around
        if not context.problem.objective.jacobian or not len(around.axes):
            return None
        if self._answer.jacobian is not None:
            return self._outputs.slopes(self._answer)
        line = around.line(around.axes[0])
        rows = around.rows(min(1e-10 * line.size, line.up) * line.axis[None])
        context.run("check", [Lane([given(rows, wants=Wants(gradient=True))], context.left)])
        return self._outputs.slopes(context.ledger.answer(context.ledger.index.get(rows.tobytes(), NO_CALL)))

    def _quickly(self, slopes: Array | None) -> Probe[bool]:
        if isinstance(self._method, Information):
            return (yield from self._method.quickly(self._keep))
        seen = self._context.evidence.examination.surroundings
        done = yield from self._method.quickly(self._keep, slopes, kinked=seen is not None and seen.texture == "kinked")
        if self._findings and self._method.contradicted:
            self._findings.doubts.append(_WRONG_JACOBIAN)
            self._keep(self._findings)
        return done

    def _measure(self, slopes: Array | None) -> Probe[None]:
        done = yield from self._quickly(slopes)
        if not done or self._met_failure or self._troubled():
            around, space = self._around, self._context.space
            edges: dict[str, str] = {}
            for axis, wall in (yield from binding_edges(around, self._method.rise)):
                touching = involved(axis[None], around.sizes, 1e-6)
                edges |= {p.name: wall for p, columns in space.parameters if touching[columns.start]}
            if edges:
                self._stored["edges"], self._findings = edges, None
                self._stored.pop("findings", None)
                self._look()
                done = yield from self._quickly(slopes)
        if not done:
            yield from self._method.thoroughly(self._keep)

    def _troubled(self) -> bool:
        assert self._findings
        found = self._findings
        allowed = (_ASTRAY_ROUGH if found.rough else _ASTRAY) * found.errors + 1e-6 * self._around.sizes
        return bool(found.notes or (np.abs(found.shift) > allowed).any())

    def _allow_for_held(self) -> bool:
        """Widen the standard errors for what the differences held: whole numbers, and uncertain fixed values."""
        assert self._findings
        found, settings, counted = self._findings, self._context.problem.settings, list[Response]()
        if integers(self._context) and not self._pay([(self._integers(found, counted), _TERMS)]):
            return False
        far = _NOISY_NUDGE if self._context.evidence.averaged else 1
        steps = {name: far * se or _NUDGE * (abs(settings.fixed[name]) or 1) for name, se in settings.fixed_se.items()}
        nudges = [_nudge(name, settings.fixed[name] + side * step) for name, step in steps.items() for side in (-1, 1)]
        jobs = self._pay([(self._method.response(0 * self._around.centre), wants) for wants in nudges])
        if len(jobs) < len(nudges):
            return False
        sampled, variances = next(iter(found.covariances.values())), []
        for (name, step), *pair in zip(steps.items(), jobs[::2], jobs[1::2], strict=True):
            if not (near := {side: job.answer for side, job in zip((-1, 1), pair, strict=True) if job.answer}):
                found.doubts.append(f"The model fails when {name} moves by {step:g}, so its fixed_se is left out.")
                continue
            counted.append(slope := _slope(near, step))
            variances.append(settings.fixed_se[name] ** 2)
            found.responses[name] = slope.shift
            found.widen(slope, variances[-1])
        found.covariances |= {"without_fixed": sampled} if steps else {}
        found.j_test = self._method.j_test(counted, variances) if counted else found.j_test
        self._keep(found)
        return True

    def _integers(self, found: Findings, counted: list[Response]) -> Probe[None]:
        """Each counts in the J test. One whose neighbour fits as well is treated as if it were continuous."""
        space, centre = self._context.space, self._around.centre
        for name, column in integers(self._context).items():
            sides = [side for side in (-1, 1) if space.lower[column] <= centre[column] + side <= space.upper[column]]
            offsets = np.outer(sides, np.arange(centre.size) == column).astype(float)
            answers = yield from together([self._method.response(offset) for offset in offsets])
            if not (near := {side: answer for side, answer in zip(sides, answers, strict=True) if answer}):
                continue
            counted.append(slope := _slope(near, 1))
            if (least := min(answer.cost for answer in near.values())) < _AS_GOOD:
                found.rivals[name] = centre[column] + min(near, key=lambda side: near[side].cost)
                chance, width = special.expit(-least / 2), space.upper[column] - space.lower[column]
                found.widen(slope, max(1 / max(slope.cost, 4 / width**2), chance * (1 - chance)))

    def _pay(self, probes: Sequence[tuple[Probe[Any], Wants]], read: Read | None = None) -> list[Job]:
        """Run probes side by side within the budget. Returns their jobs, or none if some did not finish."""
        context = self._context
        jobs = [
            Job(self._search(probe, wants, read or self._read), in_rows=True, wants=wants) for probe, wants in probes
        ]
        # A lane needs a share to start, even if there is no call to make.
        idle = not (len(self._around.axes) or len(self._around.exits) or integers(context)) and len(jobs) == 1
        if jobs and (context.left >= len(jobs) or idle):
            context.run("check", [Lane([job], max(context.left // len(jobs), 1)) for job in jobs])
        return jobs if all(job.done for job in jobs) else []

    def _read(self, row: Array, answer: Answer) -> Array:
        outputs = self._outputs.of(answer)
        if self._ties.texts and isinstance(self._method, Information):
            return outputs + self._ties.term(row, answer) / outputs.size
        return outputs

    def _search(self, probe: Probe[Any], wants: Wants, read: Read) -> Search:
        """The probe as the engine runs it: rows go out, and what their calls kept comes back."""
        ledger, tag = self._context.ledger, repeat_tag(wants.repeat)
        outputs: Any = None
        while True:
            try:
                with np.errstate(all="ignore"):  # a failed call is NaN, which every test turns down
                    steps = probe.send(outputs)
            except StopIteration as end:
                return end.value
            rows, outputs = self._around.rows(np.nan_to_num(steps)), []
            for part in np.array_split(rows, 1 + len(rows) // 1000):  # a larger batch is not kept by point
                yield part
                outputs += [read(r, ledger.answer(ledger.index.get(r.tobytes() + tag, NO_CALL))) for r in part]
            self._met_failure |= any(math.isnan(found[0]) for found in outputs)


def _nudge(name: str, value: float) -> Wants:
    """A call with another fixed value is stored as a repeat, under a number that tells which."""
    number = 1 + zlib.crc32(f"{name} {float(value)!r}".encode()) % (2**31 - 1)
    return Wants(terms=True, repeat=number * NUDGED, fixed=((name, float(value)),))


def _slope(near: dict[int, Response], step: float) -> Response:
    """The response to a unit change, from those to a ``step`` to one side or both."""
    weights = np.array(list(near)) / len(near) / step
    shift, outputs = weights @ [r.shift for r in near.values()], weights @ [r.outputs for r in near.values()]
    return Response(shift, sum(r.cost for r in near.values()) / len(near) / step**2, outputs)
