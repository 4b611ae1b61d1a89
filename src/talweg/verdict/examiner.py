"""Decides when the best point is examined and by which probes, and keeps what they showed."""

from __future__ import annotations

import math

import numpy as np

from talweg.calls.lanes import Lane
from talweg.inference.estimator import Estimator
from talweg.inference.tolerances import CLIFF
from talweg.objectives.answers import Wants
from talweg.search.context import Context, given
from talweg.search.evidence import Examination, Surroundings
from talweg.search.optima import Agreement, separation
from talweg.search.scales import value_tolerance
from talweg.search.trial import JITTER
from talweg.verdict import probes
from talweg.verdict.hill_valley import HillValley
from talweg.verdict.identification import Identification, standing

_SMALL_SHARE = 20  # checks that give no standard errors get at most one in so many calls
_STOOD = 2  # times the calls for its standard errors, for which an optimum has stood before it gets them
_MOST_ROUGH = 4.0  # χ² units: no roughness excuses a gap in the fit that a test would call significant
_ROUGHLY = 3  # radii of the same point; or χ² units a parameter or a moment, by which a fit is nearly as good


class Examiner:
    def __init__(self, context: Context) -> None:
        self._context, self._reals = context, context.space.continuous.size
        self.estimator, self.identification = Estimator(context), Identification(context)
        self._hill_valley = HillValley(context)
        self._since = (math.inf, 0)  # the best value, and the calls when a polish had converged to it
        self._tried = (0, 0)  # the best entry and the calls, after the last examination

    @property
    def _found(self) -> Examination:
        return self._context.evidence.examination

    @property
    def _rests(self) -> bool:
        """A step of GMM that another will follow needs checks only to tell where its starts have ended."""
        context = self._context
        return not context.is_feasible or (getattr(context.problem.reading, "goes_on", False) and not context.may_draw)

    @property
    def surroundings(self) -> Surroundings | None:
        return standing(self._context).surroundings

    def reserve(self) -> int:
        """Calls to keep back for the final checks."""
        context = self._context
        if not context.is_feasible:
            return 0
        errors = self.estimator.reserve()
        if errors or self.surroundings or context.problem.choices["polish"].skipped:
            return errors
        return min(context.budget // _SMALL_SHARE, 4 * self._reals + 1)

    def is_due(self, agreement: Agreement) -> bool:
        context, tests = self._context, self.identification
        is_tried = self._tried == (context.best.entry, context.spent)
        if self._rests or not self._reals or context.evidence.noise or is_tried:
            return False
        if not self.surroundings:
            return self._is_promising(agreement)
        unproved = agreement.confirmed and tests.unproved(agreement) is not None
        return unproved or tests.wants_displacement(agreement) or bool(self._hill_valley.untested(agreement))

    def _is_promising(self, agreement: Agreement) -> bool:
        """Mid-run, the checks are worth their calls once two searches have met, if only roughly, or one fits well.

        They measure the roughness, and show the basin in which later starts can end early. They are also due once an
        optimum has stood for long, so that a run which is stopped, by the clock or otherwise, has standard errors.
        """
        context = self._context
        if context.lowest < self._since[0] - agreement.tolerance or not agreement.converged:
            self._since = context.lowest, context.spent
        moments = context.ledger.residuals.get(context.best.entry, np.empty(0)).size
        if agreement.converged and agreement.bottom and context.lowest < _ROUGHLY * (moments + 1) * context.unit:
            return True
        if 0 < _STOOD * self.estimator.wanted < context.spent - self._since[1]:
            return True
        ends = [end.best for end in context.evidence.ends if end.done and end.origin]
        near = separation(context, context.points(ends), agreement.basins[0].point, agreement.radius) <= _ROUGHLY
        near |= context.ledger.values(ends) < context.lowest + _ROUGHLY * context.dim * context.unit
        return agreement.hits > 1 or agreement.tied or near.sum() > 1

    def examine(self, *, final: bool = False) -> None:
        context = self._context
        if self._rests:
            return
        self._examine(context.budget - self.estimator.reserve())
        if final:
            self._estimate()
            if context.left:  # the standard errors seldom need all that is kept for them
                self._examine(context.budget)
                self._estimate()

    def _examine(self, limit: int) -> None:
        context, tests = self._context, self.identification
        if self._reals and not context.problem.choices["polish"].skipped and not context.evidence.averaged:
            if not self.surroundings:
                self._look_around(limit)
            if self.surroundings and not context.evidence.noise:
                self._hill_valley.gather(limit - context.spent)
                tests.tell_ends_apart(limit)
                if tests.wants_displacement(Agreement(context)):
                    tests.displace(limit)
        self._tried = context.best.entry, context.spent

    def _estimate(self) -> None:
        context, found, lowest = self._context, standing(self._context), self._context.lowest
        self.estimator.estimate(found.flat)
        self._note_errors()
        if context.evidence.roughness:  # among steps, any call may chance on a slightly lower one
            found.at -= lowest - context.lowest

    def _look_around(self, limit: int) -> None:
        context, evidence = self._context, self._context.evidence
        if context.binds(context.best.entry):  # most neighbours are infeasible, so the polish's own test has to do
            evidence.examination = Examination(context.lowest, Surroundings(0, math.nan, "constrained", 0, idle=False))
            return
        probes.run(context, probes.onto_near_bounds, limit)
        evidence.examination = found = Examination(context.lowest)
        if evidence.jitters:
            again = given(context.ledger.rows([context.best.entry]), wants=Wants(repeat=1))
            context.run("check", [Lane([again], limit - context.spent)])
            found.jitter = abs(found.at - again.answer[0]) if again.done and again.answer[0] < math.inf else 0.0
            if found.jitter > max(context.tolerance, JITTER * context.spread):
                evidence.noise = found.jitter
                return
        measured = self._of_squares if context.problem.has_residuals else self._of_a_scalar
        found.surroundings = around = measured(limit)
        if not around:
            return
        if around.roughness > max(
            context.spread, CLIFF * context.unit
        ):  # such a jump is a penalty's, and blurs nothing
            found.surroundings = around._replace(roughness=0)
        if around.gain <= value_tolerance(context):
            found.at = context.lowest
        if around.idle:
            self.identification.follow_idle_parameters(limit)

    def _of_squares(self, limit: int) -> Surroundings | None:
        context, around = self._context, self._survey(limit, wide=True)
        if not around:
            return None
        if context.unit:
            return around._replace(roughness=min(around.roughness, _MOST_ROUGH * context.unit))
        if around.texture != "stepped":
            return around
        # Without χ² units ends are compared in the cube, so the jumps that count are those beside the point.
        near: Surroundings | None = probes.run(context, probes.surroundings, limit).answer
        if near and (near.idle or near.texture == "stepped"):
            return near._replace(gain=max(near.gain, around.gain), texture="stepped")
        return around

    def _of_a_scalar(self, limit: int) -> Surroundings | None:
        """Its whole curvature is measured where that is cheap, or standard errors need it anyway."""
        context = self._context
        is_worth = context.problem.settings.gradient or self.estimator.reserve()
        if is_worth and (surveyed := self._survey(limit, wide=bool(context.unit))):
            return surveyed
        around: Surroundings | None = probes.run(context, probes.surroundings, limit).answer
        if around and around.texture not in ("smooth", "stepped") and not context.unit:
            self.estimator.look_for_edges(limit)
        return around

    def _survey(self, limit: int, *, wide: bool) -> Surroundings | None:
        """It may use the calls that are kept for the standard errors, since it gives those too."""
        context = self._context
        survey = self.estimator.survey(min(context.budget, limit + self.estimator.reserve()), wide=wide)
        on_a_bound = context.space.edges(context.ledger.row(context.best.entry))  # which may end a flat stretch
        self._found.kicked = survey.isolated and not (context.space.discrete or on_a_bound)
        self._note_errors()
        return survey.surroundings

    def _note_errors(self) -> None:
        context, findings = self._context, self.estimator.findings
        slopes = context.space.slopes(context.points([context.best.entry])[0])
        self._found.singular = bool(self.estimator.unidentified)
        if findings and slopes.all():
            self._found.errors = np.nan_to_num(np.abs(findings.errors[context.space.free] / slopes)).tolist()
