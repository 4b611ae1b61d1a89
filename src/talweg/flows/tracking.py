"""One MLflow run for each journal, written from a thread of its own so that the search never waits for it."""

from __future__ import annotations

import contextlib
import json
import math
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag
from mlflow.exceptions import MlflowException

from talweg import files
from talweg.calls.stopping import INTERRUPTED
from talweg.config import Config
from talweg.errors import RunError
from talweg.flows import metrics, store
from talweg.flows.metrics import Curves, Point
from talweg.reporting.markup import markdown
from talweg.results.result import Result

FORMAT = 1
_ARTIFACTS = (files.RESULT, files.REPORT, files.HISTORY, files.TRACES, files.EXHIBITS)


@dataclass
class Ids:
    """What a run folder remembers of the two servers."""

    mlflow_run_id: str | None = None
    prefect_flow_run_id: str | None = None

    @classmethod
    def read(cls, out: Path) -> Ids:
        try:
            stored = json.loads((out / files.TRACKING).read_bytes())
            return cls(stored["mlflow_run_id"], stored["prefect_flow_run_id"]) if stored["format"] == FORMAT else cls()
        except (OSError, ValueError, KeyError, TypeError):
            return cls()

    def write(self, out: Path) -> None:
        text = json.dumps({"format": FORMAT} | asdict(self))
        with contextlib.suppress(RunError):  # a full disk is the journal's to report
            files.write_whole(out / files.TRACKING, lambda path: path.write_text(text))


class Tracker:
    """Brings MLflow up to date every so often. What fails is tried again, at the latest by the next run.

    ``earlier`` is the run that the folder's last invocation wrote, and ``own`` that of the journal which goes on.
    """

    def __init__(self, config: Config, out: Path, curves: Curves, earlier: Ids, own: Ids) -> None:
        self._config, self._out, self._curves = config, out, curves
        self._earlier = own.mlflow_run_id or earlier.mlflow_run_id
        self.ids = Ids(own.mlflow_run_id, earlier.prefect_flow_run_id)
        self.uri, self.experiment, self.error = store.tracking_uri(), "", "it gave no answer in time"
        self._client: MlflowClient | None = None
        self._logged: dict[str, float] = {}  # the latest value of each metric, before this invocation
        self._logged_calls = 0
        self._points: list[Point] = []
        self._flow_link = self._sent_link = ""
        self._end: Result | BaseException | None = None
        self._complete = False
        self._writing, self._wake, self._tried = threading.Lock(), threading.Event(), threading.Event()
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

    def _remember(self) -> None:
        with self._writing:
            self.ids.write(self._out)

    def _work(self) -> None:
        began = time.monotonic()
        while True:
            self._wake.clear()
            end = self._end
            try:
                self._update(end)
            except Exception as error:
                self.error = " ".join(str(error).split())[:200] or type(error).__name__
            self._tried.set()
            if end is not None:
                return
            self._wake.wait(min(60, 2 + (time.monotonic() - began) / 100))

    def _update(self, end: Result | BaseException | None) -> None:
        self._client = client = self._client or self._open()
        self._tried.set()
        self._points += (point for point in self._curves.new_points() if point.step > self._logged_calls)
        while self._points:
            self._log(client, points=self._points[:900])
            del self._points[:900]
        if (link := self._flow_link) != self._sent_link:
            tags = {"prefect_flow_run_id": str(self.ids.prefect_flow_run_id), "prefect_flow_run_url": link}
            self._log(client, tags=tags | {"mlflow.note.content": self._note("Running.")})
            self._sent_link = link
        if isinstance(end, Result):
            self._log_result(client, end)
        elif end is not None:
            self._log(client, tags={"mlflow.note.content": self._note(str(end))})
            client.set_terminated(self._id, "KILLED" if isinstance(end, KeyboardInterrupt) else "FAILED")
        self._complete = end is not None

    @property
    def _id(self) -> str:
        return str(self.ids.mlflow_run_id)

    def _open(self) -> MlflowClient:
        client, config, run = store.open_client(self.uri), self._config, None
        if self._earlier:
            try:
                run = client.get_run(self._earlier)
            except MlflowException as error:
                if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                    raise
        if run and run.info.lifecycle_stage != "active":
            run = None
        if run and self.ids.mlflow_run_id:
            client.update_run(self._id, status="RUNNING")
        else:
            if run and run.info.status == "RUNNING":
                client.set_terminated(run.info.run_id, "KILLED")
            tags = {"mlflow.source.name": str(config.path.absolute()), "run_folder": str(self._out.absolute())}
            run = client.create_run(
                store.experiment_id(client, config.name), tags=tags, run_name=self._title(config.name[:100])
            )
            self._earlier = self.ids.mlflow_run_id = run.info.run_id
            self._remember()
        self.experiment, self._logged = run.info.experiment_id, run.data.metrics
        self._logged_calls = max((point.step for point in client.get_metric_history(self._id, "best")), default=0)
        # MLflow's parameters cannot change, so those of a continued run become tags.
        now, before = metrics.parameters(config.problem), run.data.params
        shown = {key: run.data.tags.get(f"latest.{key}", value) for key, value in before.items()}
        changed = {f"latest.{key}": value for key, value in now.items() if shown.get(key, value) != value}
        self._log(client, {key: value for key, value in now.items() if key not in before}, changed)
        client.log_text(self._id, config.text, "config.toml")
        keys = metrics.safe_keys(config.problem.parameters.names)
        if any(name != key for name, key in keys.items()):
            client.log_dict(self._id, keys, "metric_keys.json")
        return client

    def _log_result(self, client: MlflowClient, result: Result) -> None:
        points = [
            Point(key, value, result.nfev)
            for key, value in metrics.figures(result).items()
            if value != self._logged.get(key) and (key in self._logged or not math.isnan(value))
        ]
        title = self._title(f"{result.verdict} {result.fun:.7g}")
        tags = {"mlflow.runName": title, "mlflow.note.content": self._note(result.message)}
        self._log(client, tags=metrics.tags(result) | tags, points=points)
        for path in (self._out / name for name in _ARTIFACTS):
            if path.exists():
                client.log_artifact(self._id, str(path))
        client.set_terminated(self._id, "KILLED" if result.stopped == INTERRUPTED else "FINISHED")

    def _title(self, first: str) -> str:
        """The UI shows some twenty characters of it, so what tells most comes first."""
        problem = self._config.problem
        chosen = [choice.describe() for choice in problem.choices.values() if choice.stage]
        methods = [" + ".join(table["method"] for table in chosen if table)] if chosen else []
        return ", ".join([first, f"seed {problem.settings.seed}", *methods])[:200]

    def _note(self, text: str) -> str:
        link = f"\n\n[The Prefect flow run]({self._flow_link})" if self._flow_link else ""
        return markdown(text[:2000]) + link

    def _log(
        self,
        client: MlflowClient,
        params: Mapping[str, str] = {},
        tags: Mapping[str, str] = {},
        points: Sequence[Point] = (),
    ) -> None:
        now = int(time.time() * 1000)
        client.log_batch(
            self._id,
            metrics=[Metric(point.key, point.value, now, point.step) for point in points],
            params=[Param(*item) for item in params.items()],
            tags=[RunTag(*item) for item in tags.items()],
            synchronous=True,
        )
