"""A run's progress in words, and as a bar in a notebook."""

from __future__ import annotations

import contextlib
import html
import math
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from talweg.runs.session import Session, Status
from talweg.search.stopping import useful_workers

_REDRAW = 0.5  # seconds at first; a long run is drawn more seldom


def duration(seconds: float) -> str:
    """In the one unit that suits."""
    units = (("days", 86_400, 2), ("h", 3600, 2), ("min", 60, 2), ("s", 1, 1), ("ms", 1e-3, 1), ("µs", 1e-6, 0))
    unit, size = next((unit, size) for unit, size, least in units if seconds >= least * size)
    return f"{seconds / size:,.{0 if seconds >= 10 * size else 1}f} {unit}"


class Gauge:
    """A session's state in words. The time left follows from the recent pace."""

    def __init__(self, session: Session) -> None:
        self._session, self.budget = session, session.problem.budget
        self._marks: deque[tuple[float, int]] = deque(maxlen=1000)  # when the count of calls was seen to grow
        self.calls = session.resumed

    def words(self, *, ended: bool = False) -> str:
        status = self._session.status()
        if status.round and status.calls > self.calls:
            self._marks.append((time.monotonic(), status.calls))
        self.calls = status.calls
        parts = [f"{status.calls:,} of {self.budget:,} calls"]
        if status.failed:
            parts.append(f"{status.failed:,} failed")
        if not math.isnan(status.best):
            parts.append(f"best {status.best:.8g}")
        if len(self._marks) > 1 and self.budget > status.calls and not ended:
            parts += self._outlook(status)
        return ", ".join(parts)

    def _outlook(self, status: Status) -> Iterator[str]:
        problem, (began, first), (now, last) = self._session.problem, self._marks[0], self._marks[-1]
        word, end = "at most " if problem.settings.stops_early else "", self.budget
        if status.expected and status.calls < status.expected < self.budget:
            word, end = "about ", status.expected
        left = min((end - last) * (now - began) / (last - first), self._session.stopper.deadline - time.monotonic())
        yield f"{word}{duration(max(0, left))} left"
        if problem.settings.stops_early and problem.width >= useful_workers(problem.space.dim):
            yield "more workers would not help"

    def stage(self) -> str:
        return self._session.heading()


def notebook_display() -> Any:
    """IPython's ``display`` module in a Jupyter kernel, and None anywhere else."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return sys.modules.get("IPython.display") if hasattr(shell, "kernel") else None


@contextlib.contextmanager
def in_notebook(session: Session, after: float = 0) -> Iterator[None]:
    """Show a bar once the run has lasted ``after`` seconds. It is plain HTML, so it needs no extension."""
    if not (display := notebook_display()):
        yield
        return
    gauge, done, handle = Gauge(session), threading.Event(), display.DisplayHandle()

    def view(*, ended: bool = False) -> dict[str, str]:
        words = gauge.words(ended=True) if ended else f"{gauge.stage()}: {gauge.words()}"
        bar = f'<progress max="{gauge.budget}" value="{gauge.calls}" style="width:16em;margin-right:.8em"></progress>'
        return {"text/plain": words, "text/html": f"<div>{bar}{html.escape(words)}</div>"}

    def draw() -> None:
        began = time.monotonic()
        if after and done.wait(after):
            return
        handle.display(view(), raw=True)
        while not done.wait(min(10, _REDRAW + (time.monotonic() - began) / 200)):
            handle.update(view(), raw=True)
        handle.update(view(ended=True), raw=True)

    thread = threading.Thread(target=draw, name="talweg-progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
