"""Array parameters and array moments, from the result to its files, tables and figures."""

import csv
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import talweg
from talweg import plots
from talweg.results import frames

BOUNDS = {
    "A": {"bounds": (0, [2, np.inf]), "shape": 2, "label": r"$\alpha$"},
    "S": {"type": "covariance", "shape": 2, "bounds": (0.1, 5)},
    "n": {"type": "integer", "bounds": (2, 2), "shape": 1},
}
TARGETS = {"level": {"value": [0.5, 1.5], "se": [0.1, 0.2]}, "spread": {"value": [1, 0.3, 2], "se": [0.1, 0.1, 0.3]}}


def model(A, S, n):
    if A[0] > 1.5:
        raise ValueError("too high")
    return {"level": A, "spread": S[np.triu_indices(2)], "A[0]": 2 * A[0], "value": 7.0}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    out = tmp_path_factory.mktemp("arrays")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return talweg.calibrate(model, BOUNDS, TARGETS, x0={"A": [1.9, 1]}, budget=500, out=out), out


def test_arrays_are_loaded_as_arrays(saved):
    result, loaded = saved[0], talweg.load(saved[1])
    assert loaded.to_dict() == result.to_dict()
    for values in (loaded.params, loaded.standard_errors, loaded.optima[0].params, loaded.failures[0].params):
        assert {name: value.shape for name, value in values.items()} == {"A": (2,), "S": (2, 2), "n": (1,)}
    assert loaded.params["n"].dtype.kind == "i"
    assert loaded.params["S"] == pytest.approx(np.array([[1, 0.3], [0.3, 2]]), abs=0.01)
    assert loaded.standard_errors["S"] == pytest.approx(np.array([[0.1, 0.1], [0.1, 0.3]]), rel=0.01)


def test_tables_and_figures_have_a_row_for_each_entry(saved, typeset):
    result, names = talweg.load(saved[1]), ["A[0]", "A[1]", "S[0,0]", "S[0,1]", "S[1,1]"]
    rows = list(csv.DictReader(io.StringIO(result.table(format="csv"))))
    assert [row["parameter"] for row in rows] == [*names, "n[0]"]
    assert [row["upper_bound"] for row in rows[:2]] == ["2.0", ""]
    assert float(rows[1]["se"]) == pytest.approx(0.2, rel=0.01)
    assert [axes.get_xlabel() for axes in plots.slices(result).axes] == names
    text, _ = typeset(talweg.table({"One": result}, "latex") + result.table("moments", "latex"))
    assert all(part in text for part in ("α1", "S[0,1]", "spread[2]"))
    assert "array(" not in (saved[1] / "report.html").read_text("utf-8") + str(result)


def test_the_history_holds_the_moments_under_names_of_their_own(saved):
    history = talweg.load(saved[1]).history
    pd.testing.assert_frame_equal(history, saved[0].history)
    worked = history["status"] == "ok"
    assert history["level[1]"][worked].equals(history["A[1]"][worked])
    assert history["spread[1]"][worked].equals(history["S[0,1]"][worked])
    assert set(history["value_"][worked]) == {7}
    assert history["level[0]"][~worked].isna().all()
    assert history.columns.is_unique


def test_thousands_of_moments_are_stored_whole_and_shown_in_part(tmp_path):
    grid = np.linspace(0, 1, 2 * frames.MAX_MOMENT_COLUMNS)
    targets = {"path": {"value": 2 * grid + (grid == 1), "se": np.full(grid.size, 0.1)}}
    result = talweg.calibrate(lambda a: {"path": a * grid}, {"a": (0, 5)}, targets, budget=20, out=tmp_path)
    history = talweg.load(tmp_path).history
    pd.testing.assert_frame_equal(history, result.history)
    assert history.iloc[:, -grid.size :].to_numpy() == pytest.approx(np.outer(history["a"], grid))
    assert len(result.table("moments", "csv").splitlines()) == 1 + grid.size
    assert len(str(result).splitlines()) < 40
    assert re.search(r"path\[1999\] +3\.00", str(result))
    assert (tmp_path / "report.html").stat().st_size < 1e6
