"""Findings by name and in words, as a result holds them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import listing
from talweg.inference import fit
from talweg.inference.estimator import NEAR, Estimator
from talweg.inference.findings import NO_OPTIMUM, NOT_IDENTIFIED, Findings, Quoted, noted
from talweg.inference.intervals import LEVEL, quantile
from talweg.inference.outputs import at_the_estimate, moments_of
from talweg.inference.survey import neighbourhood
from talweg.inference.tolerances import DIFFERENCED
from talweg.kinds import TEXTBOOK
from talweg.objectives.answers import NOTHING
from talweg.objectives.conditions import BARRIER
from talweg.records import Check, Inference
from talweg.search.context import Context

_SATURATED = "there are no more residuals than parameters"
_INFEASIBLE = "no point was found that meets the constraints"
_ASSUMED = (
    "The moments jump as simulated ones do, so the standard errors allow for a simulation as large as the data; give "
    "draws or simulation_ratio (inf if nothing is simulated)."
)
_SINGLE = (
    "The model's answers are in single precision, so the differences were taken over wider steps, and the standard "
    "errors are good to about 1%. Compute in double precision (float64) for a sharper optimum in fewer calls."
)
_REJECTED = (
    "the gaps that remain are too large for sampling error. See which moments the model misses; "
    "the standard errors assume that it is right."
)


def summarised(context: Context, estimator: Estimator, advice: str) -> tuple[dict[str, Any], list[Check]]:
    """``standard_errors``, ``inference`` and ``moments`` of the result, and their checks.

    ``advice`` says what to do about differences that were not taken.
    """
    moments, estimated = moments_of(context, estimator.centre), context.problem.estimated
    fields: dict[str, Any] = {"standard_errors": estimated.nested({}), "inference": None, "moments": []}
    checks, model_errors, is_tested = list[Check](), NOTHING, False
    if estimator.has_errors:
        errors = _Errors(context, estimator, advice)
        fields["inference"] = inference = errors.inference(moments.names if moments else ())
        fields["standard_errors"] = estimated.nested(inference.standard_errors[inference.method])
        checks, model_errors, is_tested = list(errors.checks(inference)), errors.of_moments(), inference.j_degrees > 0
    if moments:
        fields["moments"] = fit.moment_fits(context, moments, at_the_estimate(context), model_errors)
        lacks_rows = estimator.is_gmm and moments.covariance is None
        if context.is_feasible and not (is_tested or lacks_rows):
            checks += fit.targets_met(moments, context)
    return fields, checks if context.is_feasible else []


class _Errors:
    """``_never`` says why some parameters could have no standard error, and ``_lacking`` why others have none."""

    def __init__(self, context: Context, estimator: Estimator, advice: str) -> None:
        self._context, self._estimator, self._stored = context, estimator, estimator.stored
        self._around, problem, why = neighbourhood(context, self._stored), context.problem, estimator.unfinished
        self._unfinished = f"{why.partition('; ')[0]}; {advice}" if why else ""
        self._findings = estimator.findings or Findings(NOTHING, NOTHING, math.nan)
        self._quoted = Quoted.restored(self._stored["quoted"]) if "quoted" in self._stored else self._unknown()
        self._never, self._lacking = self._around.constant, dict[str, str]()
        if estimator.is_wanted:
            self._lacking = {name: note for name, note in self._notes().items() if name not in self._never}
        else:
            self._never = dict.fromkeys(problem.estimated.names, _SATURATED) | self._never

    def _unknown(self) -> Quoted:
        problem, row = self._context.problem, np.full(self._context.problem.estimated.width, math.nan)
        method = problem.settings.errors or TEXTBOOK[problem.reading.kind]
        return Quoted(method, {method: row}, np.outer(row, row), row, np.outer(row, row))

    def _by_column(self) -> dict[int, str]:
        """The troubles that the survey met. The calls that it did not make might have cleared up any."""
        context, findings, around, unfinished = self._context, self._findings, self._around, self._unfinished
        if "findings" not in self._stored or (unfinished and any(self._estimator.held_still())):
            return dict.fromkeys(range(around.centre.size), unfinished if context.lowest < BARRIER else _INFEASIBLE)
        notes = {column: unfinished or note for column, note in findings.notes.items()}
        if context.problem.settings.search == "none":
            return notes
        allowed = NEAR * (findings.errors + DIFFERENCED * around.sizes)
        astray = (np.abs(findings.shift) > allowed) | (
            np.abs(context.ledger.row(context.best.entry) - around.centre) > allowed
        )
        return noted(astray, unfinished if findings.regressed else NO_OPTIMUM) | notes

    def _notes(self) -> dict[str, str]:
        """With what the quoted kind cannot support. A concentrated parameter shares the others' troubles."""
        problem, around, columns = self._context.problem, self._around, self._by_column()
        solved = problem.concentration.names
        names = [p.name for p in problem.parameters.all for _ in range(p.width)] + solved
        notes = {names[column]: columns[column] for column in sorted(columns)}
        notes |= around.bound | dict.fromkeys(self._estimator.unidentified, NOT_IDENTIFIED)
        troubles = (note for name, note in notes.items() if name not in around.bound | around.constant)
        own = {names[column]: note for column, note in self._quoted.notes.items()}
        if trouble := next(troubles, self._unfinished):
            own |= dict.fromkeys(solved, trouble)
        return own | notes

    def _caveat(self) -> str:
        sentences = [*self._findings.doubts, *self._quoted.doubts]
        if self._quoted.simulation == "assumed":
            sentences.append(_ASSUMED)
        if calls := self._findings.regressed:
            sentences.append(
                f"The standard errors are rough: they come from a regression on {calls} stored calls near "
                f"the best point, since {self._unfinished}."
            )
        if binding := self._stored.get("binding"):
            sentences.append(f"The standard errors hold {listing(binding)} as binding.")
        return " ".join(sentences)

    def inference(self, targets: Sequence[str]) -> Inference:
        """A parameter with a note gets NaN throughout."""
        problem, quoted, order = self._context.problem, self._quoted, self._context.problem.concentration.order
        notes = self._never | self._lacking
        notes |= {name: f"discrete, and uncertain: {x:.0f} fits about as well" for name, x in quoted.rivals.items()}
        names, firsts = problem.estimated.names, [columns.start for _, columns in problem.estimated]
        places, blanks = order[firsts], np.where([name in notes for name in names], math.nan, 1)

        def named(values: Array) -> dict[str, float]:
            return dict(zip(names, (values[places] * blanks).tolist(), strict=True))

        def table(matrix: Array, columns: Sequence[str]) -> dict[str, dict[str, float]]:
            rows = zip(names, (matrix[places] * blanks[:, None]).tolist(), strict=True)
            return {name: dict(zip(columns, row, strict=True)) for name, row in rows}

        margin = quoted.errors[quoted.method] * quantile(quoted.degrees)
        centre = self._context.whole(self._context.best.entry)[order.argsort()]
        lower, upper, freedom = named(centre - margin), named(centre + margin), named(quoted.degrees)
        more: dict[str, Any] = {}
        if targets:
            unknown = np.full((order.size, len(targets)), math.nan)
            more["sensitivity"] = table(unknown if quoted.sensitivity is None else quoted.sensitivity, targets)
        if (values := list((uncertain := problem.uncertain).entries)) and quoted.method != "without_fixed":
            pulls = np.full((len(values), order.size), math.nan) if quoted.responses is None else quoted.responses
            more |= {"fixed_se": uncertain.errors, "fixed_covariance": uncertain.correlated}
            more["fixed_sensitivity"] = table(pulls.T, values)
            freedom |= zip(values, uncertain.degrees, strict=True)
        return Inference(
            method=quoted.method,
            standard_errors={kind: named(errors) for kind, errors in quoted.errors.items()},
            covariance=table(quoted.covariance[:, places] * blanks, names),
            intervals={name: (lower[name], upper[name]) for name in names},
            notes={name: notes[name] for name in names if name in notes},
            j_statistic=quoted.j_test[0],
            j_degrees=quoted.j_test[1],
            j_pvalue=quoted.j_test[2],
            caveat=self._caveat() if len(notes) < len(names) else "",
            degrees={name: degrees for name, degrees in freedom.items() if degrees < math.inf},
            inverse_hessian=table(quoted.inverse_hessian[:, places] * blanks, names),
            simulation=quoted.simulation,
            **more,
        )

    def of_moments(self) -> Array:
        """They need every parameter's that is not on a limit."""
        return self._quoted.output_errors if self._lacking.items() <= self._around.bound.items() else NOTHING

    def checks(self, found: Inference) -> Iterator[Check]:
        if self._lacking or len(found.notes) < len(found.intervals):
            yield self._agreement(found.caveat)
        if rivals := self._quoted.rivals:
            values = listing(f"{name} = {value:.0f}" for name, value in rivals.items())
            message = f"The data cannot reject {values}. The other standard errors allow for that, but only roughly."
            yield Check("integers", False, len(rivals), message)
        if found.j_degrees:
            fits = found.j_pvalue >= 1 - LEVEL
            degrees = f"{found.j_degrees} degree{'s' * (found.j_degrees != 1)}"
            message = f"J = {found.j_statistic:.3g} on {degrees} of freedom (p = {found.j_pvalue:.2g}): "
            message += "sampling error can explain the gaps that remain." if fits else _REJECTED
            yield Check("j_test", fits, found.j_pvalue, message)
        if self._stored.get("single") and self._estimator.is_wanted:
            yield Check("precision", False, math.nan, _SINGLE)

    def _agreement(self, caveat: str) -> Check:
        gap, groups = self._findings.disagreement, dict[str, list[str]]()
        for name, note in self._lacking.items():
            groups.setdefault(note, []).append(name)
        if groups:
            message = " ".join(f"No standard error for {listing(group)}: {note}." for note, group in groups.items())
            return Check("standard_errors", False, gap, f"{message} {caveat}".strip())
        if self._findings.regressed or self._findings.doubts or self._quoted.doubts:
            return Check("standard_errors", False, gap, caveat)
        message = f"The standard errors at two step sizes agree to within {max(gap, 0.001):.1%}."
        if math.isnan(gap):
            message = (
                "The standard errors come from the regression that averaged the noise out, and allow for that noise."
            )
        return Check("standard_errors", True, gap, f"{message} {caveat}".strip())
