"""The journal, and what a second run in the same folder makes of it."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from engine_kit import assert_identical, journalled, unsaved
from filelock import FileLock
from hypothesis import given, settings
from hypothesis import strategies as st
from small_models import SQUARE, Spy, bowl, rugged

import talweg
from talweg.calls import journal, store
from talweg.calls.ledger import Batch, repeat_tag
from talweg.objectives.answers import NOTHING, Answer, Answers, Failure
from talweg.results import folder

BUDGET = 400
CHECKS = 2  # calls that verify the stored answers, and one more for each kind of failure


def mortal(out, log, last, workers):
    """A run that logs each call, and is killed during the call numbered ``last``."""
    driver = os.getpid()

    def model(x):
        with FileLock(f"{log}.lock"), log.open("ab") as file:  # on Windows two appends can overwrite each other
            file.write(b".")
            file.flush()
            if file.tell() == last:
                os.kill(driver, 9)
        return np.nan if x[0] > 0.8 else 1000 * rugged(x)

    return unsaved(model, SQUARE, budget=BUDGET, out=out, workers=workers, likelihood=True)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return mortal(None, tmp_path_factory.mktemp("unbroken") / "log", None, 1)


@pytest.mark.slow
@pytest.mark.parametrize("moment", range(20))
def test_a_killed_run_resumes_to_the_same_result(moment, unbroken, family, tmp_path):
    rng, out, log = np.random.default_rng(moment), tmp_path / "run", tmp_path / "log"
    stage = ["trial", "scan", "anneal", "polish", "check"][moment % 5]
    last = 1 + rng.choice(np.flatnonzero(unbroken.history.stage == stage))
    workers = 2 if moment in (6, 13) else 1
    killed = family.fork(mortal, out, log, last, workers)
    killed.join()
    family.end()
    assert abs(killed.exitcode) == 9
    if cut := moment % 2 and len(journalled(out)) > 0:
        os.truncate(out / journal.NAME, (out / journal.NAME).stat().st_size - rng.integers(2, 60))
    kept = journalled(out)
    if all(record["value"] == "nan" for record in kept):  # failures alone are tried again
        cut += len(kept)

    assert_identical(mortal(out, log, None, 1), unbroken)
    assert 1 <= log.stat().st_size - unbroken.nfev <= workers + cut + CHECKS + len(unbroken.failures)


def test_a_killed_vectorised_scan_resumes_by_block(tmp_path):
    def model(x):
        sizes.append(len(x))
        if sum(sizes) > limit:
            raise KeyboardInterrupt
        return np.where(x[:, 0] > 0.9, np.nan, ((x - 0.3) ** 2).sum(axis=1))

    options = {"vectorized": True, "scan": {"method": "grid", "points": 220}}
    sizes, limit = [], np.inf
    expected = unsaved(model, SQUARE, **options)
    sizes, limit = [], 30_000
    first = unsaved(model, SQUARE, out=tmp_path, **options)
    sizes, limit = [], np.inf
    assert_identical(unsaved(model, SQUARE, out=tmp_path, **options), expected)
    assert first.nfev > 10_000 and first.nfev + sum(sizes) == expected.nfev + CHECKS


def run(out, notes=None, bounds=SQUARE, **options):
    """The result, and the points that it had to pay for once it had checked two stored ones."""
    spy = Spy(rugged)
    stored = [record["x"] for path in out.rglob(journal.NAME) for record in journalled(path.parent)] if out else []
    result = unsaved(spy, bounds, notes, out=out, **{"budget": 200} | options)
    checks = CHECKS if stored else 0
    assert all(point.tolist() in stored for point in spy.points[:checks])
    return result, spy.points[checks:]


def test_a_finished_run_is_repeated_for_nothing(tmp_path):
    first, _ = run(tmp_path)
    size = (tmp_path / journal.NAME).stat().st_size
    again, paid = run(tmp_path)
    assert_identical(again, first)
    assert not paid and (tmp_path / journal.NAME).stat().st_size == size


def test_a_larger_budget_pays_only_the_difference(tmp_path):
    first, old = run(tmp_path)
    second, new = run(tmp_path, budget=500)
    assert len(old) < len(old) + len(new) == second.nfev == len(second.history) <= 500
    assert len(old + new) - len(np.unique(old + new, axis=0)) <= 2  # the test for noise
    assert second.fun <= first.fun
    third, paid = run(tmp_path, budget=500)
    assert_identical(third, second)
    assert not paid


@pytest.mark.parametrize("change", [{"seed": 1}, {"scan": "de"}, {"width": 2}, {"x0": [0.9, 0.9]}], ids=str)
def test_another_search_has_a_budget_of_its_own_and_pays_for_no_point_twice(change, tmp_path):
    first, old = run(tmp_path)
    second, new = run(tmp_path, **change)
    assert 100 < len(new) == second.nfev == len(second.history) <= 200 and second.reused == first.nfev
    assert len(old + new) - len(np.unique(old + new, axis=0)) <= 2  # the test for noise
    assert second.fun <= first.fun
    third, paid = run(tmp_path, **change)
    assert_identical(third, second)
    assert not paid


def test_a_smaller_budget_loses_nothing(tmp_path):
    first, _ = run(tmp_path)
    smaller, paid = run(tmp_path, budget=50)
    assert (smaller.verdict, smaller.optima, paid) == (first.verdict, first.optima, [])
    assert_identical(run(tmp_path)[0], first)


def test_a_new_seed_leaves_the_models_own_draws_as_they_were(tmp_path):
    options = {"out": tmp_path, "budget": 40, "polish": "auto"}  # the default would average over fresh draws
    results = [unsaved(lambda x: np.random.random() + x[0], SQUARE, seed=s, **options) for s in (0, 1)]
    draws = {round(draw, 9) for result in results for draw in result.history.value - result.history.x0}
    assert len(draws) == 2 and results[1].reused  # and those of the test for noise


def scaled(x, z=1):
    return z * bowl(x)


@pytest.mark.parametrize(
    "change",
    [
        {"objective": lambda x, z: 2.0},
        {"bounds": [(0, 1)] * 3},
        {"fixed": {"z": 2}},
        {"text": "2"},
        {"fresh": True},
    ],
    ids=lambda change: next(iter(change)),
)
def test_after_a_change_the_old_values_are_kept_aside_and_not_used(change, tmp_path):
    def attempt(objective=scaled, bounds=SQUARE, text="1", **options):
        (data := tmp_path / "data.csv").write_text(text)
        options = {"fixed": {"z": 1}, "data": data, "out": tmp_path / "run", "budget": 30} | options
        return unsaved(objective, bounds, notes, **options)

    notes = []
    attempt()
    before = (tmp_path / "run" / journal.NAME).read_bytes()
    result = attempt(**change)
    assert (tmp_path / "run.old-1" / journal.NAME).read_bytes() == before
    assert len(journalled(tmp_path / "run")) == result.nfev
    assert len(notes) == 1 and "run.old-1" in notes[0]


def test_a_model_may_change_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(folder, "save", lambda result, out: saved.append(out))
    Path("data").mkdir()
    saved = []
    for out in (None, "run"):
        os.chdir(tmp_path)
        talweg.minimize(lambda x: os.chdir(tmp_path / "data") or 1.0, SQUARE, data="data", out=out, budget=3)
    assert saved == [tmp_path / "run"]


def test_a_run_in_which_all_calls_failed_is_tried_again(tmp_path):
    spy = Spy(lambda x: np.nan)
    with pytest.raises(talweg.RunError):
        unsaved(spy, SQUARE, out=tmp_path / "run", budget=20)
    spy.function = bowl
    assert unsaved(spy, SQUARE, out=tmp_path / "run", budget=20).nfailed == 0


@pytest.mark.parametrize(
    ("line", "cost"), [(0, 0), (1, 0), (2, 1), (60, 1)], ids=["header", "search", "first", "later"]
)
def test_a_damaged_line_costs_at_most_its_own_call(line, cost, tmp_path):
    first, _ = run(tmp_path)
    lines = (tmp_path / journal.NAME).read_bytes().splitlines(keepends=True)
    line = next(i for i in range(line, len(lines)) if not cost or b'"stage"' in lines[i][:30])
    lines[line] = lines[line][:30] + b"\0\xff" + lines[line][32:]
    (tmp_path / journal.NAME).write_bytes(b"".join(lines))
    again, paid = run(tmp_path)
    assert_identical(again, first)
    assert len(paid) == cost


@pytest.mark.parametrize("fresh", [False, True])
def test_a_file_that_is_no_journal_is_refused_and_left_alone(tmp_path, fresh):
    (tmp_path / journal.NAME).write_text("my notes")
    with pytest.raises(ValueError, match="is not a journal of talweg's; rename it"):
        run(tmp_path, budget=5, fresh=fresh)
    assert (tmp_path / journal.NAME).read_text() == "my notes"


def test_a_newer_journal_is_refused_and_left_alone(tmp_path):
    writer = journal.Journal(tmp_path / journal.NAME)
    writer.write({"format": journal.FORMAT + 1})
    writer.close()
    with pytest.raises(ValueError, match="upgrade talweg"):
        run(tmp_path)
    assert len(list(journal.records(tmp_path / journal.NAME))) == 1


def locked_out(out):
    with pytest.raises(talweg.RunError, match="another talweg process"):
        run(out)


def test_two_processes_cannot_write_one_folder(family, tmp_path):
    with folder.locked(tmp_path):
        other = family.fork(locked_out, tmp_path)
        other.join()
    assert other.exitcode == 0 and not journalled(tmp_path)


def cramped(out):
    import resource

    resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
    with pytest.raises(talweg.RunError, match="free some disk space"):
        run(out)


@pytest.mark.skipif(sys.platform == "win32", reason="no limit on a file's size")
def test_a_full_disk_ends_the_run_in_words_and_the_journal_resumes(family, tmp_path):
    process = family.fork(cramped, tmp_path)
    process.join()
    kept = len(journalled(tmp_path))
    resumed, paid = run(tmp_path)
    assert process.exitcode == 0 and kept > 0 and kept + len(paid) == resumed.nfev
    assert_identical(resumed, run(None)[0])


vectors = st.lists(st.floats(), min_size=1, max_size=3).map(np.array)
maybe = st.none() | vectors
answers = st.one_of(
    st.none(),
    st.builds(
        Answer,
        vectors,
        st.none() | st.tuples(st.text()),
        maybe,
        st.none(),
        st.just({}),
        maybe,
        st.just({}),
        maybe,
        st.just(NOTHING),
        st.none(),
    ),
    st.builds(lambda *texts: Answer(failure=Failure("error", *texts)), st.text(), st.text()),
)
keys = st.builds(
    lambda x, repeat: np.array(x).tobytes() + repeat_tag(repeat),
    st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2),
    st.integers(-300, 1),
)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(st.dictionaries(keys, st.tuples(st.floats(), answers), max_size=5), st.floats(0, 1))
@pytest.mark.slow
def test_a_journal_cut_anywhere_gives_back_its_whole_records_to_the_bit(tmp_path_factory, calls, share):
    with tempfile.TemporaryDirectory(dir=tmp_path_factory.getbasetemp()) as name:
        writer = journal.Journal(path := Path(name, journal.NAME))
        for key, (value, answer) in calls.items():
            full = {0: answer} if answer else {}
            writer.write_calls(Batch([key], np.frombuffer(key[:16])[None], Answers([value], full), "scan"), 1)
        writer.close()
        content = path.read_bytes()
        os.truncate(path, size := round(share * len(content)))
        batches = store.read(path).batches
    found = [(key, (b.answers.values[i], b.answers.full.get(i))) for b in batches for i, key in enumerate(b.keys)]
    np.testing.assert_equal(found, list(calls.items())[: content[: size + 1].count(b"\n")])
