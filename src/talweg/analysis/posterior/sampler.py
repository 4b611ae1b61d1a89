"""Adaptive importance sampling in two phases, in the priors' probits.

Each round draws many candidates from a mixture of t distributions, and calls the model at a few of them, chosen with
chances that follow an emulator (Fearnhead and Clifford, 2003). The density of those is known, so weights from the true
calls are exact whatever the emulator's errors. All rounds are then pooled as draws from one mixture (Cornuet, Marin,
Mira and Robert, 2012). No round depends on the budget, so a small budget's calls are the beginning of a large one's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from talweg.analysis.posterior.emulator import Calls, Emulator, Laplace, log_prior
from talweg.analysis.posterior.mixture import Mixture, along
from talweg.arrays import Array, Indices, Mask

_FIRST, _GROWTH, _LARGEST = 4, 1.5, 4000  # calls a parameter in the first round; and how later ones grow
_LEAST = 48  # calls in a round, which keep many workers busy
_CANDIDATES, _FEWEST, _MOST = 16, 2**12, 2**14  # for each call; and in all
_REFITS = 2  # of a mode's mixture to its emulator, in each round
_BLIND = 0.1  # of the calls, which ignore the emulator
_FROM_THE_PRIOR = 0.03  # of the calls, which show where the model fails; and 12 more at first
_LEAST_SHARE = 0.2  # of an equal share of the candidates, which each mode keeps


class Sample(NamedTuple):
    """The called points, with the logarithms of weights whose sum estimates the marginal likelihood."""

    points: Array
    log_weights: Array
    failed: Mask
    from_the_prior: Mask
    modes: Indices


class _Valley(NamedTuple):
    """One mode, as far as it is known. The first bell of its ``mixture`` covers all of it."""

    laplace: Laplace
    mixture: Mixture
    log_mass: float


class _Proposal:
    """One round: the law of its candidates, and the chance with which each is called."""

    def __init__(self, valleys: list[_Valley], known: Calls, count: int, rng: np.random.Generator) -> None:
        self._before, owners = valleys, owners_of(valleys, known.points)
        self._emulators = [Emulator(v.laplace, v.mixture.bells[0], known.only(owners == i)) for i, v in enumerate(valleys)]
        self.valleys = [self._refitted(place, rng) for place in range(len(valleys))]
        shares = np.maximum(special.softmax([v.log_mass for v in self.valleys]), _LEAST_SHARE / len(valleys))
        parts = np.concatenate([v.mixture.shares * share for v, share in zip(self.valleys, shares, strict=True)])
        self._mixture = Mixture([bell for v in self.valleys for bell in v.mixture.bells], parts / parts.sum())
        points = self._mixture.draw(max(int(np.clip(_CANDIDATES * count, _FEWEST, _MOST)), 4 * count), rng)
        gains = self._emulated(points) - self._mixture.log_density(points)
        self._cut, self._blind = _cut(gains, (1 - _BLIND) * count), _BLIND * count / len(points)
        chances = self._chances(gains)
        self._share = chances.mean()
        # An even choice along the principal axis is more even than chance in each marginal too.
        order = np.lexsort((along(points, chances), owners_of(valleys, points)))
        chosen = order[chances[order].cumsum().searchsorted((rng.random() + np.arange(count)) * chances.sum() / count)]
        self.points = points[rng.permutation(chosen)]

    def _emulated(self, points: Array) -> Array:
        logs, owners = np.empty(len(points)), owners_of(self._before, points)
        for owner in np.unique(owners).tolist():
            logs[owners == owner] = self._emulators[owner](points[owners == owner])
        return logs

    def _refitted(self, place: int, rng: np.random.Generator) -> _Valley:
        """The largest weights are cut, so that enough points have a say."""
        laplace, mixture, log_mass = self._before[place]
        for _ in range(_REFITS):
            points = mixture.draw(_FEWEST, rng)
            points = points[owners_of(self._before, points) == place]
            if len(points) > 4 * (count := 10 * points.shape[1] + 50):
                gains = self._emulators[place](points) - mixture.log_density(points)
                weights = np.exp(np.minimum(gains - (cut := _cut(gains, count)), 0))
                mixture, log_mass = Mixture.of(points, weights), cut + math.log(weights.sum() / _FEWEST)
        return _Valley(laplace, mixture, log_mass)

    def _chances(self, gains: Array) -> Array:
        return np.asarray(np.minimum(1, self._blind + np.exp(np.minimum(gains - self._cut, 0))))

    def log_density(self, points: Array) -> Array:
        """Of a point that is called."""
        density = self._mixture.log_density(points)
        return np.asarray(density + np.log(self._chances(self._emulated(points) - density) / self._share))


def owners_of(valleys: list[_Valley], points: Array) -> Indices:
    """The mode in whose valley each lies."""
    if len(valleys) == 1:
        return np.zeros(len(points), dtype=np.intp)
    return np.asarray(np.argmax([valley.mixture.log_density(points) for valley in valleys], axis=0))


def _cut(logs: Array, total: float) -> float:
    """The level at which ``min(1, exp(logs − level))`` sums to ``total``."""
    ranked = np.sort(logs)[::-1]
    levels = np.logaddexp.accumulate(ranked[::-1])[::-1][: math.ceil(total)] - np.log(total - np.arange(math.ceil(total)))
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
    rounds: list[tuple[_Proposal, Calls, Mask]] = []
    for number, (size, more) in enumerate(_sizes(dim)):
        proposal = _Proposal(valleys, known, size, rng := np.random.default_rng([seed, number]))
        valleys = proposal.valleys
        is_prior = rng.permutation(size + more) < more
        points = rng.standard_normal((size + more, dim))
        points[~is_prior] = proposal.points
        calls = call(points)
        rounds.append((proposal, calls, is_prior := is_prior[: len(calls.logs)]))
        if len(calls.logs) < len(points):
            break
        known = Calls(*map(np.concatenate, zip(known, calls.only(~is_prior), strict=True)))
    points, logs, _ = map(np.concatenate, zip(*(calls for _, calls, _ in rounds), strict=True))
    from_the_prior = np.concatenate([is_prior for *_, is_prior in rounds])
    parts = [(log_prior(points), from_the_prior.sum())]
    parts += [(proposal.log_density(points), (~is_prior).sum()) for proposal, _, is_prior in rounds]
    density = special.logsumexp([part + math.log(count) for part, count in parts if count], axis=0)
    return Sample(
        points, logs + log_prior(points) - density, logs == -math.inf, from_the_prior, owners_of(valleys, points)
    )
