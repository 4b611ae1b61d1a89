"""Adaptive importance sampling in two phases, in the priors' probits.

Each round draws many candidates from a mixture of t distributions, and calls the model at a few of them, chosen with
chances that follow an emulator (Fearnhead and Clifford, 2003). The density of those is known, so weights from the true
calls are exact whatever the emulator's errors. The rounds are then averaged, each by its worth.
No round depends on the budget, so a small budget's calls are the beginning of a large one's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from talweg.arrays import Array, Indices, Mask
from talweg.inference.posterior.emulator import Calls, Emulator, Laplace, log_prior
from talweg.inference.posterior.mixture import Mixture, along, effective

_FIRST, _GROWTH, _LARGEST = 3, 1.4, 4000  # calls a parameter in the first round; and how later ones grow
_LEAST = 32  # calls in a round, which keep many workers busy
_CANDIDATES, _FEWEST, _MOST = 16, 2**12, 2**14  # for each call; and in all
_TEMPERED, _TEMPERED_IN_FIT = 0.15, 0.4  # the shares of the calls and of the candidates that follow the tails
_LOWER = 6  # by how much the log posterior is lower there, as a rule
_UNGUIDED = 0.03  # of the calls, which ignore the emulator
_FROM_THE_PRIOR = 0.03  # of the calls, which show where the model fails; and 12 more at first
_USUAL = 0.97  # the share of the weights that are not the largest
_LEAST_SHARE = 0.2  # of an equal share of the candidates, which each mode keeps


class Sample(NamedTuple):
    """The called points, with the logarithms of weights whose sum estimates the marginal likelihood."""

    points: Array
    log_weights: Array
    modes: Indices
    failures: Mask  # of further draws from the prior


class _Valley(NamedTuple):
    """One mode, as far as it is known. The first bell of its ``mixture`` covers all of it."""

    laplace: Laplace
    mixture: Mixture
    log_mass: float  # up to a constant


class _Proposal:
    """One round's ``points`` in a random order, and the densities with which they were chosen."""

    def __init__(self, valleys: list[_Valley], known: Calls, count: int, rng: np.random.Generator) -> None:
        self._before, owners = valleys, owners_of(valleys, known.points)
        self._emulators = [
            Emulator(v.laplace, v.mixture.bells[0], known.only(owners == i)) for i, v in enumerate(valleys)
        ]
        self.valleys = [self._refitted(place, rng) for place in range(len(valleys))]
        shares = np.maximum(special.softmax([v.log_mass for v in self.valleys]), _LEAST_SHARE / len(valleys))
        parts = np.concatenate([v.mixture.shares * share for v, share in zip(self.valleys, shares, strict=True)])
        mixture = Mixture([bell for v in self.valleys for bell in v.mixture.bells], parts / parts.sum())
        points = mixture.draw(max(int(np.clip(_CANDIDATES * count, _FEWEST, _MOST)), 4 * count), rng)
        densities = mixture.log_density(points)
        chances = _chances(self._emulated(points), densities, points.shape[1], (1 - _UNGUIDED) * count, _TEMPERED)
        chances = np.minimum(1, chances + _UNGUIDED * count / len(points))
        # An even choice along the principal axis is more even than chance in each marginal too.
        order = np.lexsort((along(points, chances), owners_of(valleys, points)))
        chosen = order[chances[order].cumsum().searchsorted((rng.random() + np.arange(count)) * chances.sum() / count)]
        chosen = rng.permutation(chosen)
        self.points, self.log_densities = points[chosen], densities[chosen] + np.log(chances[chosen] / chances.mean())

    def _emulated(self, points: Array) -> Array:
        logs, owners = np.empty(len(points)), owners_of(self._before, points)
        for owner in np.unique(owners).tolist():
            logs[owners == owner] = self._emulators[owner](points[owners == owner])
        return logs

    def _refitted(self, place: int, rng: np.random.Generator) -> _Valley:
        """The largest weights are cut, so that enough points have a say."""
        laplace, mixture, log_mass = self._before[place]
        points = mixture.draw(_FEWEST, rng)
        points = points[owners_of(self._before, points) == place]
        if len(points) > 4 * (count := 10 * points.shape[1] + 50):
            logs, densities = self._emulators[place](points), mixture.log_density(points)
            mixture = Mixture.of(points, _chances(logs, densities, points.shape[1], count, _TEMPERED_IN_FIT))
            log_mass = _cut(logs - densities, count)
        return _Valley(laplace, mixture, log_mass)


def owners_of(valleys: list[_Valley], points: Array) -> Indices:
    """The mode in whose valley each lies."""
    if len(valleys) == 1:
        return np.zeros(len(points), dtype=np.intp)
    return np.asarray(np.argmax([valley.mixture.log_density(points) for valley in valleys], axis=0))


def _chances(logs: Array, densities: Array, dim: int, total: float, tempered: float) -> Array:
    """For candidates with these emulated ``logs``. A share goes by a power of the posterior, to follow its tails."""
    parts = (logs - densities, 1 - tempered), (logs * dim / (dim + 2 * _LOWER) - densities, tempered)
    return np.asarray(sum(np.exp(np.minimum(gains - _cut(gains, share * total), 0)) for gains, share in parts))


def _cut(logs: Array, total: float) -> float:
    """The level at which ``min(1, exp(logs − level))`` sums to ``total``."""
    ranked = np.sort(logs)[::-1]
    levels = np.logaddexp.accumulate(ranked[::-1])[::-1][: math.ceil(total)] - np.log(
        total - np.arange(math.ceil(total))
    )
    return float(levels.min())


def _sizes(dim: int) -> Iterator[tuple[int, int]]:
    """Each round's calls, and how many more are the prior's."""
    size, more = float(max(_FIRST * dim, _LEAST)), 12
    while True:
        yield round(size), more + round(_FROM_THE_PRIOR * size)
        size, more = min(_GROWTH * size, _LARGEST), 0


def sample(modes: list[Laplace], known: Calls, call: Callable[[Array], Calls], seed: int) -> Sample:
    """``call`` answers the first of some points, as far as the budget goes. ``known`` calls only teach the emulator."""
    valleys = [_Valley(mode, Mixture([mode.bell], np.ones(1)), mode.level + mode.bell.log_volume) for mode in modes]
    dim = known.points.shape[1]
    points, ratios, failures = [], [], []
    for number, (size, more) in enumerate(_sizes(dim)):
        proposal = _Proposal(valleys, known, size, rng := np.random.default_rng([seed, number]))
        valleys, is_prior = proposal.valleys, rng.permutation(size + more) < more
        asked = rng.standard_normal((size + more, dim))
        asked[~is_prior] = proposal.points
        answered = call(asked)
        calls = answered.only(~is_prior[: len(answered.logs)])
        failures.append(answered.logs[is_prior[: len(answered.logs)]] == -math.inf)
        if (calls.logs > -math.inf).any():
            ratios.append(calls.logs + log_prior(calls.points) - proposal.log_densities[: len(calls.logs)])
            points.append(calls.points)
        if len(answered.logs) < len(asked):
            break
        known = Calls(*map(np.concatenate, zip(known, calls, strict=True)))
    called = np.concatenate([np.empty((0, dim)), *points])
    return Sample(called, _averaged(ratios), owners_of(valleys, called), np.concatenate(failures))


def _averaged(rounds: list[Array]) -> Array:
    """Each round's log weights, times its share by its worth.

    A rare large weight may discount its own round only if later ones have had the chance to cover that region.
    """
    worths, later = [], sum(map(len, rounds))
    for ratios in rounds:
        weights, later = np.exp(ratios - ratios.max()), later - len(ratios)
        usual = np.quantile(weights[weights > 0], 1 if later >= len(ratios) else _USUAL)
        worths.append(effective(np.minimum(weights, usual)) ** 2 / len(ratios))
    shares = [math.log(worth / sum(worths) / len(ratios)) for worth, ratios in zip(worths, rounds, strict=True)]
    return np.concatenate([[], *map(np.add, rounds, shares)])
