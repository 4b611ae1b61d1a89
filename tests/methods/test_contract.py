"""What every method owes its user."""

import itertools
import math
import warnings

import numpy as np
import pandas as pd
import pytest

import talweg
from talweg.objectives.readings import Residuals
from talweg.problem import Problem
from talweg.runs.session import Session
from talweg.settings import Settings
from talweg.space.parameters import Parameters
from talweg.stages.table import METHODS

BUDGET = 240
EVERY = [(role, name) for role, methods in METHODS.items() for name in methods]
pytestmark = pytest.mark.parametrize(("role", "name"), EVERY, ids=[name for _, name in EVERY])


def bounds_for(name):
    if name == "brent":
        return [(-1, 2)]
    return [(-1, 2), (0.1, 5), {"bounds": (-2, 2), "type": "integer"} if name == "greedy" else (-3, 3)]


def run(model, role, name, bounds=None, **options):
    settings = Settings.of({"budget": BUDGET, "scan": "random", role: name, **options})
    with Session(Problem(model, Parameters(bounds or bounds_for(name)), Residuals(), settings)) as session:
        session.trial()
        session.search()
        return session.result()


@pytest.fixture
def model():
    def fragile(x):
        """A curved valley that fails in three ways."""
        if x[0] > 1.6:
            raise ArithmeticError("no equilibrium")
        if x[0] < -0.5:
            return np.full(x.size + 1, math.nan if x[0] < -0.8 else math.inf)
        return np.r_[np.sinh(x / 2 - 0.5), x[-1] - x[0] ** 2]

    return fragile


def test_keeps_to_bounds_and_budget_despite_failures(role, name, model):
    calls = []
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = run(lambda x: calls.append(x.copy()) or model(x), role, name)
    lower, upper = np.array([bound["bounds"] if isinstance(bound, dict) else bound for bound in bounds_for(name)]).T
    assert len(calls) == result.nfev <= BUDGET
    assert ((lower <= calls) & (calls <= upper)).all()
    assert result.nfailed > 0
    assert result.fun == result.history.value.min() < 1e-3
    assert [stage.nfev > 0 for stage in result.stages if stage.method == name] == [True]


def test_resumes_to_the_unbroken_result_without_paying_twice(role, name, model, tmp_path):
    whole = run(model, role, name)
    own = np.flatnonzero(whole.history.stage == role)
    count, cut = itertools.count(), own[len(own) // 2]

    def interrupted(x):
        if next(count) == cut:
            raise KeyboardInterrupt
        return model(x)

    assert run(interrupted, role, name, out=tmp_path).stopped == "interrupted"
    resumed = run(interrupted, role, name, out=tmp_path)
    pd.testing.assert_frame_equal(resumed.history, whole.history, check_exact=True)
    kinds = set(whole.history.status[:cut]) - {"ok"}
    # The call that was cut short, and the checks: two stored answers, and one failure of each kind.
    assert next(count) == whole.nfev + 1 + 2 + len(kinds)


@pytest.mark.release
def test_workers_change_nothing(role, name, model):
    alone, shared = (run(model, role, name, workers=workers) for workers in (1, 2))
    pd.testing.assert_frame_equal(shared.history, alone.history, check_exact=True)


def test_reaches_a_corner_exactly(role, name):
    bounds = [(0, 1)] * (1 if name == "brent" else 2)
    assert not run(lambda x: x + 1, role, name, bounds, budget=500).x.any()


def test_respects_a_constraint(role, name):
    rule = "x0 <= 0.2" if name == "brent" else "x0 + x1 <= 0.4"
    bounds = [(0, 1)] * (1 if name == "brent" else 2)
    result = run(lambda x: x - 0.3, role, name, bounds, budget=800, constraints=rule)
    assert result.history.eval(f"{rule} + 1e-12").all()
    assert result.x == pytest.approx(0.2, abs=1e-5)


@pytest.mark.parametrize("budget", [1, 7, 30])
def test_fits_a_tiny_budget(role, name, budget):
    assert 0 < talweg.least_squares(lambda x: x - 1, bounds_for(name), budget=budget, **{role: name}).nfev <= budget
