"""Pays for the calls that inference needs, and gives its part of the result."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from talweg.analysis.inference import information, sandwich, summary
from talweg.analysis.inference.findings import NO_OPTIMUM, NOT_IDENTIFIED, Findings, noted
from talweg.analysis.inference.neighbourhood import Neighbourhood, Probe
from talweg.arrays import Array
from talweg.calls.lanes import Job, Lane
from talweg.calls.ledger import NO_CALL
from talweg.objectives.answers import Wants
from talweg.objectives.moments import Moments
from talweg.records import Check, Inference
from talweg.search.context import Context
from talweg.stages.base import Search

_METHODS = {"likelihood": "hessian", "residuals": "classical", "moments": "sandwich"}
_STOPPED = "the run was stopped before the differences were taken; run it again to resume"
_SATURATED = "there are no more residuals than parameters"


class Estimator:
    """There is nothing to do for a plain value, or for targets of unknown precision."""

    def __init__(self, context: Context) -> None:
        self._context, reading = context, context.problem.reading
        self._moments = reading if isinstance(reading, Moments) else None
        self._method = None if self._moments and self._moments.covariance is None else _METHODS.get(reading.kind)

    @property
    def _stored(self) -> dict[str, Any]:
        """``centre``, ``findings``, ``flat``, the ``best`` row at the end, and why it is ``unfinished``, if it is."""
        return self._context.evidence.estimate

    @property
    def _findings(self) -> Findings | None:
        return Findings.restored(self._stored["findings"]) if "findings" in self._stored else None

    @property
    def _unfinished(self) -> str:
        return str(self._stored.get("unfinished", _STOPPED))

    def _residuals(self) -> Any:
        return self._context.ledger.residuals.get(self._context.best.entry)

    def _saturated(self) -> bool:
        """Whether this is a system of equations, which leaves no residual to tell the noise by."""
        residuals = self._residuals() if self._method == "classical" else None
        return residuals is not None and residuals.size <= self._context.space.continuous.size

    def _costs(self, axes: int) -> tuple[int, int]:
        """The calls for a smooth model, and those that a rough one takes as a rule."""
        if self._method == "hessian":
            return information.calls_for(axes), 4 * information.calls_for(axes)
        return sandwich.FEWEST_CALLS * axes, sandwich.MOST_CALLS * axes

    def reserve(self) -> int:
        """Calls to keep back from the search: at most a quarter, and none if that would not do."""
        budget, (fewest, most) = self._context.budget, self._costs(self._context.space.continuous.size)
        if not self._method or self._saturated() or fewest > budget // 4:
            return 0
        # Moments are often simulated, and so rough; regressions and likelihoods seldom are.
        return min(most, max(fewest, budget // (4 if self._moments else 20)))

    def estimate(self, unidentified: Collection[str]) -> None:
        """Make the calls around the best point, within what is left of the budget."""
        context = self._context
        if not self._method or self._saturated() or context.best.entry == NO_CALL:
            return
        row = context.ledger.row(context.best.entry).copy()
        if not self._unfinished and np.array_equal(self._stored["best"], row):
            self._stored["flat"] = list(unidentified)
            return
        around = Neighbourhood(context.space, row)
        context.evidence.estimate = {"centre": row, "flat": list(unidentified)}
        if self._method == "hessian":
            probe = information.Information(around, context.lowest).measure(self._keep)
        else:
            probe = sandwich.Sandwich(around, self._residuals(), self._moments).measure(self._keep)
        job, (fewest, most) = (
            Job(self._search(probe, around), in_rows=True, wants=Wants(terms=True)),
            self._costs(len(around.axes) + len(around.exits)),
        )
        if context.left >= fewest / 3:  # a lane needs a share to start, even if there is no call to make
            context.run("check", [Lane([job], max(context.left, not fewest))])
        enough = max(2 * context.budget, 4 * most if self._moments else 6 * fewest)
        unfinished = "" if job.done else f"the budget was too small for the differences; try {enough:,} calls"
        self._stored.update(unfinished=unfinished, best=context.ledger.row(context.best.entry))

    def _keep(self, findings: Findings) -> None:
        self._stored["findings"] = findings.stored()

    def _search(self, probe: Probe[None], around: Neighbourhood) -> Search:
        """The probe as the engine runs it: rows go out, and what their calls kept comes back."""
        ledger, count = self._context.ledger, np.size(self._residuals())
        outputs: Any = None

        def output(row: Array, value: float) -> Array:
            if value == math.inf:
                return np.full(count, math.nan)
            entry = ledger.index.get(row.tobytes(), NO_CALL)
            if self._method == "hessian":
                return ledger.sign * ledger.answer(entry).numbers if entry else np.array([value])
            residuals = ledger.residuals.get(entry)
            return np.asarray(residuals if residuals is not None and residuals.size == count else [math.nan] * count)

        while True:
            try:
                with np.errstate(all="ignore"):  # a failed call is NaN, which every test below turns down
                    rows = around.rows(probe.send(outputs))
            except StopIteration:
                return
            outputs = []
            for part in np.array_split(rows, 1 + len(rows) // 1000):  # a larger batch is not kept by point
                outputs += map(output, part, (yield part))

    @property
    def unidentified(self) -> list[str]:
        """The parameters in a direction along which the fit does not change."""
        return [name for name, note in self._notes()[1].items() if note == NOT_IDENTIFIED]

    def _notes(self) -> tuple[dict[str, str], dict[str, str]]:
        """Why parameters have no standard error: those that never could, and those that call for action."""
        context, findings = self._context, self._findings
        if not self._method:
            return {}, {}
        parameters, row = context.problem.parameters, context.ledger.row(context.best.entry)
        around = Neighbourhood(context.space, self._stored.get("centre", row))
        if self._saturated():
            return dict.fromkeys(parameters.names, _SATURATED) | around.constant, {}
        notes = dict.fromkeys(range(row.size), self._unfinished)
        if findings:
            allowed = findings.errors + 1e-6 * around.ranges
            astray = (np.abs(findings.shift) > 2 * allowed) | (np.abs(row - around.centre) > 2 * allowed)
            # The calls that were not made might have cleared up whatever was in doubt.
            doubts = {column: self._unfinished or note for column, note in findings.notes.items()}
            notes = noted(astray, NO_OPTIMUM) | doubts
        named = {parameter.name: notes[columns.start] for parameter, columns in parameters if columns.start in notes}
        flat = [*self._stored.get("flat", ()), *(name for name, note in named.items() if note == NOT_IDENTIFIED)]
        named |= around.bound | dict.fromkeys(flat, NOT_IDENTIFIED)
        return around.constant, {name: note for name, note in named.items() if name not in around.constant}

    def _inference(self) -> Inference | None:
        if not self._method:
            return None
        context, (constant, lacking) = self._context, self._notes()
        row = context.ledger.row(context.best.entry)
        targets = self._moments.names if self._moments else ()
        return summary.inference(
            self._method, context.problem.parameters, row, self._findings, constant | lacking, targets
        )

    def checks(self) -> list[Check]:
        inference = self._inference()
        if not inference or self._saturated():
            return []
        return summary.checks(inference, self._notes()[1], self._findings)

    def fields(self) -> dict[str, Any]:
        """``standard_errors``, ``inference`` and ``moments`` of the result."""
        inference, context = self._inference(), self._context
        answer = context.ledger.answer(context.best.entry)
        return {
            "standard_errors": inference.standard_errors[inference.method] if inference else {},
            "inference": inference,
            "moments": summary.moment_fits(self._moments, self._moments.by_name(answer)) if self._moments else [],
        }
