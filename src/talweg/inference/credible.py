"""A function of the parameters over the draws from a posterior: its mean, deviation and 95% credible interval."""

from __future__ import annotations

import math

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, listing
from talweg.inference.intervals import LEVEL
from talweg.inference.quantity import Quantity
from talweg.records import Posterior

MOST_CALLS = 1000
_HOPELESS = 50  # draws in a row, from the first, at which the function raises


def over_draws(quantity: Quantity, posterior: Posterior, estimate: Array) -> tuple[Array, list[str]]:
    """A row for the mean, the deviation and each end; and warnings. ``estimate`` has the values that are not drawn."""
    if posterior.draws.empty:
        raise InputError("derive: this result has only its posterior's summary; open its folder with talweg.load")
    # The draws are in a random order, so the first of them are a sample too.
    firsts = ~posterior.draws.duplicated().to_numpy()
    distinct, which = np.unique(posterior.draws[firsts.cumsum() <= MOST_CALLS].to_numpy(), axis=0, return_inverse=True)
    rows, places = np.tile(estimate, (len(distinct), 1)), {p.name: span.start for p, span in quantity.parameters}
    rows[:, [places[name] for name in posterior.draws.columns]] = distinct
    answers, errors = dict[int, Array](), list[Exception]()
    for place in dict.fromkeys(which.ravel().tolist()):
        try:
            answers[place] = quantity(rows[place], {})
        except Exception as error:
            errors.append(error)
        if not answers and len(errors) == min(_HOPELESS, len(rows)):
            raise errors[0]
    failed = np.full(len(quantity.names), math.nan)
    values = np.array([answers.get(place, failed) for place in which.ravel().tolist()]).T
    figures = np.array([_figures(row[np.isfinite(row)]) for row in values]).reshape(-1, 4).T
    warnings = [f"the posterior is not reliable. {posterior.message}"] * (not posterior.reliable)
    if (shares := (~np.isfinite(values)).mean(axis=1)).any():
        names, why = listing(np.array(quantity.names)[shares > 0]), repr(errors[0]) if errors else "no finite number"
        share = f"{'up to ' * (len(set(shares) - {0}) > 1)}{shares.max():.1%}"
        warnings.append(f"the function fails at {share} of the draws, which are left out, for {names}: {why}")
    return figures, warnings


def _figures(values: Array) -> list[float]:
    """Taken from the first value, so that a constant has a deviation of exactly 0."""
    if not values.size:
        return [math.nan] * 4
    gaps = values - values[0]
    return [values[0] + gaps.mean(), gaps.std(), *np.quantile(values, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])]
