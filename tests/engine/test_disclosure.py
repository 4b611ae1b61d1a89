"""What is stored or shown about an input."""

import dataclasses
import json
import pickle
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import talweg
from talweg.disclosure import Disclosure, masked, relative, same, shown_path
from talweg.errors import InputError, brief
from talweg.objectives.identity import digest

PROJECT = Path("/home/Ann Lee/paper").absolute()


def disclosure(*inputs):
    return Disclosure(PROJECT, inputs, digest)


@pytest.mark.parametrize(
    ("text", "due"),
    [
        ("postgresql://ann:hunter2@db.invalid:5432/wages", "postgresql://***@db.invalid:5432/wages"),
        ("at 'mysql+pymysql://ann@lab.invalid:hun/t@er#2@db/x'.", "at 'mysql+pymysql://***@db/x'."),
        ("cut short at postgresql://ann:hun", "cut short at postgresql://***"),
        ("redis://:hunter2@db", "redis://***@db"),
        ("https://hunter2@git.invalid/a", "https://***@git.invalid/a"),
        ("ann:hunter2@scheduler:8786", "***@scheduler:8786"),
        ("https://a.invalid/?api_key=hunter2&year=1999", "https://a.invalid/?api_key=***&year=1999"),
        ("Server=db;PWD=hunter2;UID=ann", "Server=db;PWD=***;UID=ann"),
        ("host=db password=hunter2 user=ann", "host=db password=*** user=ann"),
        ('connect(password="hunter 2")', 'connect(password="***")'),
        ("{'db_password': 'hunter2', 'n': 3}", "{'db_password': '***', 'n': 3}"),
        ("psql --password hunter2 -q", "psql --password *** -q"),
        ('["psql", "--access-token", "hunter2"]', '["psql", "--access-token", "***"]'),
        ("Authorization: Bearer hunter2", "Authorization: Bearer ***"),
    ],
)
def test_a_credential_is_masked_and_the_rest_is_kept(text, due):
    assert masked(text) == due


@pytest.mark.parametrize(
    "text",
    [
        "http://127.0.0.1:4200/runs?by=ann@lab.invalid",
        "no answer at tcp://127.0.0.1:8786.",
        "unexpected token: ')'",
        "token = [0, 1], {'secret': 0.25}, pass_through=high",
        "y = x[1:n]@b.T + (a + b)/c/d - a / b / c",
        "data/wages.csv, 1/2/2020, https://a.invalid/b/c",
    ],
)
def test_other_text_is_left_alone(text):
    assert disclosure().text(text) == text


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.text("ab1/@:#?%&=+!$'", max_size=12), st.sampled_from(["{}", "cannot reach {}: refused", "['{}', 2]"]))
def test_any_password_goes_from_a_url(rest, around):
    text = masked(around.format(f"postgresql://ann:Zq{rest}@db/wages"))
    assert text == around.format("postgresql://***@db/wages") == masked(text)


def test_a_known_password_is_masked_where_nothing_marks_it(monkeypatch):
    monkeypatch.setenv("LAB_DB_PASSWORD", "from-env")
    monkeypatch.setenv("LAB_DB", "mysql://ann:in-env-url@db")
    known = disclosure({"db": {"url": "mysql://ann:in%40url@db", "password": "by name"}}, "psql --password flagged")
    assert known.text("from-env, in-env-url, in@url, by name, flagged, ann") == "***, ***, ***, ***, ***, ann"
    assert known.text("cut short at flagg") == "cut short at ***"


def test_a_message_that_quotes_an_input_has_no_password_however_it_is_cut():
    for length in range(30, 50):
        assert "hun" not in brief(f"postgresql://{'a' * length}:hunter2@db")
    assert str(InputError("cluster: tcp://ann:hunter2@db")) == "cluster: tcp://***@db"


@pytest.mark.parametrize(
    ("text", "due"),
    [
        (f'File "{PROJECT}/solver/grid.py", line 3', 'File "solver/grid.py", line 3'),
        ('File "/opt/Ann Lee/lib/numpy/linalg.py", line 3', 'File "linalg.py", line 3'),
        (r'File "C:\Users\Ann Lee\lib\linalg.py", line 3', 'File "linalg.py", line 3'),
        (r"No such file: 'C:\\Users\\ann\\wages.dta'", "No such file: 'wages.dta'"),
        ("error at /srv/ann/model.jl:12 (in /srv/ann/lib.jl)", "error at model.jl:12 (in lib.jl)"),
        ("sqlite:////srv/ann/wages.db", "sqlite:///wages.db"),
        (f"--data={PROJECT}-old/wages.csv".replace(" ", "_"), "--data=wages.csv"),
    ],
)
def test_paths_are_relative_to_the_project_or_else_bare_names(text, due):
    assert relative(text, PROJECT) == due


def test_a_folder_above_the_home_folder_is_no_project(monkeypatch):
    monkeypatch.chdir(Path.home().parent)
    assert shown_path(Path.home() / "paper" / "model.py") == "model.py"
    assert relative(f"in {Path.home() / 'paper' / 'model.py'}") == "in model.py"


def test_data_that_a_message_quotes_are_masked():
    table = pd.DataFrame({"id": [90210417], "wage": [-48213.7719], "name": ["x"], "age": pd.array([None], "Int64")})
    known = disclosure({"table": table, "ragged": [[1.0], [2.0, 0.31415926]], "beta": 0.987654})
    quoted = "90210417: -48213.7719, 48213.77, 4.82138e+04, 0.31416, 48213.7; but 48213.9, 0.987654 and 2.0"
    assert known.text(quoted) == "***: -***, ***, ***, ***, ***; but 48213.9, 0.987654 and 2.0"


def test_fixed_keeps_numbers_and_texts_and_says_what_it_withholds():
    wages, kept = np.ones((50, 3)), {"n": np.int64(3), "beta": 0.96, "on": True, "kind": "log", "file": "data/a.csv"}
    hidden = {"wages": wages, "grid": [1, 2], "url": "s3://a:b@c", "token": "ab", "path": str(PROJECT / "a.csv")}
    shown = {"wages": f"ndarray 50x3 {digest(wages)}", "grid": f"list 2 {digest([1, 2])}", "url": "s3://***@c"}
    shown |= {"token": "***", "path": "a.csv"}
    assert disclosure().fixed(kept | hidden) == {"fixed": kept | shown, "withheld": list(hidden)}
    assert disclosure().fixed(kept) == {"fixed": kept}


def test_settings_hold_no_data_at_any_depth():
    wages = pd.Series([48213.7719])
    kept = {"seed": 1, "parameters": {"a": (0, np.inf)}, "scan": {"method": "pso"}}
    lost = {"args": (wages, 2), "targets": wages, "model": np.sum, "specifications": {"b": {"fixed": {"w": [48213.7]}}}}
    shown = disclosure().settings(kept | lost)
    assert "48213" not in json.dumps(shown, allow_nan=False)
    assert [key for key, value in (kept | lost).items() if same(shown[key], value)] == list(kept)


def test_a_config_keeps_its_layout_and_loses_its_data():
    plain = '# Table 2\nmodel = "model.py:f"\nfixed.k = 2  # calibrated\n\n[parameters]\na = [0, 1]\n'
    assert disclosure().toml(plain) == plain
    text = (
        'args = [[48213.7], 2]\ncommand = ["/srv/ann/bin/solve", "--password", "hunter2"]  # or s3://ann:hunter2@b\n'
        "[fixed]\nwages = [\n  48213.7,\n]\n[fixed.panel]\nw = [48213.7]\n[[fixed.rows]]\nw = 48213.7\n"
        "[specifications.b]\nfixed = { wages = [48213.7, 1], k = 3 }\n"
    )
    shown = disclosure().toml(text)
    assert not any(word in shown for word in ("48213", "hunter2", "ann"))
    assert tomllib.loads(shown)["specifications"]["b"]["fixed"] == {"wages": f"list 2 {digest([48213.7, 1])}", "k": 3}


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_failure_that_is_cut_anywhere_keeps_no_password(vectorized):
    def loss(x):
        if np.max(x) > 0.2:
            raise ValueError(f"{'.' * (460 + int(40 * np.max(x)))} s3://ann:hunter2@b " + "s3://ann:hunter2@b " * 300)
        return np.ravel(x) if vectorized else x[0]

    result = talweg.minimize(loss, [(0, 1)], budget=40, x0=[0.1], vectorized=vectorized)
    assert len(result.failures) > 5
    assert not any(part in str(result.to_dict()["failures"]) for part in (":h", "2@"))


def test_derive_gets_a_masked_text_from_the_run_and_else_asks_for_it():
    url = "mysql://ann:hunter2@db"
    result = talweg.minimize(lambda a, url: a**2, {"a": (0, 1)}, fixed={"url": url}, budget=3)
    assert result.derive(lambda url: len(url))["estimate"].item() == len(url)
    copy = pickle.dumps(result)
    assert b"hunter2" not in copy
    with pytest.raises(ValueError, match="needs 'url'; a result does not keep this fixed value, so bind it"):
        pickle.loads(copy).derive(lambda url: len(url))


def test_the_report_of_a_run_that_stored_passwords_and_paths_has_none(tmp_path):
    result = talweg.minimize(lambda x: 1 / (x[0] > 0.5).item(), [(0, 1)], budget=8)
    trace = 'File "/srv/ann/model.py", line 2\nOSError: s3://ann:hunter2@b'
    failures = [dataclasses.replace(result.failures[0], message="s3://ann:hunter2@b", traceback=trace)]
    old = dataclasses.replace(result, failures=failures, settings=result.settings | {"fixed": {"a": "/srv/ann/a.csv"}})
    page = old.report(tmp_path).read_text(encoding="utf-8")
    assert ("model.py" in page, "hunter2" in page, "srv/ann" in page) == (True, False, False)
