"""The examples in configs/ reach their published answers."""

import math

import pytest
from flow_kit import CONFIGS

from talweg.api import solve
from talweg.config import load_config

seeded = pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.release) for seed in range(2, 10))]
)


def solved(name, seed):
    return solve(load_config(CONFIGS / f"{name}.toml", {"seed": seed}).problem)


@pytest.mark.parametrize(
    ("name", "value", "point"),
    [
        ("quartic", -48.66851606, [-2.8633013]),
        ("corner", 0, [0, 0]),
        ("fixed_argument", 30, [1, 2]),
        ("egg_box", -1.80835204, [3.185155, 3.129803]),
        ("michalewicz", -1.80130341, [2.202906, math.pi / 2]),
        ("trade_numeraire", 0, [0.27708586, 1.3854293, 2.2360680]),
    ],
)
@seeded
def test_the_answer_is_found_and_confirmed(name, value, point, seed):
    result = solved(name, seed)
    assert result.fun == pytest.approx(value, abs=1e-7)
    assert result.x == pytest.approx(point, abs=1e-4)
    assert result.verdict == "agree"


@seeded
def test_himmelblau_lists_all_four_optima(seed):
    result = solved("himmelblau", seed)
    found = {(round(o.params["x"], 2), round(o.params["y"], 2)) for o in result.optima if o.fun < 1e-8}
    assert found == {(3, 2), (-2.81, 3.13), (-3.78, -3.28), (3.58, -1.85)}
    assert result.verdict == "several_optima"


@seeded
def test_trade_is_not_identified_and_ends_on_its_curve(seed):
    result = solved("trade", seed)
    income_i, income_j, wage_i, wage_j = result.x
    ratios = [income_j / income_i, wage_j / wage_i, income_i / wage_i**3]
    assert ratios == pytest.approx([5, math.sqrt(5), 0.27708586], rel=1e-4)
    assert (result.verdict, result.unidentified) == ("not_identified", ["Ii", "Ij", "wi", "wj"])


def test_gnp_gives_the_estimates_of_hamilton():
    result = solved("gnp", 0)
    assert result.fun == pytest.approx(181.26339, abs=1e-3)
    assert result.x[:5] == pytest.approx([0.755, 0.904, -0.359, 1.164, 0.769], abs=2e-3)
    assert result.verdict == "agree"
