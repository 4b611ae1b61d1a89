"""Priors as users give them: one of SciPy's distributions, or one of Dynare's families by mean and deviation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from scipy import optimize, special

from talweg.errors import brief, suggest

FAMILIES = ("normal", "beta", "gamma", "inv_gamma", "inv_gamma2", "uniform", "weibull")
_SPELLINGS = {"inv_gamma1": "inv_gamma", "invgamma": "inv_gamma", "inverse_gamma": "inv_gamma", "gaussian": "normal"}
_EXAMPLE = '{ family = "beta", mean = 0.7, sd = 0.1 }'


def described(given: Any) -> dict[str, Any]:
    """As plain values, from which ``frozen`` makes the distribution. All complaints are ``ValueError``."""
    from scipy import stats

    dist: Any = getattr(given, "dist", None)
    if isinstance(dist, stats.rv_continuous):
        if not isinstance(getattr(stats, dist.name, None), type(dist)):
            raise ValueError("it is none of the distributions that scipy.stats names; use one, which can be stored")
        names = [*(dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"scipy": dist.name, "loc": 0, "scale": 1} | dict(zip(names, given.args, strict=False)) | given.kwds
    if not isinstance(given, Mapping) or not given.keys() & {"family", "scipy"}:
        raise ValueError(f"found {brief(given)}; give one such as scipy.stats.beta(5, 2), or {_EXAMPLE}")
    key = "scipy" if "scipy" in given else "family"
    figures = {name: math.inf if value is None else value for name, value in given.items() if name != key}
    if not all(isinstance(value, Real) and not isinstance(value, bool) for value in figures.values()):
        raise ValueError(f"found {brief(dict(given))}; each of its figures must be one number")
    name = str(given[key]).strip().lower().replace(" ", "_").replace("-", "_").removesuffix("_pdf")
    return {key: _SPELLINGS.get(name, name) if key == "family" else name} | {k: float(v) for k, v in figures.items()}


def frozen(prior: Mapping[str, Any]) -> Any:
    """SciPy's distribution, with all its figures by name in ``kwds``."""
    from scipy import stats

    figures = dict(prior)
    name = figures.pop("scipy", "")
    if "family" in figures:
        if figures.keys() != {"family", "mean", "sd"}:
            raise ValueError(f"give its family, mean and sd and no more, as in {_EXAMPLE}")
        name, figures = _of_family(**figures)
    if not isinstance(dist := getattr(stats, name, None), stats.rv_continuous):
        raise ValueError(f"scipy.stats has no continuous distribution {name!r}; correct the name")
    try:
        found = dist(**{"loc": 0.0, "scale": 1.0} | figures)
    except TypeError:
        raise ValueError(f"{dist.name} takes the figures {dist.shapes or 'none'}, loc and scale; give those") from None
    if math.isnan(found.support()[0]):
        raise ValueError(f"{dist.name} cannot have the figures {figures}; correct them")
    return found


def _of_family(family: str, mean: float, sd: float) -> tuple[str, dict[str, float]]:
    """Dynare's ``inv_gamma`` is for a standard deviation, whose square is inverse gamma; ``inv_gamma2`` is that."""
    if family not in FAMILIES:
        raise ValueError(f"unknown family {family!r}; {suggest(family, FAMILIES)}")
    if not (math.isfinite(mean) and sd > 0 and (sd < math.inf or family.startswith("inv_"))):
        raise ValueError(f"found the mean {mean:g} and the sd {sd:g}; give a finite mean, and an sd above 0")
    if family == "normal":
        return "norm", {"loc": mean, "scale": sd}
    if family == "uniform":
        return "uniform", {"loc": mean - 3**0.5 * sd, "scale": 12**0.5 * sd}
    if mean <= 0:
        raise ValueError(f"a {family} cannot have the mean {mean:g}; give one above 0")
    ratio = (sd / mean) ** 2
    if family == "beta":
        if mean >= 1:
            raise ValueError(f"a beta cannot have the mean {mean:g}; give one below 1")
        if (size := (1 - mean) / (mean * ratio) - 1) <= 0:
            most = math.sqrt(mean * (1 - mean))
            raise ValueError(f"a beta with the mean {mean:g} cannot have the sd {sd:g}; give one below {most:.3g}")
        return "beta", {"a": mean * size, "b": (1 - mean) * size}
    if family == "gamma":
        return "gamma", {"a": 1 / ratio, "scale": mean * ratio}
    if family == "inv_gamma2":
        return "invgamma", {"a": 2 + 1 / ratio, "scale": mean * (1 + 1 / ratio)}
    if family == "weibull":
        power = _root(lambda t: special.gammaln(1 + 2 * t) - 2 * special.gammaln(1 + t) - math.log1p(ratio))
        return "weibull_min", {"c": 1 / power, "scale": mean / special.gamma(1 + power)}
    more = (
        0.0 if sd == math.inf else _root(lambda t: 2 * math.log(special.poch(0.5 + t, 0.5)) - math.log(t * (1 + ratio)))
    )
    return "gengamma", {"a": 1 + more, "c": -2.0, "scale": mean * special.poch(0.5 + more, 0.5)}


def _root(function: Any) -> float:
    """Of a monotone function of a positive number."""
    return math.exp(optimize.brentq(lambda log: function(math.exp(log)), -40, 25, xtol=1e-13))
