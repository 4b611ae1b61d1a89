"""Windows. ``posix.py`` says what each name is for."""

from __future__ import annotations

import contextlib
import ctypes
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from multiprocessing import connection
from typing import IO, Any

from talweg.system.descendants import end_descendants

assert sys.platform == "win32"

import _winapi  # noqa: E402 (no other system has these)
import msvcrt  # noqa: E402
from ctypes import wintypes  # noqa: E402

OUT_OF_REACH: dict[str, Any] = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
_MOST_HANDLES = 60  # Windows waits on 63 at most
_GLANCE = 0.002  # seconds spent on each group of handles, where there are several
_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel.CreateJobObjectW.restype = wintypes.HANDLE
_EXTENDED_LIMITS, _KILL_ON_CLOSE = 9, 0x2000


class _JobLimits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of which only the flags are set."""

    _fields_ = (
        ("times", ctypes.c_int64 * 2),
        ("flags", wintypes.DWORD),
        ("working_set", ctypes.c_size_t * 2),
        ("processes", wintypes.DWORD),
        ("affinity", ctypes.c_size_t),
        ("classes", wintypes.DWORD * 2),
        ("counters", ctypes.c_uint64 * 6),
        ("memory", ctypes.c_size_t * 4),
    )


class Tree:
    """A job object, whose processes end when its last handle is closed."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self._job = _kernel.CreateJobObjectW(None, None) or 0
        job, limits = wintypes.HANDLE(self._job), _JobLimits(flags=_KILL_ON_CLOSE)
        _kernel.SetInformationJobObject(job, _EXTENDED_LIMITS, ctypes.byref(limits), ctypes.sizeof(limits))
        with contextlib.suppress(OSError):  # it has died already
            process = _winapi.OpenProcess(_winapi.PROCESS_ALL_ACCESS, False, pid)
            _kernel.AssignProcessToJobObject(job, wintypes.HANDLE(process))
            _winapi.CloseHandle(process)

    def end(self) -> None:
        end_tree(self._pid)
        if self._job:
            _winapi.CloseHandle(self._job)
            self._job = 0


def lead_a_tree(lifeline: Any) -> object:
    return signal.signal(signal.SIGBREAK, signal.SIG_IGN)


@contextlib.contextmanager
def children_ignoring_ctrl_c() -> Iterator[None]:
    """Windows sends Ctrl-C to every process of a console, unless its parent was ignoring it when it began."""
    _kernel.SetConsoleCtrlHandler(None, True)
    try:
        yield
    finally:
        _kernel.SetConsoleCtrlHandler(None, False)


def end_latest_children(since: float) -> None:
    """No signal can tell them to."""


def end_tree(pid: int) -> None:
    end_descendants(pid)
    with contextlib.suppress(OSError):
        os.kill(pid, signal.SIGTERM)  # which is TerminateProcess here


def is_orphan(parent: int) -> bool:
    """Windows goes on naming a dead process as the parent."""
    import psutil

    return not psutil.pid_exists(parent)


def input_has_ended() -> bool:
    """A thread must not wait in ``read`` instead: that blocks the loading of compiled libraries."""
    try:
        _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0))
    except OSError:
        return True
    return False


class InputPipe:
    def __init__(self, theirs: IO[bytes], ours: IO[bytes]) -> None:
        theirs.close()
        self._ours = ours

    def write(self, content: bytes) -> None:
        self._ours.write(content)
        self._ours.flush()
        os.fsync(self._ours.fileno())  # returns once the other end has read it all

    def unread(self) -> int:
        return 0


def interrupt_main_thread() -> None:
    signal.raise_signal(signal.SIGINT)


def readable(connections: Sequence[Any], seconds: float) -> list[Any]:
    if len(connections) <= _MOST_HANDLES:
        return _wait(connections, seconds)
    groups = [connections[first : first + _MOST_HANDLES] for first in range(0, len(connections), _MOST_HANDLES)]
    deadline = time.monotonic() + seconds
    while True:
        found = [ready for group in groups for ready in _wait(group, _GLANCE if seconds else 0)]
        if found or time.monotonic() >= deadline:
            return found


def _wait(connections: Sequence[Any], seconds: float) -> list[Any]:
    try:
        return connection.wait(connections, seconds)
    except InterruptedError:  # Ctrl-C ends this wait, and every later one until a sleep clears it
        time.sleep(_GLANCE)
        return []


def command_line(arguments: Sequence[str]) -> str:
    """For both cmd and PowerShell."""
    return " ".join(part if re.fullmatch(r"[\w\\/.:=+-]+", part) else _double_quoted(part) for part in arguments)


def _double_quoted(argument: str) -> str:
    """Backslashes count double before a quotation mark."""
    return '"' + re.sub(r'(\\*)("|\Z)', lambda found: found[1] * 2 + '\\"' * len(found[2]), argument) + '"'
