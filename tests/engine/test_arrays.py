"""Array parameters and array moments, against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri
from scipy.stats import norm

import talweg
from talweg.errors import InputError
from talweg.records import plain
from talweg.space.parameters import Parameters
from talweg.space.space import Space

COUNTS = np.array([[800, 150, 50], [120, 600, 280], [10, 90, 900]])
KINDS = [
    {"type": "simplex", "shape": (2, 4)},
    {"type": "simplex", "shape": 4, "bounds": ([0.1, 0, 0, 0], [1, 1, 0, 1])},
    {"type": "simplex", "shape": 3, "bounds": (0, 0.5)},
    {"type": "increasing", "shape": 4, "bounds": (-2, 3)},
    {"type": "increasing", "shape": (2, 2), "bounds": (0, math.inf)},
    {"type": "increasing", "shape": 3, "bounds": ([0, 0, 1], [2, 3, 4])},
    {"type": "covariance", "shape": 4, "bounds": (0.1, 9)},
    {"type": "covariance", "shape": 3, "bounds": (1, 1)},
    {"type": "covariance", "shape": 2, "bounds": (1e-3, math.inf), "scale": "log"},
    {"shape": (2, 2), "bounds": (0, [[1, 2], [3, 4]])},
]


def test_a_transition_matrix_from_counts():
    bounds = {"P": {"type": "simplex", "shape": (3, 3)}}
    result = talweg.maximize(lambda P: (COUNTS * np.log(P)).sum(), bounds, likelihood=True)
    totals = COUNTS.sum(axis=1, keepdims=True)
    shares = COUNTS / totals
    assert result.verdict == "agree"
    assert result.params["P"] == pytest.approx(shares, abs=1e-6)
    assert result.standard_errors["P"] == pytest.approx(np.sqrt(shares * (1 - shares) / totals), rel=1e-2)
    assert result.history[["P[0,0]", "P[0,1]", "P[0,2]"]].sum(axis=1).to_numpy() == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("side", [4, math.inf])
def test_ordered_probit_thresholds(side):
    counts = np.array([100, 250, 400, 200, 50])

    def loglike(cuts):
        assert (np.diff(cuts) > 0).all()
        with np.errstate(divide="ignore"):
            return counts @ np.log(np.diff(ndtr(cuts), prepend=0, append=1))

    bounds = {"cuts": {"type": "increasing", "shape": 4, "bounds": (-side, side)}}
    result = talweg.maximize(loglike, bounds, likelihood=True)
    below = counts.cumsum()[:-1] / 1000
    assert result.verdict == "agree" and "error" not in set(result.history.status)
    assert result.params["cuts"] == pytest.approx(ndtri(below), abs=1e-5)
    errors = np.sqrt(below * (1 - below) / 1000) / norm.pdf(ndtri(below))
    assert result.standard_errors["cuts"] == pytest.approx(errors, rel=1e-2)


def test_a_covariance_matrix():
    sample, n = np.array([[2, 0.9, -0.4], [0.9, 1, 0.1], [-0.4, 0.1, 0.5]]), 500

    def loglike(S):
        return -n * (np.log(np.diag(np.linalg.cholesky(S))).sum() + np.trace(np.linalg.solve(S, sample)) / 2)

    result = talweg.maximize(loglike, {"S": {"type": "covariance", "shape": 3, "bounds": (0.01, 10)}}, likelihood=True)
    assert (result.verdict, result.nfailed) == ("agree", 0)
    assert result.params["S"] == pytest.approx(sample, abs=1e-5)
    errors = np.sqrt((sample**2 + np.outer(np.diag(sample), np.diag(sample))) / n)
    assert result.standard_errors["S"] == pytest.approx(errors, rel=1e-2)


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(st.sampled_from(KINDS), st.integers(0, 10**6))
def test_every_point_of_the_cube_keeps_the_type_and_maps_back(table, seed):
    parameters, rng = Parameters({"a": (0, 1), "M": table}), np.random.default_rng(seed)
    space = Space(parameters)
    inside = rng.uniform(0.02, 0.98, (5, space.dim))
    rows = space.from_cube(np.vstack([inside, rng.choice([0, 0.5, 1], (5, space.dim))]))
    assert space.allows(rows[:5]).all()
    assert space.from_cube(space.to_cube(rows[:5])) == pytest.approx(rows[:5], rel=1e-7, abs=1e-8)
    for row in rows[space.allows(rows)]:
        array = parameters.named(row)["M"]
        assert table.get("type") != "simplex" or (np.allclose(array.sum(axis=-1), 1) and array.min() >= 0)
        assert table.get("type") != "increasing" or (np.diff(array) > 0).all()
        assert table.get("type") != "covariance" or np.linalg.cholesky(array).size
    if not space.has_faces:
        weights, steps = rng.normal(size=parameters.width), 1e-6 * np.eye(space.dim)
        slopes = (space.from_cube(inside[0] + steps) - space.from_cube(inside[0] - steps)) @ weights / 2e-6
        assert space.cube_gradient(inside[0], weights) == pytest.approx(slopes, rel=1e-4, abs=1e-5)
    assert Parameters(plain(parameters.describe())).all == parameters.all


def test_constraints_name_entries():
    bounds = {"P": {"type": "simplex", "shape": (2, 2)}}
    counts = np.array([[70, 30], [10, 90]])
    loss = lambda P: -(counts * np.log(P + 1e-300)).sum()  # noqa: E731
    result = talweg.minimize(loss, bounds, constraints="P[0, 1] == P[1,0]", likelihood=True, budget=300)
    assert result.params["P"] == pytest.approx(np.array([[0.8, 0.2], [0.2, 0.8]]), abs=1e-6)
    assert result.standard_errors["P"] == pytest.approx(np.full((2, 2), math.sqrt(0.16 / 200)), rel=1e-2)


def test_array_moments_are_matched_stored_and_reused(tmp_path):
    calls, ages = [], np.arange(4.0)

    def model(b, scale):
        calls.append((*b, scale))
        return {"profile": b[0] + b[1] * ages, "scale": scale, "policy": np.zeros(10_000)}

    bounds = {"b": {"bounds": (-5, 5), "shape": 2, "start": [0, 1]}, "scale": (0, 2)}
    targets = {"profile": (1 + 2 * ages, 0.1), "scale": (1, 0.1)}
    first = talweg.calibrate(model, bounds, targets, out=tmp_path)
    design = np.c_[np.ones(4), ages]
    loaded = talweg.load(tmp_path)
    for result in (first, loaded):
        assert result.params["b"].shape == (2,) and result.params["b"] == pytest.approx([1, 2], abs=1e-6)
        errors = 0.1 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
        assert result.standard_errors["b"] == pytest.approx(errors, rel=1e-3)
        assert [moment.name for moment in result.moments] == [*(f"profile[{i}]" for i in range(4)), "scale"]
    assert calls[0] == (0, 1, 1) and (tmp_path / "journal.jsonl").stat().st_size < 2000 * first.nfev
    second = talweg.calibrate(model, dict(reversed(bounds.items())), targets, reuse=tmp_path, x0=first.params)
    assert second.reused >= first.nfev - 2 and second.params["b"] == pytest.approx([1, 2], abs=1e-6)


def test_a_vectorised_model_gets_a_stack_and_integers_stay_whole():
    bounds = {"n": {"type": "integer", "bounds": (0, 5), "shape": 2}, "w": {"type": "simplex", "shape": 2}}

    def loss(n, w):
        assert n.dtype.kind == "i" and n.shape == w.shape == (len(n), 2)
        return ((n - [1, 4]) ** 2 + (w - [0.3, 0.7]) ** 2).sum(axis=1)

    result = talweg.minimize(loss, bounds, vectorized=True, budget=600)
    assert result.params["n"].tolist() == [1, 4] and result.params["w"] == pytest.approx([0.3, 0.7], abs=1e-5)


@pytest.mark.parametrize(
    "x0",
    [{"A": [1, 2], "b": 3}, [[1, 2], 3], [1, 2, 3], {"A[0]": 1, "A[1]": 2, "b": 3}, [[1, 2, 3], [0, 0, 0]]],
    ids=str,
)
def test_a_start_may_be_whole_or_flat(x0):
    bounds = {"A": {"bounds": (0, 9), "shape": 2}, "b": (0, 9)}
    history = talweg.minimize(lambda A, b: A.sum() + b, bounds, x0=x0, budget=3).history
    assert history.loc[0, ["A[0]", "A[1]", "b"]].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ({"type": "simplex"}, "give it, such as shape = 3"),
        ({"bounds": (0, 1), "shape": 0}, "give a count"),
        ({"bounds": (0, 1), "shape": [10**6, 10**6]}, "above the limit"),
        ({"bounds": ([0, 0, 0], [1, 1]), "shape": 3}, r"an array of shape \[3\]"),
        ({"bounds": ([0, 2, 0], 1), "shape": 3}, r"'M\[1\]': lower 2.0 is above upper"),
        ({"type": "simplex", "shape": 3, "bounds": (0.4, 1)}, "no shares within them sum to 1"),
        ({"type": "simplex", "shape": 2, "start": [0.5, 0.6]}, "sum to 1"),
        ({"type": "increasing", "shape": 2}, r"give \[lower, upper\]"),
        ({"type": "increasing", "shape": 2, "bounds": (0, 1), "start": [0.6, 0.5]}, "not increasing"),
        ({"type": "covariance", "shape": (2, 3), "bounds": (1, 2)}, "square"),
        ({"type": "covariance", "shape": 2, "bounds": (-1, 2)}, "bound the variances"),
        ({"type": "covariance", "shape": 2, "bounds": (0, 2), "start": [[1, 1.5], [1.5, 1]]}, "positive definite"),
    ],
)
def test_a_faulty_array_is_explained(table, said):
    with pytest.raises(InputError, match=said):
        Parameters({"M": table})


def test_two_pairs_that_could_be_read_both_ways_are_warned_of():
    assert (
        "read as [lower bounds, upper bounds]"
        in Parameters({"A": {"bounds": [(0, 1), (2, 3)], "shape": 2}}).warnings[0]
    )
    assert [part.limits for part in Parameters({"A": {"bounds": [(0, 1), (2, 3), (4, 5)], "shape": 3}}).all][1] == (
        2,
        3,
    )
