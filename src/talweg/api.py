"""The bare engine: no server, and no file unless ``out`` is given."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable
from typing import Any

from talweg.objectives.gmm import Gmm
from talweg.objectives.moments import Moments
from talweg.objectives.readings import Reading, Residuals
from talweg.problem import Problem, scalar_reading
from talweg.results.result import Result
from talweg.runs import profiles
from talweg.runs.first_steps import with_first_steps
from talweg.runs.progress import in_notebook
from talweg.runs.session import Session
from talweg.settings import Settings
from talweg.space.parameters import Parameters
from talweg.space.scipy_bounds import as_pairs
from talweg.tables.bounds import read_bounds


def minimize(objective: Callable[..., Any], bounds: Any, **options: Any) -> Result:
    """Find the lowest value of ``objective`` within ``bounds``, and say whether to trust it.

    With bounds by name, ``{"beta": (0.9, 0.999)}``, the objective is called as ``objective(beta=...)``.
    With a list of pairs it gets one array. A bound may also be a dict with ``bounds``, ``start``,
    ``scale``, ``typical``, ``type`` and, for an array, ``shape``.

    The common options are ``budget`` (calls, everything included; without one the run stops once its
    answer is confirmed), ``seed``, ``workers``, ``x0``, ``fixed`` (further arguments), ``constraints``
    (such as ``"alpha + beta <= 1"``, on numbers that the objective returns in a dict beside its
    ``"value"``, or SciPy's objects), ``timeout`` (seconds a call), ``out`` (a run folder, from which
    the same call resumes), ``reuse`` (earlier results of the model, whose answers cost nothing),
    and ``scan``, ``anneal`` and ``polish`` (a method's name, a dict of its
    settings, or None to skip the stage). docs/reference.md has them all.

    Raises ``ValueError`` for bad input, and ``RunError`` if no point can be evaluated.

    >>> result = minimize(lambda x, y: (x - 1) ** 2 + (y + 2) ** 2, {"x": (-5, 5), "y": (-5, 5)})
    >>> result.verdict, result.x.round(6).tolist()
    ('agree', [1.0, -2.0])
    """
    settings = Settings.of(options)
    return solve(_problem(objective, bounds, scalar_reading(settings, maximize=False), settings))


def maximize(objective: Callable[..., Any], bounds: Any, **options: Any) -> Result:
    """Find the highest value of ``objective``. The arguments are those of ``minimize``."""
    settings = Settings.of(options)
    return solve(_problem(objective, bounds, scalar_reading(settings, maximize=True), settings))


def least_squares(residuals: Callable[..., Any], bounds: Any, **options: Any) -> Result:
    """Minimise the plain sum of squares of the vector that ``residuals`` returns, as ``minimize`` would."""
    return solve(_problem(residuals, bounds, Residuals(), Settings.of(options)))


def calibrate(
    model: Callable[..., Any],
    bounds: Any,
    targets: Any,
    *,
    covariance: Any = None,
    weights: Any = None,
    simulation_ratio: float | None = None,
    exact: Any = None,
    untargeted: Any = None,
    **options: Any,
) -> Result:
    """Bring the moments that ``model`` returns, a dict by name, as near to ``targets`` as they go.

    ``targets`` is the path of a CSV or Excel file with the columns name, value and se, a DataFrame,
    or a dict of values or ``(value, se)`` pairs. With standard errors, or a ``covariance`` of the
    targets, the result has standard errors for the parameters; they allow for simulation noise if
    ``simulation_ratio`` gives the simulated sample's size over the data's.

    The value is ``g'Wg`` for the gaps ``g``. ``weights`` is "identity", "relative", "inverse_variance"
    (the default where it can be had), "optimal", or your own, by name or as a matrix. ``exact``
    names targets that must be hit, and ``untargeted`` those that are only shown. The other
    arguments are those of ``minimize``.

    >>> result = calibrate(lambda p: {"mean": 2 * p}, {"p": (0, 1)}, {"mean": (0.6, 0.1)})
    >>> round(result.params["p"], 6), round(result.standard_errors["p"], 6)
    (0.3, 0.05)
    """
    reading = Moments.of(targets, covariance, weights, simulation_ratio, exact, untargeted)
    return solve(_problem(model, bounds, reading, Settings.of(options)))


def gmm(
    conditions: Callable[..., Any], bounds: Any, steps: int | str = 2, *, weights: Any = None, **options: Any
) -> Result:
    """Bring the means of ``conditions``, which returns a row for each observation, as near to 0 as they go.

    ``steps`` is 1, 2 or "iterate". The first has ``weights``, a matrix that is the identity by default; each later one
    has the optimal weights at the last one's estimate. The rows are taken to be independent, unless ``groups`` gives
    each one's cluster or ``lags`` the reach of their autocorrelation. The other arguments are those of ``minimize``.

    >>> import numpy as np
    >>> y = np.arange(1.0, 10.0)
    >>> result = gmm(lambda mean: y - mean, {"mean": (0, 10)})
    >>> round(result.params["mean"], 6), round(result.standard_errors["mean"], 4)
    (5.0, 0.9129)
    """
    return solve(_problem(conditions, bounds, Gmm(steps=steps, weights=weights), Settings.of(options)))


def _problem(model: Any, bounds: Any, reading: Reading, settings: Settings) -> Problem:
    bounds, unused = read_bounds(bounds)
    pairs, doubts = as_pairs(bounds, settings.x0, least_squares=reading.kind == "residuals")
    parameters = Parameters(pairs)
    parameters.warnings += doubts
    parameters.unused = unused
    return Problem(model, parameters, reading, with_first_steps(settings, model, parameters.arguments))


def solve(problem: Problem) -> Result:
    for warning in problem.warnings:
        warnings.warn(warning, stacklevel=3)
    with Session(problem, _log) as session, in_notebook(session, after=0.5):
        session.trial()
        session.search()
        return profiles.attached(session.finish(), problem)


def _log(note: str) -> None:
    """Python shows warnings with no set-up, and the user must learn that an earlier run was set aside."""
    logging.getLogger("talweg").log(logging.INFO if note.startswith(("Resuming", "Reusing")) else logging.WARNING, note)
