"""What ``talweg compare`` and ``talweg tune`` share: opening a study, and presenting its findings."""

from __future__ import annotations

import json
import math
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TextIO

from talweg.cli.progress import Terminal
from talweg.config import Config
from talweg.disclosure import masked
from talweg.files import REPORT
from talweg.ownership import OwnFiles
from talweg.reporting.cells import Number, cell
from talweg.reporting.digits import shown, shown_value
from talweg.reporting.markup import filled, printable
from talweg.reporting.notes import counted
from talweg.reporting.table import Column, Table
from talweg.studies.findings import Conclusion
from talweg.studies.scores import Score
from talweg.studies.study import Study

_WIDEST_CELL, MAX_CURVES = 32, 14


def open_study(config: Config, out: Path | None, terminal: Terminal) -> Study:
    run = config.folder.absolute()
    folder = out or run.with_name(f"{run.name}.study")
    # In a log, the line after each run is progress enough.
    return Study(config, folder, terminal.note, terminal.watching if sys.stderr.isatty() else nullcontext)


def present(findings: Conclusion, terminal: Terminal, as_json: TextIO | None) -> None:
    """The tables come first: they must not wait for a tracking server."""
    print(_text(findings), flush=True)
    text = json.dumps(findings.to_dict() | {"mlflow_run_id": _logged(findings, terminal)}, indent=1, allow_nan=False)
    if as_json:
        print(text, file=as_json, flush=True)
    own = OwnFiles(findings.study.folder)
    path = own.write(f"{findings.kind}.json", f"{text}\n".encode())
    terminal.note(f"Every run is listed in {path}")
    try:
        page = own.write(REPORT, _report(findings).encode(errors="replace"))
    except Exception as error:  # the findings are printed and saved
        terminal.warn(f"the study's report is not written: {error}")
    else:
        terminal.note(f"Report: {page}")


def _report(findings: Conclusion) -> str:
    from talweg.reporting import page, study_plots
    from talweg.reporting.canvas import rendered

    study, goal, scores = findings.study, findings.goal, findings.scores
    runs = {s.method: [run for run in study.runs if run.contender.label == s.method] for s in scores[:MAX_CURVES]}
    needed = {method: [goal.calls_needed(run) for run in own] for method, own in runs.items()}
    gaps = {
        method: [[(calls, score - goal.sign * goal.target) for calls, score in run.progress] for run in own]
        for method, own in runs.items()
    }
    figures = {
        "successes": study_plots.successes(needed, study.budget),
        "gaps": study_plots.gaps(gaps, study.budget, goal.tolerance),
    }
    solved = [score for score in scores if score.params]
    return page.study(
        {name: rendered(figure, "svg") for name, figure in figures.items()},
        title=study.config.name,
        findings=findings,
        terms=_terms(findings),
        rates=_rates(scores),
        failures=_failures(findings),
        solutions=_solutions(study, solved) if solved else None,
        curves=len(runs),
    )


def _logged(findings: Conclusion, terminal: Terminal) -> str | None:
    try:
        from talweg.flows.study import log_study

        run_id = log_study(findings)
    except Exception as error:
        reason = masked(" ".join(str(error).split()))[:200]
        terminal.warn(f"the study is not in MLflow ({reason}); the same command logs it later, without a call")
        return None
    terminal.note(f"Logged as MLflow run {run_id}; see it with: talweg ui")
    return run_id


def _terms(findings: Conclusion) -> tuple[str, str]:
    goal, source = findings.goal, "the target" if findings.goal.known else "the best value that any run found"
    return (
        f"{counted(findings.scores[0].runs, 'seed')}, at most {findings.study.budget:,} calls a run",
        f"A success comes within {goal.tolerance:.3g} of {shown_value(goal.target)}, {source}.",
    )


def _text(findings: Conclusion) -> str:
    scores, (effort, success) = findings.scores, _terms(findings)
    parts = [f"{printable(findings.study.config.name)}: {effort}\n{success}\n"]
    parts.append(_rates(scores, *_failures(findings)).text())
    if solved := [score for score in scores if score.params]:
        parts.append(_solutions(findings.study, solved, _WIDEST_CELL).text_in_parts())
    parts.append(filled(f"{findings.conclusion} {findings.details.get('reason', '')}") + "\n")
    if toml := findings.details.get("toml"):
        parts += [*map(printable, toml.split("\n")), ""]
    return "\n".join(parts)


def _rates(scores: Sequence[Score], *notes: str) -> Table:
    def figure(value: float, show: Callable[[float], str]) -> str:
        return Number(show(value) if math.isfinite(value) else "-")

    rows = [
        {
            "method": printable(score.method),
            "success": figure(score.success_rate, "{:.0%}".format),
            "sd": figure(score.success_sd, "{:.0%}".format),
            "median calls": figure(score.median_calls, "{:,.0f}".format),
            "calls a success": figure(score.calls_per_success, "{:,.0f}".format),
            "median value": figure(score.median_value, shown_value),
        }
        for score in scores
    ]
    return Table.of(rows, *notes)


def _failures(findings: Conclusion) -> list[str]:
    """The runs that raised, which the rates alone would show as merely unsuccessful."""
    counts = Counter(run.contender.label for run in findings.study.runs if run.error)
    return [
        printable(f"{s.method} failed in {counts[s.method]:,} of {counted(s.runs, 'run')}: {s.errors[0]}")
        for s in findings.scores
        if s.errors
    ]


def _solutions(study: Study, scores: Sequence[Score], widest: float = math.inf) -> Table:
    """Each method's best run, side by side. A text longer than ``widest`` is cut."""
    flat = study.config.problem.parameters.flat

    def short(value: Any) -> str:
        text = shown(value, 7)
        return cell(value, text if len(text) <= widest else text[: int(widest) - 3] + "...")

    def column(score: Score) -> Column:
        estimates = map(short, flat(score.params).values())
        return Column.of(score.method, [*estimates, Number(shown_value(score.best_value)), score.verdict])

    names = Column.of("best run", [*map(printable, flat(scores[0].params)), "value", "verdict"])
    ridge = any(score.verdict == "not_identified" for score in scores)
    remark = "The best value holds along a direction, so the parameters may differ." * ridge
    return Table([names, *map(column, scores)], [remark])
