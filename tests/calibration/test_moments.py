"""From a model's moments to the value that is minimised."""

import collections
import math

import numpy as np
import pandas as pd
import pytest

import talweg
from talweg.objectives.answers import Answer, Wants
from talweg.objectives.moments import Moments

BOX = [(0, 1), (0, 1)]
TARGETS = {"b": 0.5, "a": -2.0}
COVARIANCE = np.array([[0.04, 0.03], [0.03, 0.25]])


def test_targets_are_matched_by_name_not_by_place():
    result = talweg.calibrate(lambda p: {"a": p[0], "b": p[1]}, BOX, {"b": 0.7, "a": 0.2}, budget=150)
    assert result.x == pytest.approx([0.2, 0.7], abs=1e-7)
    assert result.inference is None
    assert result.standard_errors == {}


@pytest.mark.parametrize(
    "answer",
    [
        {"a": 1, "b": np.float32(2)},
        {"A ": np.array([1.0]), "b": 2, "path": np.zeros(5), "remark": "fine"},
        pd.Series({"a": 1, "b": 2}),
        collections.namedtuple("Answer", "a b")(1, 2),
        [2, 1],
        pd.Series([2, 1]),
    ],
)
def test_forms_of_an_answer(answer):
    reading = Moments.of(TARGETS)
    value, _ = reading.score(parsed := reading.parse(answer, Wants()))
    assert value == 1.5**2 + 3**2
    assert reading.by_name(parsed) == {"b": 2, "a": 1}


@pytest.mark.parametrize(
    ("weights", "matrix"),
    [
        ("identity", np.eye(2)),
        ("relative", np.diag([4, 0.25])),
        (None, np.diag([25, 4])),
        ("Inverse variance", np.diag([25, 4])),
        ("optimal", np.linalg.inv(COVARIANCE)),
        ([[2, 1], [1, 3]], np.array([[2, 1], [1, 3]])),
    ],
)
def test_the_value_is_the_weighted_square_of_the_gaps(weights, matrix):
    gaps = np.array([0.3, -0.7])
    value, _ = Moments.of(TARGETS, COVARIANCE, weights).score(Answer(np.array([0.5, -2]) + gaps))
    assert value == pytest.approx(gaps @ matrix @ gaps)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ({"mean": 1, "varaince": 2}, "no moment for the target 'variance'.*did you mean 'varaince'"),
        ({"mean": 1}, "'variance'; return it"),
        ({"mean": 1, "variance": [1, 2]}, "2 numbers for the moment 'variance'"),
        ({"mean": 1, "variance": "2"}, "a number for the moment 'variance'"),
        ([1, 2, 3], "3 unnamed numbers for 2 targets"),
        (None, "returned None"),
    ],
)
def test_a_wrong_answer_stops_the_run_at_the_first_call(answer, message):
    calls = []
    with pytest.raises(ValueError, match=message):
        talweg.calibrate(lambda p: calls.append(p) or answer, BOX, {"mean": 1, "variance": 2})
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"targets": {"a": 0, "b": 1}, "weights": "relative"}, "0 for 'a'"),
        ({"targets": {"a": (1, 0), "b": (1, 1)}}, "standard error, which is 0 for 'a'"),
        ({"weights": "optimal"}, "give standard errors or a covariance"),
        ({"weights": "optimum"}, "did you mean 'optimal'"),
        ({"weights": {"a": 1}}, "no row is named 'b'"),
        ({"weights": [1, -1]}, "cannot be negative"),
        ({"covariance": np.eye(3)}, r"need \(2, 2\)"),
        ({"simulation_ratio": 0}, "above 0"),
        ({"targets": {"a": math.nan}}, "the value of 'a'"),
        ({"targets": 3}, "give a file's path"),
        ({"targets": "absent.csv"}, "absent.csv: cannot read"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Moments.of(**({"targets": TARGETS} | arguments))


def test_a_singular_covariance_names_its_moments_under_optimal_weights():
    covariance = [[1, 0, -1], [0, 1, 0], [-1, 0, 1]]
    with pytest.raises(ValueError, match="singular, since 'in', 'out' depend"):
        Moments.of({"in": 0.6, "pay": 1, "out": 0.4}, covariance, "optimal")


def test_untargeted_moments_are_reported_and_may_be_nan():
    def model(p):
        return {"extra": 2 * p, "broken": math.nan, "m": p}

    result = talweg.calibrate(model, {"p": (0, 1)}, {"m": (0.25, 0.1)}, budget=100)
    fit, extra, broken = result.moments
    assert result.nfailed == 0
    assert (fit.name, fit.model, fit.target, fit.se) == ("m", pytest.approx(0.25), 0.25, 0.1)
    assert extra.model == pytest.approx(0.5)
    assert math.isnan(extra.target)
    assert math.isnan(broken.model)


def test_the_journal_serves_when_the_targets_change(tmp_path, caplog):
    calls = []

    def run(target):
        calls.clear()
        model = lambda p: calls.append(p) or {"m": p**2}  # noqa: E731
        return talweg.calibrate(model, {"p": (0, 1)}, {"m": (target, 0.1)}, budget=80, out=tmp_path / "run")

    first, again = run(0.25), run(0.25)
    assert len(calls) == 2  # the check of the stored answers
    assert not caplog.text
    assert (again.inference, again.moments) == (first.inference, first.moments)
    assert talweg.load(tmp_path / "run").standard_errors == first.standard_errors
    assert run(0.36).params["p"] == pytest.approx(0.6)
    assert "the earlier result is kept in" in caplog.text
