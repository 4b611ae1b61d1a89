"""talweg overwrites, moves and removes only the files that it wrote."""

import errno
import json
import os
import shutil
import tempfile
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import talweg
from talweg.cli.app import main
from talweg.ownership import MANIFEST, OwnFiles
from talweg.results import folder, shelves

THEIRS = (
    *("config.json", "report.html", "result.json", "history.parquet", "tracking.json", ".lock", "notes.txt"),
    *("exhibits/estimates.tex", "exhibits/moments.tex", "exhibits/ridge.pdf", "exhibits/specifications.json"),
    *("traces/mcmc.parquet", "profiles/age.csv", "earlier/1/journal.jsonl", "specifications/a/report.html"),
)


def plant(out, names):
    planted = {out / name: json.dumps({"name": f"my own {name}"}) for name in names}
    for path, text in planted.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return planted


def contents(out):
    return {path: path.read_bytes() for path in out.rglob("*") if path.is_file() and path.name[0] != "."}


def run(out, centre=0.3, **options):
    settings = {"budget": 12, "out": out, "fixed": {"centre": centre}} | options
    return talweg.minimize(lambda x, centre: (x - centre) ** 2, {"x": (0, 1)}, **settings)


@pytest.mark.slow
def test_the_users_files_stay_where_and_as_they_are(tmp_path, caplog):
    planted = plant(out := tmp_path / "run", THEIRS)
    for options in ({}, {"budget": 20}, {"seed": 1}, {}, {"centre": 0.5}, {"centre": 0.5, "fresh": True}):
        result = run(out, **options)
        assert talweg.load(out).to_dict() == result.to_dict()
        assert len(talweg.load(out).history) == result.nfev
    with pytest.raises(SystemExit, match="0"):
        main(["report", str(out)])
    assert {path: path.read_text() for path in planted} == planted
    assert "talweg's is report.talweg.html" in caplog.text
    assert "my own" not in (out / "report.talweg.html").read_text(encoding="utf-8")
    assert talweg.load(tmp_path / "run.old-1").params["x"] == pytest.approx(0.3, abs=0.05)
    assert (tmp_path / "run.old-1/report.html").exists()
    assert not any(b"my own" in content for old in tmp_path.glob("run.old-*") for content in contents(old).values())


def test_a_table_that_the_user_edited_is_theirs_until_they_remove_it(tmp_path):
    result, table = run(out := tmp_path / "run", budget=3), out / "exhibits/estimates.tex"
    table.write_text(edited := table.read_text() + "% as the referee asked\n")
    (out / "traces").mkdir(exist_ok=True)
    pd.DataFrame({"search": [1]}).to_parquet(chain := out / "traces/mcmc.parquet")
    result = run(out, fresh=True)
    assert table.read_text() == edited and chain.exists() and "mcmc" not in talweg.load(out).traces
    assert (out / "exhibits/estimates.talweg.tex").read_text(encoding="utf-8") == result.table(format="latex")
    table.unlink()
    folder.save(result, out)
    assert [path.name for path in table.parent.glob("estimates*.tex")] == ["estimates.tex"]


def test_other_line_ends_are_no_edit(tmp_path):
    path = OwnFiles(tmp_path).write("a.tex", b"1\n2\n")
    path.write_bytes(b"1\r\n2\r\n")
    assert OwnFiles(tmp_path).write("a.tex", b"3\n") == path


def test_a_manifest_reaches_nothing_outside_its_folder(tmp_path):
    theirs = OwnFiles(tmp_path).write("a.tex", b"1")
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / MANIFEST).write_text((tmp_path / MANIFEST).read_text().replace("a.tex", "../a.tex") + "\n{cut")
    OwnFiles(tmp_path / "run").move(tmp_path / "old/run")
    assert theirs.exists()


NAMES = st.sampled_from(["report.html", "exhibits/a.tex", "exhibits/a.talweg.tex"])


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(["write", "remove", "away", "back", "plant"]), NAMES), max_size=10))
def test_no_sequence_of_acts_touches_a_users_file(acts):
    with tempfile.TemporaryDirectory() as scratch:
        out, old, planted = Path(scratch, "run"), Path(scratch, "old"), {}
        for step, (act, name) in enumerate(acts):
            own, ours = OwnFiles(out), name.replace(".talweg", "")
            try:
                if act == "plant":
                    planted |= plant(out, [name])
                elif act == "write":
                    own.write(ours, b"%d" % step)
                    assert OwnFiles(out).path(ours).read_bytes() == b"%d" % step
                elif act == "remove":
                    own.remove(ours)
                    assert ours not in OwnFiles(out).within()
                else:
                    own.move(old) if act == "away" else OwnFiles(old).move(out)
            except talweg.RunError:
                assert {out / "exhibits/a.tex", out / "exhibits/a.talweg.tex"} <= planted.keys()
            assert {path: path.read_text() for path in planted} == planted


def test_a_folder_without_a_manifest_is_known_by_its_files(tmp_path):
    shutil.copytree(Path(__file__).parent / "format_1_calibration", out := tmp_path / "run")
    talweg.load(out).report(out)
    (out / MANIFEST).unlink()
    ours = {path.relative_to(out) for path in contents(out) if path.suffix not in (".py", ".pyc")}
    planted = plant(out, ["config.json", "exhibits/map.pdf"])
    pd.DataFrame({"draw": [1]}).to_parquet(out / "traces/mcmc.parquet")
    old = shelves.set_aside(out)
    assert {path.relative_to(old) for path in contents(old)} == ours
    assert all(path.exists() for path in (*planted, out / "traces/mcmc.parquet", out / "model.py"))


def test_a_table_that_was_edited_before_there_was_a_manifest_is_the_users(tmp_path):
    result, table = run(tmp_path, budget=3), tmp_path / "exhibits/estimates.tex"
    (tmp_path / MANIFEST).unlink()
    table.write_text("% as the referee asked")
    os.utime(table, (later := table.stat().st_mtime + 3600, later))
    folder.save(result, tmp_path)
    assert table.read_text() == "% as the referee asked"
    assert [path.name for path in table.parent.glob("*.talweg.*")] == ["estimates.talweg.tex"]


def test_specifications_go_where_their_baseline_goes(tmp_path):
    out, inner = tmp_path / "run", tmp_path / "run/specifications/a"
    run(out, budget=3), run(inner, 0.5, budget=3)
    run(out, budget=3, seed=1)  # another search: each waits on its own shelf
    assert not (inner / "report.html").exists() and (inner / "earlier/1/report.html").exists()
    run(inner, 0.5, budget=3)
    assert not (inner / "earlier").exists()
    run(out, 0.4, budget=3)  # another model
    assert not (out / "specifications").exists()
    assert talweg.load(tmp_path / "run.old-1/specifications/a").settings["fixed"] == {"centre": 0.5}
    assert (tmp_path / "run.old-1/specifications/a/report.html").exists()


@pytest.mark.parametrize(
    ("content", "is_ours"),
    [
        ({"format": 1, "path": "/paper/talweg.toml", "overrides": {}}, True),
        ({"format": 1, "name": "growth", "path": None, "overrides": {"seed": 1}}, True),
        ({"format": 1, "name": "growth", "path": "data"}, False),
    ],
)
def test_the_config_json_of_each_release_is_known_without_a_manifest(tmp_path, content, is_ours):
    (tmp_path / "config.json").write_text(json.dumps(content))
    assert ("config.json" in OwnFiles(tmp_path).within()) == is_ours


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_takes_a_run_and_lets_another_host_resume_it(code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    (tmp_path / ".talweg-lock").write_text("4242\nanother-host\n")
    assert talweg.minimize(lambda x: x @ x, [(-1, 2)], budget=10, out=tmp_path).nfev == talweg.load(tmp_path).nfev
