"""Particle swarm optimisation."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from talweg.arrays import Array, Indices
from talweg.stages.base import Search, Task, require
from talweg.stages.functions import number_from
from talweg.stages.scan.apso import Adaptation
from talweg.stages.scan.population import Members, PopulationScan, confined, require_members

Preset = Literal["basic", "spso2007", "spso2011", "apso"]
Topology = Literal["global", "ring", "random"]
Draws = Literal["coordinate", "particle", "swarm", "sphere"]
_INFORMED = 3  # how many others a particle tells in the random topology


class Rules(NamedTuple):
    """A swarm's settings, with nothing left open but the size of the 2007 standard."""

    particles: int | None
    w: float | Callable[[int], float]
    c1: float
    c2: float
    topology: Topology
    draws: Draws = "coordinate"
    w_end: float | None = None
    max_speed: float = math.inf
    rebound: float = 0.0  # the share of its speed with which a particle comes back from a bound


PRESETS = {
    "basic": Rules(30, 0.9, 2.0, 2.0, "global", w_end=0.4, max_speed=0.2),
    "spso2007": Rules(None, 0.721, 1.193, 1.193, "random"),
    "spso2011": Rules(40, 0.721, 1.193, 1.193, "random", "sphere", rebound=0.5),
    "apso": Rules(20, 0.9, 2.0, 2.0, "global", max_speed=0.2),
}


@dataclass(frozen=True)
class Pso(PopulationScan):
    """v ← w·v + c1·R1·(personal best − x) + c2·R2·(informants' best − x), and then x ← x + v.

    A setting left out takes the preset's value. All particles move at once, so an iteration is one batch.
    Sources: Shi and Eberhart (1998), IEEE ICEC; Clerc (2012), "Standard particle swarm optimisation".
    """

    preset: Preset = "spso2007"
    particles: int | None = None
    w: float | Callable[[int], float] | None = None  # the inertia, or a function of the iteration
    w_end: float | None = None  # the inertia moves in a straight line from w to this
    c1: float | None = None  # the pull of a particle's own best
    c2: float | None = None  # the pull of its informants' best
    topology: Topology | None = None
    draws: Draws | None = None  # what R1 and R2 are drawn for; "sphere" is the step of the 2011 standard
    max_speed: float | None = None  # in each coordinate, as a share of the cube's side

    def __post_init__(self) -> None:
        super().__post_init__()
        require_members("particles", self.particles, 2)
        for name in ("w", "w_end", "c1", "c2"):
            found = getattr(self, name)
            require(not isinstance(found, float | int) or abs(found) <= 100, name, found, "from -100 to 100")
        require(self.max_speed is None or self.max_speed > 0, "max_speed", self.max_speed, "positive")
        if self.preset == "apso":
            for name in ("w", "w_end"):
                require(getattr(self, name) is None, name, getattr(self, name), "left out, as apso sets the inertia")
        if callable(self.w):
            require(self.w_end is None, "w_end", self.w_end, "left out when w is a function")
            number_from(self.w, "w", 1)

    @property
    def rules(self) -> Rules:
        given: dict[str, Any] = {name: getattr(self, name, None) for name in Rules._fields}
        rules = PRESETS[self.preset]._replace(**{name: value for name, value in given.items() if value is not None})
        return rules if self.w is None else rules._replace(w_end=self.w_end)

    def size(self, dim: int, budget: int | None) -> int:
        return self.rules.particles or 10 + int(2 * math.sqrt(dim))

    def review(self, dim: int, budget: int | None) -> list[str]:
        rules, size, warnings = self.rules, self.size(dim, None), []
        if rules.draws in ("particle", "swarm") and size <= dim:
            warnings.append(
                f'with draws = "{rules.draws}" the swarm stays in the span of its start, and {size} particles '
                f'cannot span {dim} parameters; use at least {dim + 1} particles, or draws = "coordinate"'
            )
        last = rules.w if rules.w_end is None else rules.w_end
        if self.preset != "apso" and not callable(last) and (trouble := instability(last, rules.c1, rules.c2)):
            warnings.append(f"the swarm is not stable and may never settle: {trouble}; try w = 0.721, c1 = c2 = 1.193")
        return warnings

    def search(self, task: Task) -> Search:
        rules, rng, points = self.rules, task.rng, self.first_points(task)
        planned = self.iterations or max(1, task.budget // len(points) - 1)
        bests = Members(task, points)
        values = yield from bests.evaluate(0, points, w=math.nan, c1=math.nan, c2=math.nan)
        speeds = (rng.permutation(points) - points) / 2
        links = draw_links(rules.topology, len(points), rng)
        adaptation = Adaptation(task, rules.c1, rules.c2) if self.preset == "apso" else None
        limit = min(rules.max_speed, 1e6)  # an unstable swarm that rebounds would overflow
        for iteration in self.counted():
            w, c1, c2, lowest = _inertia(rules, iteration, planned), rules.c1, rules.c2, bests.values[bests.leader]
            if adaptation:
                w, c1, c2 = adaptation.coefficients(points, bests.leader)
                points = yield from adaptation.learn(bests, points, values, min(1, iteration / planned))
            guides = best_informants(bests, links)
            own, social = c1 * (bests.points - points), c2 * (bests.points[guides] - points)
            speeds = w * speeds + pull(rules.draws, own, social, guides == bests.numbers, rng)
            speeds = np.minimum(np.maximum(speeds, -limit), limit)
            free = points + speeds
            points = confined(free, task)
            speeds[np.abs(points - free) > 1e-12] *= -rules.rebound
            values = yield from bests.evaluate(iteration, points, w=w, c1=c1, c2=c2)
            if rules.topology == "random" and bests.values[bests.leader] >= lowest:
                links = draw_links("random", len(points), rng)


@dataclass(frozen=True)
class Spso2007(Pso):
    """The standard swarm of 2007."""


@dataclass(frozen=True)
class Spso2011(Pso):
    """The standard swarm of 2011, whose step does not depend on the axes."""

    preset: Preset = "spso2011"


@dataclass(frozen=True)
class Apso(Pso):
    """The adaptive swarm."""

    preset: Preset = "apso"


def instability(w: float, c1: float, c2: float) -> str:
    """The limit that a setting breaks, if any. Source: Poli (2009), IEEE Trans. Evol. Comp. 13, 712."""
    if not -1 < w < 1:
        return f"w = {w:g} is outside -1 < w < 1"
    mean_limit, variance_limit = 4 * (w + 1), 24 * (w * w - 1) / (5 * w - 7)
    if 0 < c1 + c2 < variance_limit:
        return ""
    trouble = f"at w = {w:g}, c1 + c2 = {c1 + c2:g} is outside 0 < c1 + c2 < {variance_limit:.4g} (order 2)"
    return trouble if 0 < c1 + c2 < mean_limit else f"{trouble}, and even 0 < c1 + c2 < {mean_limit:.4g} (order 1)"


def _inertia(rules: Rules, iteration: int, planned: int) -> float:
    if callable(rules.w):
        return number_from(rules.w, "w", iteration)
    if rules.w_end is None:
        return rules.w
    return rules.w + (rules.w_end - rules.w) * min(1, (iteration - 1) / max(1, planned - 1))


def draw_links(topology: Topology, size: int, rng: np.random.Generator) -> Indices | None:
    """Row i lists those whom particle i informs besides itself; None if it informs all.

    Three draws with replacement make each random link with probability 1 − (1 − 1/size)³.
    """
    if topology == "ring":
        return np.column_stack([np.roll(np.arange(size), side) for side in (1, -1)])
    return rng.integers(size, size=(size, _INFORMED)) if topology == "random" else None


def best_informants(bests: Members, links: Indices | None) -> Indices:
    if links is None:
        return np.full(bests.numbers.size, bests.leader)
    order = bests.values.argsort(kind="stable")
    ranks = order.argsort()
    heard = ranks.copy()
    np.minimum.at(heard, links.ravel(), ranks.repeat(links.shape[1]))
    return order[heard]


def pull(draws: Draws, own: Array, social: Array, alone: Any, rng: np.random.Generator) -> Array:
    """The random change of speed. ``alone`` marks the particles that are their own best informant."""
    size, dim = own.shape
    if draws == "sphere":
        centres = np.where(alone[:, None], own / 2, (own + social) / 3)
        directions = rng.standard_normal(own.shape)
        lengths = rng.random(size) * np.linalg.norm(centres, axis=1) / np.linalg.norm(directions, axis=1)
        return np.asarray(centres + lengths[:, None] * directions)
    first, second = rng.random((2, 1 if draws == "swarm" else size, dim if draws == "coordinate" else 1))
    return np.asarray(first * own + second * social)
