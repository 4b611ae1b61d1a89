"""What a search method is given, and what it must offer."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from talweg.arrays import Array, Indices
from talweg.local.faces import Faces

Search = Generator[Array, Array, Any]
"""``values = yield points``: ``(n, dim)`` points give ``n`` values, with +inf for a failure."""

NARROW = 4  # the width up to which calls count for more than time


class Discrete(NamedTuple):
    """Coordinates that stand for one discrete parameter with ``count`` values or items.

    integer: ``shift(u, k)`` is the coordinate k values on. categorical: ``count`` equal bins.
    subset: an item is in where its coordinate exceeds 1/2. permutation: the coordinates' ranks.
    """

    type: str
    coordinates: slice
    count: float  # type: ignore[assignment]
    shift: Callable[[float, int], float] | None = None


class Stretched(Protocol):
    """A parameter on a linear scale whose bounds are open or far apart, so that the cube is no measure of its steps."""

    def from_cube(self, u: Any) -> Any: ...

    def to_cube(self, x: Array) -> Any: ...

    def unit(self, value: float) -> float:
        """A long step from this value."""


class Known(NamedTuple):
    """Calls that worked: their points, their values, and their residuals if the objective has any."""

    points: Array
    values: Array
    residuals: list[Any]


def _clip(points: Array) -> Array:
    return np.minimum(np.maximum(points, 0), 1)


def _nothing(*args: Any, **columns: Any) -> None:
    return None


@dataclass
class Task:
    """One search's problem, in the unit cube.

    Points need not be valid: they are clipped and projected before the model sees them, and a
    point seen before costs nothing. The search is suspended when its share of the budget is spent.
    """

    dim: int
    rng: np.random.Generator
    budget: int  # calls to plan for
    start: Array  # for a scan, the user's start or the middle
    start_value: float = math.inf
    width: int = 1  # points worth having in one batch
    spread: float = 1.0  # a typical difference between good and middling values
    best_known: float = math.inf  # the best value of earlier stages
    discrete: tuple[Discrete, ...] = ()
    project: Callable[[Array], Array] = _clip  # where (n, dim) points really go
    # The user's inequalities near a point, as (normals, slack) with normals @ step <= slack.
    inequalities: Callable[[Array], tuple[Array, Array]] | None = None
    # For the start or a point that was yielded; None where the call failed or did not keep it.
    residuals: Callable[[Array], Array | None] | None = None
    gradient: Callable[[Array], Array | None] | None = None
    # Adds rows to the method's own history. A column is a number, an (n,) array, or (n, dim) points;
    # one whose name ends in "value" holds values of the objective. Arrays are kept, not copied.
    record: Callable[..., None] = field(default=_nothing)
    jacobian: Callable[[Array], Array | None] | None = None  # of the residuals, like the gradient
    known: Callable[[], Known] | None = None  # the calls of all finished stages, and those reused from earlier runs
    tolerance: float = 0.0  # a difference in value that does not matter, where the problem has one
    rounding: float = 4e-15  # the share of a value that may be rounding error; far more in single precision
    terms: Callable[[Array], Array | None] | None = None  # of a likelihood, or sums of them; like the residuals
    stretched: Mapping[int, Stretched] = field(default_factory=dict)  # by coordinate
    sizes: Callable[[Array], Array] = np.ones_like  # the steps that change each parameter by about its own size
    batch: Callable[[], int] = lambda: 1  # points that a descent may ask for at once, where it would need but one
    keep: Callable[[Array], None] = field(default=_nothing)  # takes the residuals' slopes where a descent ended

    @property
    def continuous(self) -> Indices:
        """The coordinates that belong to no discrete parameter."""
        smooth = np.ones(self.dim, dtype=bool)
        for part in self.discrete:
            smooth[part.coordinates] = False
        return np.flatnonzero(smooth)

    def faces(self, point: Array) -> Faces:
        """The cube's and the user's, seen from a point."""
        return Faces.of_box(point, 1 - point, *([self.inequalities(point)] if self.inequalities else []))

    def at(self, start: Array, value: float) -> Task:
        return dataclasses.replace(self, start=start, start_value=value)


class Stage:
    """A method: a frozen dataclass whose fields are its settings, with one ``search`` generator."""

    independent: ClassVar[bool] = False  # a scan whose points do not depend on one another's values
    smooth: ClassVar[bool] = False  # moves real parameters only; discrete ones are held at the start
    needs_residuals: ClassVar[bool] = False

    def search(self, task: Task) -> Search:
        """Yield points and receive their values. A polish returns True if it ended at a minimum."""
        raise NotImplementedError

    def calls(self, dim: int) -> int | None:
        """The calls that one search needs, if the settings fix that; else it fits ``task.budget``."""
        return None

    def review(self, dim: int, budget: int | None) -> list[str]:
        """Warnings about the settings on this problem. Raises ``ValueError`` if they cannot work."""
        return []


def require(condition: bool, name: str, found: Any, due: str) -> None:
    """Check a setting in ``__post_init__``."""
    if not condition:
        raise ValueError(f"{name}: found {found!r}; it must be {due}")


class Tracked:
    """Wraps searches to keep the best point that any of them has seen."""

    def __init__(self, task: Task) -> None:
        self.task, self.value = task, task.start_value
        self._point: Array | None = None  # as it was yielded

    @property
    def point(self) -> Array:
        return self.task.start if self._point is None else self.task.project(self._point)[0]

    def run(self, method: Callable[[Task], Search], *, smooth: bool = False) -> Search:
        """Search from the best point so far; if ``smooth``, over the real parameters only."""
        task, lift = self.task.at(self.point, self.value), _same
        if smooth and task.discrete:
            task, lift = real_part(task)
            if not task.dim:
                return True
        search, values = method(task), None
        while True:
            try:
                points = lift(search.send(values))  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            values = yield points
            if len(values) and values[best := values.argmin()] < self.value:
                self._point, self.value = points[best : best + 1].copy(), float(values[best])


def _same(points: Array, /) -> Array:
    return points


def real_part(task: Task) -> tuple[Task, Callable[[Array], Array]]:
    real = task.continuous

    def lift(points: Array) -> Array:
        whole = np.tile(task.start, (*points.shape[:-1], 1))
        whole[..., real] = points
        return whole

    def inequalities(point: Array) -> tuple[Array, Array]:
        assert task.inequalities
        normals, slack = task.inequalities(lift(point))
        return normals[:, real], slack

    def lifted(reader: Callable[[Array], Any] | None, columns: Any = slice(None)) -> Any:
        return reader and (lambda point: None if (whole := reader(lift(point))) is None else whole[..., columns])

    def record(**columns: Any) -> None:
        task.record(**{name: lift(cells) if np.ndim(cells) == 2 else cells for name, cells in columns.items()})

    part = dataclasses.replace(
        task,
        dim=real.size,
        start=task.start[real],
        discrete=(),
        project=lambda points: task.project(lift(points))[:, real],
        inequalities=task.inequalities and inequalities,
        residuals=lifted(task.residuals),
        terms=lifted(task.terms),
        gradient=lifted(task.gradient, real),
        jacobian=lifted(task.jacobian, real),
        sizes=lifted(task.sizes, real),
        stretched={place: task.stretched[i] for place, i in enumerate(real.tolist()) if i in task.stretched},
        record=record,
        known=None,
        keep=_nothing,
    )
    return part, lift
