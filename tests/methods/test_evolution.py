"""Differential evolution, the genetic algorithm, cuckoo search and CMA-ES."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
from driving import bowl, drive, level
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from talweg.stages.scan.cmaes import Cmaes
from talweg.stages.scan.cuckoo import Cuckoo, levy_steps
from talweg.stages.scan.de import DifferentialEvolution, three_others
from talweg.stages.scan.ga import Genetic


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_de_draws_every_triple_of_other_agents_equally_often(rng):
    triples = Counter(tuple(three_others(5, rng)[:, 2]) for _ in range(2400))
    assert set(triples) == set(itertools.permutations([0, 1, 3, 4], 3))
    assert stats.chisquare(list(triples.values())).pvalue > 0.001


@pytest.mark.parametrize("crossover", [0, 0.3, 1])
def test_de_crosses_one_coordinate_and_a_binomial_share_of_the_rest(crossover, rng):
    points = rng.random((2000, 6))
    changed = (DifferentialEvolution(crossover=crossover).trials(points, rng) != points).sum(axis=1)
    assert changed.min() >= 1
    assert changed.mean() == pytest.approx(1 + 5 * crossover, abs=0.1)


def test_de_mutants_have_the_variance_of_a_base_and_a_weighted_difference(rng):
    points = rng.normal(0.5, 0.01, (5000, 2))
    mutants = DifferentialEvolution(weight=0.8, crossover=1).trials(points, rng)
    assert mutants.var() / points.var() == pytest.approx(1 + 2 * 0.8**2, rel=0.05)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(1, 52), st.sampled_from(["gray", "binary"]), st.lists(st.floats(0, 1), min_size=1, max_size=4))
def test_genes_decode_to_the_nearest_level(bits, coding, point):
    stage = Genetic(bits=bits, coding=coding)
    assert np.abs(stage.decode(stage.encode(np.array([point]))) - point).max() <= 0.5 / (2**bits - 1) + 1e-15


def test_neighbouring_levels_differ_in_one_bit_of_grays_code():
    genes = Genetic(bits=5).encode(np.linspace(0, 1, 32)[:, None])
    assert ((genes[1:] != genes[:-1]).sum(axis=1) == 1).all()


@pytest.mark.parametrize(
    ("selection", "values", "shares"),
    [
        ("roulette", [1, 3, 4, math.inf], [3 / 4, 1 / 4, 0, 0]),
        ("roulette", [2, 2, math.inf, math.inf], [1 / 2, 1 / 2, 0, 0]),
        ("roulette", [math.inf] * 4, [1 / 4] * 4),
        ("tournament", [1, 3, 4, math.inf], np.array([37, 19, 7, 1]) / 64),
    ],
)
def test_parents_are_selected_by_fitness(selection, values, shares, rng):
    parents = [Genetic(selection=selection).parents(np.array(values, dtype=float), rng) for _ in range(600)]
    assert np.bincount(np.ravel(parents), minlength=4) / 4800 == pytest.approx(shares, abs=0.025)


@pytest.mark.parametrize("cuts", [1, 3, 50])
def test_crossover_switches_parents_at_so_many_points(cuts, rng):
    mothers = np.zeros((1000, 20), dtype=bool)
    switches = np.diff(Genetic(crossover=0.7, crossover_points=cuts).crossed(mothers, ~mothers, rng)).sum(axis=1)
    assert set(switches) == {0, min(cuts, 19)}
    assert np.mean(switches > 0) == pytest.approx(0.7, abs=0.05)


def test_without_mutation_and_crossover_no_new_string_appears():
    run = drive(Genetic(mutation=0, crossover=0, population=20), bowl, 2, 400)
    assert set(map(tuple, run.points)) == set(map(tuple, run.batches[0]))


def test_the_elite_keeps_the_best_string_through_any_mutation():
    kept, lost = (drive(Genetic(mutation=0.5, elite=elite), bowl, 2, 1000).column("value") for elite in (1, 0))
    assert (np.diff(kept.min(axis=1)) <= 0).all()
    assert (np.diff(lost.min(axis=1)) > 0).any()


@pytest.mark.parametrize("exponent", [0.8, 1, 1.5])
def test_levy_steps_have_the_tail_of_the_stable_law(exponent, rng):
    lengths = np.abs(levy_steps(exponent, (1_000_000,), rng))
    for length in (10, 40):
        tail = 2 / math.pi * math.gamma(exponent) * math.sin(math.pi * exponent / 2) * length**-exponent
        assert np.mean(lengths > length) == pytest.approx(tail, rel=0.08)


def test_cuckoos_rebuild_the_worst_share_of_the_nests():
    stage = Cuckoo(nests=20, pa=0.25, iterations=10)
    run = drive(stage, bowl, 2, 10_000)
    assert [len(batch) for batch in run.batches] == [20, *[20, 5] * 10]
    assert len(run.points) == stage.calls(2)
    values = run.column("value")
    for before, eggs, after in zip(values[:-1], run.batches[1::2], values[1:], strict=True):
        laid = np.minimum(before, bowl(eggs))
        assert (after == laid)[laid.argsort(kind="stable")[:15]].all()


def test_cmaes_learns_the_inverse_hessian_of_a_rotated_ellipsoid():
    root = np.diag(10.0 ** np.linspace(0, 3, 5)) @ stats.special_ortho_group.rvs(5, random_state=0)
    run = drive(Cmaes(restarts=0), lambda points: (((points - 0.4) @ root.T) ** 2).sum(axis=1), 5, 10_000)
    assert run.points[-1] == pytest.approx(0.4, abs=1e-8)
    steps = np.concatenate([(batch - batch.mean(axis=0)) / batch.std(axis=0).max() for batch in run.batches[-30:]])
    assert np.linalg.cond(np.cov((steps @ root.T).T)) < 30  # of 1e6 at the start


def test_cmaes_depends_only_on_the_order_of_the_values():
    plain, warped = (drive(Cmaes(), f, 4, 400).points for f in (bowl, lambda points: np.log(bowl(points))))
    assert (plain == warped).all()


def test_cmaes_restarts_with_a_doubled_population():
    run = drive(Cmaes(population=6, restarts=2), level, 2, 100_000)
    assert [size for size, _ in itertools.groupby(map(len, run.batches))] == [6, 12, 24]
