"""Standard errors of a maximum-likelihood estimate.

With H the Hessian of minus the log-likelihood and B the sum of the outer products of the
observations' scores, the textbook's covariances are ``H^-1``, ``B^-1`` and ``H^-1 B H^-1``.

The outputs of a call are its value, its terms, and then the values of the concentrated parameters.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.arrays import Array
from talweg.inference.calling import Asker
from talweg.inference.findings import NO_OPTIMUM, NOT_IDENTIFIED, Findings, Response, joined
from talweg.inference.linear import or_one
from talweg.inference.robust import Kind, sandwiches
from talweg.inference.tolerances import FINE, SOLVED
from talweg.kinds import CORRECTED, RELEASED
from talweg.local.design import Calls, differences
from talweg.local.model import LocalModel
from talweg.objectives.dependence import Dependence

_FEW_TERMS = 10  # beyond the parameters: so few are cells of counts or parts of a sum, and no sample


@dataclass(frozen=True)
class Information:
    """Along the rows of ``axes`` the Hessian is the identity, and the outputs have these ``slopes``."""

    centre: Array
    axes: Array
    slopes: Array
    roots: Array  # a row for each term, whose outer product is about its own Hessian; NaN if that is unknown
    falling: Array  # the directions in which the value does not rise
    solved: int
    step: float  # the standard errors over which further slopes are to be taken
    scale: float  # of the terms, as a share of a log-likelihood's
    released_kind: ClassVar[str] = RELEASED  # what is quoted for an estimate on a limit, if there is no corrected kind

    @classmethod
    def of(cls, model: LocalModel, axes: Array, roots: Array, solved: int, step: float, scale: float) -> Information:
        """``axes`` are the rows that the model's basis stands for."""
        sizes, ways = model.curvature
        turn = ways[:, sizes > 0] / np.sqrt(sizes[sizes > 0])
        falling = ways[:, sizes <= 0].T @ axes
        return cls(model.outputs, turn.T @ axes, model.jacobian @ turn, roots @ turn, falling, solved, step, scale)

    def extended(self, model: LocalModel, axes: Array, roots: Array) -> Information:
        """With further directions, which have no cross terms with these in the Hessian."""
        more = Information.of(model, axes, roots, self.solved, self.step, self.scale)
        slopes, roots = np.hstack([self.slopes, more.slopes]), np.hstack([self.roots, more.roots])
        return dataclasses.replace(self, axes=np.vstack([self.axes, more.axes]), slopes=slopes, roots=roots)

    @property
    def _bread(self) -> Array:
        return joined(self.axes, self.slopes.T, self.solved).T

    @property
    def inverse_hessian(self) -> Array:
        return self._bread @ self._bread.T

    @property
    def lacks_scores(self) -> bool:
        """Whether the model returns terms whose slopes are unknown."""
        return not np.isfinite(self.slopes[1 : len(self.slopes) - self.solved]).all()

    def findings(self) -> Findings:
        return Findings(self.scale**0.5 * np.linalg.norm(self.axes, axis=0), -self.slopes[0] @ self.axes)

    def kinds(self, dependence: Dependence) -> dict[str, Kind]:
        """The default comes first."""
        bread, terms = self._bread, slice(1, len(self.slopes) - self.solved)
        scores, roots, kinds = self.slopes[terms], self.roots[terms], {"hessian": Kind.of(self.inverse_hessian)}
        if len(scores) <= len(self.axes) or self.lacks_scores:
            return kinds
        if len(outer := scores.T @ scores) and np.linalg.cond(outer) * SOLVED < 1:
            kinds["outer_product"] = Kind.of(bread @ np.linalg.solve(outer, bread.T))
        filled = sandwiches(bread, scores, roots if np.isfinite(roots).all() else None, dependence)
        if self.step > FINE:
            filled |= {name: _with_rough_curvature(filled[name], roots @ bread.T) for name in filled.keys() & CORRECTED}
        is_sample = len(scores) >= len(self.axes) + _FEW_TERMS or dependence.kind != "robust"
        return filled | kinds if is_sample else kinds | {"sandwich": filled["sandwich"]}

    def troubles(self, ask: Asker, flat: Array, exits: Array, *, rough: bool) -> Calls[list[tuple[Array, str]]]:
        yield from ()
        return [(axis, NO_OPTIMUM) for axis in self.falling] + [(axis, NOT_IDENTIFIED) for axis in flat]

    def response(self, ask: Asker, offset: Array) -> Calls[Response | None]:
        """What becomes of the estimate when something that it held is changed: one step of Newton's method."""

        def call(steps: Array) -> Calls[Array]:
            return (yield from ask(offset + steps))[:, :size]

        (there,) = yield from ask(offset[None])
        if np.isnan(there[0]):
            return None
        step, size = self.step * self.scale**0.5, len(there) - self.solved
        slopes = (yield from differences(call, there[:size], step * self.axes, ask.around.room)).slopes.T / step
        gradient, rows = slopes[0], slopes[1:] - self.slopes[1:size]
        if not np.isfinite(gradient).all():
            return None
        cost = float(2 * (there[0] - self.centre[0]) - gradient @ gradient) / self.scale
        shift = joined(-gradient @ self.axes, there - self.centre - self.slopes @ gradient, self.solved)
        has_rows = rows.size and np.isfinite(rows).all()
        return Response(shift, cost, np.empty(0), rows if has_rows else None)

    def moves(self, rows: Array) -> Array:
        """How the estimate moves with each of the ``rows`` of a response, which has the first axes."""
        return np.asarray((rows - rows.mean(axis=0)) @ self._bread.T[: rows.shape[1]])


def _with_rough_curvature(kind: Kind, roots: Array) -> Kind:
    """Among kinks the curvature comes from the few terms that have one nearby, and errs as a sum of so many does.

    A sandwich's error goes with its inverse, and one with a relative variance c has 1 / 2c degrees of freedom.
    """
    parts = np.square(np.nan_to_num(roots))
    relative = len(parts) * (parts / or_one(parts.sum(axis=0))).var(axis=0)
    return Kind(kind.covariance, kind.degrees / (1 + 2 * relative * kind.degrees))


class Laplace(Information):
    """With priors the spread is the posterior's, so the terms play no part."""

    @property
    def lacks_scores(self) -> bool:
        return False

    def kinds(self, dependence: Dependence) -> dict[str, Kind]:
        return {"hessian": Kind.of(self.inverse_hessian)}
