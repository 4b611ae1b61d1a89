"""Paid-for answers outlive a new question, release or processor, and never outlive their model."""

import dataclasses
import importlib
import logging
import os
import pickle
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from engine_kit import assert_identical, unsaved
from small_models import SQUARE, Spy, bowl, rugged

import talweg
from talweg.api import solve
from talweg.calls import journal
from talweg.cli.starter.python.model import moments
from talweg.config import load_config
from talweg.local import nearby
from talweg.reporting import exhibits
from talweg.search import context

BOUNDS = {"beta": (0.9, 0.999), "delta": {"bounds": (0.005, 0.3), "scale": "log"}, "alpha": (0.1, 0.6)}
TARGETS = {
    "capital_output": (3.0, 0.1),
    "investment_output": (0.24, 0.01),
    "labour_share": (0.64, 0.01),
    "interest": (0.055, 0.005),
}


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    monkeypatch.setattr(exhibits, "write", lambda *args, **options: [])


class Growth:
    """The tutorial's model. ``fate`` gets the number of each call, and may raise or return another answer."""

    def __init__(self, fate=lambda call: None):
        self.points, self.fate = [], fate

    def moments(self, beta, delta, alpha):
        self.points.append((beta, delta, alpha))
        return self.fate(len(self.points)) or moments(beta, delta, alpha, 0.02)

    def fit(self, **options):
        return talweg.calibrate(self.moments, **{"bounds": BOUNDS, "targets": TARGETS} | options)


def upgrade(monkeypatch):
    """Another release on another processor: no search takes the steps that it took."""
    monkeypatch.setattr(talweg, "__version__", "99.0")
    monkeypatch.setattr(nearby, "_BEND", 0.505)
    generator = context.Context.generator
    monkeypatch.setattr(context.Context, "generator", lambda self, kind: generator(self, kind + " "))


def same_answer(one, other):
    assert one.verdict == other.verdict == "agree"
    assert one.params == pytest.approx(other.params, rel=1e-5)
    assert one.standard_errors == pytest.approx(other.standard_errors, rel=1e-3)


def test_a_finished_run_is_the_same_after_an_upgrade(tmp_path, monkeypatch):
    first = Growth().fit(out=tmp_path)
    upgrade(monkeypatch)
    assert_identical((model := Growth()).fit(out=tmp_path), first)
    assert len(model.points) == 2


def test_the_verdict_follows_from_the_journal_alone(tmp_path, monkeypatch):
    first = Growth().fit(out=tmp_path)
    (tmp_path / "result.json").unlink()
    upgrade(monkeypatch)
    again = (model := Growth()).fit(out=tmp_path)
    assert len(model.points) == 2
    for name in ("verdict", "message", "checks", "optima", "inference", "stages", "nfev"):
        np.testing.assert_equal(again.to_dict()[name], first.to_dict()[name])


def killed(out, seed, last):
    Growth(lambda call: os.kill(os.getpid(), 9) if call == last else None).fit(out=out, seed=seed)


@pytest.mark.parametrize("seed", range(4))
def test_a_killed_run_goes_on_after_an_upgrade_for_little_more(seed, family, tmp_path, monkeypatch):
    unbroken = Growth().fit(seed=seed)
    family.fork(killed, tmp_path, seed, 2 * unbroken.nfev // 3).join()
    upgrade(monkeypatch)
    resumed = Growth().fit(out=tmp_path, seed=seed)
    same_answer(resumed, unbroken)
    assert 2 * unbroken.nfev // 3 < resumed.nfev <= 1.25 * unbroken.nfev


def test_a_search_that_was_adopted_resumes_exactly(tmp_path, monkeypatch):
    def stopped(out, last):
        with pytest.raises(talweg.Interrupted):
            Growth(lambda call: signal.raise_signal(signal.SIGINT) if call == last else None).fit(out=out, budget=400)

    stopped(tmp_path / "a", 100)
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    upgrade(monkeypatch)
    stopped(tmp_path / "a", 120)
    assert_identical(*(Growth().fit(out=tmp_path / name, budget=400) for name in "ab"))


def test_an_interruption_does_not_take_the_verdict_of_a_finished_run(tmp_path, monkeypatch):
    first = Growth().fit(out=tmp_path)
    upgrade(monkeypatch)
    with pytest.raises(talweg.Interrupted):
        Growth(lambda call: signal.raise_signal(signal.SIGINT) if call == 6 else None).fit(out=tmp_path, budget=5000)
    same_answer(talweg.load(tmp_path), first)


CHANGES = {
    "weights": {"weights": "relative"},
    "target": {"targets": TARGETS | {"capital_output": (3.2, 0.1)}},
    "new target": {"targets": TARGETS | {"consumption_output": (0.75, 0.02)}},
    "wider": {"bounds": BOUNDS | {"beta": (0.85, 0.999)}},
    "narrower": {"bounds": BOUNDS | {"alpha": (0.2, 0.55)}},
    "slack": {"constraints": "alpha + delta <= 0.8"},
    "reordered": {"bounds": dict(reversed(BOUNDS.items()))},
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_new_question_costs_at_most_half_and_no_point_twice(change, seed, tmp_path):
    first = (old := Growth()).fit(out=tmp_path, seed=seed)
    second, anew = (new := Growth()).fit(out=tmp_path, seed=seed, **change), Growth().fit(seed=seed, **change)
    same_answer(second, anew)
    assert len(new.points) == second.nfev + 2 <= anew.nfev / 2
    assert not set(new.points[2:]) & set(old.points)
    assert first.nfev / 2 < second.reused <= first.nfev and f"reused {second.reused}" in " ".join(str(second).split())
    assert_identical(talweg.load(tmp_path / "earlier/1"), first)


def test_going_back_to_an_earlier_seed_brings_its_result_back(tmp_path):
    first, second = (Growth().fit(out=tmp_path, seed=seed) for seed in (0, 1))
    assert second.settings["seed"] == 1 and second.nfev > first.nfev / 3
    assert_identical((model := Growth()).fit(out=tmp_path, seed=0), first)
    assert len(model.points) == 2
    assert [talweg.load(path).settings["seed"] for path in (tmp_path / "earlier").iterdir()] == [1]


@pytest.mark.parametrize("form", ["result", "pickled", "loaded", "folder", "list"])
def test_reuse_takes_results_and_folders(form, tmp_path):
    first = Growth().fit(out=tmp_path / "first")
    sources = {"result": first, "loaded": talweg.load(tmp_path / "first"), "folder": str(tmp_path / "first")}
    sources |= {"pickled": pickle.loads(pickle.dumps(first)), "list": [first, tmp_path / "first"]}
    second = (model := Growth()).fit(reuse=sources[form], weights="relative", out=tmp_path / "second", budget=100)
    assert (second.verdict, second.reused) == ("agree", first.nfev)
    assert second.nfev < len(model.points) <= second.nfev + 2 <= 102
    shutil.rmtree(tmp_path / "first")
    assert Growth().fit(weights="identity", out=tmp_path / "second").reused == first.nfev + second.nfev


def test_reuse_takes_no_answer_of_another_model_and_turns_down_what_is_no_run(tmp_path, caplog):
    first = talweg.minimize(bowl, SQUARE, budget=50)
    assert talweg.minimize(rugged, SQUARE, budget=50, reuse=first).reused == 0
    assert "only guided by" in caplog.text
    for source, words in ((tmp_path, "there is no journal in"), (3, "give a result")):
        with pytest.raises(ValueError, match=words):
            talweg.minimize(bowl, SQUARE, reuse=source)


def test_fresh_reuses_nothing(tmp_path):
    for seed in (0, 1):
        unsaved(bowl, SQUARE, out=tmp_path / "run", budget=30, seed=seed)
    assert unsaved(bowl, SQUARE, out=tmp_path / "run", budget=30, fresh=True).reused == 0
    assert (tmp_path / "run.old-1/earlier/1" / journal.NAME).exists() and not (tmp_path / "run/earlier").exists()


@pytest.mark.parametrize("seed", range(5))
def test_a_wider_bound_is_searched_before_it_is_agreed(seed):
    def valleys(x):
        return min((x[0] - 0.5) ** 2, 2 * (x[0] - 1.7) ** 2 - 0.2) + (x[1] - 0.5) ** 2

    first = talweg.minimize(valleys, SQUARE, seed=seed)
    wider = talweg.minimize(valleys, [(0, 2), (0, 1)], seed=seed, reuse=first)
    assert (first.x[0], wider.x[0], wider.verdict) == (pytest.approx(0.5), pytest.approx(1.7), "agree")
    assert talweg.minimize(valleys, [(0, 2), (0, 1)], seed=seed, reuse=first, budget=8).verdict == "unconfirmed"


@pytest.mark.parametrize("seed", range(5))
def test_earlier_agreement_does_not_hide_the_optima_of_a_new_target(seed):
    def fit(target, **options):
        targets = {"hump": (target, 0.01), "b": (1, 0.1)}
        return talweg.calibrate(
            lambda a, b: [a * (1 - a), b], {"a": (0, 1), "b": (0, 2)}, targets, seed=seed, **options
        )

    assert fit(0.2, reuse=fit(0.26)).verdict == "several_optima"


def test_maximising_reuses_the_answers_of_minimising_and_not_its_optimum():
    highest = talweg.maximize(bowl, SQUARE, reuse=talweg.minimize(bowl, SQUARE))
    assert highest.reused and highest.x.tolist() == [1, 1] and highest.fun == pytest.approx(0.98)


def test_a_new_weight_rescores_a_whole_grid_for_nothing(tmp_path):
    def fit(weights):
        options = {"scan": {"method": "grid", "points": 60}, "vectorized": True, "weights": weights, "out": tmp_path}
        return talweg.calibrate(lambda x: np.c_[x, x.sum(axis=1)], SQUARE, {"a": 0.2, "b": 0.3, "c": 0.6}, **options)

    assert fit("identity").nfev > 3600
    assert "scan" not in set((second := fit("relative")).history.stage) and second.verdict == "agree"


@dataclasses.dataclass
class Economy:
    r: float

    def moments(self, beta):
        return {"ratio": beta / self.r}


def test_the_state_of_an_object_is_checked_by_a_call(tmp_path, caplog):
    for r in (0.04, 0.02):
        result = talweg.calibrate(Economy(r).moments, {"beta": (0, 1)}, {"ratio": 10}, out=tmp_path / "run")
        assert result.params["beta"] == pytest.approx(10 * r)
    assert "'ratio' at {'beta': 0.4" in caplog.text and "was 10 and is now 20" in caplog.text
    assert talweg.load(tmp_path / "run.old-1").params["beta"] == pytest.approx(0.4)


# Each edit opens a deeper valley at 0.9, and leaves the rest as it was: no call at a stored optimum could show it.
VALLEY = "min((x - 0.3) ** 2, 1e4 * (x - 0.9) ** 2 - DEPTH)"
PYTHON = {
    "a global": {"edited.py": f"D = DEPTH\ndef loss(x):\n    return {VALLEY.replace('DEPTH', 'D')}"},
    "a method of a global": {
        "edited.py": f"class E:\n    def f(self, x):\n        return {VALLEY}\ne = E()\ndef loss(x):\n    return e.f(x)"
    },
    "a module on the path": {
        "edited.py": "import edited_solver\ndef loss(x):\n    return edited_solver.f(x)",
        "elsewhere/edited_solver.py": f"def f(x):\n    return {VALLEY}",
    },
    "a file under fixed": {
        "edited.py": f"def loss(x, file):\n    return {VALLEY.replace('DEPTH', 'float(open(file).read())')}",
        "depth.txt": "DEPTH",
    },
}
AWK = "awk -v x=$1 'BEGIN {a = (x - 0.3)^2; b = 1e4 * (x - 0.9)^2 - DEPTH; printf \"%.17g\", a < b ? a : b}'"
PROGRAMS = {
    "a script in the folder": (["sh", "{folder}/model.sh", "{x}"], {"model.sh": AWK}),
    "a script that it loads": (["sh", "main.sh", "{x}", "{folder}"], {"main.sh": ". $2/lib/f.sh", "lib/f.sh": AWK}),
    "R's source()": (
        ["Rscript", "model.R", "{x}", "{folder}"],
        {
            "model.R": 'a <- commandArgs(TRUE); source(file.path(a[2], "f.R")); cat(f(as.numeric(a[1])))',
            "f.R": f"f <- function(x) {VALLEY.replace('**', '^')}",
        },
    ),
}
ONLY_TWO_POINTS = {"scan": None, "anneal": None, "polish": None, "out": "run"}


def edits(files):
    for depth in ("-1.0", "1.00"):
        for name, text in files.items():
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(text.replace("DEPTH", f" {depth}"))
        yield


@pytest.mark.parametrize("as_config", [False, True])
@pytest.mark.parametrize("files", PYTHON.values(), ids=PYTHON)
def test_an_edit_counts_wherever_the_model_reaches_it(files, as_config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", [str(tmp_path / "elsewhere"), str(tmp_path), *sys.path])
    Path("talweg.toml").write_text('objective = "edited.py:loss"\n[parameters]\nx = [0, 1]')
    options = ONLY_TWO_POINTS | {
        "x0": [[0.3], [0.0], [0.9], [0.01]],
        "fixed": {"file": "depth.txt"} if "depth.txt" in files else {},
    }
    found = []
    for _ in edits(files):
        importlib.invalidate_caches()
        for name in ("edited", "edited_solver"):
            sys.modules.pop(name, None)
        if as_config:
            found.append(solve(load_config(tmp_path, options).problem))
        else:
            found.append(talweg.minimize(importlib.import_module("edited").loss, {"x": (0, 1)}, **options))
    assert [result.params["x"] for result in found] == [0.3, 0.9]


@pytest.mark.parametrize(("command", "files"), PROGRAMS.values(), ids=PROGRAMS)
def test_an_edit_of_a_programs_files_counts(command, files, tmp_path, monkeypatch, caplog):
    if sys.platform == "win32" or not (shutil.which(command[0]) or os.environ.get("CI")):
        pytest.skip(f"needs {command[0]}")
    monkeypatch.chdir(tmp_path)
    Path("talweg.toml").write_text("[parameters]\nx = [0, 1]")
    options = ONLY_TWO_POINTS | {"x0": [[0.3], [0.9]], "command": command, "budget": 2}
    assert [solve(load_config(tmp_path, options).problem).params["x"] for _ in edits(files)] == [0.3, 0.9]
    assert f"{Path(list(files)[-1]).name} is not as it was" in caplog.text


COUNT, CACHE = 0, {}


def bookkeeping(x, log):
    global COUNT
    COUNT += 1
    with Path(log).open("a") as file:
        file.write(".")
    return CACHE.setdefault(x.tobytes(), bowl(x))


def test_a_counter_a_cache_or_a_log_is_no_change(tmp_path):
    (tmp_path / "log").touch()
    for budget in (30, 60, 90):
        result = unsaved(bookkeeping, SQUARE, fixed={"log": tmp_path / "log"}, out=tmp_path / "run", budget=budget)
    assert (tmp_path / "log").stat().st_size == result.nfev + 4


@pytest.mark.parametrize("seed", range(10))
def test_noise_is_no_change_but_a_shift_beyond_it_is(seed, tmp_path):
    rng, shift = np.random.default_rng(seed), [0]

    def model(x):
        return bowl(x) + shift[0] + 0.01 * rng.normal()

    for budget, shift[0] in ((60, 0), (70, 0), (80, 1)):
        unsaved(model, SQUARE, out=tmp_path / "run", budget=budget)
        assert (tmp_path / "run.old-1").exists() == bool(shift[0])


def no_licence(first, last=np.inf):
    def fate(call):
        if first <= call <= last:
            raise OSError("License checkout failed")

    return fate


@pytest.mark.parametrize(
    ("fate", "cause"),
    [(no_licence(20), "License checkout failed"), (lambda call: call >= 20 and [np.nan] * 4, "NaN")],
    ids=["error", "nan"],
)
def test_an_outage_stops_the_run_and_the_next_goes_on_as_if_unbroken(fate, cause, tmp_path):
    with pytest.raises(talweg.RunError, match=f"stopped working.*{cause}"):
        (model := Growth(fate)).fit(out=tmp_path, budget=2000)
    assert len(model.points) < 100 and talweg.load(tmp_path).stopped == "outage"
    with pytest.raises(talweg.RunError, match="fails where it worked before"):
        Growth(no_licence(1)).fit(out=tmp_path, budget=2000)
    assert_identical(Growth().fit(out=tmp_path, budget=2000), Growth().fit(budget=2000))


@pytest.mark.parametrize("workers", [1, 2])
def test_an_outage_is_seen_in_the_middle_of_a_long_scan(workers, tmp_path):
    def model(x):
        with (tmp_path / "log").open("a") as log:
            log.write(".")
            return bowl(x) if log.tell() < 100 else 1 / 0

    with pytest.raises(talweg.RunError, match="ZeroDivisionError"):
        talweg.minimize(model, SQUARE, scan={"method": "grid", "points": 100}, workers=workers)
    assert (tmp_path / "log").stat().st_size < 160


def test_a_failing_region_is_no_outage_for_any_number_of_workers():
    options = {"scan": {"method": "grid", "points": 30}, "budget": 1500}
    spy = Spy(lambda x: bowl(x) if x[0] < 0.4 else 1 / 0)
    one, two = (talweg.minimize(spy, SQUARE, workers=workers, **options) for workers in (1, 2))
    assert_identical(one, two)
    assert one.verdict == "agree" and one.nfev == len(spy.points)
    assert len(one.history[one.history.stage == "scan"].drop_duplicates(["x0", "x1"])) >= 900


@pytest.mark.parametrize("before_the_end", [3, 8, 15, 25])
def test_an_outage_in_the_last_calls_costs_only_the_standard_errors_for_a_time(before_the_end, tmp_path):
    unbroken = Growth().fit()
    broken = Growth(no_licence(unbroken.nfev - before_the_end)).fit(out=tmp_path)
    assert broken.params == pytest.approx(unbroken.params) and "License" in broken.failures[0].message
    same_answer(Growth().fit(out=tmp_path), unbroken)


@pytest.mark.parametrize(("share", "seed"), [(0.2, 0), (0.2, 1), (0.2, 2), (0.5, 3), (0.5, 4), (0.5, 5)])
@pytest.mark.slow
def test_a_model_that_fails_at_random_gives_a_result_and_then_standard_errors(share, seed, tmp_path):
    rng = np.random.default_rng(seed)
    flaky = Growth(lambda call: no_licence(1)(call) if rng.random() < share else None).fit(out=tmp_path, budget=1500)
    assert flaky.nfailed > 100
    same_answer(Growth().fit(out=tmp_path, budget=1500), Growth().fit())


def test_the_point_of_a_worker_that_was_killed_is_tried_again(tmp_path):
    def model(x):
        with (tmp_path / "log").open("a") as log:
            log.write(".")
            log.flush()
            return os.kill(os.getpid(), 9) if log.tell() == 30 else bowl(x)

    assert talweg.minimize(model, SQUARE, budget=100, workers=2).nfailed == 0


@pytest.mark.parametrize("twice", [lambda lines: lines * 2, lambda lines: [*lines[:50], *lines[20:]]])
def test_lines_that_stand_twice_count_once(twice, tmp_path):
    first, path = Growth().fit(out=tmp_path), tmp_path / journal.NAME
    path.write_bytes(b"".join(twice(path.read_bytes().splitlines(keepends=True))))
    assert_identical(talweg.load(tmp_path), first)
    (tmp_path / "result.json").unlink()
    assert talweg.load(tmp_path).nfev == first.nfev
    assert_identical(Growth().fit(out=tmp_path), first)


@pytest.mark.parametrize("seed", range(8))
def test_a_damaged_store_costs_only_its_damaged_records(seed, tmp_path, caplog):
    first, path, rng = Growth().fit(out=tmp_path), tmp_path / journal.NAME, np.random.default_rng(seed)
    content = np.frombuffer(path.read_bytes(), dtype=np.uint8).copy()
    content[[20, *rng.integers(content.size, size=5), *rng.choice(np.flatnonzero(content == 10), 2)]] = 0
    path.write_bytes(content.tobytes())
    (tmp_path / "result.json").unlink()
    with caplog.at_level(logging.WARNING):
        same_answer((model := Growth()).fit(out=tmp_path), first)
    assert len(model.points) <= 2 + 7 and not caplog.text
