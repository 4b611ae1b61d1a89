"""What counts as a success, and how runs are summed up and ranked."""

from __future__ import annotations

import math
import statistics
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError
from talweg.studies.study import Attempt, Study

LEVEL = 0.05  # of a two-sided test
_TOLERANCE, _ROUNDING = 1e-6, 1e-14


@dataclass(frozen=True)
class Criterion:
    """What the user said about success. What is left open follows from the study's runs."""

    target: float | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.target is not None and not math.isfinite(self.target):
            raise InputError(f"target: found {self.target}; give the best value that is known")
        if self.tolerance is not None and not 0 < self.tolerance < math.inf:
            raise InputError(f"tolerance: found {self.tolerance}; give a positive number")

    def goal(self, study: Study) -> Goal:
        target = study.sign * min(run.score for run in study.runs) if self.target is None else self.target
        gaps = [abs(run.opening - study.sign * target) for run in study.runs if run.opening < math.inf]
        # On an objective that varies little, a tolerance that ignored this would make any first call a success.
        scale = min(max(1, abs(target)), statistics.median(gaps or [1]))
        tolerance = self.tolerance or max(_TOLERANCE * scale, _ROUNDING * abs(target), sys.float_info.min)
        return Goal(target, tolerance, study.sign, known=self.target is not None)


@dataclass(frozen=True)
class Score:
    """The runs of one contender, summed up."""

    method: str
    runs: int
    successes: int
    success_rate: float
    success_sd: float  # √(p(1 − p)/n)
    median_calls: float  # to success, among the runs that succeeded
    calls_per_success: float  # the failed runs' calls included
    best_value: float
    median_value: float
    params: dict[str, Any]  # of the best run
    verdict: str
    errors: list[str]


@dataclass(frozen=True)
class Goal:
    """A run succeeds with its first value that is less than ``tolerance`` short of ``target``."""

    target: float
    tolerance: float
    sign: float
    known: bool  # whether the user gave the target

    def calls_needed(self, run: Attempt) -> float:
        reached = (calls for calls, score in run.progress if score - self.sign * self.target < self.tolerance)
        return next(reached, math.inf)

    def ranks(self, runs: Sequence[Attempt]) -> Array:
        """Successes by their calls, and then the others by their values. Ties share their mean rank."""
        calls = np.array([self.calls_needed(run) for run in runs])
        keys = np.c_[calls, np.where(calls < math.inf, 0, [run.score for run in runs])]
        _, places, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        return np.asarray((counts.cumsum() - (counts - 1) / 2)[places.ravel()])

    def rank_test(self, ours: Sequence[Attempt], theirs: Sequence[Attempt]) -> tuple[bool, float]:
        """Whether ``ours`` rank ahead, and the p-value of the two-sided Mann-Whitney test."""
        from scipy.stats import mannwhitneyu

        ranks = self.ranks([*ours, *theirs]).reshape(2, -1)
        p_value = float(mannwhitneyu(*ranks).pvalue) if np.ptp(ranks) else 1.0
        # With ties SciPy takes the normal approximation, which for few runs goes below what any permutation gives.
        return bool(ranks[0].mean() < ranks[1].mean()), max(p_value, 2 / math.comb(2 * len(ours), len(ours)))

    def score(self, runs: Sequence[Attempt]) -> Score:
        needed = [self.calls_needed(run) for run in runs]
        successes, best = [calls for calls in needed if calls < math.inf], min(runs, key=lambda run: run.score)
        rate, spent = len(successes) / len(runs), sum(map(min, needed, (run.nfev for run in runs)))
        return Score(
            method=best.contender.label,
            runs=len(runs),
            successes=len(successes),
            success_rate=rate,
            success_sd=math.sqrt(rate * (1 - rate) / len(runs)),
            median_calls=statistics.median(successes) if successes else math.nan,
            calls_per_success=spent / len(successes) if successes else math.nan,
            best_value=self.sign * best.score,
            median_value=self.sign * statistics.median(run.score for run in runs),
            params=best.params,
            verdict=best.verdict,
            errors=list(dict.fromkeys(run.error for run in runs if run.error)),
        )
