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
from talweg.objectives.moments import Moments
from talweg.records import Check, Inference
from talweg.search.archive import Archive
from talweg.stages.base import Search

_METHODS = {"likelihood": "hessian", "residuals": "classical", "moments": "sandwich"}
_STOPPED = "the run was stopped before the differences were taken; run it again to resume"
_SATURATED = "there are no more residuals than parameters"


class Estimator:
    """There is nothing to do for a plain value, or for targets of unknown precision."""

    def __init__(self, archive: Archive) -> None:
        self._archive, reading = archive, archive.problem.objective.reading
        self._moments = reading if isinstance(reading, Moments) else None
        self._method = None if self._moments and self._moments.covariance is None else _METHODS.get(reading.kind)
        self._around: Neighbourhood | None = None
        self._findings: Findings | None = None
        self._unfinished = _STOPPED  # why the differences did not run to their end; empty if they did
        self._flat: Collection[str] = ()

    def _residuals(self) -> Any:
        return self._archive.ledger.detail(self._archive.best.entry, "residuals")

    def _saturated(self) -> bool:
        """Whether this is a system of equations, which leaves no residual to tell the noise by."""
        residuals = self._residuals() if self._method == "classical" else None
        return residuals is not None and residuals.size <= self._archive.space.continuous.size

    def _costs(self, axes: int) -> tuple[int, int]:
        """The calls for a smooth model, and those that a rough one takes as a rule."""
        if self._method == "hessian":
            return information.calls_for(axes), 4 * information.calls_for(axes)
        return sandwich.FEWEST_CALLS * axes, sandwich.MOST_CALLS * axes

    def reserve(self) -> int:
        """Calls to keep back from the search: at most a quarter, and none if that would not do."""
        budget, (fewest, most) = self._archive.budget, self._costs(self._archive.space.continuous.size)
        if not self._method or self._saturated() or fewest > budget // 4:
            return 0
        # Moments are often simulated, and so rough; regressions and likelihoods seldom are.
        return min(most, max(fewest, budget // (4 if self._moments else 20)))

    def estimate(self, unidentified: Collection[str]) -> None:
        """Make the calls around the best point, within what is left of the budget."""
        archive = self._archive
        if not self._method or self._saturated() or archive.best.entry == NO_CALL:
            return
        self._around = around = Neighbourhood(archive.space, archive.ledger.row(archive.best.entry).copy())
        self._findings, self._unfinished, self._flat = None, _STOPPED, unidentified
        if self._method == "hessian":
            probe = information.Information(around, archive.lowest).measure(self._keep)
        else:
            probe = sandwich.Sandwich(around, self._residuals(), self._moments).measure(self._keep)
        job, (fewest, most) = (
            Job(self._search(probe, around), in_rows=True),
            self._costs(len(around.axes) + len(around.exits)),
        )
        if archive.left >= fewest / 3:  # a lane needs a share to start, even if there is no call to make
            archive.run("check", [Lane([job], max(archive.left, not fewest))])
        enough = max(2 * archive.budget, 4 * most if self._moments else 6 * fewest)
        self._unfinished = "" if job.done else f"the budget was too small for the differences; try {enough:,} calls"

    def _keep(self, findings: Findings) -> None:
        self._findings = findings

    def _search(self, probe: Probe[None], around: Neighbourhood) -> Search:
        """The probe as the engine runs it: rows go out, and what their calls kept comes back."""
        ledger, count = self._archive.ledger, np.size(self._residuals())
        outputs: Any = None

        def output(row: Array, value: float) -> Array:
            if value == math.inf:
                return np.array([math.nan])
            entry = ledger.index.get(row.tobytes(), NO_CALL)
            if self._method == "hessian":
                terms = ledger.detail(entry, "contributions")
                return np.array([value]) if terms is None else terms
            residuals = ledger.detail(entry, "residuals")
            return np.asarray(residuals if residuals is not None and residuals.size == count else [math.nan])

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
        archive, findings = self._archive, self._findings
        if not self._method:
            return {}, {}
        parameters, row = archive.problem.parameters, archive.ledger.row(archive.best.entry)
        around = self._around or Neighbourhood(archive.space, row)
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
        flat = [*self._flat, *(name for name, note in named.items() if note == NOT_IDENTIFIED)]
        named |= around.bound | dict.fromkeys(flat, NOT_IDENTIFIED)
        return around.constant, {name: note for name, note in named.items() if name not in around.constant}

    def _inference(self) -> Inference | None:
        if not self._method:
            return None
        archive, (constant, lacking) = self._archive, self._notes()
        row = archive.ledger.row(archive.best.entry)
        targets = self._moments.names if self._moments else ()
        return summary.inference(
            self._method, archive.problem.parameters, row, self._findings, constant | lacking, targets
        )

    def checks(self) -> list[Check]:
        inference = self._inference()
        if not inference or self._saturated():
            return []
        return summary.checks(inference, self._notes()[1], self._findings)

    def fields(self) -> dict[str, Any]:
        """``standard_errors``, ``inference`` and ``moments`` of the result."""
        inference, archive = self._inference(), self._archive
        found = archive.ledger.detail(archive.best.entry, "moments")
        return {
            "standard_errors": inference.standard_errors[inference.method] if inference else {},
            "inference": inference,
            "moments": summary.moment_fits(self._moments, found) if self._moments else [],
        }
