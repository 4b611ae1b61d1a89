"""Progress on standard error: a bar in a terminal, plain lines elsewhere."""

from __future__ import annotations

import contextlib
import datetime
import sys
import threading
import time
from collections.abc import Callable, Iterator

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from talweg.disclosure import masked
from talweg.flows.observers import Observer
from talweg.reporting.markup import printable
from talweg.runs.progress import Gauge
from talweg.runs.progress import duration as duration
from talweg.runs.session import Session


def _bar(gauge: Gauge) -> Group:
    """Two short lines, which fit a narrow terminal."""
    top, words = Table.grid(padding=(0, 1)), gauge.words()
    top.add_row(ProgressBar(gauge.budget, gauge.calls, width=40), Text(gauge.stage(), "bold"))
    return Group(top, Text(words))


class Terminal(Observer):
    def __init__(self) -> None:
        self._console = Console(stderr=True, soft_wrap=True)

    def note(self, text: str) -> None:
        self._console.print(Text(printable(masked(text))))

    def warn(self, text: str) -> None:
        self._console.print(Text(f"warning: {printable(masked(text))}", "yellow"))

    def waiting(self, session: Session) -> contextlib.AbstractContextManager[object]:
        """For work of unknown length."""
        return self._live(lambda: Text(f"trying the model: {len(session.ledger):,} calls"))

    def _live(self, view: Callable[[], RenderableType]) -> Live:
        return Live(console=self._console, get_renderable=view, transient=True, redirect_stdout=sys.stdout.isatty())

    def watching(self, session: Session) -> contextlib.AbstractContextManager[object]:
        gauge = Gauge(session)
        if self._console.is_interactive:
            return self._live(lambda: _bar(gauge))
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
