"""Makes the polishes, and runs them side by side."""

from __future__ import annotations

import math
import statistics

import numpy as np

from talweg.arrays import Array
from talweg.calls.lanes import Job, Lane
from talweg.local.constants import FAR
from talweg.search.basins import Basins
from talweg.search.candidates import Start
from talweg.search.constrained.sqp import Sqp, Texture
from talweg.search.context import Context
from talweg.search.optima import Agreement
from talweg.search.shape import MOST_FITTED
from talweg.search.stopping import needed
from talweg.search.tasks import MOST_FITTED_CALLS
from talweg.stages.base import Stage
from talweg.stages.polish.auto import Auto
from talweg.stages.polish.relay import Carried, Finish, Noisy, Relay

_FITTED_CALLS_OF_VALUES, _MOST_FITTED_VALUES = 100, 20  # a parameter, and the most parameters, for a scalar objective
_USUAL_CALLS = 10  # a parameter, that a polish is taken to cost until one has ended
_USUAL_BATCHES = 50
_STRIDE = 0.1  # of the calls so far: the least that polishes make before the evidence is read again
_SHORT_STRIDE = 0.3  # of a polish, while others wait for news of an optimum
_OVERBOOKED = 1.5  # points in flight for each worker, since a batch waits for its slowest call
TRACED = 100  # searches that share the limit of a method's history
_GAIN_IN_NOISE = 0.1  # of the noise in a value, at which a descent ends


def usual_cost(context: Context) -> float:
    """The calls that a polish has lately taken."""
    costs = [end.nfev for end in context.evidence.ends[-20:] if end.done and end.nfev]
    return 1 + statistics.fmean(costs or [_USUAL_CALLS * context.dim])


def usual_effort(dim: int) -> tuple[int, int]:
    """The calls that confirm a single valley, and the batches of them that must follow one another."""
    return (1 + needed(1)) * _USUAL_CALLS * dim, _USUAL_BATCHES


def _regresses(context: Context) -> bool:
    """Whether descents fit their models to the known calls, which saves calls and costs time.

    Given slopes are a model for no calls, and a likelihood's terms give the curvature with the gradient.
    """
    problem = context.problem
    if context.space.discrete or problem.settings.gradient or problem.settings.jacobian or context.groups:
        return False
    if problem.has_residuals:
        return context.dim <= MOST_FITTED and context.spent < MOST_FITTED_CALLS
    return context.dim <= _MOST_FITTED_VALUES and context.spent < _FITTED_CALLS_OF_VALUES * context.dim


def _noise(context: Context) -> float:
    """In a value near an optimum: for residuals, the sum of their variances."""
    residuals = context.ledger.residuals
    gaps = [residuals[a] - residuals[b] for a, b in context.ledger.twins() if {a, b} <= residuals.keys()]
    return min((float(gap @ gap) / 2 for gap in gaps), default=context.evidence.noise)


class Polisher:
    """``queue`` holds the polishes that have not ended."""

    def __init__(self, context: Context) -> None:
        self._context, self._chosen = context, context.problem.choices["polish"].stage
        self.basins, self.queue = Basins(context), list[Job]()
        self.was_rough = False  # under an earlier question, and so has no last digits
        self._finish: Job | None = None
        self._abreast = context.wide  # whether the polishes have nothing to gain from waiting for one another
        self._textures: dict[Job, Texture] = {}
        self._rough: bool | None = None  # whether a model under nonlinear constraints moves in steps

    @property
    def cost(self) -> float:
        return usual_cost(self._context)

    @property
    def lanes(self) -> int:
        """A search alone learns most from those before it, so few run at once at first, unless workers wait.

        Then there are more than the width, so that some have a call to make while the others wait for theirs.
        """
        context, ended = self._context, len(self._context.evidence.ends) - len(self.queue)
        if self._abreast:
            return 2 * context.width
        return context.width if self.basins.is_free else min(context.width, 1 + ended)

    @property
    def leading(self) -> Job | None:
        """The polish that holds the best point."""
        return next((job for job in self.queue if job.best == self._context.best.entry), None)

    def learn(self, agreement: Agreement) -> None:
        self.basins.update(agreement)
        self._abreast = self._context.wide or (agreement.hits > 1 and len(agreement.optima) == 1)

    def add(
        self, start: Start, radius: float = FAR, *, drawn: int = 0, alone: bool = False, watched: bool = True
    ) -> Job:
        """One that is ``alone`` learns from its own calls only: those of others would lead it to their end.

        One that is not ``watched`` goes on to its own end.
        """
        context, tolerance, texture = self._context, 0.0, Texture(self._rough)
        stage: Stage = Auto()
        if context.problem.conditions:
            stage = Sqp(context, texture, start.entry, self.basins.entries, radius)
        elif self._chosen:
            stage = self._chosen
        elif context.averages:
            stage, tolerance = Noisy(noise := _noise(context), alone), _GAIN_IN_NOISE * noise
        elif (slopes := self._inherited_slopes(start)) is not None:
            stage = Carried(slopes)
        elif _regresses(context):
            stage, tolerance = Relay(radius, alone), context.evidence.roughness / 10 * watched
        job = context.polish(stage, context.left, start, searches=TRACED, tolerance=tolerance)
        job.drawn, self._textures[job] = drawn, texture
        if isinstance(stage, Carried):  # the checks' own step is precise enough for a model that is being edited
            self._finish = job
        self.queue.append(self.basins.watch(job) if watched else job)
        context.evidence.count([job])
        context.candidates.use([start.entry])
        return job

    def _inherited_slopes(self, start: Start) -> Array | None:
        """Along the cube, at another model's optimum."""
        context, leads = self._context, self._context.leads
        if not leads or leads.slopes is None or not context.is_linear or start.entry != context.entry_at(leads.rows[0]):
            return None
        fits = len(leads.slopes) == context.ledger.residuals[start.entry].size and not context.problem.settings.jacobian
        return context.space.cube_gradient(context.points([start.entry])[0], leads.slopes) if fits else None

    def run(self, most: int) -> None:
        """One stride: about a polish for each lane, after which the evidence is read again, within ``most`` calls."""
        context, leading = self._context, self.leading
        queue = sorted(self.queue, key=lambda job: job is not leading)
        lanes = min(self.lanes, len(queue))
        if leading and not (self._abreast or leading is self._finish):
            lanes, queue = 1, queue[:1]
        if context.wide and _regresses(context):
            self._share_the_width(queue, lanes)
        batches = np.array([job.batch for job in queue[:lanes]])
        calls = self.cost * (_SHORT_STRIDE if context.wide or self._finish in queue else 1) * np.sqrt(batches).sum()
        share = min(most, math.ceil(max(calls, _STRIDE * context.spent)))
        shares = np.diff(np.ceil(share * batches.cumsum() / max(batches.sum(), 1)), prepend=0)
        queue = queue if self.basins.entries else queue[:lanes]  # the others may end early, once an optimum is known
        context.run("polish", [Lane(queue[place::lanes], int(part)) for place, part in enumerate(shares)])
        self.queue = [job for job in self.queue if not job.done]
        for job in [job for job in self._textures if job.done]:
            texture = self._textures.pop(job)
            job.blur, self._rough = texture.roughness, self._rough or texture.rough
            context.evidence.count([job])

    def _share_the_width(self, queue: list[Job], lanes: int) -> None:
        """No search can end early before one has converged, so until then the first gets half of the width."""
        width = self._context.width
        if lanes > 1 and not self.basins.entries:
            queue[0].batch = width // 2
            queue, lanes, width = queue[1:], lanes - 1, width - width // 2
        for job in queue:
            job.batch = math.ceil(_OVERBOOKED * width / lanes)

    def finish(self, agreement: Agreement) -> Job | None:
        """Queue what takes an optimum that is known to a fraction of a χ² unit to its last digits, if that is due."""
        context, near = self._context, self._context.lowest + agreement.tolerance
        coarse = context.unit and context.is_linear and not (self._chosen or context.problem.conditions)
        if not coarse or self.was_rough or context.evidence.roughness or context.evidence.examination.at <= near:
            return None
        if not self._finish or (self._finish.done and context.value(self._finish) > near):
            stage = Finish(agreement.basins[0].converged)
            self._finish = context.polish(stage, context.left, Start(context.best.entry, None))
            self.queue.insert(0, self._finish)
            context.evidence.count([self._finish])
        return None if self._finish.done else self._finish
