"""One run of the covariance matrix adaptation evolution strategy, which serves a scan and a polish."""

from __future__ import annotations

import math

import numpy as np

from talweg.arrays import Array
from talweg.stages.base import Search, Task


def usual_population(dim: int) -> int:
    return 4 + int(3 * math.log(max(dim, 1)))


class _Strategy:
    """The search distribution N(mean, sigma² C), with Hansen's default learning rates."""

    def __init__(self, mean: Array, sigma: float, population: int) -> None:
        n, self.parents = mean.size, population // 2
        raw = math.log((population + 1) / 2) - np.log(np.arange(1, population + 1))
        good, bad = raw[: self.parents], raw[self.parents :]
        self.mass = mass = good.sum() ** 2 / (good @ good)
        self.c_path = (4 + mass / n) / (n + 4 + 2 * mass / n)
        self.c_sigma = (mass + 2) / (n + mass + 3)
        self.c_one = 2 / ((n + 1.3) ** 2 + mass)
        self.c_mu = min(1 - self.c_one, 2 * (0.25 + mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass))
        self.damping = 1 + 2 * max(0, math.sqrt((mass - 1) / (n + 1)) - 1) + self.c_sigma
        negative = min(
            1 + self.c_one / self.c_mu,
            1 + 2 * bad.sum() ** 2 / (bad @ bad) / (mass + 2),
            (1 - self.c_one - self.c_mu) / (n * self.c_mu),
        )
        self.positive = good / good.sum()
        self.weights = self.c_mu * np.r_[self.positive, negative * bad / -bad.sum()]
        self.kept = 1 - self.c_one - float(self.weights.sum())
        self.expected_length = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        self.refresh_every = 1 + int(0.2 / (self.c_one + self.c_mu))

        self.mean, self.sigma, self.generation = mean, sigma, 0
        self.covariance, self.root, self.inverse_root = np.eye(n), np.eye(n), np.eye(n)
        self.path, self.sigma_path = np.zeros(n), np.zeros(n)
        self.longest = self.shortest = 1.0

    def repair(self, z: Array, y: Array, points: Array) -> None:
        """Let the parents be the points that were really evaluated, at no more than a likely distance."""
        real = ((points - self.mean) / self.sigma) @ self.inverse_root
        n = self.mean.size
        likely = np.maximum(math.sqrt(n) + 2 * n / (n + 2), np.linalg.norm(z[: self.parents], axis=1))
        real *= (likely / np.maximum(likely, np.linalg.norm(real, axis=1)))[:, None]
        z[: self.parents], y[: self.parents] = real, real @ self.root

    def update(self, z: Array, y: Array) -> None:
        """Learn from the steps ``y = z @ root``, best first."""
        n, parents, c_sigma, c_path = self.mean.size, self.parents, self.c_sigma, self.c_path
        self.generation += 1
        step = self.positive.dot(y[:parents])
        self.mean = self.mean + self.sigma * step
        self.sigma_path *= 1 - c_sigma
        self.sigma_path += math.sqrt(c_sigma * (2 - c_sigma) * self.mass) * self.positive.dot(z[:parents])
        length = math.sqrt(self.sigma_path.dot(self.sigma_path)) / self.expected_length
        self.path *= 1 - c_path
        kept = self.kept
        if length < (1.4 + 2 / (n + 1)) * math.sqrt(1 - (1 - c_sigma) ** (2 * self.generation)):
            self.path += math.sqrt(c_path * (2 - c_path) * self.mass) * step
        else:
            kept += self.c_one * c_path * (2 - c_path)
        weights, worst = self.weights.copy(), z[parents:]
        weights[parents:] *= n / np.einsum("ij,ij->i", worst, worst)  # keeps C positive definite
        self.covariance *= kept
        self.covariance += (y.T * weights).dot(y)
        self.covariance += (self.c_one * self.path)[:, None] * self.path
        self.sigma *= math.exp(min(1.0, c_sigma / self.damping * (length - 1)))
        if self.generation % self.refresh_every == 0:
            variances, axes = np.linalg.eigh(self.covariance)
            lengths = np.sqrt(np.maximum(variances, 1e-17 * variances[-1]))
            self.root, self.inverse_root = (axes * lengths).dot(axes.T), (axes / lengths).dot(axes.T)
            self.shortest, self.longest = float(lengths[0]), float(lengths[-1])
        self.sigma = min(self.sigma, 1 / self.longest)


def evolve(task: Task, mean: Array, sigma: float, population: int, tolerance: float, patience: int = 4) -> Search:
    """One run of CMA-ES. Returns True if it closed in on a point or on a level floor."""
    state = _Strategy(mean, sigma, population)
    window = 10 + math.ceil(30 * task.dim / population)
    bests: list[float] = []
    best, improved, level = math.inf, 0, 0
    while True:
        z = task.rng.standard_normal((population, task.dim))
        y = z.dot(state.root)
        points = state.sigma * y
        points += state.mean
        if outside := bool(task.inequalities) or points.min() < 0 or points.max() > 1:
            points = np.clip(points, 0, 1) if task.discrete else task.project(points)
        values = yield points
        order = values.argsort(kind="stable")
        z, y, lowest = z.take(order, axis=0), y.take(order, axis=0), float(values[order[0]])
        if outside:
            state.repair(z, y, points[order[: state.parents]])
        state.update(z, y)
        task.record(iteration=state.generation, position=points, value=values, step_size=state.sigma)

        bests.append(lowest)
        if lowest < best:
            best, improved = lowest, state.generation
        if lowest == values[order[population * 3 // 4]]:  # a plateau: look further afield
            level += 1
            state.sigma *= (
                (2 if lowest < math.inf or best == math.inf else 0.25) if level < 12 or lowest == math.inf else 1
            )
        if state.sigma * state.longest < tolerance:
            return True
        if state.generation % 5 == 0:
            recent = bests[-window:]
            if len(recent) == window and (
                level > window
                or max(recent) - min(recent)
                <= max(1e-13 * abs(best), 1e-16 * min(task.spread, 1e4 * (bests[0] - best)))
            ):
                return best < math.inf
            if len(recent) == window and max(recent) - min(recent) < 1e-3 * (best - task.best_known):
                return False  # it is settling in a valley that is clearly not the best
            if state.longest > 1e8 * state.shortest or state.generation - improved > patience * window:
                return state.sigma * state.longest < 3e-3 or level > 2
