"""When the best point is surveyed, and how many calls are kept back for that."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from talweg.inference.edges import AT_EDGE, FEASIBLE, refused
from talweg.inference.findings import NOT_IDENTIFIED, Findings
from talweg.inference.held import REDRAWS, integers
from talweg.inference.hessian import HessianSurvey
from talweg.inference.jacobian import JacobianSurvey
from talweg.inference.outputs import with_rows
from talweg.inference.survey import Survey, neighbourhood
from talweg.inference.tolerances import DIFFERENCED, NEGLIGIBLE
from talweg.kinds import has_errors
from talweg.local.measure import calls_for
from talweg.objectives.conditions import BARRIER
from talweg.objectives.gmm import Gmm
from talweg.objectives.identity import digest
from talweg.search.context import Context
from talweg.search.scales import value_tolerance

_STOPPED = "the run was stopped before the differences were taken; run it again to resume"
# Standard errors from the best point, within which rough ones still stand; and beyond which any are void.
_ROUGHLY_THERE, NEAR = 1.5, 2


class Estimator:
    """There are no standard errors for a plain value, or for targets of unknown precision."""

    def __init__(self, context: Context) -> None:
        self._context, problem = context, context.problem
        self.is_gmm = isinstance(reading := problem.reading, Gmm)
        self.has_errors = has_errors(reading) and not getattr(reading, "goes_on", False)
        self._asked = digest([problem.errors_asked, problem.settings.fixed_se])
        self._survey = JacobianSurvey if problem.has_residuals else HessianSurvey

    @property
    def stored(self) -> dict[str, Any]:
        """``centre``, ``findings``, ``quoted``, ``flat``, ``edges``, ``scale``, and why it is ``unfinished``.

        It is void if other errors were ``asked`` for.
        """
        estimate = self._context.evidence.estimate
        return estimate if estimate.get("asked") == self._asked else {}

    @property
    def findings(self) -> Findings | None:
        return Findings.restored(self.stored["findings"]) if "findings" in self.stored else None

    @property
    def unfinished(self) -> str:
        return str(self.stored.get("unfinished", _STOPPED))

    @property
    def centre(self) -> int:
        """The entry about which the differences were taken, or else the best."""
        context, centre = self._context, self._context.evidence.estimate.get("centre")
        return (centre is not None and context.entry_at(centre)) or context.best.entry

    @property
    def is_wanted(self) -> bool:
        """Whether there are errors to measure. A system of equations leaves no residual to tell the noise by."""
        context = self._context
        if context.problem.reading.kind != "residuals":
            return self.has_errors
        count = context.space.continuous.size + len(context.problem.concentration.names)
        residuals = context.ledger.residuals.get(context.best.entry)
        return residuals is None or residuals.size > count

    def _begin(self) -> int:
        """At the best point; or, if only other errors are asked for, where the same differences can serve."""
        context, entry = self._context, self.centre
        if self.stored or context.ledger.scores[entry] > context.lowest + value_tolerance(context):
            entry = context.best.entry
        scale = context.evidence.estimate.get("scale", 1.0)
        context.evidence.estimate = {"centre": context.ledger.row(entry).copy(), "asked": self._asked, "scale": scale}
        return entry

    def _is_within(self, stored: dict[str, Any], errors: float) -> bool:
        """Whether a survey has been finished, within so many standard errors of the best point."""
        if stored.get("unfinished", _STOPPED) or "findings" not in stored:
            return False
        context, spreads = self._context, stored["findings"]["errors"]
        # A parameter that an edge holds has no error, and is placed only as well as that edge is.
        grain = np.where(spreads == 0, AT_EDGE, DIFFERENCED) if stored.get("edges") else DIFFERENCED
        allowed = errors * spreads + grain * neighbourhood(context, stored).sizes
        return not (np.abs(context.ledger.row(context.best.entry) - stored["centre"]) > allowed).any()

    @property
    def _stands(self) -> bool:
        """Whether the findings are those of the best point."""
        return self._is_within(
            self.stored, _ROUGHLY_THERE if self.stored.get("findings", {}).get("rough") else NEGLIGIBLE
        )

    @property
    def wanted(self) -> int:
        """The further calls that the standard errors need."""
        if not self.is_wanted or self._is_within(self.stored, NEAR):
            return 0
        return int(self.stored.get("wanted", self._costs()[1]))

    def held_still(self) -> tuple[int, int, int]:
        """The changes of whole numbers, fixed values and draws; the concentrated parameters; the limits that bind."""
        context, problem, row = self._context, self._context.problem, self._context.ledger.row(self._context.best.entry)
        changes = 2 * (len(integers(context)) + len(problem.uncertain.entries)) + REDRAWS * bool(problem.settings.draws)
        limits = len(context.space.edges(row)) + len(context.space.binding(row)) if context.best.entry else 0
        return changes, len(problem.concentration.names), limits * self.has_errors

    def _costs(self) -> tuple[int, int, int]:
        """The calls for a smooth model, those that a rough one takes as a rule, and those for a troubled one."""
        context, settings, (changes, solved, limits) = self._context, self._context.problem.settings, self.held_still()
        axes = context.space.continuous.size
        more = 2 * axes * bool(context.space.formulas) + self.is_gmm
        if context.problem.has_residuals:
            fewest, wide = calls_for(axes, linear=True, given=bool(settings.jacobian and not solved))
            more, fewest, rough = more + changes, fewest + 2 * (solved + limits), 3 * wide
        else:
            fewest, wide = calls_for(axes, linear=False, given=bool(settings.gradient))
            fewest += solved * (solved + 3) + limits * (2 * axes + limits + 4)
            more, rough = more + changes * (2 * axes + 1), 2 * axes
        if context.evidence.averaged:  # its regression has the slopes
            return more, more, more
        return more + fewest, more + fewest + rough, more + fewest + 6 * wide

    def reserve(self) -> int:
        """Calls to keep back from the search: for a troubled model, as far as that is a small part of the budget."""
        if not self.is_wanted or self._stands:
            return 0
        (fewest, usual, most), context = self._costs(), self._context
        if self._is_within(self.stored, NEAR):
            return fewest
        wanted = max(usual if usual <= context.budget // 4 else fewest, min(most, context.budget // 10))
        return max(wanted, int(self.stored.get("wanted", 0))) if context.left >= fewest / 2 else 0

    def survey(self, limit: int, *, wide: bool = True) -> Survey:
        """Make the calls around the best point. If they run out, earlier findings nearby still stand."""
        context, before = self._context, self.stored
        entry, left = self._begin(), limit - context.spent
        lacks_rows = self.is_gmm and with_rows(context, entry, limit).rows is None
        survey = self._survey(context, entry, self.stored, limit)
        if left >= self._costs()[0] / 2 and not lacks_rows and survey.run(wide=wide):
            self.stored["unfinished"] = ""
        elif self._is_within(before, NEAR):
            context.evidence.estimate = before
        else:
            if not lacks_rows:
                survey.from_stored_calls()
            wanted = next((calls for calls in self._costs() if calls > left), 2 * left)
            why = f"the budget was too small for about {wanted:,} calls of differences"
            self.stored.update(unfinished=why, wanted=wanted)
        return survey

    def estimate(self, unidentified: Collection[str]) -> None:
        """See that the standard errors are those of the best point, within what is left of the budget."""
        context = self._context
        if not (self.is_wanted and context.lowest < BARRIER):
            return
        if not self._stands or context.evidence.averaged:
            self.survey(context.budget)
        self.stored["flat"] = list(unidentified)

    def look_for_edges(self, limit: int) -> None:
        """For a scalar objective with no standard errors."""
        self._survey(self._context, self._begin(), self.stored, limit).look_for_edges()

    @property
    def unidentified(self) -> list[str]:
        """The parameters in a direction along which the fit does not change."""
        if not self.is_wanted:
            return []
        # The calls that were not made might have cleared up whatever was in doubt.
        notes = findings.notes if (findings := self.findings) and not self.unfinished else {}
        own = [p.name for p, columns in self._context.problem.parameters if notes.get(columns.start) == NOT_IDENTIFIED]
        return list(dict.fromkeys([*own, *self.stored.get("flat", ())]))

    @property
    def edges(self) -> dict[str, str]:
        """The parameters that are held by the edge of a penalty, of failures or of ``feasible``, and by which."""
        found: dict[str, str] = self.stored.get("edges", {})
        if not self._context.problem.settings.feasible:
            return dict(found)
        around = neighbourhood(self._context, {})
        return dict.fromkeys(around.moved_by(refused(around)), FEASIBLE) | found
