import json
import math
import shutil
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from talweg.cli.app import main
from talweg.config import load_config
from talweg.errors import InputError, Interrupted, RunError
from talweg.flows import store
from talweg.studies.comparison import compare, contenders
from talweg.studies.ranges import USUAL, parse_range
from talweg.studies.ruling import rule
from talweg.studies.scores import Criterion, Goal
from talweg.studies.study import Attempt, Contender, Study
from talweg.studies.tuning import Tuning

MODEL = """
calls, stop_at = [], None

def loss(x, y):
    if len(calls) == stop_at:
        raise KeyboardInterrupt
    calls.append((x, y))
    return (x - 0.3) ** 2 + (y - 0.3) ** 2

def hill(x, y):
    return 5 - loss(x, y)

def tiny(x, y):
    return 1e-7 * loss(x, y)

def broken(x, y):
    raise OSError("no solver")

class Faulty:
    def search(self, task):
        yield [task.start]
        raise LookupError("no next point")
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "studied.py").write_text(MODEL)

    def write(name="bowl", objective="loss", rest=""):
        text = f'objective = "studied.py:{objective}"\nbudget = 200\nparameters = {{ x = [0, 1], y = [0, 1] }}\n{rest}'
        (tmp_path / f"{name}.toml").write_text(text)
        return load_config(tmp_path / f"{name}.toml")

    return write


def compared(configs, methods, seeds=3, criterion=None, **options):
    study = Study(configs[0], configs[0].path.parent / "study")
    return compare(study, contenders(configs, methods, **options), seeds, criterion or Criterion())


def tuned(config, method, ranges, seeds=8):
    tuning = Tuning(Study(config, config.path.parent / "study"), method, ranges, alone=True)
    return tuning.run(4, seeds, Criterion(0))


def command(*arguments):
    with pytest.raises(SystemExit) as leaving:
        main(arguments)
    return leaving.value.code


def test_scores_and_ranks_follow_their_definitions():
    goal, who = Goal(target=0, tolerance=0.5, sign=1, known=True), Contender("any", None)
    curves = [((1, 9), (10, 0.4), (90, 0)), ((30, 0.1),), ((5, 0.5),), ((5, 2),), ((30, 0),)]
    runs = [Attempt(who, seed, 100, curve) for seed, curve in enumerate(curves)]
    score = goal.score(runs)
    assert (score.success_rate, score.success_sd) == pytest.approx((0.6, math.sqrt(0.6 * 0.4 / 5)))
    assert (score.median_calls, score.calls_per_success, score.median_value) == (30, 90, 0.1)
    assert goal.ranks([*runs, Attempt(who, 9, error="failed")]).tolist() == [1, 2.5, 4, 5, 2.5, 6]


@pytest.mark.parametrize(("objective", "rest", "best"), [("loss", "", 0), ("hill", "maximize = true", 5)])
def test_methods_are_ranked_at_one_budget(write, objective, rest, best):
    findings = compared([write(objective=objective, rest=rest)], ["random", "random+bfgs"], alone=True)
    assert [(score.method, score.success_rate) for score in findings.scores] == [("random+bfgs", 1), ("random", 0)]
    assert findings.goal.target == pytest.approx(best)
    assert max(run.nfev for run in findings.study.runs) <= 200
    assert len({run.score for run in findings.study.runs if run.contender.label == "random"}) == 3


def ruled(**needed):
    """Each method's runs succeed after so many calls, or never."""
    goal, runs = Goal(target=0, tolerance=0.5, sign=1, known=True), {}
    for label, calls in needed.items():
        curves = [((1, 1),) if n is None else ((n, 0),) for n in calls]
        runs[label] = [Attempt(Contender(label, None), seed, 1000, curve) for seed, curve in enumerate(curves)]
    scores = sorted(map(goal.score, runs.values()), key=lambda score: (-score.successes, score.calls_per_success))
    return rule(goal, scores, runs)


@pytest.mark.parametrize(
    ("needed", "outcome", "words"),
    [
        ({"a": [5], "b": [None]}, "within_noise", "With 1 seed any lead may be chance"),
        ({"a": [5] * 3, "b": [900] * 3}, "within_noise", "too few seeds"),
        ({"a": [5, 6, 7, 8], "b": [5, 6, 7, 8], "c": [None] * 4}, "within_noise", "a ties with b. "),
        ({"a": [5, 6, 7, 8], "b": [15, 16, 17, 18]}, "better", f"(Mann-Whitney test, p = {2 / 70:.2g})"),
        ({"a": [900] * 20, "b": [5, None] * 10}, "better", "more often: 20 successes to 10 in 20 runs"),
        ({"a": [900] * 10, "b": [5] * 9 + [None]}, "within_noise", "a median of 900 calls to 5"),
        ({"a": [None] * 4, "b": [None] * 4}, "no_success", "No run succeeded"),
        ({"a": [5] * 10}, "no_rival", "Only a was run"),
    ],
)
def test_a_winner_leads_all_others_beyond_chance(needed, outcome, words):
    ruling = ruled(**needed)
    assert ruling.outcome == outcome
    assert words in f"{ruling.conclusion} {ruling.reason}"


@pytest.mark.parametrize("methods", ["ab", "abcd"])
def test_equal_methods_seldom_have_a_winner(methods):
    draws = np.random.default_rng(0).integers(1, 1400, (200, len(methods), 10)).tolist()
    studies = [[[n if n <= 1000 else None for n in calls] for calls in study] for study in draws]
    wins = sum(ruled(**dict(zip(methods, study, strict=True))).outcome == "better" for study in studies)
    assert wins <= 16  # 5% of 200, and two standard deviations


def test_the_size_of_the_objective_changes_no_conclusion(write):
    usual, tiny = (
        compared([write(name, name)], ["random", "random+nelder_mead"], seeds=4, alone=True)
        for name in ("loss", "tiny")
    )
    assert tiny.goal.tolerance == pytest.approx(1e-7 * usual.goal.tolerance, rel=0.01, abs=0)
    for findings in (usual, tiny):
        assert [score.successes for score in findings.scores] == [4, 0]
        assert findings.to_dict()["winner"] == "random+nelder_mead"


def test_an_interrupted_study_pays_for_no_call_twice(write):
    config = write()
    import studied

    studied.stop_at = 450
    with pytest.raises(Interrupted, match="the same command resumes"):
        compared([config], ["pso", "de"])
    studied.stop_at = None
    runs = compared([config], ["pso", "de"]).study.runs
    assert len(studied.calls) - 2 == sum(run.nfev for run in runs) > 450  # less one check of stored answers


def test_a_faulty_method_does_not_cost_the_others(write):
    scores = compared([write(rest='scan = "studied.py:Faulty"')], ["config", "de", "de+brent"]).scores
    assert [(score.method, score.successes) for score in scores] == [("de", 3), ("config", 0), ("de+brent", 0)]
    assert "no next point" in scores[1].errors[0]
    assert "one parameter" in scores[2].errors[0]


def test_a_study_of_a_model_that_always_fails_stops(write):
    with pytest.raises(RunError, match=r"no run succeeded.*no solver"):
        compared([write(objective="broken")], ["de"], seeds=1000)


def test_only_configs_of_one_problem_are_compared(write):
    first = write("first", rest='scan = "de"')
    assert {score.method for score in compared([first, write("second")], [], 1).scores} == {"first", "second"}
    with pytest.raises(InputError, match="differ in model"):
        contenders([first, write("other", "hill")], [])


def test_tuning_confirms_a_real_gain_on_seeds_that_it_never_saw(write):
    findings = tuned(write(), "pso", ["w=0.1:0.5"])
    assert findings.details["outcome"] == "better"
    seeds = [
        {run.seed for run in findings.study.runs if (run.contender.label in ("tuned", "default")) == confirming}
        for confirming in (True, False)
    ]
    assert len(seeds[0]) == 8
    assert seeds[0].isdisjoint(seeds[1])
    pasted = write("pasted", rest=findings.details["toml"]).problem
    assert pasted.describe() == findings.study.runs[-2].contender.problem().describe()


def test_tuning_says_when_there_is_no_gain(write):
    assert "within noise" in tuned(write(), "pso", ["c1=1.192:1.194"]).conclusion
    assert tuned(write(), "pso", ["max_speed=0.0001,0.0002"]).details["outcome"] == "worse"


def test_tuning_keeps_the_settings_that_it_does_not_vary(write):
    config = write(rest='[scan]\nmethod = "de"\nweight = [0.4, 0.6]\ncrossover = 0.1\nstarts = 2')
    table = tomllib.loads(tuned(config, None, ["crossover=0.5,0.7"], seeds=1).details["toml"])["scan"]
    assert table.pop("crossover") in (0.5, 0.7)
    assert table == {"method": "de", "weight": [0.4, 0.6], "starts": 2}


@pytest.mark.parametrize("method", USUAL)
def test_the_usual_ranges_give_sound_candidates(write, method, tmp_path):
    candidates = Tuning(Study(write(), tmp_path), method, []).candidates(8)
    assert len(candidates) == 8
    assert not any(candidate.problem().warnings for candidate in candidates)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.text("0123456789.:,-einfa=", max_size=9), st.floats(0, 1, exclude_max=True))
def test_a_range_is_refused_or_gives_values_within_it(text, share):
    try:
        found = parse_range(f"w={text}")
    except InputError as error:
        assert "write a range" in str(error)
    else:
        value = found.at(share)
        assert found.values[0] <= value <= found.values[1] if found.interval else value in found.values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("compare", "--methods", "psoo"), "did you mean 'pso'"),
        (("compare", "--methods", "pso+de"), "names one stage twice"),
        (("compare", "--seeds", "0"), "seeds: found 0"),
        (("compare", "--tolerance", "0"), "tolerance: found 0"),
        (("tune",), "name one with --method"),
        (("tune", "--method", "grid"), "--setting"),
        (("tune", "--method", "de", "--setting", "wieght=0:1"), "did you mean 'weight'"),
    ],
)
def test_bad_options_are_refused_before_any_run(write, arguments, message, capsys, tmp_path):
    write()
    assert command(arguments[0], "bowl.toml", *arguments[1:]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "runs").exists()


def test_compare_prints_its_tables_and_logs_nested_runs(write, capsys, tmp_path, empty_store):
    write()
    shutil.copy(empty_store, tmp_path / "mlflow.db")
    assert command("compare", "bowl.toml", "--methods", "pso,de", "brent", "--seeds", "2") == 0
    rows = {line.split()[0]: line.split()[1:] for line in reversed(capsys.readouterr().out.splitlines()) if line}
    assert (rows["de"][:2], rows["brent"][:2]) == (["100%", "0%"], ["0%", "0%"])
    assert list(map(float, rows["x"])) == pytest.approx([0.3, 0.3])

    stored, client = json.loads((tmp_path / "runs/bowl.study/compare.json").read_text()), store.open_client()
    parent = client.get_run(stored["mlflow_run_id"])
    children = client.search_runs([parent.info.experiment_id], f"tags.mlflow.parentRunId = '{parent.info.run_id}'")
    assert (parent.info.status, parent.data.metrics["success_rate.pso"]) == ("FINISHED", 1)
    assert sorted((run.data.params["method"], run.data.params["seed"], run.info.status) for run in children) == [
        (method, seed, "FAILED" if method == "brent" else "FINISHED")
        for method in ("brent", "de", "pso")
        for seed in "01"
    ]


def test_tune_prints_its_toml_even_if_the_store_is_unusable(write, capsys, monkeypatch, tmp_path):
    write()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/studied.py/mlflow.db")
    assert command("tune", "bowl.toml", "--method", "de", "--candidates", "2", "--seeds", "2") == 0
    printed = capsys.readouterr()
    assert tomllib.loads(printed.out[printed.out.index("[scan]") :])["scan"]["method"] == "de"
    assert "not in MLflow" in printed.err
