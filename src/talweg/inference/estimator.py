"""What the rest of a run sees of inference: its reserve, its work, and its part of the result."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import listing
from talweg.inference import fit, summary
from talweg.inference.covariance import caveat_of
from talweg.inference.edges import FEASIBLE, refused
from talweg.inference.findings import NO_OPTIMUM, NOT_IDENTIFIED, Findings, Quoted, noted
from talweg.inference.held import REDRAWS, integers
from talweg.inference.outputs import at_the_estimate, moments_of, with_rows
from talweg.inference.survey import Survey, neighbourhood
from talweg.kinds import has_errors
from talweg.local.measure import calls_for
from talweg.objectives.conditions import BARRIER
from talweg.objectives.gmm import Gmm
from talweg.objectives.identity import digest
from talweg.records import Check, Inference
from talweg.search.context import Context
from talweg.search.scales import value_tolerance

_STOPPED = "the run was stopped before the differences were taken; run it again to resume"
_TOO_FEW = "the budget was too small for"
_SATURATED = "there are no more residuals than parameters"
_INFEASIBLE = "no point was found that meets the constraints"
_THERE, _ROUGHLY_THERE = 0.02, 1.5  # standard errors from the best point, within which they need not be measured again
_SINGLE = (
    "The model's answers are in single precision, so the differences were taken over wider steps, and the standard "
    "errors are good to about 1%. Compute in double precision (float64) for a sharper optimum in fewer calls."
)


class Estimator:
    """There are no standard errors for a plain value, or for targets of unknown precision."""

    def __init__(self, context: Context) -> None:
        self._context, problem = context, context.problem
        self.advice = ""  # what to do about differences that were not taken
        self._is_gmm = isinstance(reading := problem.reading, Gmm)
        self._has_errors = has_errors(reading) and not (isinstance(reading, Gmm) and reading.goes_on)
        self._asked = digest([problem.errors_asked, problem.settings.fixed_se])

    @property
    def _stored(self) -> dict[str, Any]:
        """``centre``, ``findings``, ``quoted``, ``flat``, ``edges``, ``scale``, and why it is ``unfinished``.

        It is void if other errors were ``asked`` for.
        """
        estimate = self._context.evidence.estimate
        return estimate if estimate.get("asked") == self._asked else {}

    @property
    def _centre(self) -> int:
        """The entry about which the differences were taken, or else the best."""
        context, centre = self._context, self._context.evidence.estimate.get("centre")
        return (centre is not None and context.entry_at(centre)) or context.best.entry

    def _begin(self) -> int:
        """At the best point; or, if only other errors are asked for, where the same differences can serve."""
        context, entry = self._context, self._centre
        if self._stored or context.ledger.scores[entry] > context.lowest + value_tolerance(context):
            entry = context.best.entry
        scale = context.evidence.estimate.get("scale", 1.0)
        context.evidence.estimate = {"centre": context.ledger.row(entry).copy(), "asked": self._asked, "scale": scale}
        return entry

    @property
    def _findings(self) -> Findings | None:
        return Findings.restored(self._stored["findings"]) if "findings" in self._stored else None

    @property
    def _quoted(self) -> Quoted | None:
        return Quoted.restored(self._stored["quoted"]) if "quoted" in self._stored else None

    @property
    def _unfinished(self) -> str:
        why = str(self._stored.get("unfinished", _STOPPED))
        return f"{why.partition('; ')[0]}; {self.advice}" if why and self.advice else why

    @property
    def wanted(self) -> int:
        """The further calls that the standard errors need."""
        stale = self._unfinished or (self._findings and self._has_moved(self._stored, 2))
        lacking = self._has_errors and stale and not self._saturated()
        return int(self._stored.get("wanted", self.costs()[1])) if lacking else 0

    def errors(self) -> Array | None:
        """As measured, for each column of a row."""
        return findings.errors if (findings := self._findings) else None

    def _saturated(self) -> bool:
        """Whether this is a system of equations, which leaves no residual to tell the noise by."""
        context = self._context
        residuals = (
            context.ledger.residuals.get(context.best.entry) if context.problem.reading.kind == "residuals" else None
        )
        count = context.space.continuous.size + len(context.problem.concentration.names)
        return residuals is not None and residuals.size <= count

    def _held(self) -> int:
        """The changes of whole numbers, fixed values and draws that the estimate's response is wanted to."""
        context, problem = self._context, self._context.problem
        return 2 * (len(integers(context)) + len(problem.uncertain.entries)) + REDRAWS * bool(problem.settings.draws)

    def _beyond(self) -> tuple[int, int]:
        """The concentrated parameters, and the limits that the best point is on."""
        context, row = self._context, self._context.ledger.row(self._context.best.entry)
        limits = len(context.space.edges(row)) + len(context.space.binding(row)) if context.best.entry else 0
        return len(context.problem.concentration.names), limits * self._has_errors

    def costs(self) -> tuple[int, int, int]:
        """The calls for a smooth model, those that a rough one takes as a rule, and those for a troubled one."""
        context, settings, (solved, limits) = self._context, self._context.problem.settings, self._beyond()
        axes, squares = context.space.continuous.size, context.problem.has_residuals
        more = self._held() * (1 if squares else 2 * axes + 1) + 2 * axes * bool(context.space.formulas) + self._is_gmm
        if context.evidence.averaged:  # its regression has the slopes
            return more, more, more
        more += 2 * (solved + limits) if squares else solved * (solved + 3) + limits * (2 * axes + limits + 4)
        given = bool(settings.jacobian and not solved if squares else settings.gradient)
        fewest, wide = calls_for(axes, linear=squares, given=given)
        return more + fewest, more + fewest + (3 * wide if squares else 2 * axes), more + fewest + 6 * wide

    def reserve(self) -> int:
        """Calls to keep back from the search: for a troubled model, as far as that is a small part of the budget."""
        if not self._has_errors or self._saturated():
            return 0
        (fewest, usual, most), context = self.costs(), self._context
        if not self._unfinished and self._findings and not self._has_moved(self._stored, 2):
            return 0 if self._stands else fewest
        wanted = max(usual if usual <= context.budget // 4 else fewest, min(most, context.budget // 10))
        return max(wanted, int(self._stored.get("wanted", 0))) if context.left >= fewest / 2 else 0

    @property
    def _stands(self) -> bool:
        """Whether the findings are those of the best point."""
        findings = self._findings
        return bool(findings and not self._has_moved(self._stored, _ROUGHLY_THERE if findings.rough else _THERE))

    def survey(self, limit: int, *, wide: bool = True) -> Survey:
        """Make the calls around the best point. If they run out, earlier findings nearby still stand."""
        context, before = self._context, self._stored
        entry, left = self._begin(), limit - context.spent
        lacks_rows = self._is_gmm and with_rows(context, entry, limit).rows is None
        survey = Survey(context, entry, self._stored, limit)
        if left >= self.costs()[0] / 2 and not lacks_rows and survey.run(wide=wide):
            self._stored["unfinished"] = ""
        elif "findings" in before and not before.get("unfinished", True) and not self._has_moved(before, 2):
            context.evidence.estimate = before
        else:
            if not lacks_rows:
                survey.from_stored_calls()
            wanted = next((calls for calls in self.costs() if calls > left), 2 * left)
            self._stored.update(unfinished=f"{_TOO_FEW} about {wanted:,} calls of differences", wanted=wanted)
        return survey

    def _has_moved(self, stored: dict[str, Any], errors: float) -> bool:
        """Whether the best point is further than so many standard errors from where they were measured."""
        context = self._context
        allowed = errors * Findings.restored(stored["findings"]).errors + 1e-7 * neighbourhood(context, stored).sizes
        return bool((np.abs(context.ledger.row(context.best.entry) - stored["centre"]) > allowed).any())

    def estimate(self, unidentified: Collection[str]) -> None:
        """See that the standard errors are those of the best point, within what is left of the budget."""
        context = self._context
        if not self._has_errors or self._saturated() or not context.lowest < BARRIER:
            return
        if self._unfinished or not self._stands or context.evidence.averaged:
            self.survey(context.budget)
        self._stored["flat"] = list(unidentified)

    def look_for_edges(self, limit: int) -> None:
        """For a number with no standard errors."""
        Survey(self._context, self._begin(), self._stored, limit).look_for_edges()

    @property
    def unidentified(self) -> list[str]:
        """The parameters in a direction along which the fit does not change."""
        return [name for name, note in self._notes()[1].items() if note == NOT_IDENTIFIED]

    @property
    def edges(self) -> dict[str, str]:
        """The parameters that are held by the edge of a penalty, of failures or of ``feasible``, and by which."""
        found: dict[str, str] = self._stored.get("edges", {})
        if not self._context.problem.settings.feasible:
            return dict(found)
        around = neighbourhood(self._context, {})
        return dict.fromkeys(around.moved_by(refused(around)), FEASIBLE) | found

    def _notes(self) -> tuple[dict[str, str], dict[str, str]]:
        """Why parameters have no standard error: those that never could, and those that call for action."""
        context, findings = self._context, self._findings
        if not self._has_errors:
            return {}, {}
        parameters, row = context.problem.parameters, context.ledger.row(context.best.entry)
        around = neighbourhood(context, self._stored)
        if self._saturated():
            return dict.fromkeys(context.problem.estimated.names, _SATURATED) | around.constant, {}
        notes = dict.fromkeys(range(row.size), self._unfinished if context.lowest < BARRIER else _INFEASIBLE)
        if findings and not (self._unfinished and (self._held() or any(self._beyond()))):
            allowed = findings.errors + 1e-6 * around.sizes
            astray = (np.abs(findings.shift) > 2 * allowed) | (np.abs(row - around.centre) > 2 * allowed)
            # The calls that were not made might have cleared up whatever was in doubt.
            astray &= context.problem.settings.search != "none"
            notes = noted(astray, self._unfinished if findings.regressed else NO_OPTIMUM)
            notes |= {column: self._unfinished or note for column, note in findings.notes.items()}
        named = {parameter.name: notes[columns.start] for parameter, columns in parameters if columns.start in notes}
        flat = [*self._stored.get("flat", ()), *(name for name, note in named.items() if note == NOT_IDENTIFIED)]
        named |= around.bound | dict.fromkeys(flat, NOT_IDENTIFIED)
        return around.constant, {name: note for name, note in named.items() if name not in around.constant}

    def _lacking(self) -> dict[str, str]:
        """With what the quoted kind cannot support. A concentrated parameter shares the others' troubles."""
        (constant, lacking), problem, quoted = self._notes(), self._context.problem, self._quoted
        bound, solved = neighbourhood(self._context, self._stored).bound, problem.concentration.names
        troubles = [note for name, note in lacking.items() if name not in bound]
        troubles += [self._unfinished] * bool(self._unfinished and not self._saturated())
        names = [p.name for p in problem.parameters.all for _ in range(p.width)] + solved
        own = {names[column]: note for column, note in quoted.notes.items()} if quoted else {}
        own |= dict.fromkeys(solved, troubles[0]) if troubles else {}
        return {name: note for name, note in own.items() if name not in constant} | lacking

    def _caveat(self) -> str:
        sentences = list(findings.doubts) if (findings := self._findings) else []
        sentences += [*quoted.doubts, *caveat_of(quoted)] if (quoted := self._quoted) else []
        if findings and findings.regressed:
            sentences.append(
                f"The standard errors are rough: they come from a regression on {findings.regressed} stored calls near "
                f"the best point, since {self._unfinished}."
            )
        if binding := self._stored.get("binding"):
            sentences.append(f"The standard errors hold {listing(binding)} as binding.")
        return " ".join(sentences)

    def _inference(self, targets: Sequence[str] = ()) -> Inference | None:
        if not self._has_errors:
            return None
        context, quoted, notes = self._context, self._quoted, self._notes()[0] | self._lacking()
        for name, rival in (quoted.rivals if quoted else {}).items():
            notes[name] = f"discrete, and uncertain: {rival:.0f} fits about as well"
        row = context.whole(context.best.entry)
        return summary.inference(context.problem, row, quoted, notes, targets, self._caveat())

    def checks(self) -> list[Check]:
        inference, moments = self._inference(), moments_of(self._context, self._centre)
        is_judged = (inference and inference.j_degrees) or (self._is_gmm and moments and moments.covariance is None)
        made = fit.targets_met(moments, self._context) if moments and not is_judged else []
        if not inference or self._saturated():
            return made
        made += [Check("precision", False, math.nan, _SINGLE)] if self._stored.get("single") else []
        return summary.checks(inference, self._lacking(), self._findings, self._quoted) + made

    def fields(self) -> dict[str, Any]:
        """``standard_errors``, ``inference`` and ``moments`` of the result."""
        context, moments, quoted = self._context, moments_of(self._context, self._centre), self._quoted
        inference, answer, errors = (
            self._inference(moments.names if moments else ()),
            at_the_estimate(context),
            np.empty(0),
        )
        own = inference.standard_errors[inference.method] if inference else {}
        if quoted and inference and self._lacking().items() <= neighbourhood(context, self._stored).bound.items():
            errors = quoted.output_errors[: answer.numbers.size]
        fits, solved = fit.moment_fits(moments, answer, errors) if moments else [], context.problem.concentration.names
        return {
            "standard_errors": context.problem.estimated.nested(own),
            "inference": inference,
            "moments": [row for row in fits if row.name not in solved or not math.isnan(row.target)],
        }
