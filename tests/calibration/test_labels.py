"""A model's answer meets its targets by label, and one that could be misread is refused."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import talweg
from talweg.config import load_config
from talweg.decoding import decoded
from talweg.errors import InputError
from talweg.objectives.answers import Malformed, Wants
from talweg.objectives.moments import Moments
from talweg.objectives.scorer import Scorer
from talweg.objectives.text import last_answer, parse_answer
from talweg.tables.matrices import read_matrix
from talweg.tables.targets import read_targets

seeded = settings(derandomize=True, max_examples=100, deadline=None, database=None)
SHARES = pd.Series({"work": 0.3, "home": 0.7})
FLOWS = pd.DataFrame([[1.0, 2, 3], [4, 5, 6]], ["young", "old"], ["work", "home", "school"])
AGES = pd.Series([1.0, 2, 3], [1, 2, 3])


def distance(targets, answer):
    reading = Moments.of(targets)
    return reading.score(reading.parse(answer, Wants(), {"m"}))[0]


def test_a_series_in_another_order_gives_the_true_share():
    def model(p):
        return {"choices": pd.Series({"work": p, "home": 1 - p}).sort_values()}

    result = talweg.calibrate(model, {"p": (0, 1)}, {"choices": (SHARES, 0.1)}, budget=100)
    assert result.params["p"] == pytest.approx(0.3) and result.nfailed == 0
    assert {fit.name: fit.model for fit in result.moments} == pytest.approx(
        {"choices[work]": 0.3, "choices[home]": 0.7}
    )
    assert result.history["choices[work]"].tolist() == result.history["p"].tolist()


ALIKE = {
    "Series": (SHARES, SHARES[::-1]),
    "dicts": (SHARES.to_dict(), {"Home": 0.7, "note": "text", "other": 9, "work": 0.3}),
    "pairs in a dict": ({"work": (0.3, 1), "home": (0.7, 1)}, SHARES[::-1]),
    "DataFrame": (FLOWS, FLOWS.iloc[::-1, ::-1]),
    "R's nested names": (FLOWS, parse_answer(FLOWS.iloc[::-1, ::-1].to_json(orient="index"))),
    "MultiIndex": (FLOWS.stack(), FLOWS.iloc[::-1]),
    "counted rows, named columns": (FLOWS, FLOWS.reset_index(drop=True).iloc[:, ::-1]),
    "records": (FLOWS, FLOWS.iloc[:, ::-1].to_dict("records")),
    "deep": ({"a": {"b": SHARES}}, {"a": {"b": SHARES[::-1]}}),
    "ages as floats": (AGES, pd.Series([3, 2, 1], [3.0, 2.0, 1.0])),
    "codes": ([5, 6, 7], pd.Series([7, 5, 6], [2, 0, 1])),
    "true and false": (pd.Series([0.3, 0.7], [True, False]), pd.Series([0.7, 0.3], [0, 1])),
    "one column": (SHARES.to_frame("share"), SHARES[::-1]),
    "a table of values and errors": (pd.DataFrame({"value": SHARES, "se": 0.1}), SHARES[::-1]),
    "bare answer": (SHARES, np.array([0.3, 0.7])),
    "bare answer for ages": (AGES, [1, 2, 3]),
    "bare matrix": (FLOWS, FLOWS.to_numpy()),
    "bare answer for levels": (FLOWS.stack(), np.arange(1, 7)),
    "bare targets": ([1, 2, 3], AGES),
    "intervals": ([1, 2, 3], pd.Series([1, 2, 3], pd.interval_range(0, 3, closed="left"))),
    "R's named number": (1.2, {"50%": 1.2}),
    "a column": (np.ones((3, 1)).cumsum(0), [1, 2, 3]),
    "long": (pd.Series(range(300), [f"x{i}" for i in range(300)]), {f"x{i}": i for i in range(300)[::-1]}),
}


@pytest.mark.parametrize(("target", "moment"), ALIKE.values(), ids=ALIKE)
def test_the_same_numbers_under_the_same_labels_have_no_gap(target, moment):
    assert distance({"m": target}, {"m": moment}) == 0


@pytest.mark.parametrize(
    ("target", "moment", "message"),
    [
        (
            SHARES,
            pd.Series({"job": 0.3, "house": 0.7}),
            r"m\[job\], m\[house\], and no moment for the target m\[work\]",
        ),
        (SHARES, [0.3, 0.7, 0], "no moment"),
        (SHARES[:1], {"home": 0.3}, "no moment"),
        (FLOWS, FLOWS.T, "no moment"),
        (FLOWS, FLOWS.to_numpy().T, "no moment"),
        (FLOWS.to_numpy(), np.arange(6), "no moment"),
        ([1, 2, 3], pd.Series([1, 2, 3], [0, 1, 3]), "no moment"),
        (SHARES, pd.Series([1, 2, 3], ["work", "home", "work"]), r"two moments named 'm\[work\]'"),
    ],
)
def test_labels_that_differ_are_not_paired_in_order(target, moment, message):
    with pytest.raises(Malformed, match=message):
        distance({"m": target}, {"m": moment})


def test_labels_that_meet_bare_targets_must_keep_their_order():
    reading = Moments.of({"m": {"value": [0.3, 0.7]}})
    score = Scorer(reading)
    assert score(reading.parse({"m": SHARES}, Wants()), np.zeros(1))[0] == 0
    with pytest.raises(Malformed, match="where other calls returned"):
        score(reading.parse({"m": SHARES[::-1]}, Wants()), np.zeros(1))


@pytest.mark.parametrize(("order", "share"), [(["home", "work"], 0.7), (["work", "home"], 0.3)])
def test_answers_that_were_stored_without_labels_serve_only_if_they_meet_the_same_targets(tmp_path, order, share):
    state = {"labelled": False}

    def model(p):
        shares = pd.Series({"work": p, "home": 1 - p})[order]
        return {"m": shares if state["labelled"] else shares.to_numpy()}

    def run():
        return talweg.calibrate(model, {"p": (0, 1)}, {"m": SHARES}, budget=60, out=tmp_path / "run")

    assert run().params["p"] == pytest.approx(share)
    state["labelled"] = True
    assert run().params["p"] == pytest.approx(0.3)
    assert (tmp_path / "run.old-1").exists() == (share == 0.7)


def test_standard_errors_weights_and_roles_follow_the_labels():
    errors = pd.Series({"home": 2, "work": 1})
    for targets in ({"m": (SHARES, errors)}, (SHARES, errors), {"value": SHARES, "se": errors}):
        found = read_targets(targets)
        assert (found.values.tolist(), found.se.tolist(), found.named) == ([0.3, 0.7], [1, 2], True)
    for weights in (errors, errors.to_dict(), [1, 2]):
        assert Moments.of({"m": SHARES}, weights={"m": weights}).weights.tolist() == [1, 2]
    assert read_targets({"data": SHARES}).names == ("data[work]", "data[home]")
    assert Moments.of({"m": SHARES, "x": 1}, untargeted="m").names == ("x",)
    with pytest.raises(InputError, match="make them alike"):
        read_targets({"m": (SHARES, errors.set_axis(["a", "b"]))})


def test_a_joined_name_meets_its_parts_but_no_bare_array():
    assert distance({"m_work": 0.3, "m_home": 0.7}, {"m": SHARES[::-1]}) == 0
    assert distance({"old_home": 5, "young_work": 1}, FLOWS.stack()) == 0
    with pytest.raises(Malformed, match="no moment"):
        distance({"m_1": 1, "m_2": 2}, {"m": [1, 2, 3]})


NESTS = st.recursive(
    st.floats(-9, 9),
    lambda inner: st.dictionaries(st.sampled_from(["p", "q", "r s", "1", "2", "é"]), inner, min_size=1),
    max_leaves=8,
)


@seeded
@given(NESTS, st.randoms())
def test_no_order_of_the_labels_changes_the_gaps(nest, random):
    def shuffled(part):
        if not isinstance(part, dict):
            return part
        found = {label: shuffled(part[label]) for label in random.sample(list(part), len(part))}
        return pd.Series(found) if all(isinstance(item, float) for item in found.values()) else found

    assert distance({"m": nest}, {"m": shuffled(nest)}) == 0
    assert distance({"m": shuffled(nest)}, parse_answer(json.dumps({"m": nest}))) == 0


def test_resamples_are_paired_by_label_and_saved_as_text(tmp_path):
    data = pd.DataFrame({"choice": ["work"] * 51 + ["home"] * 49})
    found = talweg.data_moments(
        data,
        lambda d: {"m": d.choice.value_counts(normalize=True), "=1+1": d.choice.eq("work").sum()},
        replications=200,
    )
    assert found.se["m[work]"] == pytest.approx(0.05, rel=0.15)  # the larger share's would be 0.03
    targets, covariance = found.save(tmp_path)
    assert "\n'=1+1," in targets.read_text() and ",'=1+1\n" in covariance.read_text()
    names = read_targets(targets).names
    assert names == ("m[work]", "m[home]", "=1+1")
    assert read_matrix(covariance, names, "covariance") == pytest.approx(found.covariance.to_numpy())


X = np.linspace(0, 1, 50)


@pytest.mark.parametrize(
    ("solve", "model", "options", "message"),
    [
        (talweg.least_squares, lambda b: b * X - X[:, None], {}, r"shape \(50, 50\).* \(50, 1\)"),
        (talweg.minimize, lambda b: (b - X[:, None] - X) ** 2, {"likelihood": True}, r"shape \(50, 50\)"),
        (talweg.minimize, lambda b: (b**2, 2 * b), {"likelihood": True}, "gradient=True"),
        (talweg.minimize, lambda b: (b**2, np.array([2 * b])), {"likelihood": True}, "gradient=True"),
        (talweg.minimize, lambda b: [b**2, {"b": 2 * b}], {}, "gradient=True"),
        (talweg.least_squares, lambda b: (b * X - 1, X), {}, "jacobian=True"),
    ],
)
def test_an_answer_that_is_no_list_of_terms_is_refused(solve, model, options, message):
    with pytest.raises(InputError, match=message):
        solve(model, {"b": (0, 3)}, **options)


@pytest.mark.parametrize(
    "printed",
    [
        "ans =\n\n   1.0e+03 *\n\n    1.2345    0.0020\n\n",
        "   1.0e+03 *\r\n\r\n    1.2345\r\n    0.0020\r\n",
        "   1.0e+03 *\n\n  Column 1\n\n    1.2345\n\n  Column 2\n\n    0.0020\n",
        "   1.0e+05 *\n\n    7.0000\n\nthe moments:\n1234.5 2\n",
    ],
)
def test_matlabs_common_factor_counts(tmp_path, printed):
    assert parse_answer(last_answer(printed)) == pytest.approx([1234.5, 2])
    command = [sys.executable, "-c", f"print({printed!r})"]
    problem = load_config(None, {"command": command, "parameters": {"a": (0, 1)}}).problem
    assert problem.objective.model(np.zeros(1)) == pytest.approx([1234.5, 2])


@seeded
@given(
    st.lists(st.text("ab_éü°µ€²“– ", min_size=1, max_size=6), min_size=1, max_size=4),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    st.binary(max_size=20),
)
def test_a_short_table_survives_each_encoding_and_any_bytes_give_text(names, encoding, noise):
    text = "name,value\n" + "".join(f"{name},0.5\n" for name in names)
    assert decoded(text.encode(encoding)) == text
    assert len(decoded(noise)) <= len(noise)
