"""What ``talweg run`` prints at the end."""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Iterator

from talweg import files
from talweg.flows.run import TrackedRun
from talweg.reporting import tables
from talweg.reporting.markup import printable
from talweg.results.result import Result

MAX_FAILURES = 3


def summary(run: TrackedRun, resume: str) -> str:
    """The estimates, the verdict, what casts doubt on it, and where to look next."""
    result = run.result
    parts = [str(result)]
    if result.verdict == "several_optima":
        parts.append(tables.optima(result).text().rstrip())
    parts += ["\n".join(_doubts(result)), "\n".join(map(printable, _places(run, resume)))]
    return "\n" + "\n\n".join(filter(None, parts))


def _doubts(result: Result) -> Iterator[str]:
    failed = [check for check in result.checks if not check.passed]
    if failed:
        yield "Checks that did not pass:"
    for check in failed:
        yield _item(f"{check.name}: {'see the verdict.' if check.message in result.message else check.message}")
    if result.failures:
        yield "Why calls failed:"
    for group in result.failures[:MAX_FAILURES]:
        yield _item(f"{group.count:,} × {group.message}")
    yield from (printable(check.message) for check in result.checks if check.name == "drift" and check.passed)


def _item(text: str) -> str:
    width = min(100, shutil.get_terminal_size((100, 0)).columns)
    return textwrap.fill(printable(text), width, initial_indent="  ", subsequent_indent="    ")


def _places(run: TrackedRun, resume: str) -> Iterator[str]:
    yield f"Report:  {run.out / files.REPORT}"
    if run.logged:
        uri, path = run.tracker.uri, f"#/experiments/{run.tracker.experiment}/runs/{run.result.mlflow_run_id}"
        yield f"MLflow:  {uri.rstrip('/')}/{path}" if uri.startswith("http") else "MLflow:  talweg ui"
    if run.result.stopped in ("interrupted", "max_time"):
        why = "Interrupted" if run.result.stopped == "interrupted" else "Out of time"
        yield f"{why}; the best so far is saved. To resume:  {resume}"
