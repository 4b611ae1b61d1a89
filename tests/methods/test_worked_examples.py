"""The configs whose answers come from an exact search."""

import itertools
import math
import runpy
from pathlib import Path

import numpy as np
import pytest

from talweg.api import solve
from talweg.config import load_config

CONFIGS = Path(__file__).parents[2] / "configs"


def run(name, **overrides):
    return solve(load_config(CONFIGS / f"{name}.toml", overrides).problem)


def model(name):
    return runpy.run_path(str(CONFIGS / "models" / f"{name}.py"))


def test_mixture_finds_the_higher_mode():
    result = run("mixture")
    assert result.fun >= model("mixture")["density"](*np.mgrid[-5:5:0.02, -5:5:0.02]).max()
    assert result.x == pytest.approx([2.5, 2], abs=1e-4)


def test_steps_equals_a_dense_grid():
    assert run("steps").fun == pytest.approx(min(map(model("steps")["cost"], np.arange(2000, 80_001) / 100)), abs=1e-4)


@pytest.mark.release
def test_design_reaches_the_best_known_value_on_eight_seeds_of_ten():
    results = [run("design", seed=seed, budget=4000) for seed in range(10)]
    assert sum(result.fun <= -1.932686 and len(result.params["points"]) == 16 for result in results) >= 8


def test_subset_equals_exhaustive_search():
    result, aic = run("subset"), model("subset")["aic"]
    names = result.parameters["regressors"]["items"]
    subsets = (subset for size in range(16) for subset in itertools.combinations(names, size))
    assert result.params["regressors"] == list(min(subsets, key=aic))


def test_subset_of_fifty_is_no_worse_than_forward_selection():
    chosen, aic, lags = [], model("subset")["aic"], set(model("subset")["LAGS"])
    while aic(larger := min(([*chosen, name] for name in lags - set(chosen)), key=aic)) < aic(chosen):
        chosen = larger
    assert run("subset_50", budget=4000).fun <= aic(chosen) + 1e-9


def test_tour_equals_exact_search():
    tour = model("tour")
    distances = np.array([[a != b and tour["kilometres"](a, b) for a in tour["CITIES"]] for b in tour["CITIES"]])
    trips = np.pad(np.array(list(itertools.permutations(range(1, 10))), dtype=np.int8), ((0, 0), (1, 1)))
    assert run("tour").fun == pytest.approx(distances[trips[:, :-1], trips[:, 1:]].sum(axis=1).min())


def test_tour_of_a_shuffled_circle_is_the_polygon():
    one_start = {"scan": {"points": 100}, "anneal": {"starts": 1, "steps": 2000}}
    assert run("tour_circle", **one_start).fun == pytest.approx(200 * math.sin(math.pi / 100))


def test_annealing_and_the_swarm_solve_trade_at_different_parameters():
    annealed, swarmed = run("trade_anneal"), run("trade_pso")
    for result in (annealed, swarmed):
        income, other_income, wage, other_wage = result.x
        assert [other_income / income, other_wage / wage, income / wage**3] == pytest.approx([5, 5**0.5, 0.27708586])
        assert result.verdict == "not_identified"
    assert annealed.x != pytest.approx(swarmed.x, rel=1e-3)
