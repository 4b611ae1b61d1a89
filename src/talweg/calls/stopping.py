"""Ends a run early on Ctrl-C, SIGTERM or the wall clock, but never in the middle of its bookkeeping."""

from __future__ import annotations

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

from talweg import system

INTERRUPTED, OUT_OF_TIME, OUTAGE, OVERDRAWN = "interrupted", "max_time", "outage", "budget"


class Stop(BaseException):
    """Unwinds a stage. Not an ``Exception``, so that a model's own error handling lets it through."""


class Stopper:
    """Holds the ``reason`` to stop. Only while ``in_model`` does a signal raise at once."""

    def __init__(self) -> None:
        self.reason = ""
        self.deadline = math.inf  # of max_time, on the monotonic clock
        self.in_model = False
        self.since = 0.0  # when the model was entered
        self.broke_in = False  # a call was cut short, so whatever it returns is void
        self._listening = False

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Take over the signals; may be nested, to win them back from a library."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = {number: signal.signal(number, self._on_signal) for number in system.stop_signals()}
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
        self.deadline = time.monotonic() + seconds
        timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), self.stop, [OUT_OF_TIME])
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()

    def stop(self, reason: str) -> None:
        """From another thread. A call on the main thread is cut short."""
        self.reason = self.reason or reason
        if self._listening and self.in_model:
            system.interrupt_main_thread()

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        self.reason = self.reason or INTERRUPTED
        if self.in_model:
            self.broke_in = True
            system.end_latest_children(self.since)  # before unwinding, which orphans those of a shell
            raise Stop
