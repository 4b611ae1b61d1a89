"""The differencer, the step and the regression, against mathematics."""

import numpy as np
import pytest
from scipy import optimize

from talweg.local import regression
from talweg.local.design import at_once
from talweg.local.faces import Faces
from talweg.local.loss import Loss
from talweg.local.model import Curvature, LocalModel
from talweg.local.step import best_step, lowest

SEEDS = range(10)


@pytest.mark.parametrize("seed", SEEDS)
def test_differences_of_a_quadratic_are_exact_beside_bounds_and_failures(seed):
    rng = np.random.default_rng(seed)
    slopes, root, room = rng.normal(size=4), rng.normal(size=(4, 4)), rng.choice([0, 0.1, 0.5, 2], (2, 4))
    room[1, ~room.any(axis=0)] = 1
    faces, asked = Faces.of_box(*room), []

    def call(steps):
        asked.extend(steps)
        values = steps @ slopes + ((steps @ root) ** 2).sum(axis=1) / 2
        return np.where(steps[:, 0] > 0.03, np.nan, values)[:, None]

    found = at_once(call, np.zeros(1), np.eye(4), faces.room)
    assert found.slopes[:, 0] == pytest.approx(slopes)
    assert found.bends[:, 0] == pytest.approx(np.diag(root @ root.T))
    assert (np.array(asked) @ faces.normals.T <= faces.slack).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_frame_spans_the_space_and_has_room_in_a_corner(seed):
    normals = np.random.default_rng(seed).normal(size=(3, 5))
    steps = Faces(normals, np.zeros(3)).frame(np.eye(5))
    assert np.linalg.matrix_rank(steps) == 5
    assert (Faces(normals, np.zeros(3)).room(steps) > 1).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_no_point_of_the_ball_is_lower_than_the_step(seed):
    rng = np.random.default_rng(seed)
    matrix, gradient = rng.normal(size=(3, 3)), rng.normal(size=3)
    curvature = Curvature.of_matrix(matrix + matrix.T)
    step = lowest(gradient, curvature, Faces.of_box(np.full(3, 9), np.full(3, 9)), 1)[0]
    others = rng.normal(size=(5000, 3))
    others /= np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1)
    assert np.linalg.norm(step) <= 1.1
    assert gradient @ step + curvature.along(step) / 2 <= (others @ gradient + curvature.along(others) / 2).min()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_step_under_linear_constraints_is_the_optimum(seed):
    rng = np.random.default_rng(seed)
    root, jacobian, outputs = rng.normal(size=(6, 4)), rng.normal(size=(4, 4)), rng.normal(size=4)
    loss = Loss(1, np.array([False, True, False]))
    model = LocalModel(loss, outputs, np.eye(4), jacobian, Curvature.of_root(root))
    step = best_step(model, Faces.of_box(np.full(4, 99), np.full(4, 99)), 99)
    kept = optimize.LinearConstraint(jacobian[1:], np.where(loss.equal, -outputs[1:], -np.inf), -outputs[1:])
    expected = optimize.minimize(lambda z: -model.gain(z), np.zeros(4), constraints=kept, tol=1e-13).x
    assert step.move == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_regression_knows_the_slope_that_no_call_shows(seed):
    rng = np.random.default_rng(seed)
    turn, slopes = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(5, 3))
    x = rng.normal(size=(9, 2)) @ turn[:2]
    fit = regression.lines(x, x @ slopes.T, 10)
    assert abs(fit.weakest @ turn[2]) == pytest.approx(1) and fit.reach > 100
    assert fit.slopes @ turn[:2].T == pytest.approx(slopes @ turn[:2].T, abs=1e-3)
