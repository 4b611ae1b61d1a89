import itertools
import math
from collections import Counter

import numpy as np
import pytest
from driving import bowl, drive, level
from scipy import stats

import talweg
from talweg.stages.anneal.metropolis import Metropolis
from talweg.stages.anneal.proposals import unit_steps
from talweg.stages.base import Discrete


@pytest.mark.parametrize("proposal", ["normal", "box", "ball", "coordinate"])
def test_at_a_constant_temperature_the_density_is_boltzmanns(proposal):
    stage = Metropolis(temperature=0.4, schedule="constant", proposal=proposal, step_size=0.6)
    sample = drive(stage, lambda points: points @ [1.0, 2.0], 2, 20_000).column("current")[::20, 0]
    for column, rate in zip(sample.T, (2.5, 5), strict=True):
        assert stats.kstest(column * rate, stats.truncexpon(rate).cdf).pvalue > 0.001


RANKS = [(np.array(order) + 0.5) / 4 for order in itertools.permutations(range(4))]
SUBSETS = list(itertools.product((0.25, 0.75), repeat=4))
LEVELS = [[(level + 0.5) / 6] for level in range(6)]


def shift(u, steps):
    return (np.clip(min(int(u * 6), 5) + steps, 0, 5) + 0.5) / 6


@pytest.mark.parametrize(
    ("part", "states", "moves"),
    [
        (Discrete("subset", slice(0, 4), 4), SUBSETS, ()),
        (Discrete("categorical", slice(0, 1), 6), LEVELS, ()),
        (Discrete("integer", slice(0, 1), 6, shift), LEVELS, ()),
        *((Discrete("permutation", slice(0, 4), 4), RANKS, (move,)) for move in ("swap", "insertion", "reversal")),
    ],
    ids=["subset", "categorical", "integer", "swap", "insertion", "reversal"],
)
def test_discrete_moves_leave_boltzmanns_law_intact(part, states, moves):
    states = np.array(states)
    slopes = np.array([2.0, -1, 0.5, 0])[: states.shape[1]]
    stage = Metropolis(temperature=1, schedule="constant", moves=moves)
    run = drive(stage, lambda points: points @ slopes, slopes.size, 12_000, start=states[0], discrete=(part,))
    visits = Counter(map(tuple, run.column("current")[::15, 0].round(6)))
    counts, weights = [visits[tuple(state)] for state in states.round(6)], np.exp(-states @ slopes)
    assert stats.chisquare(counts, weights / weights.sum() * visits.total()).pvalue > 0.001


def test_proposals_have_their_shapes():
    normal, box, ball, axial = (
        np.array(list(itertools.islice(unit_steps(shape, 3, np.random.default_rng(0)), 999)))
        for shape in ("normal", "box", "ball", "coordinate")
    )
    assert stats.kstest(normal.ravel(), "norm").pvalue > 0.001
    assert stats.kstest(box.ravel(), stats.uniform(-1, 2).cdf).pvalue > 0.001
    assert stats.kstest(np.linalg.norm(ball, axis=1) ** 3, "uniform").pvalue > 0.001
    assert np.nonzero(axial)[1].tolist() == [0, 1, 2] * 333


def test_only_clipping_puts_points_on_a_bound():
    clipped, reflected = (drive(Metropolis(boundary=rule), level, 1, 300).points for rule in ("clip", "reflect"))
    assert {0, 1} < set(clipped.ravel())
    assert 0 < reflected.min() < reflected.max() < 1


def test_an_adaptive_size_holds_the_acceptance_rate_that_a_fixed_one_loses():
    adaptive, fixed = (drive(Metropolis(temperature=1e-4, adaptive=flag), bowl, 3, 2000) for flag in (True, False))
    assert adaptive.column("accepted")[500:].mean() == pytest.approx(0.3, abs=0.04)
    assert fixed.column("accepted")[500:].mean() < 0.02


@pytest.mark.parametrize(
    ("table", "temperatures"),
    [
        ({"temperature": 8, "cooling": 0.5, "steps": 4}, [8, 4, 2, 1]),
        ({"temperature": 16, "cooling_rate": 0.25, "steps": 3}, [16, 12, 9]),
        ({"temperature": 8, "cooling": 0.5, "min_temperature": 1.5}, [8, 4, 2]),
        ({"temperature": 1, "steps": 4}, [1, 0.1, 0.01, 0.001]),
        ({"acceptance": 0.8, "schedule": "constant", "steps": 2}, [-3 / math.log(0.8)] * 2),
        ({"schedule": lambda step: 6 / step, "steps": 3}, [6, 3, 2]),
        ({"temperature": 1, "schedule": "staged"}, np.repeat(0.9 ** np.arange(15), np.repeat([60, 120, 220], 5))),
        (
            {"temperature": 8, "schedule": "staged", "stage_steps": (1, 2), "stage_repeats": 2, "cooling": 0.5},
            [8, 4, 2, 2, 1, 1],
        ),
    ],
)
def test_the_temperature_follows_its_schedule(table, temperatures):
    run = drive(Metropolis(**table), bowl, 2, 5000, spread=3)
    assert run.column("temperature") == pytest.approx(temperatures)


def test_patience_stops_a_chain_so_many_steps_after_its_last_best():
    bests = drive(Metropolis(patience=25), bowl, 2, 5000).column("best_value")
    assert bests[-27] > bests[-26] == bests[-1]


def anneal(objective, solve=talweg.minimize):
    return solve(objective, [(-2, 2)] * 2, budget=600, scan="random", anneal="metropolis", polish=None)


def ripples(x):
    return x @ x + math.sin(9 * x[0])


@pytest.mark.parametrize("factor", [1e-12, 7, 1e12])
def test_a_factor_on_the_objective_leaves_the_path_unchanged(factor):
    assert anneal(lambda x: factor * ripples(x)).history.x0.equals(anneal(ripples).history.x0)


def test_the_trace_holds_the_current_the_proposed_and_the_best_point():
    trace = anneal(ripples, talweg.maximize).traces["metropolis"]
    for point in ("current", "proposed", "best"):
        values = [ripples(x) for x in trace[[f"{point}.x0", f"{point}.x1"]].to_numpy()]
        assert trace[f"{point}_value"].to_numpy() == pytest.approx(values)
    assert (trace.accepted == (trace["current.x0"] == trace["proposed.x0"])).all()
    assert (trace.best_value >= trace.groupby("search").current_value.cummax()).all()
