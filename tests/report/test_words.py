"""What the summary, the appendix and the top of the report say."""

import dataclasses
import html
import json
import re
import warnings

import numpy as np
import pytest

import talweg
from talweg import plots
from talweg.reporting import exhibits
from talweg.results import folder

TARGETS = {"once": (1.0, 0.1), "twice": (2.1, 0.1)}


def line(a):
    return {"once": a, "twice": 2 * a}


def flowing(text):
    return " ".join(str(text).split())


def page(result, out):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return flowing(html.unescape(exhibits.write(result, out, with_figures=False).read_text("utf-8")))


def test_the_weights_and_the_simulation_ratio_are_stated_everywhere(tmp_path):
    talweg.calibrate(line, {"a": (0, 3)}, TARGETS, weights="optimal", simulation_ratio=5, out=tmp_path)
    result = talweg.load(tmp_path)
    assert (result.settings["weights"], result.settings["simulation_ratio"]) == ("optimal", 5)
    texts = [result.appendix(), result, result.table(), result.table("moments", "latex"), talweg.table({"A": result})]
    for text in (*texts, (tmp_path / "report.html").read_text("utf-8")):
        assert re.search("weights are optimal.*simulation ratio .* is 5", flowing(text))


@pytest.mark.parametrize(
    ("model", "bounds", "targets", "settings", "words"),
    [
        (lambda a: {"share": a * (1 - a)}, (0, 1), {"share": 0.4}, {}, r"! Missed .*share 0\.4000 0\.2500 -0\.1500"),
        (line, (0, 3), TARGETS | {"twice": (3, 0.1)}, {}, "! J = 20 on 1"),
        (line, (0, 0.9), TARGETS, {}, "! a is on its upper bound"),
        (line, (0, 3), TARGETS, {"constraints": "2 * a <= 1"}, r"! 2 \* a <= 1 binds"),
    ],
    ids=["missed target", "rejected", "bound", "constraint"],
)
def test_the_summary_shows_a_doubt(model, bounds, targets, settings, words):
    assert re.search(words, flowing(talweg.calibrate(model, {"a": bounds}, targets, **settings)))


@pytest.mark.parametrize("budget", [1, 12, 400])
def test_the_appendix_has_only_sentences_for_print(budget):
    result = talweg.minimize(lambda x: np.sum(x**2 - 10 * np.cos(6 * x)), [(-4, 5)] * 6, budget=budget)
    text = result.appendix()
    assert not re.search(r"%|\bnan\b|\bNone\b|\b0 of|\b1 \w+s\b|budget|_|\(\)", text)
    assert ("annealed" in text) == any(
        set(s.method.split(" + ")) - {"sweep", ""} for s in result.stages if s.name == "anneal"
    )


def test_what_is_for_a_paper_gives_no_advice():
    bounds, targets = dict.fromkeys("abc", (0, 1)), TARGETS | {"c": (0.5, 0.1)}
    result = talweg.calibrate(lambda a, b, c: line(a + b) | {"c": c}, bounds, targets)
    assert "fix a parameter" in flowing(result)
    caveat = "The jacobian does not agree with differences; correct it. They are rough (to 1.5%); run it again."
    result = dataclasses.replace(result, inference=dataclasses.replace(result.inference, caveat=caveat))
    for text in (result.appendix(), result.table(), talweg.table({"A": result})):
        assert "does not agree with differences. They are rough (to 1.5%)." in text
        assert not re.search("fix a parameter|correct it|again", text)


def test_no_word_stands_twice_and_one_is_singular(tmp_path):
    result = talweg.calibrate(line, {"a": (0, 3)}, TARGETS)
    for text in (page(result, tmp_path), result._repr_html_(), str(result), result.appendix()):
        words = flowing(re.sub("<style>.*?</style>|<[^>]*>", " ", text))
        assert "1 degree of freedom" in words
        assert not re.search(r"agree\W+agree|\b1 degrees", words)


def test_columns_that_were_not_used_are_listed(tmp_path):
    result = talweg.calibrate(line, {"a": (0, 3)}, TARGETS, budget=5)
    result = dataclasses.replace(result, settings=result.settings | {"unused_columns": {"targets": ["N", "source"]}})
    for text in (flowing(result), page(result, tmp_path)):
        assert "Columns of targets that were not used: N, source." in text


def test_the_appendix_claims_nothing_global_of_a_local_search():
    text = talweg.calibrate(line, {"a": (0, 3)}, TARGETS, search="local").appendix()
    assert "a better optimum may exist elsewhere" in text
    assert not re.search("scanned|annealed|independent start", text)


def test_a_noisy_value_is_called_expected(tmp_path):
    rng = np.random.default_rng(0)
    result = talweg.calibrate(lambda a: line(a + 0.05 * rng.normal()), {"a": (0, 3)}, TARGETS, budget=150)
    assert str(result).startswith("Expected")
    assert "its expected value at the estimate" in result.appendix()
    assert "gaps, expected" in page(result, tmp_path)


def test_the_title_is_the_configs_name(tmp_path):
    result = talweg.minimize(lambda x: x[0], [(0, 1)], budget=3)
    assert "<h1>s1 " in page(result, tmp_path / "s1")
    folder.save(dataclasses.replace(result, name="growth"), tmp_path / "s1")
    assert "<h1>growth " in page(talweg.load(tmp_path / "s1"), tmp_path / "s1")


def test_a_run_that_has_not_ended_takes_its_title_from_the_config(tmp_path):
    talweg.minimize(lambda x: x[0], [(0, 1)], budget=3, out=tmp_path)
    (tmp_path / "result.json").unlink()
    (tmp_path / "config.json").write_text(json.dumps({"format": 1, "name": "growth"}))
    assert re.search("<h1>growth .*The run has not ended", page(talweg.load(tmp_path), tmp_path))


def test_a_result_of_reused_answers_reads_and_draws(tmp_path):
    first = talweg.calibrate(line, {"a": (0, 3)}, TARGETS, budget=60)
    talweg.calibrate(line, {"a": (0, 3)}, TARGETS | {"twice": (2.2, 0.1)}, reuse=first, budget=4, out=tmp_path)
    result = talweg.load(tmp_path)
    assert f"Answers reused</dt><dd>{result.reused}<" in page(result, tmp_path)
    drawn = {line.get_label(): line for line in plots.slices(result).axes[0].lines}
    assert set(drawn["reused"].get_xdata()) == set(first.history["a"])
    idle = dataclasses.replace(result, nfev=0, stages=[], _history=lambda: result.history[:0])
    assert 'id="landscape"' in page(idle, tmp_path)
    assert f"rests on {result.reused} evaluations from earlier runs" in idle.appendix()


def test_an_outage_heads_the_report_once(tmp_path):
    calls = []

    def licensed(x):
        calls.append(x)
        if len(calls) > 6:
            raise RuntimeError("License checkout failed")
        return np.sum(np.cos(5 * x))

    with pytest.raises(talweg.RunError):
        talweg.minimize(licensed, [(0, 3)] * 3, out=tmp_path)
    result = talweg.load(tmp_path)
    banner = re.search('<section class="verdict">(.*?)</section>', page(result, tmp_path))[1]
    assert (result.stopped, banner.count("License checkout failed")) == ("outage", 1)
    assert "stopped before its end" in result.appendix()
