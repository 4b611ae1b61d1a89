"""The least and the greatest value of each output of a function, over a ball that some faces cut.

Each end is a climb by Frank and Wolfe's method: go to the point of the region that lies furthest along the slopes,
look along the way if that disappoints, and measure the slopes again. The first step is exact for any monotone function
of a linear one. An end is a value that the function has taken, so it keeps to the function's range; and every call
serves all outputs, so the entries of an array share the cost.

Moves are in standard errors. So are the tolerances, which a transformation of the output then leaves as they are.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from talweg.arrays import Array, Mask
from talweg.inference.tolerances import DIFFERENCED, FINE, SOLVED
from talweg.local.design import at_once
from talweg.local.faces import Faces
from talweg.polytope import shortest_step

_TOLERANCE = 0.005  # a step that promises less is not taken
_LINEAR, _STRAIGHT = 1e-7, 0.1  # misses of the first slopes: mere rounding; and too small to gain by turning
_ROUNDS, _HALVINGS = 8, 40
_SHARED = 50  # however many outputs there are: measurements of the slopes, and calls that try linear ones
_FAR = 1e4  # radii: the nearest point to one so far out is the furthest that the faces allow
_SIGNS = np.array([[-1.0], [1.0]])


class Regions(NamedTuple):
    """For each output, a ball around 0 and those of the ``faces`` that cut it: ``cuts[output, face]``."""

    radii: Array
    faces: Faces
    cuts: Mask

    def hold(self, move: Array) -> Mask:
        beyond = self.faces.normals @ move > self.faces.slack + SOLVED
        return np.asarray((np.linalg.norm(move) <= self.radii + SOLVED) & ~self.cuts[:, beyond].any(axis=1))

    def faces_of(self, output: int) -> Faces:
        return Faces(self.faces.normals[self.cuts[output]], self.faces.slack[self.cuts[output]])

    def room(self, output: int, move: Array, steps: Array) -> Array:
        """From a ``move`` to the faces alone: a difference may reach a little beyond the ball."""
        normals, slack = self.faces_of(output)
        faces = Faces(normals, np.maximum(slack - normals @ move, 0))
        return faces.room(steps) if slack.size else np.full(len(steps), math.inf)

    def furthest(self, output: int, direction: Array) -> Array:
        """It is the nearest point within the faces to some multiple of the direction: the one on the ball, if any."""
        radius, (normals, slack) = self.radii[output], self.faces_of(output)
        aim = radius * direction / np.linalg.norm(direction)
        if (normals @ aim <= slack).all():
            return np.asarray(aim)

        def nearest(multiple: float) -> Array:
            step = shortest_step(normals, slack - multiple * normals @ aim)
            return np.asarray(0 * aim if step is None else multiple * aim + step)

        def excess(multiple: float) -> float:
            return float(np.linalg.norm(nearest(multiple)) - radius)

        move = nearest(optimize.brentq(excess, 0, _FAR) if excess(_FAR) > 0 else _FAR)
        return np.asarray(move * min(1, self.room(output, 0 * move, move[None])[0]))


class Extremes:
    """``function`` gives the outputs after a move, with NaN for a failure. ``slopes`` has a row for each output.

    Arrays have a row for the low ends, whose *heights* are minus the outputs, and one for the high ends. Each end has
    its best call, and its *base*: the best call at which slopes are known.
    """

    def __init__(self, function: Callable[[Array], Array], centre: Array, slopes: Array, regions: Regions) -> None:
        self._function, self._centre, self._first, self._regions = function, centre, slopes, regions
        self._errors = np.linalg.norm(slopes, axis=1)
        self._best, self._best_at = _SIGNS * centre, np.zeros((2, *slopes.shape))
        self._base, self._base_at, self._slopes = self._best.copy(), self._best_at.copy(), _SIGNS[..., None] * slopes
        self._misses = np.zeros(centre.size)  # of the first slopes, at worst
        self._due, self._turns = np.ones(self._best.shape, dtype=bool), np.zeros(self._best.shape, dtype=bool)
        self._calls = self._measured = 0

    def note(self, move: Array, outputs: Array) -> None:
        """Take a call into account."""
        inside = self._regions.hold(move)
        better = (_SIGNS * outputs > self._best) & inside
        self._best[better], self._best_at[better] = (_SIGNS * outputs)[better], move
        misses = np.nan_to_num(np.abs(outputs - self._centre - self._first @ move), nan=math.inf)
        self._misses = np.maximum(self._misses, np.where(inside, misses, 0))

    def ends(self, outputs: list[int]) -> Array:
        """The lows and the highs. Only those of the given ``outputs`` are looked for."""
        ends, axes = list(itertools.product(outputs, (0, 1))), np.eye(self._first.shape[1])
        if not self._errors[outputs].all():  # no slope shows the way
            for axis in (*axes, *-axes):
                self._call(self._regions.furthest(outputs[self._errors[outputs].argmin()], axis))
        for round_, (output, side) in itertools.product(range(_ROUNDS), ends):
            if self._is_linear(output) and (round_ or self._calls >= _SHARED):
                continue
            if round_ and self._should_turn(side, output):
                self._measure(self._best_at[side, output].copy(), output)
            if self._due[side, output] and self._best[side, output] < math.inf:
                self._due[side, output] = False
                self._step(side, output)
        for output, side in ends:
            self._finish(side, output)
        return np.asarray(_SIGNS * self._best + 0.0)

    def _is_linear(self, output: int) -> bool:
        return bool(self._misses[output] <= _LINEAR * self._errors[output])

    def _should_turn(self, side: int, output: int) -> bool:
        gain = self._best[side, output] - self._base[side, output]
        has_moved = _TOLERANCE * np.linalg.norm(self._slopes[side, output]) < gain < math.inf
        return bool(has_moved and self._misses[output] > _STRAIGHT * self._errors[output] and self._measured < _SHARED)

    def _call(self, move: Array) -> Array:
        self._calls += 1
        self.note(move, outputs := self._function(move))
        return outputs

    def _measure(self, move: Array, output: int) -> None:
        """The slopes of all outputs, for the ends whose base this improves on."""
        self._measured += 1

        def changes(steps: Array) -> Array:
            found = np.array([self._function(move + step) for step in steps]) - outputs
            return np.column_stack([found[:, output], found])

        outputs, steps = self._function(move), FINE * np.eye(move.size)
        found = at_once(
            changes, np.zeros(1 + outputs.size), steps, lambda s: self._regions.room(output, move, s), central=False
        )
        slopes = _SIGNS[..., None] * np.nan_to_num(found.slopes[:, 1:].T / FINE)
        better = (_SIGNS * outputs > self._base) & self._regions.hold(move)
        better &= self._misses > _STRAIGHT * self._errors
        self._base[better], self._base_at[better] = (_SIGNS * outputs)[better], move
        self._slopes[better], self._due[better] = slopes[better], True

    def _step(self, side: int, output: int) -> None:
        slopes, start, base = self._slopes[side, output], self._base_at[side, output], self._base[side, output]
        if not 0 < (size := float(np.linalg.norm(slopes))) < math.inf:
            return
        aim = self._regions.furthest(output, slopes)
        promise, tolerance = float(slopes @ (aim - start)), _TOLERANCE * size
        if min(promise, slopes @ (aim - self._best_at[side, output])) <= tolerance:
            return

        def gain(share: float) -> float:
            height = _SIGNS[side, 0] * self._call(start + share * (aim - start))[output]
            return -math.inf if math.isnan(height) else float(height - base)

        gains = {0.0: 0.0, 1.0: gain(1.0)}
        if gains[1] >= promise / 2:
            return
        top = promise / (promise - gains[1]) / 2 or 0.5  # of the parabola that has the slope at the base
        gains[top] = gain(top)
        is_parabola = math.isclose(gains[top], promise * top / 2, rel_tol=0.05)
        if not (is_parabola or 0 <= gains[top] <= gains[1]) and self._is_pole(gain, gains, tolerance, output):
            self._best[side, output] = math.inf
            if min(filter(math.isfinite, gains.values())) < -math.sqrt(max(gains.values()) * promise):
                self._best[1 - side, output] = math.inf  # the sign changes across it
        self._turns[side, output] |= max(gains.values()) > max(0, gains[1])

    def _is_pole(self, gain: Callable[[float], float], gains: dict[float, float], enough: float, output: int) -> bool:
        """Close in on the highest point of a line, and say if the gains never fade. A logarithm's stay level."""
        highest = []
        for _ in range(_HALVINGS):
            shares = sorted(gains)
            place = shares.index(top := max(shares, key=gains.__getitem__))
            beside = [share for share in shares[max(place - 1, 0) : place + 2] if share != top]
            if gains[top] - max(gains[share] for share in beside) <= enough:
                return False
            highest.append(gains[top])
            share = (top + max(beside, key=lambda share: abs(share - top))) / 2
            gains[share] = gain(share)
        early = highest[_HALVINGS // 2]
        return bool(highest[-1] - early > max(early / 4, self._errors[output]))

    def _finish(self, side: int, output: int) -> None:
        best, error = self._best[side, output], self._errors[output]
        if self._is_linear(output) and error > 0:  # it may have had no call of its own
            slopes = _SIGNS[side] * self._first[output]
            height = _SIGNS[side, 0] * self._centre[output] + slopes @ self._regions.furthest(output, slopes)
            self._best[side, output] = height if height > best + DIFFERENCED * error else best
        elif self._turns[side, output] and -2 * _TOLERANCE * error <= best < 0:
            self._best[side, output] = 0  # the least of a square, say, which no search meets exactly
