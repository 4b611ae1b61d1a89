import re
import signal
import socket
import subprocess
import sys

import psutil
import pytest
from flow_kit import assert_guarded

import talweg
from talweg.cli.app import main

CONFIG = """
name = "<i>demo"
objective = "model.py:loss"
[parameters]
"<b>β_1 & 50%</b>" = [0, 1]
"=1+1" = [-1, 1]
"""
# MLflow's page asks every server for a login, signed links and the Assistant, and Chromium logs the refusals.
MLFLOWS_OWN = ("/mlflow/users/current", "/mlflow/artifacts/presigned-download-url", "/mlflow/assistant/")


@pytest.fixture
def served(tracked):
    """Two runs, and ``talweg ui`` with the link that it printed."""
    (tracked / "model.py").write_text("def loss(**named):\n    return 1.25 + sum(x * x for x in named.values())\n")
    (tracked / "talweg.toml").write_text(CONFIG, encoding="utf-8")
    results = [talweg.run("talweg.toml", budget=budget, out=f"run{budget}") for budget in (600, 3)]
    command = [sys.executable, "-c", "from talweg.cli.app import main; main()", "ui", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            link = next(found[0] for line in server.stdout if (found := re.search(r"http://127\.0\.0\.1:\S+", line)))
            yield results, server, link
        finally:
            server.kill()


@pytest.mark.slow
def test_mlflow_shows_two_runs_and_a_report_in_a_real_browser(chromium, tab, served):
    from playwright.sync_api import expect

    results, server, link = served
    assert {found.laddr.ip for found in psutil.Process(server.pid).net_connections()} == {"127.0.0.1"}
    site, secret = re.match(r"(.*)/\?token=(\w+)", link).groups()
    assert_guarded(f"{site}/ajax-api/2.0/mlflow/runs/get?run_id={results[0].mlflow_run_id}", secret)
    page, errors = tab, []
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("console", lambda note: note.type == "error" and errors.append(f"{note.text} {note.location['url']}"))

    page.goto(link)
    assert secret not in page.url
    assert page.request.get(f"{site}/ajax-api/3.0/mlflow/assistant/config").status == 404
    assert [result.verdict for result in results] == ["agree", "unconfirmed"]
    for result in results:
        row = page.locator(f'[row-id="{result.mlflow_run_id}"]')
        assert row.locator('[col-id="tags.`verdict`"]').inner_text() == result.verdict
        assert float(row.locator('[col-id="metrics.`value`"]').inner_text()) == pytest.approx(result.fun, rel=1e-4)
        assert row.locator('[col-id="metrics.`value`"]').bounding_box()["width"] > 200  # or an exponent is cut off
        assert row.locator('[col-id="attributes.`Run Name`"]').bounding_box()["width"] > 300

    page.locator(f'a[href*="{results[0].mlflow_run_id}"]').first.click()
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("report.html").first.click()
    report = page.frame_locator("iframe")
    assert "agree" in report.locator(".verdict").inner_text()
    names = report.locator("table").first.locator("td:first-child").all_inner_texts()
    assert names == ["<b>β_1 & 50%</b>", "=1+1"]
    widths = report.locator("img").evaluate_all("all => Promise.all(all.map(i => i.decode().then(() => i.width)))")
    assert len(widths) >= 3
    assert min(widths) > 100
    method = report.locator("#method")
    expect(method).not_to_be_in_viewport()
    report.get_by_role("link", name="Method").click()
    expect(method).to_be_in_viewport()
    assert [error for error in errors if not any(path in error for path in MLFLOWS_OWN)] == []

    assert psutil.Process(server.pid).children() == []
    server.send_signal(signal.SIGINT)
    assert server.wait(60) == 0


def ui(*arguments):
    with pytest.raises(SystemExit) as end:
        main(["ui", *arguments])
    return end.value.code


def test_without_a_store_none_is_made(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert ui() == 2
    assert "there is no MLflow store" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_taken_port_and_a_damaged_store_are_explained(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mlflow.db").write_text("not a database, though long enough to be taken for one")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert ui("--port", str(taken.getsockname()[1])) == 2
    assert "give another with --port" in capsys.readouterr().err
    assert ui("--port", "0") == 1
    assert "cannot read the MLflow store" in capsys.readouterr().err
