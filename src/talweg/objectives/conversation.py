"""The pipes to a living program. Threads serve all three, so that neither side can block on a full one."""

from __future__ import annotations

import collections
import contextlib
import os
import queue
import re
import subprocess
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO

from talweg import system
from talweg.decoding import decoded
from talweg.objectives.answers import MAX_ERROR_TEXT
from talweg.objectives.program import MAX_ANSWER

_ANSWER = re.compile(rb"(?:\A|\r)(?:\xef\xbb\xbf|>> |[ \t])*talweg:(.*)")  # also after a prompt or a progress bar
_KEPT_LINES = 60  # of each output, for a failure's trace
_POLL = 0.02  # seconds
_PARTING = 1.0  # seconds that a program gets to end by itself
_WATCHED_ANSWERS = 2  # after which we wait a moment for a second one


class Conversation:
    def __init__(
        self, start: Callable[..., subprocess.Popen[bytes]], scratch: tempfile.TemporaryDirectory[str]
    ) -> None:
        self._scratch, self.folder = scratch, Path(scratch.name)
        self.answers = 0
        self.has_read = False  # the last line that it was sent
        theirs, ours = os.pipe()
        self._theirs, self._input = os.fdopen(theirs, "rb", 0), os.fdopen(ours, "wb")
        with contextlib.ExitStack() as unless_started:
            for close in (self._theirs.close, self._input.close, scratch.cleanup):
                unless_started.callback(close)
            self.process = start(cwd=self.folder, stdin=theirs, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
            unless_started.pop_all()
        self._pipe = system.InputPipe(self._theirs, self._input)
        self._answers: queue.Queue[bytes] = queue.Queue(_KEPT_LINES)
        self._written = threading.Event()
        self._tails = [collections.deque[bytes](maxlen=_KEPT_LINES) for _ in range(2)]
        pipes = zip((self.process.stderr, self.process.stdout), self._tails, strict=True)
        self._listeners = [threading.Thread(target=self._listen, args=pair, daemon=True) for pair in pipes]
        for listener in self._listeners:
            listener.start()

    def _listen(self, pipe: IO[bytes], tail: collections.deque[bytes]) -> None:
        with pipe:
            while line := pipe.readline(MAX_ANSWER):
                if pipe is self.process.stdout and b"talweg:" in line and (found := _ANSWER.search(line)):
                    with contextlib.suppress(queue.Full):
                        self._answers.put_nowait(found[1])
                else:
                    tail.append(line[-MAX_ERROR_TEXT:])

    def _write(self, line: bytes) -> None:
        with contextlib.suppress(OSError, ValueError):  # it has died, which `ask` sees
            self._pipe.write(line)
            self._written.set()

    def _is_read(self) -> bool:
        # A program may stop at the closing brace, and leave the line's end for later.
        return self._written.is_set() and self._pipe.unread() <= 1

    def ask(self, line: bytes, once_read: Callable[[], None] = lambda: None) -> str | None:
        """What follows ``talweg:`` in the answer; None if the program ended without one."""
        self.has_read = False
        if self.answers:
            if not self._answers.empty():
                return ""  # out of turn
            for tail in self._tails:
                tail.clear()
        self._written.clear()
        writer = threading.Thread(target=self._write, args=(line,), daemon=True)
        writer.start()
        while True:
            # Not the end of its output, which a child that it left behind may hold open.
            if has_ended := self.process.poll() is not None:
                self._drain()
                writer.join(_PARTING)  # a program may read its line and die before the writer has seen it go
            try:
                answer = self._answers.get(timeout=0 if has_ended else _POLL)
            except queue.Empty:
                answer = None
            if not self.has_read and (answer is not None or self._is_read()):
                self.has_read = True
                once_read()
            if answer is not None:
                self.answers += 1
                return decoded(answer).strip()
            if has_ended:
                return None

    def spoke_out_of_turn(self) -> bool:
        """Whether a further answer is waiting, which would be taken for that of the next call."""
        if 0 < self.answers <= _WATCHED_ANSWERS:
            self._listeners[1].join(_POLL)
        return not self._answers.empty()

    def said(self) -> list[str]:
        """The end of what it wrote during the last call: its errors, and its other output."""
        return [decoded(b"".join(tail.copy()))[-MAX_ERROR_TEXT:].strip() for tail in self._tails]

    def _drain(self) -> None:
        for listener in self._listeners:
            listener.join(_PARTING / 4)

    def close(self) -> None:
        self._theirs.close()  # which frees a writer that waits on a dead program
        self._end_input()
        try:
            self.process.wait(_PARTING)
        except subprocess.TimeoutExpired:
            system.end_tree(self.process.pid)
            self.process.wait()
        self._scratch.cleanup()

    def _end_input(self) -> None:
        # Apart, since closing waits for a writer, which may wait on a child that the program left behind.
        def close() -> None:
            with contextlib.suppress(OSError):
                self._input.close()

        threading.Thread(target=close, daemon=True).start()
