"""format_1/ holds a run folder as version 0.1.0 wrote it. Every later version must read it."""

import runpy
import shutil
from pathlib import Path

import pytest

import talweg
from talweg.calls import journal
from talweg.calls.ledger import Ledger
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
    journal.replay(old_run / journal.NAME, ledger := Ledger(2))
    assert len(ledger) == CALLS and ledger.failures[1].kind == "error"
    assert len(ledger.details) == CALLS - ledger.nfailed
    for entry, details in ledger.details.items():
        assert details["residuals"].tolist() == (ledger.row(entry) - [0.25, 2]).tolist()


def test_its_model_still_counts_as_the_same_and_the_run_goes_on(old_run, monkeypatch):
    monkeypatch.setattr(folder, "save", lambda result, out: None)
    before = (old_run / journal.NAME).read_bytes()
    assert solve(2 * CALLS).nfev > CALLS
    assert (old_run / journal.NAME).read_bytes().startswith(before)
    assert list(old_run.parent.iterdir()) == [old_run]
