"""Makes the polishes of the default, and finishes those that hold the best value."""

from __future__ import annotations

from collections.abc import Callable

from talweg.calls.lanes import Job, Track
from talweg.search.basins import Basins
from talweg.search.candidates import Start
from talweg.search.context import Context
from talweg.search.optima import Agreement
from talweg.search.rules import RULES
from talweg.search.scales import precision
from talweg.stages.base import Stage
from talweg.stages.polish.auto import Auto
from talweg.stages.polish.descents import Surrogate
from talweg.stages.polish.relay import Finish, Relay


class Polisher:
    """While calls are dear, polishes step on fitted models and end coarsely; differences then finish the best."""

    def __init__(self, context: Context) -> None:
        self._context, self._chosen = context, context.problem.choices["polish"].stage
        self._coarse: list[Job] = []
        self._basins = Basins(context)
        self._finishing: dict[Job, Job] = {}  # each with the search that it finishes

    @property
    def frugal(self) -> bool:
        """Whether fitting models is worth its time. A large budget is the sign of a cheap model."""
        context, problem = self._context, self._context.problem
        most = RULES.most_fitted_residuals if problem.has_residuals else RULES.most_fitted_values
        dear = context.stops_early or context.budget <= RULES.dear_budget * context.dim
        suits = not (self._chosen or context.space.discrete)
        return dear and suits and context.dim <= most and context.spent < RULES.most_fitted_calls

    def maker(self, share: int, radius: float = RULES.first_radius, *, led: bool = False) -> Callable[[Start], Job]:
        """Makes polishes that end as soon as they are plainly in a basin known by now.

        Once a search has ended, independent starts find their own way, unless they were ``led`` near an optimum.
        """
        context, basins = self._context, self._basins
        basins.update()
        found, hurried = any(end.done for end in context.evidence.ends), context.hurried
        calls = RULES.fitted_calls_of_residuals if context.problem.has_residuals else RULES.fitted_calls_of_values
        frugal = self.frugal and context.spent < (calls + RULES.fitted_calls_by_square * context.dim) * context.dim
        # Given slopes are a model for no calls, and a likelihood's terms give the curvature with the gradient.
        frugal &= not (context.problem.settings.gradient or context.problem.settings.jacobian or context.groups)
        tolerance = 0.0
        if frugal and context.unit and context.problem.has_residuals:
            exploring = Agreement(context).exploring
            tolerance = RULES.exploring_precision * context.lowest if exploring else context.evidence.roughness / 10

        def job(start: Start) -> Job:
            alone = found and start.origin is not None and not led
            stage: Stage = self._chosen or Auto()
            if frugal:
                stage = Surrogate(radius, alone) if context.problem.has_residuals else Relay(radius, alone, hurried)
            made = context.polish(stage, share, start, searches=RULES.most_starts, tolerance=tolerance)
            self._coarse += [made] if frugal and (hurried or context.problem.has_residuals) else []
            return basins.watch(made)

        return job

    def _finishes(self, share: int) -> list[Job]:
        """Jobs that take the coarse ends at the best value to full precision."""
        context = self._context
        ended = sorted((job for job in self._coarse if job.done and not job.joined), key=context.value)
        if not ended:
            return []
        agreement, jobs = Agreement(context), []
        near = max(agreement.tolerance, RULES.contender * precision(context))
        rough_will_do = context.problem.has_residuals and context.unit
        for end in ended:
            gap = context.value(end) - context.lowest
            if end.best != context.best.entry and rough_will_do and end.converged and agreement.at_the_best(end):
                continue
            stalled = end.answer is False or not context.problem.has_residuals
            if gap <= near or (stalled and gap <= RULES.stalled_contender * context.spread):
                self._coarse.remove(end)
                stage = Finish(end.converged, rough=context.evidence.roughness > 0) if rough_will_do else Auto()
                jobs.append(
                    job := context.polish(stage, share, Start(end.best, end.origin), searches=RULES.most_starts)
                )
                job.start, job.path = end.start, list(end.path)
                self._finishing[job] = end
                if rough_will_do or context.hurried:  # the others may then prove to be at the same point
                    break
        return jobs

    def _carry_over(self) -> None:
        """A finish takes the place of its search, and those that had joined that one move with it."""
        evidence = self._context.evidence
        for job, end in list(self._finishing.items()):
            if job.done:
                del self._finishing[job]
                followers: list[Track] = [
                    other for other in evidence.ends if other.best == end.best and other is not job
                ]
                for other in followers:
                    other.best, other.converged, other.slopes = job.best, job.converged, job.slopes
                evidence.count(followers)
                evidence.drop(job)

    def finish(self, share: int) -> None:
        context, limit = self._context, self._context.spent + share
        while (left := limit - context.spent) > 0 and (jobs := [*self._finishing] or self._finishes(left)):
            context.spend("polish", jobs, left, context.width)
            self._carry_over()
            if self._finishing:
                break

    @property
    def unfinished(self) -> bool:
        """Whether the best point is a coarse end, or is being finished."""
        best = self._context.best.entry
        return any(job.best == best and not job.joined for job in (*self._coarse, *self._finishing))
