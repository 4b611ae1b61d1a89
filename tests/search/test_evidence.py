"""Drawn starts are the evidence: the stopping rule, and what must not change a verdict."""

import re
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, signal

import talweg
from talweg.search.stopping import RISK, Count, missable, needed

SEEDS = range(3)
BOX = {"a": (-2, 2), "b": (0, 1)}
TWINS = {"square": (1, 0.05), "b": (0.5, 0.05), "a": (0.05, 10)}
SIX = {f"m{i}": (target, 0.1) for i, target in enumerate([1, 2, 3, 2, 1, 4])}


def twins(a, b):
    return {"square": a * a, "b": b, "a": a}


def six(a, b):
    return [a, b, a + b, a * b, 1.1 * a * a, b * b]


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def advised(result):
    return int(re.search(r"budget of about ([\d,]+)", result.message)[1].replace(",", ""))


def test_the_rule_is_its_derivation():
    assert [needed(valleys) for valleys in (1, 2, 3, 5)] == [8, 17, 26, 44]
    for starts in (1, 8, 100):
        assert (1 - missable(starts)) ** starts == pytest.approx(RISK)
    assert missable(needed(4)) <= 1 / 12 < missable(needed(4) - 1)


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.none() | st.integers(0, 3), max_size=60), st.lists(st.integers(0, 30), max_size=30))
def test_further_starts_never_undo_a_count_that_was_enough(ends, later):
    count = Count.of(ends, 1)
    assert Count.of(ends + later, 1).confirmed >= count.confirmed == (count.missing == 0)
    assert not count.confirmed or (count.hits >= 3 and count.starts >= 8)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "slack", [None, "square <= 1000", "a + b <= 50", optimize.NonlinearConstraint(lambda x: x[0] ** 2, -np.inf, 1000)]
)
def test_a_slack_constraint_changes_no_verdict(slack, seed):
    assert talweg.calibrate(twins, BOX, TWINS, constraints=slack, seed=seed).verdict == "several_optima"
    one = talweg.calibrate(twins, BOX, TWINS | {"a": (1, 0.1)}, constraints=slack, seed=seed)
    assert one.verdict == "agree" and one.x == pytest.approx([1, 0.5], abs=1e-4)


@pytest.mark.parametrize("factor", [1e-4, 1e5])
def test_a_rescaled_parameter_changes_no_conclusion(factor):
    bounds = BOX | {"a": (-2 * factor, 2 * factor)}
    for targets in (TWINS, TWINS | {"a": (1, 0.1)}):
        plain = talweg.calibrate(twins, BOX, targets)
        scaled = talweg.calibrate(lambda a, b: twins(a / factor, b), bounds, targets)
        assert scaled.verdict == plain.verdict and scaled.x / [factor, 1] == pytest.approx(plain.x, abs=1e-4)
        assert scaled.standard_errors["a"] / factor == pytest.approx(plain.standard_errors["a"], rel=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("bounds", [(0, 1000), (-300, 1000), (0, 1e6)])
def test_bounds_that_are_far_too_wide_hide_no_second_root(bounds, seed):
    targets = {"roots": (0, 0.01), "b": (0.5, 0.05)}
    result = talweg.calibrate(lambda a, b: [(a - 1) * (a - 2), b], dict.fromkeys("ab", bounds), targets, seed=seed)
    assert result.verdict == "several_optima"
    assert sorted(optimum.params["a"] for optimum in result.optima[:2]) == pytest.approx([1, 2], abs=1e-3)


@pytest.mark.parametrize("budget", [180, 1500])
def test_a_small_budgets_calls_begin_a_larger_ones(budget):
    small, next_one, large = (
        talweg.minimize(rosenbrock, [(-2, 2)] * 3, budget=calls) for calls in (budget, budget + 1, 3 * budget)
    )
    assert small.verdict == next_one.verdict and small.fun == pytest.approx(next_one.fun, abs=1e-15)
    shared = set(small.history.value) & set(large.history.value)
    assert len(shared) > 0.8 * small.history.value.nunique()


def test_more_budget_takes_away_no_answer_and_no_standard_error():
    best, has_errors, agreed = np.inf, False, False
    for budget in range(20, 140, 3):
        result = talweg.calibrate(six, dict.fromkeys("ab", (0, 3)), SIX, budget=budget)
        now = np.isfinite(list(result.standard_errors.values())).all(), result.verdict == "agree"
        assert result.fun <= best + 0.01 and now[0] >= has_errors and now[1] >= agreed, budget
        best, (has_errors, agreed) = min(best, result.fun), now
    assert has_errors and agreed


@pytest.mark.parametrize("seed", range(6))
def test_a_period_among_many_false_ones_is_found_or_not_claimed(seed):
    rng, t = np.random.default_rng(seed), np.arange(140)
    y = np.sin(2 * np.pi * t / rng.uniform(7, 30)) + signal.lfilter([1], [1, -0.4], rng.normal(size=t.size))

    def waves(period):
        return np.c_[np.cos(2 * np.pi * t / period), np.sin(2 * np.pi * t / period)]

    lowest = min(np.linalg.lstsq(waves(period), y)[1][0] for period in np.geomspace(6, 40, 3000))
    result = talweg.least_squares(lambda x: waves(x[2]) @ x[:2] - y, [(-3, 3), (-3, 3), (6, 40)], seed=seed)
    assert result.verdict == "unconfirmed" or result.fun < lowest + 0.01
    assert int(re.search(r"of (\d+) random starts", result.checks[0].message)[1]) > needed(1)


def test_agree_states_what_it_may_have_missed_in_words_that_are_true():
    result = talweg.calibrate(six, dict.fromkeys("ab", (0, 3)), SIX)
    starts, share = map(int, re.search(r"of (\d+) random starts led to .* under (\d+)%", result.message).groups())
    assert starts == 8 and (1 - share / 100) ** starts <= 0.05 < (1 - (share - 1) / 100) ** starts
    assert "ended at" not in result.message + result.appendix()


def test_starts_chosen_by_their_values_prove_nothing():
    points = [[0.1 * i, 0.5] for i in range(10)]
    result = talweg.minimize(lambda a, b: (a - 1) ** 2 + (b - 0.5) ** 2, BOX, scan=None, x0=points, anneal=None)
    assert result.verdict == "unconfirmed" and result.optima[0].hits > 2 and "needs a scan" in result.message


@pytest.mark.parametrize("budget", [5, 12, 30])
def test_the_advice_is_one_budget_that_suffices_within_two_tries(budget):
    def run(budget):
        return talweg.calibrate(six, dict.fromkeys("ab", (0, 3)), SIX, budget=budget)

    result = run(budget)
    notes = " ".join(result.inference.notes.values())
    assert {int(found) for found in re.findall(r"try a budget of (\d+)", notes)} <= {advised(result)}
    for _ in range(2):
        result = result if result.verdict == "agree" else run(advised(result))
    assert result.verdict == "agree" and not result.inference.notes


def test_a_budget_that_is_said_to_be_spent_is():
    result = talweg.minimize(lambda x: 50 * rosenbrock(x), [(-2, 2)] * 8, likelihood=True, budget=3000)
    assert result.stopped == "budget" and result.nfev > 2950


def test_a_run_that_max_time_ends_has_errors_for_an_optimum_that_has_stood():
    calls = []

    def model(x):
        calls.append(x)
        time.sleep(10 * (len(calls) > 400))
        return [*(x - 0.3), *(3 * np.sin(40 * (x - 0.3)))]

    targets = {f"m{i}": (0, 0.1) for i in range(6)}
    result = talweg.calibrate(model, [(0, 1)] * 3, targets, x0=[0.301] * 3, max_time=5, budget=10**5)
    assert result.stopped == "max_time" and np.isfinite(list(result.standard_errors.values())).all()
    assert "budget" not in result.message and (result.verdict == "agree" or "max_time" in result.message)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_wide_search_comes_to_the_same_verdicts(seed):
    for targets, verdict in ((TWINS, "several_optima"), (TWINS | {"a": (1, 0.1)}, "agree")):
        assert talweg.calibrate(twins, BOX, targets, width=16, seed=seed).verdict == verdict
