"""The polishes that SciPy provides, and their adapter."""

import math
import threading

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import talweg
from talweg.stages.polish.scipy_adapter import as_search

SOLVERS = ["lbfgsb", "nelder_mead", "brent"]


def polish(objective, method, start, bounds=(0, 1), **options):
    start = start[:1] if method == "brent" else start
    options = {"budget": 5000, "x0": start, "scan": None, "anneal": None, "polish": method, **options}
    return talweg.minimize(objective, [bounds] * len(start), **options)


def converged(result):
    return next(check.passed for check in result.checks if check.name == "polish_confirms")


def bowl(x):
    return ((x - 0.3) ** 2).sum()


def solver_threads():
    return [thread for thread in threading.enumerate() if thread.name == "talweg-solver"]


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1e6)])
def test_the_unit_of_the_objective_does_not_matter(method, factor, offset):
    result = polish(lambda x: factor * bowl(x) + offset, method, [0.8, 0.7])
    assert result.x == pytest.approx(0.3, abs=2e-5 if offset else 1e-7)
    assert converged(result)


@pytest.mark.parametrize("method", ["lbfgsb", "nelder_mead"])
def test_follows_rosenbrocks_valley(method):
    result = polish(rosen, method, [-1.2, 1, 0.5], (-2, 2))
    assert result.x == pytest.approx(1, abs=1e-5)
    assert result.traces[method].current_value.iloc[-1] == pytest.approx(result.fun, abs=1e-9)


@pytest.mark.parametrize("method", SOLVERS)
def test_a_plateau_is_not_reported_as_a_minimum(method):
    assert not converged(polish(lambda x: 1e10 if x[0] > 0.6 else bowl(x), method, [0.8, 0.8]))


@pytest.mark.parametrize("method", SOLVERS)
def test_failures_just_beyond_the_minimum_do_no_harm(method):
    result = polish(lambda x: math.nan if x[0] < 0.299 else np.abs(x - 0.3).sum() ** 1.5, method, [0.8, 0.8])
    assert result.nfailed
    assert result.x == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize("method", SOLVERS)
def test_stays_in_the_valley_of_its_start(method):
    result = polish(lambda x: x[0] ** 4 - 15 * x[0] ** 2 + 8 * x[0], method, [2.0], (-4, 3.5))
    assert result.x[0] == pytest.approx(np.roots([4, 0, -30, 8]).max())


def test_brent_needs_far_fewer_calls_than_golden_sections_alone():
    result = polish(lambda x: math.cosh(x[0] - 0.3) - 1, "brent", [0.35])
    assert (result.history.x0[:15] - 0.3).abs().min() < 1e-6  # golden sections would be at 1e-3


@pytest.mark.parametrize("method", ["lbfgsb", "bfgs"])
def test_a_gradient_saves_the_differences(method):
    without, given = (polish(rosen, method, [0.0] * 6, (-2, 2), gradient=gradient) for gradient in (None, rosen_der))
    assert given.x == pytest.approx(1, abs=1e-6)
    assert given.stages[-1].nfev < without.stages[-1].nfev / 3


def test_multistart_polishes_scan_points_with_no_annealing_between():
    table = {"method": "lbfgsb", "starts": 12}
    result = talweg.minimize(lambda x: math.cos(x[0]), [(0, 18)], budget=900, scan="lhs", anneal=None, polish=table)
    assert [stage.name for stage in result.stages] == ["scan", "polish"]
    assert sorted(round(optimum.params["x0"] / math.pi, 5) for optimum in result.optima) == [1, 3, 5]


@pytest.mark.parametrize("method", ["lbfgsb", "nelder_mead"])
def test_a_search_cut_short_leaves_no_thread_and_calls_on_the_callers(method):
    callers = set()
    result = polish(lambda x: callers.add(threading.current_thread()) or rosen(x), method, [0.0] * 6, budget=60)
    assert not converged(result)
    assert callers == {threading.current_thread()}
    assert not solver_threads()


def test_dropping_a_search_ends_its_thread():
    search = as_search(lambda evaluate: evaluate(np.zeros((1, 1))))
    next(search)
    assert len(solver_threads()) == 1
    del search
    assert not solver_threads()


def test_a_solvers_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        next(as_search(lambda evaluate: 1 / 0))
