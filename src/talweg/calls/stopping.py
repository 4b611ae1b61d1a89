"""Ends a run early on Ctrl-C, SIGTERM or the wall clock, but never in the middle of its bookkeeping."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

INTERRUPTED, OUT_OF_TIME, OUTAGE, OVERDRAWN = "interrupted", "max_time", "outage", "budget"


class Stop(BaseException):
    """Unwinds a stage. Not an ``Exception``, so that a model's own error handling lets it through."""


class Stopper:
    """Holds the ``reason`` to stop. Only while ``in_model`` does a signal raise at once."""

    def __init__(self) -> None:
        self.reason = ""
        self.in_model = False
        self.broke_in = False  # a call was cut short, so whatever it returns is void
        self._listening = False

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Take over the two signals; may be nested, to win them back from a library."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = {number: signal.signal(number, self._on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
        was_listening, self._listening = self._listening, True
        try:
            yield
        finally:
            self._listening = was_listening
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @contextlib.contextmanager
    def within(self, seconds: float | None) -> Iterator[None]:
        if seconds is None:
            yield
            return
        timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), self._on_time)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()

    def _on_time(self) -> None:
        self.reason = self.reason or OUT_OF_TIME
        if self._listening and self.in_model and hasattr(signal, "pthread_kill"):
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        self.reason = self.reason or INTERRUPTED
        if self.in_model:
            self.broke_in = True
            raise Stop
