"""Draws that cannot be fixed: the result is the estimated optimum and its expected value, never a lucky call."""

import numpy as np
import pytest
from engine_kit import assert_identical

import talweg

SLOPES, TRUTH = np.array([[1, 0], [0, 1], [1, 1], [1, -2.0], [2, 1]]), np.array([0.4, 0.7])
TARGETS = {f"m{i}": (value, 0.01) for i, value in enumerate(SLOPES @ TRUTH)}
BOX = [(-1, 2)] * 2


def noisy_moments(seed, noise=0.01):
    rng = np.random.default_rng(seed)
    return lambda x: SLOPES @ x + noise * rng.normal(size=5)


@pytest.mark.parametrize("seed", range(4))
def test_noisy_moments_give_the_optimum_and_the_expected_loss(seed):
    result = talweg.calibrate(noisy_moments(seed), BOX, TARGETS, seed=seed)
    exact = 0.01 * np.sqrt(np.diag(np.linalg.inv(SLOPES.T @ SLOPES)))
    assert result.verdict == "agree"
    assert (np.abs(result.x - TRUTH) < exact).all()
    assert result.fun == pytest.approx(5, abs=1.2) and result.history.value.min() < 3
    assert list(result.standard_errors.values()) == pytest.approx(exact, rel=0.15)  # the slopes are estimates too


def test_the_noise_that_is_left_widens_the_standard_errors_but_rejects_no_model():
    slight, loud = (talweg.calibrate(noisy_moments(0, noise), BOX, TARGETS, budget=150) for noise in (0.003, 0.15))
    assert loud.standard_errors["x0"] > 1.3 * slight.standard_errors["x0"]
    assert loud.inference.j_pvalue > 0.01


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_number_is_averaged_too(seed):
    rng = np.random.default_rng(seed)
    result = talweg.maximize(lambda x: 3 - 20 * np.sum((x - TRUTH) ** 2) + 0.3 * rng.normal(), BOX, seed=seed)
    assert result.verdict == "agree"
    assert result.x == pytest.approx(TRUTH, abs=0.04)
    assert result.fun == pytest.approx(3, abs=0.2) and result.history.value.max() > result.fun


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_ridge_is_never_agreed(seed):
    rng = np.random.default_rng(seed)
    targets = {"sum": (1, 0.01), "square": (1, 0.02)}
    result = talweg.calibrate(
        lambda x: [x.sum() + 0.01 * rng.normal(), x.sum() ** 2 + 0.02 * rng.normal()], BOX, targets, budget=400
    )
    assert result.verdict != "agree" and result.x.sum() == pytest.approx(1, abs=0.01)


def test_the_average_stays_out_of_a_failing_region():
    model = noisy_moments(0)
    result = talweg.calibrate(lambda x: model(x) if x[0] < 0.41 else 1 / 0, BOX, TARGETS, budget=400)
    assert result.x == pytest.approx(TRUTH, abs=0.01)


def test_a_noisy_run_is_the_same_when_run_again(tmp_path):
    model = noisy_moments(0)
    first, again = (talweg.calibrate(model, BOX, TARGETS, out=tmp_path, budget=200) for _ in range(2))
    assert_identical(first, again)
