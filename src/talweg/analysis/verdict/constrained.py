"""The checks and the verdict under nonlinear constraints.

Probes around the best point say little here, since most of its neighbours are infeasible. The evidence is that
independent searches, each of which met the first-order conditions, ended at one point.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from talweg.analysis.inference.estimator import Estimator
from talweg.analysis.verdict.judgement import MAX_OPTIMA, NO_SEARCH, call_checks
from talweg.errors import listing
from talweg.objectives.conditions import BARRIER
from talweg.records import Check, Optimum
from talweg.search.constrained.ends import FEWEST_STARTS, Ends
from talweg.search.constrained.gaps import faintest, measured
from talweg.search.constrained.starts import Starts
from talweg.search.context import Context


class ConstrainedExaminer:
    """Runs the stages of a constrained search, and judges it."""

    def __init__(self, context: Context) -> None:
        self._context, self.estimator = context, Estimator(context)
        self._starts = Starts(context, self._reserve)

    @property
    def _is_feasible(self) -> bool:
        return self._context.lowest < BARRIER

    @property
    def tolerance(self) -> float:
        """Values this close count as the same."""
        return self._starts.ends().tolerance if self._is_feasible else 0.0

    def _reserve(self) -> int:
        return self.estimator.reserve() if self._is_feasible else 0

    def stages(self) -> Generator[tuple[str, Callable[[], None]], None, str]:
        """Each must run before the next is asked for. Returns why they stopped."""
        reason = (yield from self._starts.stages()) if self._context.searches else "finished"
        yield "check", self._estimate
        return reason

    def _estimate(self) -> None:
        if self._is_feasible:
            self.estimator.estimate(self._flat())

    def _flat(self) -> dict[str, float]:
        """How each parameter changes along a way on which the best value holds."""
        if (way := self._starts.flat_way()) is None:
            return {}
        named = {parameter.name: float(way[columns.start]) for parameter, columns in self._context.problem.parameters}
        return {name: size for name, size in named.items() if abs(size) > 1e-9 * np.abs(way).max()}

    def judge(self, stopped: str) -> dict[str, Any]:
        """The fields of a result that say how far to trust it."""
        context, ends = self._context, self._starts.ends()
        ledger, parameters = context.ledger, context.problem.parameters
        unidentified = list(dict.fromkeys([*self._flat(), *self.estimator.unidentified])) if self._is_feasible else []
        checks = [self._feasibility(), *(self._optimality(ends, unidentified) if self._is_feasible else ())]
        checks += call_checks(context)
        verdict, message = self._verdict(ends, {check.name: check for check in checks}, unidentified, stopped)
        optima = [(end.entry, len(end.origins)) for end in ends.all[:MAX_OPTIMA]]
        optima = [(context.best.entry, optima[0][1]), *optima[1:]] if ends.top else [(context.best.entry, 0), *optima]
        return {
            "verdict": verdict,
            "message": message,
            "checks": checks + (self.estimator.checks() if self._is_feasible else []),
            "optima": [
                Optimum(parameters.named(ledger.row(entry)), ledger.sign * ledger.score_of(ledger.answer(entry)), hits)
                for entry, hits in optima
            ],
            "unseen_share": ends.unseen_share,
            "unidentified": unidentified,
            **self.estimator.fields(),
        }

    def _feasibility(self) -> Check:
        context, found = self._context, measured(self._context, self._context.best.entry)
        worst = float(found.violations.max(initial=0))
        if not found.met:
            broken = np.flatnonzero(found.violations > found.bands)
            misses = listing((f"{found.texts[i]} by {found.violations[i]:.3g}" for i in broken), 5)
            return Check("feasible", False, worst, f"No feasible point was found: the nearest misses {misses}.")
        if faint := faintest(context):
            message = (
                f"{faint[0]} was never further than {faint[1]:.2g} from its limit, which is too near its tolerance to "
                "tell if it holds. Give it units in which it varies by about 1, or remove it."
            )
            return Check("feasible", False, worst, message)
        return Check("feasible", True, worst, f"Every constraint holds{f', to within {worst:.1g}' if worst else ''}.")

    def _optimality(self, ends: Ends, unidentified: list[str]) -> Iterator[Check]:
        context, found = self._context, measured(self._context, self._context.best.entry)
        space, row = context.space, context.ledger.row(context.best.entry)
        if not self._starts.is_local:
            count = f"{ends.hits} of {ends.starts} independent starts reached the best value"
            count = count if ends.starts else "No search ran to its end"
            short = f", where {ends.hits_needed} must meet among at least {FEWEST_STARTS}. Raise the budget."
            yield Check("values_agree", ends.confirmed, ends.hits, count + ("." if ends.confirmed else short))
            apart = max((float(np.abs(end.point - ends.top[0].point).max()) for end in ends.top), default=0.0)
            message = f"Starts with the best value ended {100 * apart:.2g}% of a range apart. Compare the optima."
            same = "Every start that reached the best value ended at the same point."
            yield Check("parameters_agree", not apart, apart, message if apart else same)
        message = "The polish converged at the best point: no step that keeps the constraints promises a gain."
        lacking = "The polish did not converge at the best point. Raise the budget."
        if context.searches:
            yield Check("polish_confirms", bool(ends.top), math.nan, message if ends.top else lacking)

        edges = [f"{name} is on its {side} bound" for name, side in space.edges(row).items()]
        binding = [found.texts[place] for place in np.flatnonzero(found.binding & ~found.equal)]
        edges += [f"{text} binds" for text in (*space.binding(row), *binding)]
        message = f"{listing(edges)}. Widen the limit if it is not meant to bind."
        yield Check("interior", not edges, len(edges), message if edges else "No bound or inequality binds.")

        if unidentified:
            moving = f"{listing(unidentified)} move together" if unidentified[1:] else f"{unidentified[0]} moves"
            advice = "Fix a parameter, or add a moment or a restriction that pins it down."
            yield Check("identified", False, len(unidentified), f"The best value holds while {moving}. {advice}")
        elif ends.confirmed and (len(ends.top) == 1 or self._starts.is_kicked()):
            yield Check("identified", True, 0, "The optimum is isolated: searches from elsewhere are drawn back to it.")

    def _verdict(self, ends: Ends, checks: dict[str, Check], unidentified: list[str], stopped: str) -> tuple[str, str]:
        more = self._more(ends, stopped)
        if not self._is_feasible:
            advice = "The constraints may contradict one another or the bounds: loosen one, or give a feasible x0."
            return (
                "unconfirmed",
                f"{checks['feasible'].message} {advice if ends.starts > 1 or not self._context.dim else more}",
            )
        if not self._context.dim:
            return "agree", "The bounds and constraints leave one point, and this is it."
        for name in ("feasible", "deterministic"):
            if name in checks and not checks[name].passed:
                return "unconfirmed", checks[name].message
        caveat = (
            ""
            if ends.confirmed or self._starts.is_local
            else f" Few starts reached this value, so a better one may exist. {more}"
        )
        if unidentified:
            return "not_identified", checks["identified"].message + caveat
        if self._context.problem.settings.search == "none":
            return "unconfirmed", NO_SEARCH
        if self._starts.is_local:
            found = "The search converged at a local optimum." if ends.top else checks["polish_confirms"].message
            return (
                "unconfirmed",
                f'{found} A local search cannot tell whether a better one lies elsewhere; search = "global" can.',
            )
        if len(ends.top) > 1 and ends.confirmed and self._starts.is_kicked():
            return "several_optima", (
                f"The best value was reached at {len(ends.top)} separate points. Choose among them on other grounds, "
                "or add bounds or constraints that leave one."
            )
        for name in ("polish_confirms", "values_agree", "parameters_agree"):
            if not checks[name].passed:
                return "unconfirmed", f"{checks[name].message.split('. ')[0]}. {more}"
        return "agree", (
            f"{ends.hits} of {ends.starts} independent starts ended at the same value and the same feasible point, "
            "where no step that keeps the constraints promises a gain."
        )

    def _more(self, ends: Ends, stopped: str) -> str:
        """Enough for the missing hits at the rate seen, within reason."""
        context = self._context
        if stopped in ("interrupted", "max_time", "outage"):
            return "The run was stopped early: run it again to resume."
        if context.problem.choices["polish"].skipped or stopped == "finished":
            return "Try the default search, with its polish and its rounds."
        budget = (
            context.spent
            * min(5.0, max(1.5, ends.hits_needed / max(ends.hits, 1), FEWEST_STARTS / max(ends.starts, 1)))
            + 10 * context.dim
        )
        return f"A budget of about {round(budget, 1 - int(math.log10(budget))):,.0f} calls is worth trying."
