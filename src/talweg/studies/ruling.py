"""Whether a comparison has a winner, and why.

The first method wins only if it leads every other beyond chance. The tests are two-sided, which pays for having
picked the first from the same runs: of two equal methods either may lead, and it is rarer still to lead several.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from talweg.reporting.notes import counted, joined
from talweg.studies.scores import LEVEL, Goal, Score
from talweg.studies.study import Attempt

BETTER = "better"
FEWEST_SEEDS = 4  # with fewer, even a lead on every run has a chance of more than LEVEL


class Ruling(NamedTuple):
    outcome: str  # better, within_noise, no_success or no_rival
    conclusion: str
    reason: str


class _Lead(NamedTuple):
    p_value: float
    rival: str
    words: str


def rule(goal: Goal, scores: Sequence[Score], runs: Mapping[str, Sequence[Attempt]]) -> Ruling:
    """``scores`` come best first."""
    first, *others = scores
    if not first.successes:
        return Ruling("no_success", "No run succeeded.", "None came within the tolerance of the target.")
    if not others:
        tally = f"It succeeded in {first.successes:,} of {counted(first.runs, 'run')}."
        return Ruling("no_rival", f"Only {first.method} was run.", tally)
    if first.runs < FEWEST_SEEDS:
        reason = f"With {counted(first.runs, 'seed')} any lead may be chance; a winner takes at least {FEWEST_SEEDS}."
        return Ruling("within_noise", "No winner: too few seeds.", reason)
    leads = [_lead(goal, first, other, runs) for other in others]
    closest = max(leads, key=lambda lead: lead.p_value)
    if tied := [lead.rival for lead in leads if lead.p_value >= LEVEL]:
        reason = f"{first.method} ties with {joined(tied)}. Against {closest.rival}, it {closest.words}."
        return Ruling("within_noise", "No winner: the lead is within chance.", reason)
    reason = f"Against {closest.rival}{', its closest rival' if others[1:] else ''}, it {closest.words}."
    return Ruling(BETTER, f"{first.method} wins, beyond chance.", reason)


def _lead(goal: Goal, first: Score, other: Score, runs: Mapping[str, Sequence[Attempt]]) -> _Lead:
    """By its successes; failing that, by the ranks of its runs, in which calls count too."""
    from scipy.stats import fisher_exact

    counts = [[score.successes, score.runs - score.successes] for score in (first, other)]
    tally = f"{counted(first.successes, 'success', 'successes')} to {other.successes:,} in {first.runs:,} runs"
    if (p_value := float(fisher_exact(counts).pvalue)) < LEVEL:
        return _Lead(p_value, other.method, f"succeeded more often: {tally} (Fisher's test, p = {p_value:.2g})")
    ahead, by_rank = goal.rank_test(runs[first.method], runs[other.method])
    if other.successes:
        tally += f", after a median of {counted(round(first.median_calls), 'call')} to {other.median_calls:,.0f}"
    if not ahead:
        return _Lead(p_value, other.method, f"had {tally} (Fisher's test, p = {p_value:.2g})")
    merit = "had" if by_rank >= LEVEL else "ranks ahead, with"
    return _Lead(by_rank, other.method, f"{merit} {tally} (Mann-Whitney test, p = {by_rank:.2g})")
