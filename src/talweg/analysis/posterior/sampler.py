"""Adaptive importance sampling in two phases, in the priors' probits.

Each round draws many candidates from a t distribution on each mode, and calls the model at a few of them, chosen with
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

from talweg.analysis.posterior.valley import Calls, Emulator, Valley, log_prior
from talweg.arrays import Array, Indices, Mask

_FIRST, _GROWTH, _LARGEST = 4, 1.5, 4000  # calls a parameter in the first round; and how later ones grow
_LEAST = 48  # calls in a round, which keep many workers busy
_CANDIDATES, _FEWEST, _MOST = 30, 2**12, 2**15  # for each call; and in all
_BLIND = 0.1  # of the calls, which ignore the emulator
_FROM_THE_PRIOR = 0.03  # of the calls, which show where the model fails; and 12 more at first
_LEAST_SHARE = 0.2  # of an equal share of the candidates, which each mode keeps


def depth(dim: int) -> float:
    """The fall in the log posterior beyond which next to no draw lies."""
    return float(special.chdtri(dim, 1e-6)) / 2 + 5


class Sample(NamedTuple):
    """The called points, with the logarithms of weights whose sum estimates the marginal likelihood."""

    points: Array
    log_weights: Array
    failed: Mask
    from_the_prior: Mask
    modes: Indices


class _Proposal:
    """The candidates' law, and the chance with which one is called."""

    def __init__(self, valleys: list[Valley], masses: Array, known: Calls) -> None:
        self.valleys, dim = valleys, known.points.shape[1]
        shares = np.maximum(special.softmax(masses), _LEAST_SHARE / len(valleys))
        self.shares, owners = shares / shares.sum(), self.owners(known.points)
        self._emulators = [Emulator(v, known.only(owners == i), depth(dim)) for i, v in enumerate(valleys)]
        self._mean = self._cut = 0.0

    def _parts(self, points: Array) -> Array:
        return np.array([valley.log_density(points) for valley in self.valleys]).T

    def owners(self, points: Array) -> Indices:
        return np.asarray(self._parts(points).argmax(axis=1))

    def _gains(self, points: Array) -> tuple[Array, Array]:
        """The candidates' log density, and the log of the emulator over it."""
        parts, logs = self._parts(points), np.empty(len(points))
        for owner, emulator in enumerate(self._emulators):
            if (own := parts.argmax(axis=1) == owner).any():
                logs[own] = emulator(points[own])
        density = special.logsumexp(parts + np.log(self.shares), axis=1)
        return density, logs - density

    def _chances(self, gains: Array) -> Array:
        return np.asarray(np.minimum(1, self._mean + np.exp(np.minimum(gains - self._cut, 0))))

    def choose(self, count: int, rng: np.random.Generator) -> tuple[Array, list[Valley], Array]:
        """So many points in a random order; and the valleys and their log masses, as the emulator has them."""
        from scipy.stats import qmc

        total = max(int(np.clip(_CANDIDATES * count, _FEWEST, _MOST)), 4 * count)
        counts, dim = np.ceil(total * self.shares).astype(int), self.valleys[0].centre.size
        self.shares, self._total = counts / counts.sum(), int(counts.sum())
        even = [qmc.Sobol(dim + 1, seed=rng).random_base2(math.ceil(math.log2(n)))[:n] for n in counts.tolist()]
        points = np.vstack(
            [v.draw(shares.clip(1e-12, 1 - 1e-12)) for v, shares in zip(self.valleys, even, strict=True)]
        )
        gains, self._count = np.nan_to_num(self._gains(points)[1], neginf=-1e9), count
        low, high, self._mean = gains.min() - 1, gains.max() + 20, _BLIND * count / len(points)
        for _ in range(80):
            self._cut = (low + high) / 2
            low, high = (self._cut, high) if self._chances(gains).sum() > count else (low, self._cut)
        chances, owners = self._chances(gains), self.owners(points)
        order = np.lexsort((_along(points, chances), owners))
        chosen = order[chances[order].cumsum().searchsorted((rng.random() + np.arange(count)) * chances.sum() / count)]
        valleys, masses = list(self.valleys), np.empty(len(self.valleys))
        for owner in range(len(valleys)):
            weights = (chances - self._mean * (1 - _BLIND)) * (owners == owner)
            masses[owner] = self._cut + math.log(weights.sum() / len(points) + 1e-300)
            if weights.sum() ** 2 > 5 * dim * np.square(weights).sum():
                new = Valley.of(points, weights, 0)
                valleys[owner] = Valley(
                    new.centre, new.root, masses[owner] - new.log_volume + float(log_prior(0 * points[:1])[0])
                )
        return points[rng.permutation(chosen)], valleys, masses

    def log_density(self, points: Array) -> Array:
        """Of a point that is called."""
        density, gains = self._gains(points)
        return np.asarray(density + np.log(self._chances(gains) * self._total / self._count))


def _along(points: Array, weights: Array) -> Array:
    """Places on the principal axis, in whose order an even choice is also even in each marginal."""
    centred = points - weights @ points / weights.sum()
    covariance = centred.T * weights @ centred
    sizes = np.sqrt(np.diag(covariance))
    return np.asarray(centred / sizes @ np.linalg.eigh(covariance / sizes / sizes[:, None])[1][:, -1])


def _sizes(dim: int) -> Iterator[tuple[int, int]]:
    """Each round's calls, and how many more are the prior's."""
    size, more = float(max(_FIRST * dim, _LEAST)), 12
    while True:
        yield round(size), more + round(_FROM_THE_PRIOR * size)
        size, more = min(_GROWTH * size, _LARGEST), 0


def sample(valleys: list[Valley], known: Calls, call: Callable[[Array], Calls], seed: int) -> Sample:
    """``call`` answers the first of some points, as far as the budget goes. ``known`` calls only teach the emulator."""
    dim, masses = known.points.shape[1], np.array([valley.level + valley.log_volume for valley in valleys])
    rounds: list[tuple[_Proposal, Calls, Mask]] = []
    for number, (size, more) in enumerate(_sizes(dim)):
        rng, proposal = np.random.default_rng([seed, number]), _Proposal(valleys, masses, known)
        chosen, valleys, masses = proposal.choose(size, rng)
        is_prior = rng.permutation(size + more) < more
        points = rng.standard_normal((size + more, dim))
        points[~is_prior] = chosen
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
        points, logs + log_prior(points) - density, logs == -math.inf, from_the_prior, proposal.owners(points)
    )
