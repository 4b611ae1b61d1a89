"""Stored answers are checked before they are trusted: the model is called again at one or two of their points."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from talweg.arrays import Array, Indices
from talweg.calls.ledger import Ledger
from talweg.errors import RunError, brief
from talweg.objectives.answers import Answer
from talweg.space.names import array_of
from talweg.space.space import Space

ROUNDING = 5e-7  # of a number's size: single precision on another processor
FLOOR = 1e-9  # of its usual distance from the best point's, for numbers that vanish there
NOISE_MARGIN = 5  # times the largest gap between repeated calls
_SAMPLE = 200


class Outcome(NamedTuple):
    change: str = ""  # how the model's answer differs, if it does
    passing: str | None = None  # the likeness of a stored failure that no longer happens


class Verification:
    """``ask`` calls the model. The ledger holds the stored answers, scored by today's question."""

    def __init__(self, ledger: Ledger, space: Space, ask: Callable[[Array], Answer]) -> None:
        self._ledger, self._space, self._ask = ledger, space, ask
        entries = np.delete(np.arange(len(ledger.scores)), [0, *ledger.repeats])
        worked = ledger.values(entries) < math.inf
        self._worked, self._failed = entries[worked], entries[~worked]

    def outcome(self, points: int = 2) -> Outcome:
        """The best point first; then a failure, if there is one, or else a middling point.

        Raises ``RunError`` if the model now fails wherever it is tried.
        """
        if not self._worked.size:
            return Outcome()
        ranked = self._worked[self._ledger.values(self._worked).argsort(kind="stable")]
        early = self._worked[:_SAMPLE]  # before the search closed in
        best, other = int(ranked[0]), int(early[self._distances(early, int(ranked[0])).argsort()[3 * early.size // 4]])
        if (answer := self._call(best)) is None:
            if self._call(other) is None:
                raise RunError(
                    f"the model fails where it worked before ({self._cause}); mend it and run the same command "
                    "again: the stored calls are kept. To start again without them, use fresh (--fresh)"
                )
            if (answer := self._call(best)) is None:
                return Outcome(f"it now fails at {self._where(best)} ({self._cause})")
        change, noisy = self._compare(best, answer)
        if change or noisy or points < 2:
            return Outcome(change)
        if self._failed.size:
            failed = self._suspect(best)
            return Outcome(passing=self._call(failed) and self._ledger.failure(failed).likeness)
        again = self._call(other) if other != best else answer
        return Outcome(self._compare(other, again)[0] if again else "")

    def _distances(self, entries: Indices, entry: int) -> Array:
        points = self._space.to_cube(self._ledger.rows([entry, *entries]))
        return np.asarray(np.linalg.norm(points[1:] - points[0], axis=1))

    def _suspect(self, best: int) -> int:
        """The failure likeliest to have been the machine's: the nearest to the best, among the last if they failed."""
        last = self._failed[self._failed > self._worked[-1]]
        failed = (last if last.size > 2 else self._failed)[-100 * _SAMPLE :]
        return int(failed[self._distances(failed, best).argmin()])

    def _call(self, entry: int) -> Answer | None:
        answer = self._ask(self._ledger.row(entry))
        score = self._ledger.score_of(answer)
        self._cause = answer.failure.message if answer.failure else "it gave no number"
        return answer if math.isfinite(score) else None

    def _compare(self, entry: int, answer: Answer) -> tuple[str, bool]:
        """How an answer differs from the stored one by more than noise, and whether a second call was needed."""
        ledger, old = self._ledger, self._numbers(self._ledger.answer(entry))
        new, stored = self._numbers(answer, like=entry), ledger.answer(entry)
        # Entries that have since got labels may have met other targets by position, which only the score shows.
        gone = sorted(filter(array_of, set(stored.names or ()) - set(answer.names or ())))
        if gone and not math.isclose(ledger.score_of(answer), ledger.score_of(stored), rel_tol=1e-6, abs_tol=1e-9):
            return f"it no longer returns {gone[0]!r}", False
        if new.shape != old.shape:
            return f"it now returns {new.size} numbers at {self._where(entry)}, not {old.size}", False
        others = [self._numbers(ledger.answer(other), like=entry) for other in self._worked[:_SAMPLE].tolist()]
        with np.errstate(all="ignore"):
            usual = np.quantile(
                [np.abs(other - old) for other in others if other.shape == old.shape][:20], 0.25, axis=0
            )
            allowed = ROUNDING * np.abs(old) + FLOOR * np.nan_to_num(usual, posinf=0)
            if not (np.abs(new - old) > allowed).any():
                return "", False
            # Only a model whose calls differ from one another has noise to excuse it.
            second = self._call(entry)
            twin = self._numbers(second, like=entry) if second else new
            if twin.shape == new.shape and (np.abs(twin - new) > 0).any():
                pairs = [[self._numbers(ledger.answer(one), like=entry) for one in pair] for pair in ledger.twins()]
                gaps = [np.abs(a - b) for a, b in [(twin, new), *pairs] if a.shape == b.shape == new.shape]
                allowed += NOISE_MARGIN * np.fmax.reduce(gaps)
                new = (new + twin) / 2
            excess = np.nan_to_num(np.abs(new - old) / allowed)
        # Among many noisy numbers, a few exceed any margin that three repeats can set.
        if (excess > 1).mean() <= (0.2 if (twin != new).any() else 0):
            return "", True
        worst, names = int(excess.argmax()), ledger.answer(entry).names
        what = f"{names[worst]!r}" if names else "its answer"
        return f"{what} at {self._where(entry)} was {old[worst]:.8g} and is now {new[worst]:.8g}", True

    def _numbers(self, answer: Answer, like: int | None = None) -> Array:
        """Comparable numbers: a likelihood's total, or the moments in the order of another entry's."""
        if self._ledger.is_scalar:
            return np.array([answer.numbers.sum()])
        names = None if like is None else self._ledger.answer(like).names
        if not (names and answer.names) or names == answer.names:
            return answer.numbers
        by_name = dict(zip(answer.names, answer.numbers, strict=True))
        return np.array([by_name.get(name, math.nan) for name in names])

    def _where(self, entry: int) -> str:
        return brief(self._space.parameters.named(self._ledger.row(entry)), 100)
