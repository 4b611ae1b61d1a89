"""Directions in which the estimate errs, though the search did not move along them.

- A concentrated parameter is given numbers. Since the model had solved for it all along the other axes, this direction
  has no cross terms with those in the Hessian.
- A parameter on a bound, an edge or an inequality would have left it in another sample, and moved its neighbours. With
  that direction kept, their intervals cover wherever the truth lies.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from talweg.arrays import Array
from talweg.inference.calling import AlongAxes, Pay, changed, one_call
from talweg.inference.findings import NOT_IDENTIFIED
from talweg.inference.held import Method
from talweg.inference.information import Information
from talweg.inference.linear import dense
from talweg.inference.neighbourhood import Neighbourhood
from talweg.inference.outputs import TERMS_AGAIN
from talweg.inference.squares import LeastSquares
from talweg.inference.tolerances import DIFFERENCED, FINE, NEGLIGIBLE, TINY, tiny_step
from talweg.local.design import Calls, finished
from talweg.local.loss import Terms
from talweg.local.model import LocalModel
from talweg.local.stencil import Stencil
from talweg.objectives.answers import ALL_TERMS, Wants
from talweg.search.context import Context
from talweg.space.space import Space

IGNORED = "the fit does not change with it; when the model is given a number, it must use that"
_FIRST = 1e-3  # a first step, of a parameter's size


class _Along:
    """The ``ground`` along other directions. ``point`` gives a step's offset in the row, and its fixed values."""

    def __init__(
        self,
        ground: AlongAxes,
        pay: Pay,
        dim: int,
        point: Callable[[Array], tuple[Array, dict[str, object]]],
        room: Callable[[Array], Array],
    ) -> None:
        self.loss, self.centre = ground.loss, ground.centre
        self.rounding, self.shortest = ground.rounding, ground.shortest
        self.dim, self._pace, self._pay, self._point, self._room = dim, ground.pace, pay, point, room

    def call(self, steps: Array, terms: int = ALL_TERMS) -> Calls[Array]:
        yield from ()
        points = list(map(self._point, steps))
        found = np.concatenate(self._pay([one_call(at, changed(values, terms)) for at, values in points]))
        if terms and isinstance(self.loss, Terms):  # the search may have been there first
            lacking = np.flatnonzero(np.isfinite(found[:, 0]) & np.isnan(found).any(axis=1))
            again = {place: one_call(points[place][0], TERMS_AGAIN) for place in lacking if not points[place][1]}
            found[list(again)] = np.reshape(self._pay(list(again.values())), (-1, found.shape[1]))
        return found

    def values(self, steps: Array) -> Calls[Array]:
        return np.asarray((yield from self.call(steps, 0))[:, 0])

    def room(self, steps: Array) -> Array:
        return self._room(steps)

    def pace(self, signals: Array) -> Array:
        return self._pace(signals)


class Unsearched:
    """``window`` is the standard errors that differences must span over a rough model; 0 for a smooth one."""

    def __init__(self, context: Context, ground: AlongAxes, window: float, pay: Pay) -> None:
        self._context, self._ground, self._window, self._pay = context, ground, window, pay
        self._around = ground.ask.around

    @np.errstate(all="ignore")
    def _measured(self, along: _Along) -> tuple[LocalModel, Array]:
        stencil, axes = Stencil(along), np.eye(along.dim)
        if self._window or not stencil.linear:
            work = stencil.sized(_FIRST * axes, self._window or FINE, 2 if self._window else 10)
        else:
            work = stencil.along(tiny_step(along.rounding) * axes)
        model = finished(stencil.completed(finished(work), both=True))
        return model, stencil.roots(model.basis)

    def concentrated(self, method: Method) -> tuple[Method, dict[int, str]]:
        """The method with these parameters, and notes on those that it cannot place."""
        concentration, width = self._context.problem.concentration, self._around.centre.size
        if not (solved := concentration.solved):
            return method, {}
        values = self._ground.centre[-solved.width :]
        own = Neighbourhood(Space(solved, [], {}), values, {})
        sizes = np.diag(own.sizes)

        def point(step: Array) -> tuple[Array, dict[str, object]]:
            return np.zeros(width), solved.named(own.rows((step @ sizes)[None])[0])

        model, roots = self._measured(
            _Along(self._ground, self._pay, solved.width, point, lambda s: own.room(s @ sizes))
        )
        strengths = np.abs(model.curvature.sizes)
        if len(strengths) < solved.width or strengths.min() <= DIFFERENCED**2:
            idle = not strengths.any()
            return method, dict.fromkeys(range(width, width + solved.width), IGNORED if idle else NOT_IDENTIFIED)
        axes = np.zeros((solved.width, width))
        if isinstance(method, Information):
            return method.extended(model, axes, roots), {}
        jacobian = model.jacobian[: method.sampling.count]
        if not _adds_directions(method.jacobian, jacobian):  # it answers to no target, as a price that clears a market
            return method, {}
        return method.extended(axes, model.jacobian, self._instruments(method, jacobian)), {}

    def _instruments(self, method: LeastSquares, jacobian: Array) -> Array | None:
        """The sums of residuals that the model keeps at 0 by its solving; None if it gives the best fit, or may.

        It may hit some targets, or fit under weights of its own. Its answers show which: all lie in one plane.
        """
        sampling, ledger, reading = method.sampling, self._context.ledger, self._context.problem.reading
        if not sampling.root.size:  # a regression
            return None
        entries = [e for e in ledger.known().tolist() if e in ledger.residuals and e not in ledger.repeats]
        seen = np.array([ledger.residuals[entry] for entry in entries[:: 1 + len(entries) // (10 * sampling.count)]])
        seen = np.vstack([sampling.residuals, seen / (np.linalg.norm(seen, axis=1, keepdims=True) + TINY)])
        root = dense(sampling.root)
        back = np.linalg.pinv(root)
        gaps, effects = seen @ back.T, back @ jacobian
        hit = np.abs(gaps).max(axis=0) < 1e-4 * np.abs(effects).max(axis=1)
        if hit.sum() == jacobian.shape[1]:
            return np.asarray(back.T[:, hit])
        best = jacobian @ np.linalg.lstsq(jacobian, sampling.residuals)[0]
        if sampling.pace(best) < NEGLIGIBLE:
            return None
        first = getattr(reading, "first_root", root)  # the weights of GMM's first step
        plane = linalg.null_space(np.linalg.qr(seen, mode="r"), DIFFERENCED)
        instruments = plane @ plane.T @ back.T @ first.T @ first @ effects
        return instruments if np.linalg.matrix_rank(instruments.T @ jacobian) == jacobian.shape[1] else None

    def released(self, base: Method, method: Method) -> Method | None:
        """``method`` with the directions that leave a limit, if there are any. ``base`` has the searched axes alone."""
        around = self._around
        if not len(ways := around.releases):
            return None
        if isinstance(base, Information) and len(base.axes):
            ways = self._followed(base, ways)

        def room(steps: Array) -> Array:
            return np.where((steps >= 0).all(axis=1), around.room(steps @ ways), 0)

        model, roots = self._measured(_Along(self._ground, self._pay, len(ways), lambda step: (step @ ways, {}), room))
        axes = model.basis.T @ ways
        if isinstance(method, Information):
            return method.extended(model, axes, roots)
        jacobian, kept = model.jacobian[: method.sampling.count], list[int]()
        for place in range(len(axes)):
            kept += [place] * _adds_directions(method.jacobian, jacobian[:, [*kept, place]])
        return method.extended(axes[kept], model.jacobian[:, kept]) if kept else None

    def _followed(self, base: Information, ways: Array) -> Array:
        """With the other parameters' response, so that no cross terms are left."""
        lengths = np.minimum(max(_FIRST, self._window / 30), self._around.room(ways) / 2)
        work = [
            (functools.partial(base.response, offset=way * far), Wants())
            for way, far in zip(ways, lengths, strict=True)
        ]
        still = base.findings().shift
        shifts = [response.shift[: still.size] - still if response else 0 * still for response in self._pay(work)]
        return np.asarray(ways + np.array(shifts) / np.maximum(lengths, TINY)[:, None])


def _adds_directions(known: Array, more: Array) -> bool:
    """Whether all columns together are independent."""
    columns = np.hstack([known, more / (np.linalg.norm(more, axis=0) + TINY)])
    singular = np.linalg.svd(columns, compute_uv=False)
    return len(singular) == columns.shape[1] and bool(singular.min(initial=math.inf) > DIFFERENCED)
