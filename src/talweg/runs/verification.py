"""Stored answers are checked before they are trusted: the model is called again at a few of their points."""

from __future__ import annotations

import math
from collections.abc import Callable, Container
from typing import NamedTuple

import numpy as np

from talweg.arrays import Array, Indices
from talweg.calls.ledger import Ledger
from talweg.errors import RunError, brief
from talweg.objectives.answers import ALL_TERMS, Answer, Wants
from talweg.objectives.readings import folded
from talweg.space.names import array_of
from talweg.space.space import Space

ROUNDING = 5e-7  # of a number's size: single precision on another processor
FLOOR = 1e-9  # of its usual distance from the best point's, for numbers that vanish there
NOISE_MARGIN = 5  # times the largest gap between repeated calls
_TOLERANCE = 1e-3  # of that usual distance: no solver stops further from its solution
_STRAYS, _FURTHEST = 0.2, 30  # of many noisy numbers, so many may exceed a margin that three repeats set; and so far
_SAMPLE, _KINDS = 200, 8  # stored calls that show the usual distance; and kinds of failure that are tried again


class Outcome(NamedTuple):
    change: str = ""  # how the model's answer differs, if it does
    passing: tuple[str, ...] = ()  # the likenesses of stored failures that no longer happen


class Verification:
    """``ask`` calls the model. The ledger holds the stored answers, scored by today's question.

    ``targeted`` are the moments that it scores, if the model may return others.
    """

    def __init__(
        self, ledger: Ledger, space: Space, ask: Callable[[Array, Wants], Answer], targeted: Container[str] | None
    ) -> None:
        self._ledger, self._space, self._ask, self._targeted = ledger, space, ask, targeted
        entries = np.delete(np.arange(len(ledger.scores)), [0, *ledger.repeats])
        worked = ledger.values(entries) < math.inf
        self._worked, self._failed = entries[worked], entries[~worked]

    def outcome(self, points: int, lasting: Container[str] = ()) -> Outcome:
        """So many points that worked, the best and a distant one; then each kind of failure that is not ``lasting``.

        Raises ``RunError`` if the model now fails wherever it is tried.
        """
        if not self._worked.size:
            return Outcome()
        ledger = self._ledger
        ranked = self._worked[ledger.values(self._worked).argsort(kind="stable")]
        # A likelihood's terms were kept only beside the best point.
        best = max(ranked[: 10 * ledger.width].tolist(), key=lambda entry: ledger.answer(entry).numbers.size)
        early = self._worked[:_SAMPLE]  # before the search closed in
        other = int(early[self._distances(early, best).argsort()[3 * early.size // 4]])
        for entry in list(dict.fromkeys([best, other]))[:points]:
            answer = self._call(entry)
            if answer is None and entry == best and self._call(other) is None:
                raise RunError(
                    f"the model fails where it worked before ({self._cause}); mend it and run the same command "
                    "again: the stored calls are kept. To start again without them, use fresh (--fresh)"
                )
            if (answer := answer or self._call(entry)) is None:
                return Outcome(f"it now fails at {self._where(entry)} ({self._cause})")
            if change := self._compare(entry, answer, other if entry == best else best):
                return Outcome(change)
        suspects = [(kind, entry) for kind, entry in self._suspects(best).items() if kind not in lasting]
        return Outcome(passing=tuple(kind for kind, entry in suspects[:_KINDS] if self._call(entry)))

    def _distances(self, entries: Indices, entry: int) -> Array:
        points = self._space.to_cube(self._ledger.rows([entry, *entries]))
        return np.asarray(np.linalg.norm(points[1:] - points[0], axis=1))

    def _suspects(self, best: int) -> dict[str, int]:
        """Of each kind, the failure nearest to the best point: among the last calls, if those failed."""
        failed = self._failed[-100 * _SAMPLE :]
        is_last = (failed > self._worked[-1]) & (np.count_nonzero(failed > self._worked[-1]) > 2)
        found: dict[str, int] = {}
        for entry in failed[np.lexsort((self._distances(failed, best), ~is_last))].tolist():
            found.setdefault(self._ledger.failure(entry).likeness, entry)
        return found

    def _call(self, entry: int) -> Answer | None:
        answer = self._ask(self._ledger.row(entry), Wants(terms=ALL_TERMS))
        self._cause = answer.failure.message if answer.failure else "it gave no number"
        return answer if math.isfinite(self._ledger.score_of(answer)) else None

    @np.errstate(all="ignore")
    def _compare(self, entry: int, answer: Answer, distant: int) -> str:
        """How an answer differs from the stored one, if some number does by more than its own jitter."""
        ledger, stored = self._ledger, self._ledger.answer(entry)
        # Entries that have since got labels may have met other targets by position, which only the score shows.
        gone = sorted(filter(array_of, set(stored.names or ()) - set(answer.names or ())))
        if gone and not math.isclose(ledger.score_of(answer), ledger.score_of(stored), rel_tol=1e-6, abs_tol=1e-9):
            return f"it no longer returns {gone[0]!r}"
        old, new = self._numbers(stored, stored), self._numbers(answer, stored)
        if new.shape != old.shape:
            return f"it now returns {answer.numbers.size} numbers at {self._where(entry)}, not {stored.numbers.size}"
        names = [*(stored.names or [""] * stored.numbers.size), *stored.extras]
        usual, jitter = self._usual(stored, old), self._jitter(stored, old)
        allowed = ROUNDING * np.abs(old) + FLOOR * usual + FLOOR * self._size_of_others(names, old)
        gaps = np.nan_to_num(np.abs(new - old))  # a number that is missing on either side is none that is scored
        # A solver that starts from its last solution answers otherwise after a distant call, or after a near one.
        before = int(self._worked[max(0, int(self._worked.searchsorted(entry)) - 1)])
        for detour in (None,) if (jitter > _TOLERANCE * usual).any() else (distant, before):
            is_large = (gaps > _TOLERANCE * usual + allowed)[jitter == 0].any() and ledger.twins()
            if is_large or not _excess(gaps, allowed, jitter, usual).any():
                break
            twin = self._again(entry, stored, detour)
            jitter, gaps = np.fmax(jitter, np.abs(twin - new)), np.fmin(gaps, np.abs(twin - old))
        if not (excess := _excess(gaps, allowed, jitter, usual)).any():
            return ""
        worst = int(excess.argmax())
        what = repr(names[worst]) if names[worst] else "its answer"
        return f"{what} at {self._where(entry)} was {old[worst]:.8g} and is now {new[worst]:.8g}"

    def _again(self, entry: int, stored: Answer, detour: int | None) -> Array:
        if detour:
            self._call(detour)
        answer, old = self._call(entry), self._numbers(stored, stored)
        found = self._numbers(answer, stored) if answer else old[:0]
        return found if found.shape == old.shape else np.full(old.shape, math.nan)

    def _alike(self, entries: list[int], stored: Answer, size: int) -> list[Array]:
        found = (self._numbers(self._ledger.answer(entry), stored) for entry in entries)
        return [numbers for numbers in found if numbers.size == size]

    def _usual(self, stored: Answer, old: Array) -> Array:
        """By how much each number differs at other points."""
        others = self._alike(self._worked[:_SAMPLE].tolist(), stored, old.size)[:20] or [old]
        return np.asarray(np.nan_to_num(np.quantile(np.abs(np.array(others) - old), 0.25, axis=0), posinf=0))

    def _jitter(self, stored: Answer, old: Array) -> Array:
        """By how much each number differed when the stored run repeated a call."""
        pairs = (self._alike(list(pair), stored, old.size) for pair in self._ledger.twins())
        return np.asarray(np.fmax.reduce([np.zeros(old.size), *(np.abs(p[0] - p[1]) for p in pairs if len(p) == 2)]))

    def _size_of_others(self, names: list[str], old: Array) -> Array:
        """Beside the scored numbers, one that is only shown and next to 0 is what a solver left over."""
        shown = np.array([bool(name) and name not in (self._targeted or ()) for name in names])
        return np.asarray(shown * min(1.0, float(np.nan_to_num(np.abs(old[~shown])).max(initial=0))))

    def _numbers(self, answer: Answer, like: Answer) -> Array:
        """In the form of another answer: its moments in their order, or its sums of terms; and then its extras."""
        found, extras = answer.numbers, [answer.extras.get(name, math.nan) for name in like.extras]
        if self._ledger.is_scalar:
            found = folded(found, like.numbers.size)
        elif like.names and answer.names and like.names != answer.names:
            by_name = dict(zip(answer.names, found, strict=True))
            found = np.array([by_name.get(name, math.nan) for name in like.names])
        return np.concatenate([found, extras])

    def _where(self, entry: int) -> str:
        return brief(self._space.parameters.named(self._ledger.row(entry)), 100)


def _excess(gaps: Array, rounding: Array, jitter: Array, usual: Array) -> Array:
    """Each gap as a multiple of what it may be, where that is too much."""
    # A Newton step squares the error, so a solver that took none may have been off by the jitter's root.
    solver = np.minimum(NOISE_MARGIN * np.sqrt(jitter * usual), _TOLERANCE * usual)
    excess = np.nan_to_num(gaps / (rounding + np.maximum(NOISE_MARGIN * jitter, solver)), posinf=1e300)
    strays = (excess > 1) & (excess < _FURTHEST) & (jitter > 0)
    return np.asarray(excess * (excess > 1) * ~(strays & (strays.sum() <= _STRAYS * np.count_nonzero(jitter))))
