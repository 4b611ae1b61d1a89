"""Models of the kinds that are slow in earnest: one simulated, with kinks, and one with a solver inside."""

import functools

import numpy as np


def _median_wealth(share, rate, seed):
    """By age, of people who save a share of their income at a risky return."""
    stock, found = 0, []
    for returns, incomes in zip(*np.random.default_rng(seed).normal(size=(2, 6, 500)), strict=True):
        stock = stock * (1 + rate + 0.2 * returns) + share * np.exp(0.7 * incomes)
        found.append(np.median(stock))
    return np.array(found)


@functools.cache
def _covariance():
    return np.cov([_median_wealth(0.15, 0.1, 100 + i) for i in range(300)], rowvar=False)


def medians(sample):
    """The keywords of ``calibrate``. The truth is share = 0.15, rate = 0.1."""
    return {
        "model": lambda share, rate: _median_wealth(share, rate, sample),
        "bounds": {"share": (0.01, 0.5), "rate": (-0.2, 0.4)},
        "targets": {f"age{age}": value for age, value in enumerate(_median_wealth(0.15, 0.1, 50 + sample))},
        "covariance": _covariance(),
        "weights": "optimal",
        "simulation_ratio": 1,
    }


class Economy:
    """Sectors' productivities against their shares of value added, and GDP.

    Prices come from a fixed point, which if ``warm`` starts from the last call's.
    """

    def __init__(self, size, *, warm=False, tolerance=1e-13):
        rng = np.random.default_rng(1)
        self.inputs, self.tastes = rng.dirichlet(np.ones(size), size), rng.dirichlet(5 * np.ones(size))
        self.labour, self.truth = rng.uniform(0.4, 0.6, size), np.exp(rng.normal(0, 0.2, size))
        self.warm, self.tolerance, self.last, self.bounds = warm, tolerance, np.ones(size), [(0.5, 2)] * size

    def prices(self, productivity):
        old = self.last if self.warm else np.ones_like(self.last)
        for _ in range(5000):
            new = (self.labour + (1 - self.labour) * (self.inputs @ old**-0.5)) ** -2 / productivity
            if np.abs(new / old - 1).max() < self.tolerance:
                self.last = new
                return new
            if new.max() > 1e8:
                break
            old = new
        raise ArithmeticError("no equilibrium")

    def moments(self, productivity):
        prices = self.prices(productivity)
        index = (self.tastes @ prices**-1.5) ** (1 / -1.5)
        shares = (1 - self.labour)[:, None] * self.inputs * (prices / (prices * productivity)[:, None]) ** -0.5
        sales = np.linalg.solve(np.eye(prices.size) - shares.T, self.tastes * (prices / index) ** -1.5)
        return np.r_[(sales * (1 - shares.sum(axis=1)))[:-1], 1 / index]

    def targets(self):
        return {f"m{i}": (value, 0.01) for i, value in enumerate(self.moments(self.truth))}
