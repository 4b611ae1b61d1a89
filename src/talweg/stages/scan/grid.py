"""The regular grid."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from talweg.stages.base import Search, Stage, Task, require
from talweg.stages.scan.samples import CHUNK

MAX_POINTS = 50_000_000


@dataclass(frozen=True)
class Grid(Stage):
    """Equally spaced points on each axis, ends included, streamed in chunks."""

    points: int | tuple[int, ...] | None = None  # on every axis, or on each; by default what the share allows

    independent: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(self.points is None or min(self._counts(1), default=0) >= 1, "points", self.points, "at least 1")

    def _counts(self, dim: int) -> list[int]:
        return [self.points] * dim if isinstance(self.points, int) else list(self.points or ())

    def calls(self, dim: int) -> int | None:
        return None if self.points is None else math.prod(self._counts(dim))

    def review(self, dim: int, budget: int | None) -> list[str]:
        if self.points is not None:
            require(len(self._counts(dim)) == dim, "points", self.points, f"one count, or {dim}: one for each axis")
        size = self.calls(dim) or 1
        if size > min(MAX_POINTS, budget or MAX_POINTS):
            shown = f"{size:,}" if size < 10**12 else f"10^{math.log10(size):.4g}"
            limit = f"the limit of {MAX_POINTS:,}" if size > MAX_POINTS else f"the budget of {budget:,}"
            raise ValueError(
                f'points: a grid of {shown} points is above {limit}; use fewer, or a Halton scan (method = "halton")'
            )
        return []

    def search(self, task: Task) -> Search:
        counts = self._counts(task.dim) or _fitting(task.dim, min(task.budget, MAX_POINTS))
        axes = [np.linspace(0, 1, count) if count > 1 else np.array([0.5]) for count in counts]
        size = math.prod(counts)
        for first in range(0, size, CHUNK):
            index = np.arange(first, min(first + CHUNK, size), dtype=np.int32)
            points = np.empty((index.size, task.dim))
            for axis in reversed(range(task.dim)):
                rest = index // counts[axis]
                points[:, axis] = axes[axis][index - rest * counts[axis]]
                index = rest
            yield points


def _fitting(dim: int, budget: int) -> list[int]:
    """Equal counts within the budget; if even the corners are too many, the later axes get their middle."""
    count = int((budget + 0.5) ** (1 / dim))
    if count > 1:
        return [count] * dim
    doubled = max(budget, 1).bit_length() - 1
    return [2] * doubled + [1] * (dim - doubled)
