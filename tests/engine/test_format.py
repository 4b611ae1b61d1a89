"""format_1*/ hold run folders as version 0.1.0 wrote them. Every later version must read them."""

import runpy
import shutil
from pathlib import Path

import pytest
from engine_kit import assert_identical

import talweg
from talweg.calls import journal, store
from talweg.results import folder

CALLS = 39  # of a budget of 40


def solve(budget):
    """The call that wrote the folder, from within it."""
    bounds = {"a": (0, 1), "n": {"bounds": (1, 4), "type": "integer"}}
    residuals = runpy.run_path("model.py")["residuals"]
    return talweg.least_squares(residuals, bounds, fixed={"z": 2}, x0=[0.9, 1], budget=budget, out=".")


@pytest.fixture
def old_run(tmp_path, monkeypatch):
    copy = shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "run")
    monkeypatch.chdir(copy)
    return copy


def test_its_result_loads(old_run):
    result = talweg.load(old_run)
    assert result.params == pytest.approx({"a": 0.25, "n": 2})
    assert result.nfev == len(result.history) == CALLS
    assert result.failures[0].message == "ValueError: no steady state"


def test_its_journal_holds_the_calls(old_run):
    ledger = store.read(old_run / journal.NAME).ledger(2)
    assert len(ledger) == CALLS and ledger.failures[1].kind == "error"
    assert len(ledger.answers) == CALLS - ledger.nfailed
    for entry, answer in ledger.answers.items():
        assert answer.numbers.tolist() == (ledger.row(entry) - [0.25, 2]).tolist()


def test_its_model_still_counts_as_the_same_and_the_run_goes_on(old_run, monkeypatch):
    monkeypatch.setattr(folder, "save", lambda result, out: None)
    before = (old_run / journal.NAME).read_bytes()
    assert solve(2 * CALLS).nfev > CALLS
    assert (old_run / journal.NAME).read_bytes().startswith(before)
    assert list(old_run.parent.iterdir()) == [old_run]


@pytest.fixture
def old_calibration(tmp_path, monkeypatch):
    """A finished calibration with standard errors, and the call that wrote it."""
    copy = shutil.copytree(Path(__file__).with_name("format_1_calibration"), tmp_path / "run")
    monkeypatch.chdir(copy)
    return runpy.run_path("model.py")["calibrate"]


def test_a_finished_run_keeps_its_verdict_and_standard_errors_when_run_again(old_calibration):
    stored, written = talweg.load("."), Path(journal.NAME).read_bytes()
    assert stored.verdict == "agree" and stored.standard_errors["mean"] == pytest.approx(0.0927, abs=1e-4)
    assert_identical(old_calibration(), stored)
    assert_identical(talweg.load("."), stored)
    assert Path(journal.NAME).read_bytes() == written


def test_it_keeps_them_under_a_larger_budget_and_resumes_exactly_from_then_on(old_calibration):
    stored = talweg.load(".")
    longer = old_calibration(budget=stored.nfev + 200)
    assert longer.verdict == "agree" and stored.nfev < longer.nfev <= stored.nfev + 200
    assert longer.standard_errors == pytest.approx(stored.standard_errors, rel=1e-4)
    assert longer.optima[0].hits >= stored.optima[0].hits
    Path("result.json").unlink()
    assert_identical(old_calibration(budget=stored.nfev + 200), longer)


def test_its_answers_serve_another_question(old_calibration):
    stored = talweg.load(".")
    assert old_calibration(weights="identity").reused == stored.nfev
    assert_identical(talweg.load("earlier/1"), stored)
