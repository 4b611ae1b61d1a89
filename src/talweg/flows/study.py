"""A study in MLflow: one run for the whole, and nested in it one for each method and seed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from mlflow import MlflowClient

from talweg.flows import metrics, store
from talweg.reporting.markup import markdown
from talweg.studies.findings import Conclusion
from talweg.studies.study import Attempt

_FIGURES = ("success_rate", "success_sd", "median_calls", "calls_per_success", "best_value", "median_value")
_CURVE_POINTS = 100


def log_study(findings: Conclusion) -> str:
    """Returns the id of the parent run."""
    study, goal, client = findings.study, findings.goal, store.open_client()
    experiment = store.experiment_id(client, study.config.name)
    note = markdown(f"{findings.conclusion} {findings.details.get('reason', '')}".strip())
    tags = {"study": findings.kind, "outcome": findings.details["outcome"], "mlflow.note.content": note}
    parent = client.create_run(experiment, tags=tags, run_name=f"{findings.kind} {study.config.name[:200]}").info.run_id
    status = "FAILED"
    try:
        keys = metrics.safe_keys(score.method for score in findings.scores)
        points = [
            metrics.Point(f"{name}.{keys[score.method]}", getattr(score, name), 0)
            for score in findings.scores
            for name in _FIGURES
        ]
        _log(client, parent, {"budget": study.budget, "target": goal.target, "tolerance": goal.tolerance}, points)
        client.log_dict(parent, findings.to_dict(), "study.json")
        client.log_text(parent, study.config.problem.disclosure.toml(study.config.text), "config.toml")
        for run in study.runs:
            _log_child(client, experiment, parent, findings, run)
        status = "FINISHED"
    finally:
        client.set_terminated(parent, status)
    return str(parent)


def _log_child(client: MlflowClient, experiment: str, parent: str, findings: Conclusion, run: Attempt) -> None:
    study, label, needed = findings.study, run.contender.label, findings.goal.calls_needed(run)
    shown = study.config.problem.disclosure.text
    outcome = {"error": shown(run.error)[: metrics.MAX_TEXT]} if run.error else {"verdict": run.verdict}
    tags = {"mlflow.parentRunId": parent, **outcome}
    child = client.create_run(experiment, tags=tags, run_name=f"{label[:200]}, seed {run.seed}").info.run_id
    figures = {"value": study.sign * run.score, "nfev": run.nfev, "success": needed < math.inf, "calls_needed": needed}
    estimates = study.config.problem.parameters.flat(run.params)
    figures |= {f"estimate.{key}": estimates[name] for name, key in metrics.safe_keys(estimates).items()}
    points = [metrics.Point(key, value, 0) for key, value in figures.items() if isinstance(value, int | float)]
    thinned = run.progress[:: -1 - len(run.progress) // _CURVE_POINTS]
    points += [metrics.Point("best", study.sign * score, calls) for calls, score in reversed(thinned)]
    settings = {"seed": run.seed} if run.error else metrics.parameters(study.problem(run.contender, run.seed))
    _log(client, child, {"method": label, **settings}, points)
    client.set_terminated(child, "FAILED" if run.error else "FINISHED")


def _log(client: MlflowClient, run_id: str, params: Mapping[str, Any], points: Iterable[metrics.Point]) -> None:
    store.log(client, run_id, params, points=[point for point in points if math.isfinite(point.value)])
