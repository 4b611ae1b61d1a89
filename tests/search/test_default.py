"""The default rounds, on problems that each need another part of them."""

import numpy as np
import pytest
from scipy import stats

import talweg


def rastrigin(x):
    return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("seed", range(3))
def test_many_valleys_along_each_axis(seed):
    result = talweg.minimize(lambda x: rastrigin(x - 1.3), [(-5, 5)] * 8, budget=4000, seed=seed)
    assert result.x == pytest.approx([1.3] * 8, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_rotated_staircase(seed):
    turn = stats.ortho_group.rvs(4, random_state=seed)
    result = talweg.minimize(lambda x: np.rint(20 * turn @ (x - 1)) ** 2 @ [1, 3, 10, 30], [(-5, 5)] * 4, seed=seed)
    assert result.fun == 0


def test_a_smooth_problem_with_100_parameters():
    turn, weights = stats.ortho_group.rvs(100, random_state=0), np.logspace(0, 2, 100)
    result = talweg.minimize(lambda x: weights @ np.sqrt(1 + (turn @ (x - 1)) ** 2), [(-5, 5)] * 100, budget=30_000)
    assert result.x == pytest.approx(np.ones(100), abs=1e-4)


def test_the_stages_come_in_rounds():
    result = talweg.minimize(rastrigin, [(-4, 5)] * 3, budget=3000)
    order = [(stage.round, ["scan", "anneal", "polish"].index(stage.name)) for stage in result.stages]
    assert order == sorted(set(order))
    assert 3 <= order[-1][0] <= 10
    counts = result.history.stage.value_counts()
    assert sum(stage.nfev for stage in result.stages) == result.nfev - counts["trial"] - counts.get("check", 0)


@pytest.mark.parametrize("options", [{"rounds": 1}, {"scan": "sobol"}])
def test_one_round_is_the_textbook_workflow(options):
    result = talweg.minimize(rosenbrock, [(-2, 2)] * 2, budget=2000, **options)
    assert [stage.name for stage in result.stages] == ["scan", "anneal", "polish"]
    assert result.stages[1].method == "metropolis"
    assert result.x == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize("skipped", ["scan", "anneal", "polish"])
def test_a_stage_can_be_skipped(skipped):
    result = talweg.minimize(rosenbrock, [(-2, 2)] * 2, budget=3000, **{skipped: None})
    assert {stage.name for stage in result.stages} == {"scan", "anneal", "polish"} - {skipped}
    assert result.fun < 1e-2


def test_the_users_start_is_polished_however_poor_its_value():
    def needle(x):  # a narrow valley whose rim is higher than all else
        distance = np.linalg.norm(x - 0.9)
        return 1e5 * distance**2 - 1 if distance < 0.01 else x @ x

    assert talweg.minimize(needle, [(0, 1)] * 3, x0=[0.905] * 3, budget=600).fun == pytest.approx(-1)


def test_without_a_budget_it_stops_once_confirmed():
    result = talweg.minimize(rosenbrock, [(-2, 2)] * 3)
    assert (result.verdict, result.stopped) == ("agree", "confirmed")
    assert result.nfev < 4000


def test_without_a_budget_it_stops_at_the_cap():
    result = talweg.minimize(lambda x: np.sin(1e7 * x[0] * x[1] + x[0]) * np.cos(3e7 * x[1] ** 2) * x[0], [(0, 1)] * 2)
    assert (result.verdict, result.stopped) == ("unconfirmed", "budget")
    assert 3800 <= result.nfev <= 4000


def test_a_budget_is_spent_unless_asked_to_stop_early():
    spent, early = (
        talweg.minimize(rosenbrock, [(-2, 2)] * 2, budget=6000, stop_when_confirmed=stop) for stop in (None, True)
    )
    assert early.nfev < 3000 < 5900 < spent.nfev
    assert early.verdict == spent.verdict == "agree"


@pytest.mark.parametrize("width", [4, 16])
def test_workers_do_not_change_the_history(width):
    one, three = (talweg.minimize(rastrigin, [(-4, 5)] * 3, budget=2500, width=width, workers=n) for n in (1, 3))
    assert one.history.equals(three.history)
    assert one.to_dict() == three.to_dict()


@pytest.mark.parametrize("factor", [2.0**-40, 2.0**40])
def test_the_units_of_the_objective_do_not_change_the_search(factor):
    plain, scaled = (talweg.minimize(lambda x, c=c: c * rastrigin(x), [(-4, 5)] * 2, budget=1000) for c in (1, factor))
    assert plain.x == pytest.approx(scaled.x, abs=1e-8)
    assert plain.verdict == scaled.verdict
