"""The same model keeps its evidence, and any other model's answers only guide."""

import re

import numpy as np
import pytest
from engine_kit import assert_identical

import talweg
from talweg.api import solve
from talweg.calls import journal
from talweg.cli.check import check
from talweg.config import load_config
from talweg.reporting import exhibits
from talweg.runs.session import Session
from talweg.specifications import Specifications

AB = dict.fromkeys("ab", (0, 3))
TARGETS = {f"m{i}": (value, 0.1) for i, value in enumerate([1, 2, 3, 2, 1, 4])}
STATE, CALLS = {}, []


@pytest.fixture(autouse=True)
def clean(monkeypatch):
    monkeypatch.setattr(exhibits, "write", lambda *args, **options: [])
    STATE.clear()


def paid():
    """The calls since the last look."""
    count = len(CALLS)
    CALLS.clear()
    return count


def six(a, b, k=1.1):
    CALLS.append(1)
    if STATE.get("narrow") and abs(a - 1) + abs(b - 2) > 0.2:
        raise ValueError("no solution")
    noise = STATE.get("noise", 0) * np.random.default_rng().normal()
    return dict(zip(TARGETS, [a + noise, b, a + b, a * b, k * a**2, STATE.get("last", 1) * b**2], strict=True))


def fit(out, **options):
    return talweg.calibrate(six, **{"bounds": AB, "targets": TARGETS, "out": out and out / "run"} | options)


@pytest.mark.parametrize("through", ["fixed", "a dict"])
def test_an_edit_that_is_undone_brings_its_run_back(through, tmp_path, caplog):
    def run(value):
        STATE["last"] = value if through == "a dict" else 1
        return fit(tmp_path, fixed={"k": value} if through == "fixed" else {})

    first, second = run(1.0), run(1.5)
    assert "only guide the search" in caplog.text and second.reused == 0 and second.verdict == "agree"
    paid()
    assert_identical(run(1.0), first)
    assert paid() <= 4 and "that run is back" in caplog.text
    assert_identical(run(1.5), second)
    assert paid() <= 4 and sorted(path.name for path in tmp_path.iterdir()) in (
        ["run", "run.old-1"],
        ["run", "run.old-2"],
    )


def test_an_edit_with_a_bug_loses_neither_the_guide_nor_the_way_back(tmp_path):
    first = fit(tmp_path)
    with pytest.raises(talweg.RunError):
        fit(tmp_path, fixed={"k": "oops"})
    mended = fit(tmp_path, fixed={"k": 1.2})
    assert mended.history.iloc[0][["a", "b"]].tolist() == pytest.approx(first.x)
    assert_identical(fit(tmp_path), first)


def test_fresh_forgets_the_earlier_models(tmp_path):
    fit(tmp_path), fit(tmp_path, fixed={"k": 2}), fit(tmp_path, fixed={"k": 2}, fresh=True)
    paid()
    assert fit(tmp_path).nfev == paid()


def test_a_jitter_in_one_number_excuses_no_other(tmp_path):
    STATE["noise"] = 1e-13
    first = fit(tmp_path)
    paid()
    assert fit(tmp_path).fun == first.fun and paid() <= 4
    STATE["last"] = 2
    assert fit(tmp_path).params["b"] == pytest.approx(1.4561, abs=1e-4)


def test_a_model_that_now_fails_far_away_is_another(tmp_path, caplog):
    fit(tmp_path)
    STATE["narrow"] = True
    assert fit(tmp_path, budget=100).nfailed
    assert "it now fails at" in caplog.text


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("newton", [False, True])
def test_a_solver_that_starts_from_its_last_solution_is_the_same(newton, seed, tmp_path, caplog):
    def model(a, b):
        root, aim = STATE.get("root", 1.0), 0.1 + a * b
        while abs(root**2 - aim) > 1e-5:
            root -= (root**2 - aim) / (2 * root if newton else 8)
        STATE["root"] = root
        return six(a, b) | {"m3": root**2 - 0.1, "left over": 1e-12 * STATE.get("rounding", 1)}

    first = talweg.calibrate(model, AB, TARGETS, out=tmp_path, seed=seed)
    STATE.update(root=1.0, rounding=1.1)
    assert talweg.calibrate(model, AB, TARGETS, out=tmp_path, seed=seed).nfev == first.nfev
    assert "changed" not in caplog.text


def test_terms_that_are_summed_otherwise_are_another_model(tmp_path):
    data = np.sort(np.random.default_rng(0).normal(size=400))

    def terms(mean):
        return ((data - mean) ** 2 / 2).reshape(STATE["shape"], order=STATE.get("order", "C")).sum(axis=1)

    errors = []
    for change in ({"shape": (400, 1)}, {"shape": (40, 10)}, {"order": "F"}):
        STATE.update(change)
        errors.append(talweg.minimize(terms, {"mean": (-3, 3)}, likelihood=True, out=tmp_path).standard_errors["mean"])
    assert errors[2] < errors[0] / 1.5 < errors[1] / 3


@pytest.mark.parametrize("source", ["out", "reuse"])
@pytest.mark.parametrize("seed", range(4))
def test_a_region_that_has_been_mended_is_searched(seed, source, tmp_path):
    def valleys(a, b):
        if a > 1.5 and not STATE:
            raise MemoryError
        if b > 2.6:
            raise ValueError("no solution")
        return min((a - 1) ** 2 + 1, 2 * (a - 2.4) ** 2) + (b - 2) ** 2

    first = talweg.minimize(valleys, AB, seed=seed, out=tmp_path)
    STATE["mended"] = True
    second = talweg.minimize(valleys, AB, seed=seed, **{source: tmp_path})
    assert (first.x, second.x) == (pytest.approx([1, 2], abs=1e-4), pytest.approx([2.4, 2], abs=1e-4))
    assert second.verdict == "agree" and not any("Memory" in group.message for group in second.failures)


WIDTH = 12
LINEAR, SQUARE = np.random.default_rng(0).normal(size=(2, 30, WIDTH))
NAMES = [f"p{i}" for i in range(WIDTH)]


def large(shift=1.0, **values):
    CALLS.append(1)
    x = np.array([values[name] for name in NAMES])
    return shift * (LINEAR @ x + np.tanh(SQUARE @ x / 3))


@pytest.mark.parametrize("search", ["global", "local"])
@pytest.mark.parametrize("edit", ["shifted", "fixed", "freed"])
def test_another_models_optimum_and_slopes_lead_the_way(edit, search, tmp_path):
    def run(held, out, **fixed):
        bounds = {name: (-2, 2) for name in NAMES if name not in held}
        return talweg.calibrate(large, bounds, targets, fixed=held | fixed, out=out, search=search)

    exact = large(**dict.fromkeys(NAMES, 0.5)) + 0.02 * np.random.default_rng(1).normal(size=30)
    targets, held = {f"m{i}": (m, 0.02) for i, m in enumerate(exact)}, {"p3": 0.55}
    run(held if edit == "freed" else {}, tmp_path)
    options = {"held": held if edit == "fixed" else {}, "shift": 1.02 if edit == "shifted" else 1.0}
    anew = run(out=None, **options)
    paid()
    guided = run(out=tmp_path, **options)
    assert (guided.fun, guided.verdict, guided.reused) == (pytest.approx(anew.fun), anew.verdict, 0)
    assert guided.standard_errors == pytest.approx(anew.standard_errors, rel=1e-3)
    assert (guided.history.value < anew.fun + 0.1).argmax() <= 1.5 * WIDTH
    assert paid() <= (6 * WIDTH if search == "local" else anew.nfev)


@pytest.mark.parametrize("seed", range(4))
def test_a_guide_proves_nothing(seed):
    def valleys(a, b, depth):
        return min((a - 1) ** 2 + 1, depth + 2 * (a - 2.4) ** 2) + (b - 2) ** 2

    coarse = talweg.minimize(valleys, AB, fixed={"depth": 9.0}, seed=seed)
    assert talweg.minimize(valleys, AB, fixed={"depth": 0.0}, reuse=coarse, seed=seed).x[0] == pytest.approx(2.4)
    assert talweg.minimize(valleys, AB, fixed={"depth": 8.0}, reuse=coarse, budget=40).verdict == "unconfirmed"


def test_a_guided_run_resumes_exactly_without_its_guide(tmp_path):
    def model(a, b, k):
        if len(CALLS) == STATE.get("stop"):
            raise KeyboardInterrupt
        return six(a, b, k)

    def run(**options):
        return talweg.calibrate(model, AB, TARGETS, fixed={"k": 1.3}, **options)

    whole = run(reuse=(coarse := fit(None)))
    paid()
    STATE["stop"] = 20
    with pytest.raises(talweg.Interrupted):
        run(reuse=coarse, out=tmp_path)
    STATE.clear()
    assert_identical(run(out=tmp_path), whole)


def test_damage_to_the_journals_beginning_costs_only_those_lines(tmp_path):
    first, path = fit(tmp_path), tmp_path / "run" / journal.NAME
    path.write_bytes(bytes(4096) + path.read_bytes()[4096:])
    paid()
    assert fit(tmp_path).fun == pytest.approx(first.fun)
    assert paid() <= 20


def specified(out, tables):
    """As the flow runs them."""

    class Run:
        def __init__(self, config):
            self.session, self.saved = Session(config.problem), None
            self.stopper = self.session.stopper

        def __enter__(self):
            self.session.__enter__().trial()

        def __exit__(self, *error):
            self.session.__exit__(*error)

        def conclude(self):
            self.session.search()
            self.saved = self.session.finish()
            self.stopped = self.saved.stopped

    given = {
        "model": six,
        "parameters": AB,
        "targets": TARGETS,
        "fixed": {"k": 2},
        "out": out,
        "specifications": tables,
    }
    config = load_config(None, given)
    solve(config.problem)
    (specifications := Specifications(config, out)).run(Run, lambda: "", lambda note: None)
    return {name: outcome.result for name, outcome in specifications.outcomes.items()}


def test_the_tables_of_a_specification_merge_with_the_baselines(tmp_path):
    tables = {
        "held": {"fixed": {"b": 2}},
        "wider": {"parameters": {"b": (0, 4)}},
        "freed": {"parameters": {"k": (0, 3)}},
    }
    found = specified(tmp_path, tables | {"other": {"model": lambda a: six(a, 2)}})
    assert found["held"].params == pytest.approx({"a": 0.817}, abs=1e-3)
    assert found["other"].params == pytest.approx({"a": 0.980}, abs=1e-3)
    assert found["wider"].parameters["b"]["bounds"] == [0, 4] and found["wider"].reused
    assert found["freed"].params == pytest.approx({"a": 1, "b": 2, "k": 1})
    assert found["held"].history.a[0] == pytest.approx(talweg.load(tmp_path).params["a"])


def test_specifications_check_a_model_once_and_store_an_answer_once(tmp_path):
    tables = {f"s{i}": {"weights": {name: 1 + i * j for j, name in enumerate(TARGETS)}} for i in range(5)}
    tables |= {f"k{i}": {"fixed": {"k": 1 + i / 10}} for i in range(3)}
    paid()
    found = specified(tmp_path, tables)
    calls = paid()
    assert calls == talweg.load(tmp_path).nfev + sum(result.nfev for result in found.values())
    assert calls == sum(path.read_bytes().count(b'"x":') for path in tmp_path.rglob(journal.NAME))
    again = specified(tmp_path, tables)
    assert paid() == 2 + 3
    assert [result.fun for result in again.values()] == [result.fun for result in found.values()]


def test_check_says_what_will_be_kept_before_any_call(tmp_path, monkeypatch, capsys):
    def said(k, value=1):
        tables = f"targets = {{ m = [{value}, 0.1] }}\n[parameters]\na = [0, 3]\n[fixed]\nk = {k}"
        (tmp_path / "c.toml").write_text(f'model = "m.py:f"\nout = "run"\n{tables}')
        before = sorted(tmp_path.glob("run*/*"))
        check(tmp_path / "c.toml")
        assert sorted(tmp_path.glob("run*/*")) == before
        return capsys.readouterr().out.partition(str(tmp_path / "c.toml"))[0]

    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text("def f(a, k):\n    return {'m': a * k}\n")
    assert not said(1)
    calls = solve(load_config("c.toml").problem).nfev
    assert f"goes on from the {calls} stored calls" in said(1)
    assert "question or the search is new" in said(1, 2)
    assert re.search("fixed values differ in k, so .* only guide", said(2))
    solve(load_config("c.toml").problem)
    assert "again that of run.old-1" in said(1)
