"""A problem's posterior as the sampler sees it: probits for rows, log-likelihoods for answers, and a valley a mode."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError
from talweg.inference.posterior.emulator import Calls, Laplace, depth, log_prior
from talweg.inference.posterior.mixture import Bell
from talweg.kinds import chi_square
from talweg.objectives.answers import NOTHING, Answer, Malformed
from talweg.objectives.moments import Moments
from talweg.problem import Problem
from talweg.records import Inference, Optimum
from talweg.space.blocks import Block
from talweg.space.priors import Prior

_MOST_MODES, _UNKNOWN = 8, 0.1  # the last: a deviation that no Hessian gives, as a share of the prior's


class Target:
    """Building one checks that the problem has a posterior that can be sampled."""

    def __init__(self, problem: Problem, simulation_ratio: float | None = None) -> None:
        self._problem, parameters, reading = problem, problem.parameters, problem.reading
        if isinstance(reading, Moments):
            reading = dataclasses.replace(reading, simulation_ratio=reading.simulation_ratio or simulation_ratio)
        self._reading, given = chi_square(reading, "sample"), parameters.priors
        _check(problem)
        self.free = [(p, columns.start) for p, columns in parameters if p.limits[0] < p.limits[1]]
        own = dict(zip(given.columns.tolist(), given.all, strict=True)) if given else {}
        self._priors = [own.get(column) or _flat(parameter.name, *parameter.limits) for parameter, column in self.free]
        self._columns = [column for _, column in self.free]

    def values(self, points: Array) -> Array:
        """Of the free parameters."""
        return np.array([prior.values(z) for prior, z in zip(self._priors, points.T, strict=True)]).T

    def rows(self, points: Array) -> Array:
        rows = np.tile(self._problem.space.middle, (len(points), 1))
        rows[:, self._columns] = self.values(points)
        return rows

    def points(self, rows: Array) -> Array:
        return np.array([prior.probits(x) for prior, x in zip(self._priors, rows[:, self._columns].T, strict=True)]).T

    def calls(self, points: Array, answers: Iterable[Answer]) -> Calls:
        """The density is 0 where the model fails, or a constraint does not hold."""
        is_squares, conditions = isinstance(self._reading, Moments), self._problem.conditions
        logs, outputs = (
            np.full(len(points), -math.inf),
            np.zeros((len(points), len(getattr(self._reading, "names", ())))),
        )
        for place, (row, answer) in enumerate(zip(self.rows(points) if conditions else points, answers, strict=True)):
            try:
                if answer.failure or (conditions and not conditions.measure(row, answer).met):
                    continue
                value, residuals = self._reading.score(answer._replace(prior=NOTHING))
            except Malformed:
                continue
            if math.isfinite(value):
                logs[place], outputs[place] = (-value / 2, residuals) if is_squares else (-value, NOTHING)
        return Calls(points, logs, outputs)

    def near_the_top(self, rows: Array, answers: Iterable[Answer]) -> Calls:
        """Those of a search's calls that tell of the posterior. One on a bound has no probit."""
        calls = self.calls(self.points(rows), answers)
        logs = np.where((np.abs(calls.points) < 37).all(axis=1), calls.logs + log_prior(calls.points), -math.inf)
        order = np.lexsort((*calls.points.T, logs))  # that of their return depends on the workers
        return calls.only(order[logs[order] > logs.max() - depth(len(self.free))])

    def modes(self, optima: list[Optimum]) -> list[Optimum]:
        """Those that may hold a share."""
        reach = 2 * depth(len(self.free)) * (1 + self._problem.has_residuals)  # a low mode may be a wide one
        return [optimum for optimum in optima if abs(optimum.fun - optima[0].fun) < reach][:_MOST_MODES]

    def valleys(self, modes: list[Optimum], inference: Inference | None, top: float) -> list[Laplace]:
        """Each with Laplace's covariance at the best, folded at the bounds. ``top`` is the log-likelihood there."""
        names, spreads = [p.name for p, _ in self.free], np.array([prior.spread for prior in self._priors])
        table: dict[str, Any] = inference.inverse_hessian if inference else {}
        matrix = (
            np.array([[table.get(a, {}).get(b, math.nan) for b in names] for a in names]) / spreads / spreads[:, None]
        )
        matrix = np.nan_to_num(matrix * (1 + self._problem.has_residuals))
        sizes, ways = np.linalg.eigh(matrix + np.diag(_UNKNOWN**2 * (np.diag(matrix) <= 0)))
        moves = np.random.default_rng(0).standard_normal((100 * len(names), len(names)))
        moves = np.r_[moves, -moves] * np.sqrt(sizes.clip(1e-16, 1)) @ ways.T * spreads
        lower, upper = np.array([prior.inner for prior in self._priors]).T
        valleys, first = [], None
        for mode in modes:
            rows = np.tile(row := self._problem.parameters.row(mode.params, "optima"), (len(moves), 1))
            values = row[self._columns] + moves
            values = np.where(values < lower, 2 * lower - values, np.where(values > upper, 2 * upper - values, values))
            rows[:, self._columns] = np.clip(values, lower, upper)
            points = self.points(rows)
            low, high = np.quantile(points, [0.005, 0.995], axis=0)
            bell = Bell.of(points.clip(low, high), np.ones(len(points)))
            first = first or top + float(log_prior(bell.centre[None])[0])
            fall = abs(mode.fun - modes[0].fun) / (1 + self._problem.has_residuals)
            valleys.append(Laplace(bell, first - fall))
        return valleys


def _flat(name: str, lower: float, upper: float) -> Prior:
    if not math.isfinite(upper - lower):
        advice = "give it a prior, or finite bounds"
        raise InputError(f"sample: {name!r} is unbounded, so it can have no flat prior; {advice}", ("parameters", name))
    return Prior({"scipy": "uniform", "loc": lower, "scale": upper - lower}, lower, upper)


def _check(problem: Problem) -> None:
    space, estimated = problem.space, problem.estimated
    free = [parameter for parameter in estimated.all if parameter.limits[0] < parameter.limits[1]]
    unusual = [parameter.name for parameter in free if parameter.type != "real"]
    unusual += [name for name, block in estimated.blocks.items() if type(block) is not Block]
    for name in unusual:
        raise InputError(f"sample: {name!r} is no plain real number; fix it, or write it in such", ("parameters", name))
    for name in estimated.concentrated:
        raise InputError(
            f"sample: {name!r} is concentrated, which would hide its spread; search it", ("parameters", name)
        )
    if problem.uncertain.entries:
        raise InputError("sample: it cannot allow for uncertain fixed values; make them parameters, with priors")
    if any("==" in text for text in space.texts) or space.dim < len(free):
        raise InputError(
            "sample: no draw would meet an equality; solve it for one parameter in the model", ("constraints",)
        )
    if not space.dim:
        raise InputError("sample: there is no free parameter; widen some bounds", ("parameters",))
