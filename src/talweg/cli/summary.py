"""What ``talweg run`` prints at the end."""

from __future__ import annotations

from collections.abc import Iterator

from talweg.disclosure import masked
from talweg.flows.run import TrackedRun
from talweg.reporting import search_tables
from talweg.reporting.markup import filled, printable
from talweg.reporting.side_by_side import specifications
from talweg.results.result import Result

MAX_FAILURES = 3
_STOPS = {"interrupted": "Interrupted", "max_time": "Out of time", "outage": "The model stopped working"}


def summary(run: TrackedRun, resume: str) -> str:
    """The estimates, the verdict, what casts doubt on it, and where to look next."""
    result = run.result
    parts = [str(result)]
    if result.verdict == "several_optima":
        parts.append(search_tables.optima(result).text().rstrip())
    if (table := specifications(result)).columns:
        parts.append(table.text_in_parts().rstrip())
    parts += ["\n".join(_remarks(result)), "\n".join(map(printable, _places(run, resume)))]
    return "\n" + "\n\n".join(filter(None, parts))


def _remarks(result: Result) -> Iterator[str]:
    if result.failures:
        yield "Why calls failed:"
    for group in result.failures[:MAX_FAILURES]:
        yield filled(f"{group.count:,} × {group.message}", "  ")
    yield from (printable(check.message) for check in result.checks if check.name == "drift" and check.passed)


def _places(run: TrackedRun, resume: str) -> Iterator[str]:
    yield f"Report:  {run.report}"
    if run.logged:
        uri, path = run.tracker.uri, f"#/experiments/{run.tracker.experiment}/runs/{run.result.mlflow_run_id}"
        yield f"MLflow:  {masked(uri).rstrip('/')}/{path}" if uri.startswith("http") else "MLflow:  talweg ui"
    if why := _STOPS.get(run.stopped):
        yield f"{why}; the best so far is saved. To resume:  {resume}"
