"""From weighted calls to a posterior: its draws, their summary, and how far to trust them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from talweg.arrays import Array
from talweg.inference.posterior.sampler import Sample
from talweg.inference.tolerances import SOLVED
from talweg.records import Mode, Optimum, Posterior

FIGURES = ("mean", "sd", "5%", "50%", "95%")
ENOUGH = 400  # effective draws, which place a 5% quantile to about a tenth of a deviation
_RESAMPLES, _LEAST_DRAWS = 100, 2000


def posterior(
    found: Sample, values: Array, names: list[str], modes: list[Optimum], doubts: list[str], facts: dict[str, Any]
) -> Posterior:
    """``values`` has a row for each point and a column for each name. ``doubts`` are those that no call can remove."""
    import pandas as pd

    rng, total = np.random.default_rng(facts["seed"]), float(special.logsumexp(found.log_weights))
    whole = np.exp(found.log_weights - total)
    # The figures cut a rare large weight (Ionides, 2008). Their errors, and so their reliability, do not.
    weights = np.minimum(whole, len(whole) ** -0.5 / 2)
    weights, total = weights / weights.sum(), total + math.log(weights.sum())
    effective, counts = float(1 / (whole @ whole)), rng.poisson(size=(_RESAMPLES, len(weights)))
    resampled = np.vstack([weights, (counts + SOLVED) * whole])
    figures = np.array([_figures(column, resampled) for column in values.T])
    table = np.hstack([figures[:, :, 0], figures[:, :, 1:].std(axis=2)])
    size, order = max(_LEAST_DRAWS, len(weights)), np.argsort(values[:, 0], kind="stable")
    chosen = order[weights[order].cumsum().searchsorted((0.5 + np.arange(size)) / size)]
    if effective < ENOUGH:
        wanted = min(1.3 * ENOUGH / effective, 5) * facts["nfev"]
        advice = f"a budget of about {round(wanted, 1 - int(math.log10(wanted))):,.0f} is worth trying"
        doubts = [
            *doubts,
            f"The calls are worth {effective:,.0f} independent draws, and {ENOUGH} are needed; {advice}.",
        ]
    failing = found.failures
    share = (failing.sum() + 0.5) / (failing.size + 1)
    return Posterior(
        draws=pd.DataFrame(values[rng.permutation(chosen)], columns=names),
        summary=pd.DataFrame(table, pd.Index(names, name="name"), [*FIGURES, *(f"{name} error" for name in FIGURES)]),
        log_marginal=total,
        log_marginal_error=math.sqrt(max(1 / effective - 1 / len(weights), 0.1 / len(weights))),
        reliable=not doubts,
        message=" ".join(doubts) or f"The search agreed, and the calls are worth {effective:,.0f} independent draws.",
        effective_draws=effective,
        modes=[Mode(mode.params, float(weights[found.modes == i].sum())) for i, mode in enumerate(modes)],
        failing_share=float(failing.mean()) if failing.size else math.nan,
        failing_share_error=math.sqrt(share * (1 - share) / max(failing.size, 1)),
        **facts,
    )


def _figures(values: Array, weights: Array) -> Array:
    """A row for each figure, and a column for each row of weights."""
    order = values.argsort()
    values, weights = values[order], weights[:, order] / weights.sum(axis=1, keepdims=True)
    means, middles = weights @ values, weights.cumsum(axis=1) - weights / 2
    deviations = np.sqrt((weights * np.square(values - means[:, None])).sum(axis=1))
    return np.vstack([means, deviations, np.array([np.interp([0.05, 0.5, 0.95], row, values) for row in middles]).T])
