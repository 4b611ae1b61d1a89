"""What the rest of a run sees of inference: its reserve, its work, and its part of the result."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from talweg.analysis.inference import fit, information, sandwich, summary
from talweg.analysis.inference.findings import NO_OPTIMUM, NOT_IDENTIFIED, Findings, noted
from talweg.analysis.inference.outputs import at_the_estimate
from talweg.analysis.inference.survey import Survey, integers, neighbourhood
from talweg.calls.precision import is_single
from talweg.errors import listing
from talweg.objectives.conditions import BARRIER
from talweg.objectives.moments import Moments
from talweg.records import Check, Inference
from talweg.search.context import Context
from talweg.search.optima import Agreement

_METHODS = {"likelihood": "hessian", "residuals": "classical", "moments": "sandwich"}
_STOPPED = "the run was stopped before the differences were taken; run it again to resume"
_SATURATED = "there are no more residuals than parameters"
_INFEASIBLE = "no point was found that meets the constraints"
_SCARCE = 25  # calls a parameter, up to which all go to the search
_SINGLE = (
    "The model's answers are in single precision, so the differences were taken over wider steps, and the standard "
    "errors are good to about 1%. Compute in double precision (float64) for a sharper optimum in fewer calls."
)


class Estimator:
    """There are no standard errors for a plain value, or for targets of unknown precision."""

    def __init__(self, context: Context) -> None:
        self._context, reading = context, context.problem.reading
        self._moments = reading if isinstance(reading, Moments) else None
        self._method = None if self._moments and self._moments.covariance is None else _METHODS.get(reading.kind)

    @property
    def _stored(self) -> dict[str, Any]:
        """``centre``, ``findings``, ``flat``, ``edges``, the ``best`` row at the end, and why it is ``unfinished``."""
        return self._context.evidence.estimate

    @property
    def _findings(self) -> Findings | None:
        return Findings.restored(self._stored["findings"]) if "findings" in self._stored else None

    @property
    def _unfinished(self) -> str:
        return str(self._stored.get("unfinished", _STOPPED))

    def _saturated(self) -> bool:
        """Whether this is a system of equations, which leaves no residual to tell the noise by."""
        context = self._context
        residuals = context.ledger.residuals.get(context.best.entry) if self._method == "classical" else None
        return residuals is not None and residuals.size <= context.space.continuous.size

    def _held(self) -> int:
        """The estimated whole numbers and the uncertain fixed values."""
        return len(integers(self._context)) + len(self._context.problem.settings.fixed_se)

    def _costs(self, axes: int) -> tuple[int, ...]:
        """The calls for a smooth model, those that a rough one takes as a rule, and those for a troubled one."""
        likelihood = self._method == "hessian"
        more = 2 * self._held() * (2 * axes + 1 if likelihood else 1) + 2 * axes * bool(self._context.space.formulas)
        if self._context.evidence.averaged:  # its regression has the slopes
            return more, more, more
        return tuple(calls + more for calls in (information if likelihood else sandwich).calls_for(axes))

    def reserve(self) -> int:
        """Calls to keep back from the search. A budget that was raised for want of them keeps them, however small."""
        budget = self._context.budget
        if (calls := self._reserve(budget)) > budget // 15 and Agreement(self._context).misfit:
            calls = budget // 15  # a better valley matters more
        return max(calls, int(self._stored.get("wanted", 0)))

    def _reserve(self, budget: int) -> int:
        fewest, usual, most = self._costs(self._context.space.continuous.size)
        if not self._method or self._saturated() or budget <= _SCARCE * self._context.dim or fewest > budget // 4:
            return 0
        around = self._context.evidence.examination.surroundings
        if self._moments and around and around.texture != "smooth":  # starts have met, and windows must adapt
            return min(most, budget // 4)
        return min(most, max(usual if usual <= budget // 5 else fewest, budget // (8 if self._moments else 20)))

    def estimate(self, unidentified: Collection[str]) -> None:
        """Make the calls around the best point, within what is left of the budget."""
        context = self._context
        if not self._method or self._saturated() or not context.lowest < BARRIER:
            return
        row = context.ledger.row(context.best.entry).copy()
        if not self._unfinished and np.array_equal(self._stored["best"], row) and not context.evidence.averaged:
            self._stored["flat"] = list(unidentified)
            return
        context.evidence.estimate = {"centre": row, "flat": list(unidentified)}
        around, left = neighbourhood(context, self._stored), context.left
        costs = self._costs(len(around.axes) + len(around.exits))
        done = Survey(context, self._stored).run(*costs[:2])
        self._stored.update(
            unfinished="", best=context.ledger.row(context.best.entry), single=is_single(context.ledger)
        )
        if not done:
            wanted = next((calls for calls in costs[1:] if calls > left), 2 * left)
            self._stored.update(unfinished=self._advice(wanted), wanted=wanted)

    def _advice(self, wanted: int) -> str:
        """A run that is resumed keeps the calls back; one that starts again must be able to spare them."""
        budget = self._context.budget + wanted
        while (
            not self._context.problem.settings.out
            and not self._reserve(budget)
            and budget < 100 * wanted + 100 * self._context.dim
        ):
            budget += 1 + budget // 50
        return f"the budget was too small for about {wanted:,} calls of differences; try a budget of {budget:,}"

    @property
    def unidentified(self) -> list[str]:
        """The parameters in a direction along which the fit does not change."""
        return [name for name, note in self._notes()[1].items() if note == NOT_IDENTIFIED]

    @property
    def edges(self) -> dict[str, str]:
        """The parameters that are held by the edge of a penalty, of failures or of ``feasible``, and by which."""
        return dict(self._stored.get("edges", {}))

    def _notes(self) -> tuple[dict[str, str], dict[str, str]]:
        """Why parameters have no standard error: those that never could, and those that call for action."""
        context, findings = self._context, self._findings
        if not self._method:
            return {}, {}
        parameters, row = context.problem.parameters, context.ledger.row(context.best.entry)
        around = neighbourhood(context, self._stored)
        if self._saturated():
            return dict.fromkeys(parameters.names, _SATURATED) | around.constant, {}
        notes = dict.fromkeys(range(row.size), self._unfinished if context.lowest < BARRIER else _INFEASIBLE)
        if findings and not (self._unfinished and self._held()):
            allowed = findings.errors + 1e-6 * around.sizes
            astray = (np.abs(findings.shift) > 2 * allowed) | (np.abs(row - around.centre) > 2 * allowed)
            # The calls that were not made might have cleared up whatever was in doubt.
            notes = noted(astray, self._unfinished if findings.regressed else NO_OPTIMUM)
            notes |= {column: self._unfinished or note for column, note in findings.notes.items()}
        named = {parameter.name: notes[columns.start] for parameter, columns in parameters if columns.start in notes}
        flat = [*self._stored.get("flat", ()), *(name for name, note in named.items() if note == NOT_IDENTIFIED)]
        named |= around.bound | dict.fromkeys(flat, NOT_IDENTIFIED)
        return around.constant, {name: note for name, note in named.items() if name not in around.constant}

    def _caveat(self) -> str:
        sentences = list(findings.doubts) if (findings := self._findings) else []
        if findings and findings.regressed:
            sentences.append(
                f"The standard errors are rough: they come from a regression on {findings.regressed} stored calls near "
                f"the best point, since {self._unfinished}."
            )
        if binding := self._stored.get("binding"):
            sentences.append(f"The standard errors hold {listing(binding)} as binding.")
        return " ".join(sentences)

    def _inference(self, *, with_targets: bool) -> Inference | None:
        if not self._method:
            return None
        context, (constant, lacking) = self._context, self._notes()
        row = context.ledger.row(context.best.entry)
        targets = self._moments.names if self._moments and with_targets else ()
        notes, parameters = constant | lacking, context.problem.parameters
        for name, rival in (findings.rivals if (findings := self._findings) else {}).items():
            notes[name] = f"discrete, and uncertain: {rival:.0f} fits about as well"
        return summary.inference(
            self._method, parameters, row, findings, notes, targets, self._caveat(), context.problem.settings.fixed_se
        )

    def checks(self) -> list[Check]:
        inference, context = self._inference(with_targets=False), self._context
        if self._moments and not (inference and inference.j_degrees):
            made = fit.targets_met(self._moments, context)
        else:
            made = []
        if not inference or self._saturated():
            return made
        made += [Check("precision", False, math.nan, _SINGLE)] if self._stored.get("single") else []
        return summary.checks(inference, self._notes()[1], self._findings) + made

    def fields(self) -> dict[str, Any]:
        """``standard_errors``, ``inference`` and ``moments`` of the result."""
        inference, context, findings = self._inference(with_targets=True), self._context, self._findings
        answer, errors = at_the_estimate(context), np.empty(0)
        quoted = inference.standard_errors[inference.method] if inference else {}
        held = neighbourhood(context, self._stored).bound
        if findings and self._notes()[1].items() <= held.items():
            errors = findings.output_errors[-answer.numbers.size :]
        return {
            "standard_errors": context.problem.parameters.nested(quoted),
            "inference": inference,
            "moments": fit.moment_fits(self._moments, answer, errors) if self._moments else [],
        }
