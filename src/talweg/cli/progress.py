"""Progress on standard error: a bar in a terminal, plain lines elsewhere."""

from __future__ import annotations

import contextlib
import datetime
import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from talweg.flows.run import Observer
from talweg.reporting.markup import printable
from talweg.runs.session import Session


def duration(seconds: float) -> str:
    """In the one unit that suits."""
    units = (("days", 86_400, 2), ("h", 3600, 2), ("min", 60, 2), ("s", 1, 1), ("ms", 1e-3, 1), ("µs", 1e-6, 0))
    unit, size = next((unit, size) for unit, size, least in units if seconds >= least * size)
    return f"{seconds / size:,.{0 if seconds >= 10 * size else 1}f} {unit}"


class _Gauge:
    """A session's state in words. The time left follows from the recent pace."""

    def __init__(self, session: Session) -> None:
        self._session, self.budget = session, session.problem.budget
        self._marks: deque[tuple[float, int]] = deque(maxlen=1000)  # when the count of calls was seen to grow
        self._calls = session.resumed

    def words(self) -> str:
        status = self._session.status()
        if status.round and status.calls > self._calls:
            self._marks.append((time.monotonic(), status.calls))
        self._calls = status.calls
        parts = [f"{status.calls:,} of {self.budget:,} calls"]
        if status.failed:
            parts.append(f"{status.failed:,} failed")
        if not math.isnan(status.best):
            parts.append(f"best {status.best:.8g}")
        if len(self._marks) > 1 and self.budget > status.calls:
            (began, first), (now, last) = self._marks[0], self._marks[-1]
            left = duration((self.budget - last) * (now - began) / (last - first))
            parts.append(f"{'at most ' if self._session.problem.settings.stops_early else ''}{left} left")
        return ", ".join(parts)

    def stage(self) -> str:
        status = self._session.status()
        return f"round {status.round} {status.stage}" if status.round else "trial and start-up"

    def bar(self) -> Group:
        """Two short lines, which fit a narrow terminal."""
        top = Table.grid(padding=(0, 1))
        top.add_row(ProgressBar(self.budget, len(self._session.ledger), width=40), Text(self.stage(), "bold"))
        return Group(top, Text(self.words()))


class Terminal(Observer):
    def __init__(self) -> None:
        self._console = Console(stderr=True, soft_wrap=True)

    def note(self, text: str) -> None:
        self._console.print(Text(printable(text)))

    def warn(self, text: str) -> None:
        self._console.print(Text(f"warning: {printable(text)}", "yellow"))

    def waiting(self, session: Session) -> contextlib.AbstractContextManager[object]:
        """For work of unknown length."""
        return self._live(lambda: Text(f"trying the model: {len(session.ledger):,} calls"))

    def _live(self, view: Callable[[], RenderableType]) -> Live:
        return Live(console=self._console, get_renderable=view, transient=True, redirect_stdout=sys.stdout.isatty())

    def watching(self, session: Session) -> contextlib.AbstractContextManager[object]:
        gauge = _Gauge(session)
        if self._console.is_interactive:
            return self._live(gauge.bar)
        return _lines(lambda: f"{gauge.stage()}: {gauge.words()}", lambda: len(session.ledger))


@contextlib.contextmanager
def _lines(line: Callable[[], str], calls: Callable[[], int]) -> Iterator[None]:
    """A line when there are new calls: every two seconds at first, and every five minutes in the end."""
    done = threading.Event()

    def report() -> None:
        began, shown, ended = time.monotonic(), 0, False
        while not ended:
            ended = done.wait(min(300, 2 + (time.monotonic() - began) / 10))
            if shown != (shown := calls()):
                with contextlib.suppress(OSError):  # a closed pipe must not end a run
                    print(f"{datetime.datetime.now():%H:%M:%S} {line()}", file=sys.stderr, flush=True)

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
