"""One MLflow run for each journal, written from a thread of its own so that the search never waits for it."""

from __future__ import annotations

import contextlib
import glob
import json
import math
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from talweg import files
from talweg.calls.stopping import INTERRUPTED
from talweg.config import Config
from talweg.disclosure import shown_path
from talweg.errors import RunError
from talweg.flows import metrics, store
from talweg.flows.metrics import Curves, Point
from talweg.flows.network import cause
from talweg.ownership import OwnFiles
from talweg.reporting.markup import markdown
from talweg.results.result import Result
from talweg.runs.session import Session
from talweg.stages.table import method_name

FORMAT = 1
_ARTIFACTS = (files.RESULT, files.REPORT, files.HISTORY, files.TRACES, files.EXHIBITS, files.POSTERIOR)
_PARENT = "mlflow.parentRunId"
_LONGEST_NAME = 200  # characters
_MOST_POINTS = 900  # in one request
_LAST_TRIES = (0.5, 1.5)  # pauses in seconds, for a store that another run has locked


@dataclass
class Ids:
    """What a run folder remembers of the two servers."""

    mlflow_run_id: str | None = None
    prefect_flow_run_id: str | None = None
    run_folder: str | None = None  # as MLflow has it

    @classmethod
    def read(cls, out: Path) -> Ids:
        try:
            stored = json.loads(OwnFiles(out).path(files.TRACKING).read_bytes())
            ids = cls(stored["mlflow_run_id"], stored["prefect_flow_run_id"], stored.get("run_folder"))
            return ids if stored["format"] == FORMAT else cls()
        except (OSError, ValueError, KeyError, TypeError):
            return cls()

    def write(self, out: Path) -> None:
        text = json.dumps({"format": FORMAT} | asdict(self))
        with contextlib.suppress(RunError):  # a full disk is the journal's to report
            OwnFiles(out).write(files.TRACKING, text.encode())


class Tracker:
    """Brings MLflow up to date every so often. What fails is tried again, at the latest by the next run."""

    def __init__(self, config: Config, session: Session, out: Path) -> None:
        self._config, self._session, self._out = config, session, out
        self._curves, self._settings = Curves(session.ledger), metrics.parameters(config.problem)
        if config.posterior:
            self._settings |= {"posterior.budget": str(config.posterior[0]), "posterior.seed": str(config.posterior[1])}
        self.ids = Ids.read(out)
        self.uri = store.tracking_uri()
        self._top = Path.cwd() if out.is_relative_to(Path.cwd()) else out.parent  # from which folders are named
        self._disclosure = config.problem.disclosure
        self._source = {"mlflow.source.name": shown_path(config.path)} if config.path else {}
        self.experiment, self.error = "", "it gave no answer in time"
        self._client: MlflowClient | None = None
        self._logged: dict[str, float] = {}  # the latest value of each metric
        self._logged_calls = -1
        self._points: list[Point] = []
        self._flow_link = self._sent_link = ""
        self._end: Result | BaseException | None = None
        self._complete = False
        self._writing, self._wake, self._tried = threading.Lock(), threading.Event(), threading.Event()

    def start(self) -> None:
        self._thread = threading.Thread(target=self._work, name="talweg-mlflow", daemon=True)
        self._thread.start()

    def link(self, flow_run_id: str, url: str) -> None:
        self.ids.prefect_flow_run_id, self._flow_link = flow_run_id, url
        self._remember()
        self._wake.set()

    def run_id(self, patience: float) -> str | None:
        self._tried.wait(patience)
        return self.ids.mlflow_run_id

    def close(self, end: Result | BaseException, patience: float) -> bool:
        """Log how the run ended; whether all is logged now."""
        if self._end is None:
            self._end = end
            self._wake.set()
            self._thread.join(patience)
        return self._complete

    def log_again(self, patience: float) -> bool:
        """For a closed run whose files have changed."""
        self._complete = False
        self.start()
        self._thread.join(patience)
        return self._complete

    def _remember(self) -> None:
        with self._writing:
            self.ids.write(self._out)

    def _work(self) -> None:
        began, pauses = time.monotonic(), list(_LAST_TRIES)
        while True:
            self._wake.clear()
            end = self._end
            try:
                self._update(end)
            except Exception as error:
                self.error = cause(error)
            self._tried.set()
            if end is not None and (self._complete or not pauses):
                return
            self._wake.wait(min(60, 2 + (time.monotonic() - began) / 100) if end is None else pauses.pop(0))

    def _update(self, end: Result | BaseException | None) -> None:
        self._client = client = self._client or self._open()
        self._tried.set()
        self._points += (point for point in self._curves.new_points() if point.step > self._logged_calls)
        while self._points:
            self._log(client, points=self._points[:_MOST_POINTS])
            del self._points[:_MOST_POINTS]
        if (link := self._flow_link) != self._sent_link:
            tags = {"prefect_flow_run_id": str(self.ids.prefect_flow_run_id), "prefect_flow_run_url": link}
            self._log(client, tags=tags | {"mlflow.note.content": self._note("Running.")})
            self._sent_link = link
        if isinstance(end, Result):
            self._log_result(client, end)
        else:
            now = self._session.status()
            self._log_figures(client, {"value": now.best, "nfev": now.calls, "nfailed": now.failed})
        if isinstance(end, BaseException):
            word, status = (INTERRUPTED, "KILLED") if isinstance(end, KeyboardInterrupt) else ("failed", "FAILED")
            tags = {"mlflow.runName": self._title(word), "mlflow.note.content": self._note(str(end))}
            self._log(client, tags=tags | {"verdict": "none", "stopped": word})
            client.set_terminated(self._id, status)
        self._complete = end is not None

    @property
    def _id(self) -> str:
        return str(self.ids.mlflow_run_id)

    def _open(self) -> MlflowClient:
        client, config, tags = store.open_client(self.uri), self._config, self._tags()
        if run := self._earlier(client):
            self._log(client, tags=tags)
            client.update_run(self._id, status="RUNNING", name=self._title())
        else:
            run = self._create(client, tags | self._source)
        self.ids.mlflow_run_id, self.ids.run_folder = run.info.run_id, tags["run_folder"]
        self._remember()
        self.experiment, self._logged = run.info.experiment_id, dict(run.data.metrics)
        self._logged_calls = max((point.step for point in client.get_metric_history(self._id, "best")), default=-1)
        # MLflow's parameters cannot change, so those of a continued run become tags.
        now, before = self._settings, run.data.params
        shown = {key: run.data.tags.get(f"latest.{key}", value) for key, value in before.items()}
        tags |= {f"latest.{key}": value for key, value in now.items() if shown.get(key, value) != value}
        self._log(client, {key: value for key, value in now.items() if key not in before}, tags)
        if config.text:
            client.log_text(self._id, self._disclosure.toml(config.text), "config.toml")
        for name, content in metrics.documents(config.problem).items():
            client.log_dict(self._id, content, name)
        self._follow_moved(client)
        return client

    def _tags(self) -> dict[str, str]:
        tags = {"run_folder": shown_path(self._out, self._top)}
        if self._flow_link:  # whoever closes the run of a crashed flow finds it by this tag, so it comes first
            tags["prefect_flow_run_id"] = str(self.ids.prefect_flow_run_id)
        return tags

    def _earlier(self, client: MlflowClient) -> Run | None:
        """The run that this one continues."""
        return _active(client, self.ids.mlflow_run_id)

    def _create(self, client: MlflowClient, tags: dict[str, str]) -> Run:
        return client.create_run(store.experiment_id(client, self._config.name), tags=tags, run_name=self._title())

    def _follow_moved(self, client: MlflowClient) -> None:
        """Point the earlier runs of this folder to where their files are now, and close those that were killed."""
        homes = [self._out, *self._out.parent.glob(f"{glob.escape(self._out.name)}.old-*")]
        for moved in (inner for home in homes for inner in _run_folders(home)):
            ids, place = Ids.read(moved), shown_path(moved, self._top)
            if ids.run_folder != place and (run := _active(client, ids.mlflow_run_id)):
                ids.run_folder = place
                client.set_tag(run.info.run_id, "run_folder", place)
                if run.info.status == "RUNNING":
                    client.set_terminated(run.info.run_id, "KILLED")
                ids.write(moved)

    def _log_figures(self, client: MlflowClient, figures: Mapping[str, float]) -> None:
        """Those that have changed. MLflow's table shows the one with the highest step."""
        points = [
            Point(key, float(value), int(figures["nfev"]))
            for key, value in figures.items()
            if not np.array_equal(value, self._logged.get(key, math.nan), equal_nan=True)
        ]
        if points:
            self._log(client, points=points)

    def _log_result(self, client: MlflowClient, result: Result) -> None:
        # MLflow deletes no metric, and those of an earlier result in this run must not pass for this one's.
        stale = {key: math.nan for key in self._logged if not key.startswith("best.")}
        self._log_figures(client, stale | metrics.figures(result))
        word, message = metrics.ending(result)
        message = f"{message} {metrics.on_priors(result)}".rstrip()
        tags = {"mlflow.runName": self._title(f"{word} {result.fun:.7g}"), "mlflow.note.content": self._note(message)}
        tags |= {"posterior": "none"} if "posterior.nfev" in stale else {}
        self._log(client, tags=tags | metrics.tags(result))
        for name, path in OwnFiles(self._out).within().items():
            if name.partition("/")[0] in _ARTIFACTS:
                client.log_artifact(self._id, str(path), name.rpartition("/")[0] or None)
        client.set_terminated(self._id, "KILLED" if result.stopped == INTERRUPTED else "FINISHED")

    def _title(self, end: str = "") -> str:
        """What tells most comes first. Nothing says that it is running: a killed run could not take that back."""
        problem = self._config.problem
        methods = " + ".join(method_name(choice.stage) for choice in problem.choices.values() if choice.stage)
        return ", ".join(filter(None, [end, f"seed {problem.settings.seed}", methods]))[:_LONGEST_NAME]

    def _note(self, text: str) -> str:
        link = f"\n\n[The Prefect flow run]({self._flow_link})" if self._flow_link else ""
        return markdown(self._disclosure.text(text)[:2000]) + link

    def _log(
        self,
        client: MlflowClient,
        params: Mapping[str, str] = {},
        tags: Mapping[str, str] = {},
        points: Sequence[Point] = (),
    ) -> None:
        store.log(client, self._id, params, tags, points)
        self._logged |= {point.key: point.value for point in points}


class NestedTracker(Tracker):
    """The run of a specification is nested in that of its baseline, the ``parent``."""

    def __init__(self, config: Config, session: Session, out: Path, parent: Tracker) -> None:
        super().__init__(config, session, out)
        self._parent, self.uri, self._top = parent, parent.uri, parent._top

    def _tags(self) -> dict[str, str]:
        nesting = {_PARENT: self._parent._id} if self._parent.ids.mlflow_run_id else {}
        return super()._tags() | {"specification": self._config.name} | nesting

    def _earlier(self, client: MlflowClient) -> Run | None:
        """An earlier baseline keeps its own."""
        run = super()._earlier(client)
        return run if run and run.data.tags.get(_PARENT) == self._parent.ids.mlflow_run_id else None

    def _create(self, client: MlflowClient, tags: dict[str, str]) -> Run:
        """A specification that was edited has a new run beside its last, under the same baseline."""
        experiment = store.experiment_id(client, self._parent._config.name)
        for run in client.search_runs([experiment], f"tags.`{_PARENT}` = '{self._parent._id}'"):
            if run.data.tags.get("specification") == self._config.name:
                client.set_tag(run.info.run_id, "specification", f"{self._config.name} (replaced)")
                client.update_run(run.info.run_id, name=f"(replaced) {run.info.run_name}")
        return client.create_run(experiment, tags=tags, run_name=self._title())

    def _title(self, end: str = "") -> str:
        return f"{self._config.name[: _LONGEST_NAME // 2]}: {super()._title(end)}"[:_LONGEST_NAME]


def _run_folders(within: Path) -> Iterator[Path]:
    """A run folder, and those of its earlier runs and its specifications."""
    yield within
    for inner in (*(within / files.EARLIER).glob("*"), *(within / files.SPECIFICATIONS).glob("*")):
        yield from _run_folders(inner)


def _active(client: MlflowClient, run_id: str | None) -> Run | None:
    """The run, unless it was deleted or is in another store."""
    if not run_id:
        return None
    try:
        run = client.get_run(run_id)
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        return None
    return run if run.info.lifecycle_stage == "active" else None
