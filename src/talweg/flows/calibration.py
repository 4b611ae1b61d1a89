"""The one flow: deployed, served, called from a user's own flow, or started by ``talweg run``."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import prefect
from prefect import State
from prefect.states import Cancelled, Completed, Failed

from talweg.calls.stopping import INTERRUPTED, OUT_OF_TIME
from talweg.config import Config, load_config
from talweg.disclosure import Disclosure, public, shown_path
from talweg.errors import Interrupted
from talweg.flows import store
from talweg.flows.metrics import ending, resumable
from talweg.flows.network import bypass_proxy, cause
from talweg.flows.observers import Observer
from talweg.flows.orchestration import FLOW_NAME, FlowRun, close_stale, literal
from talweg.flows.run import TrackedRun
from talweg.flows.series import continue_series
from talweg.objectives.identity import digest
from talweg.reporting.markup import markdown
from talweg.reporting.outcomes import Outcome
from talweg.reporting.prose import advice, sampled
from talweg.reporting.tables import estimates
from talweg.runs.profiles import attached

_BODY = ContextVar[Callable[[], Any] | None]("body", default=None)  # a run that was opened before its flow began


class _FlowLog(Observer):
    def note(self, text: str) -> None:
        prefect.get_run_logger().info(public(text))

    def warn(self, text: str) -> None:
        prefect.get_run_logger().warning(public(text))


def close_in_mlflow(flow: Any, flow_run: Any, state: Any) -> None:
    """Whoever started the process of a run calls this when it has died."""
    try:
        store.close_runs_of(str(flow_run.id))
    except Exception as error:
        logging.getLogger("talweg").warning(f"The next run will close this one in MLflow ({cause(error)}).")


class _Discreet(prefect.Flow[..., Any]):
    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """What Prefect stores of a call from Python."""
        shown = Disclosure(None, parameters, digest).settings
        return super().serialize_parameters(shown(parameters) | {"overrides": shown(parameters["overrides"] or {})})


@functools.partial(_Discreet, name=FLOW_NAME, persist_result=False, on_crashed=[close_in_mlflow])
def calibration_flow(
    config: Path,
    overrides: dict[str, Any] | None = None,
    strict: bool = False,
    series: bool = False,
    seed: int | None = None,
    budget: int | None = None,
    workers: int | None = None,
    max_time: str | None = None,
) -> Any:
    """Run a talweg config, tracked in MLflow, and return its result.

    Args:
        config: The TOML file, which is read afresh with its model and data.
        overrides: Values that replace the config's top-level keys.
        strict: End in the failed state Doubtful unless the verdict is agree, and any posterior is reliable.
        series: Use a new folder within the run folder, start from the last optimum too, and check the drift.
        seed: The seed of the search, in place of the config's.
        budget: The most calls of the model, in place of the config's.
        workers: Processes that call the model side by side, in place of the config's.
        max_time: Stop after this long, as in 90s, 30m or 12h.
    """
    if body := _BODY.get():
        _BODY.set(None)  # a model may call this flow in its turn
        return body()
    bypass_proxy()
    fields = {"seed": seed, "budget": budget, "workers": workers, "max_time": max_time or None}
    loaded = load_config(config, (overrides or {}) | {key: value for key, value in fields.items() if value is not None})
    if series:
        continue_series(loaded)
    try:  # a deployment's lease is renewed by a thread, which a model that holds the interpreter's lock would stall
        with FlowRun() as flow_run, TrackedRun(loaded, log := _FlowLog(), flow_run, apart=True) as run:
            state = conduct(run, flow_run)
    except Interrupted as error:
        return ended_by(error, loaded)
    if state.is_cancelled():  # its verdict and advice are those of a search that has not ended
        return state
    result = run.result
    log.note(f"{result}\nReport: {run.report}")
    for check in result.checks:
        if check.name == "drift" or not check.passed:
            (log.note if check.passed else log.warn)(f"{check.name}: {check.message}")
    if flow_run.fault:
        log.warn(f"Prefect did not record the summary ({flow_run.fault}).")
    if run.failure:
        raise run.failure
    if strict and run.doubt:
        return Failed(name="Doubtful", message=run.doubt)
    return attached(result, loaded.problem)


def call_with(body: Callable[[], Any], config: Config, overrides: dict[str, Any]) -> None:
    """Make a flow run of ``body``. Its parameters are only for the record, and Python objects stay out of them."""
    options: dict[str, Any] = {"retries": 0, "log_prints": False, "validate_parameters": False}
    flow = calibration_flow.with_options(flow_run_name=literal(config.name), **options)
    flow.on_crashed_hooks = []
    token = _BODY.set(body)
    try:
        flow(shown_path(config.path) if config.path else "", overrides, return_state=True)
    finally:
        _BODY.reset(token)


def conduct(run: TrackedRun, flow_run: FlowRun) -> State[Any]:
    """Conclude a run with each stage as a task, and give the state in which the flow ends."""
    with run.stopper.listening():  # Prefect has taken SIGTERM
        run.join(flow_run)
        for stale in run.earlier_flow_runs - {flow_run.id}:
            close_stale(stale)
        run.conclude()
        flow_run.summarise(_summary(run), run.patience)
    if run.stopped == INTERRUPTED or flow_run.cancelled:
        return Cancelled(message=resumable(run.result))
    if run.failure:
        return ended_by(run.failure, run.config)
    cut = "; max_time ended it, and the next run resumes" if run.stopped == OUT_OF_TIME else ""
    return Completed(message=f"{run.result.verdict}: {run.result.fun:.10g} after {run.result.nfev:,} calls{cut}")


def ended_by(error: BaseException, config: Config) -> State[Any]:
    state = Cancelled if isinstance(error, Interrupted) else Failed
    return state(message=config.problem.disclosure.text(str(error) or repr(error)))


def _summary(run: TrackedRun) -> str:
    lines = []
    for name, outcome in {run.config.name: Outcome(run.result), **run.result._specifications}.items():
        if not (result := outcome.result):
            lines += [f"# {markdown(name)}: no result", markdown(outcome.error)]
            continue
        word, message = ending(result)
        doubts = [] if result.stopped == INTERRUPTED else advice(result)
        lines += [
            f"# {markdown(name)}: {markdown(word)}",
            markdown(outcome.error or message),
            f"Best value {result.fun:.10g} after {result.nfev:,} calls. MLflow run: {result.mlflow_run_id or 'none'}.",
            estimates(result).markdown(),
            *(f"- {markdown(doubt)}" for doubt in doubts),
        ]
        if result.posterior:
            lines.append(sampled(result, result.posterior).markdown())
    return "\n\n".join(lines)
