"""All that differs between Windows and POSIX: process trees, Ctrl-C, waiting, files held open, and quoting."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import select
import shlex
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from multiprocessing import connection
from pathlib import Path
from typing import Any

WINDOWS = sys.platform == "win32"
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # as network file systems answer
_MOST_HANDLES = 60  # Windows waits on 63 at most
_GLANCE = 0.002  # seconds spent on each group of handles, where there are several

# Options of `subprocess.Popen` that put a child out of reach of the terminal's Ctrl-C.
OUT_OF_REACH: dict[str, Any]
if sys.platform == "win32":
    import _winapi
    import ctypes
    import msvcrt
    from ctypes import wintypes

    OUT_OF_REACH = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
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
else:
    OUT_OF_REACH = {"start_new_session": True}


class Tree:
    """A child process and all that it will start, which end together, at the latest with this process.

    On Windows that is a job object. On POSIX the child must call ``lead_a_tree``.
    """

    def __init__(self, pid: int) -> None:
        self._pid, self._job = pid, 0
        if sys.platform == "win32":
            self._job = _kernel.CreateJobObjectW(None, None) or 0
            job, limits = wintypes.HANDLE(self._job), _JobLimits(flags=_KILL_ON_CLOSE)
            _kernel.SetInformationJobObject(job, _EXTENDED_LIMITS, ctypes.byref(limits), ctypes.sizeof(limits))
            with contextlib.suppress(OSError):  # it has died already
                process = _winapi.OpenProcess(_winapi.PROCESS_ALL_ACCESS, False, pid)
                _kernel.AssignProcessToJobObject(job, wintypes.HANDLE(process))
                _winapi.CloseHandle(process)

    def end(self) -> None:
        end_tree(self._pid)
        if sys.platform == "win32" and self._job:
            _winapi.CloseHandle(self._job)
            self._job = 0


def lead_a_tree(lifeline: Any) -> object:
    """In the child of a ``Tree``: leave the reach of Ctrl-C. The caller must keep what is returned.

    Compiled code that holds the interpreter's lock stalls any thread that watches the parent. So on POSIX a shell
    waits for the parent's end of the pipe ``lifeline`` to close, and then kills the process group.
    """
    if sys.platform == "win32":
        return signal.signal(signal.SIGBREAK, signal.SIG_IGN)
    os.setsid()
    return subprocess.Popen("read _; sleep 1; kill -9 0", shell=True, stdin=lifeline.fileno())


@contextlib.contextmanager
def children_ignoring_ctrl_c() -> Iterator[None]:
    """Windows sends Ctrl-C to every process of a console, unless its parent was ignoring it when it began."""
    if sys.platform == "win32":
        _kernel.SetConsoleCtrlHandler(None, True)
    try:
        yield
    finally:
        if sys.platform == "win32":
            _kernel.SetConsoleCtrlHandler(None, False)


def end_descendants(pid: int) -> None:
    import psutil

    with contextlib.suppress(psutil.Error, OSError):
        for child in psutil.Process(pid).children(recursive=True):
            with contextlib.suppress(psutil.Error, OSError):
                child.kill()


def end_latest_children(since: float) -> None:
    """Tell the descendants that began after this time to end, if a terminal's Ctrl-C would have reached them."""
    if sys.platform != "win32":
        import psutil

        for child in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error, OSError):
                # Linux dates a process from the boot, which it gives in whole seconds.
                if child.create_time() > since - 1 and os.getpgid(child.pid) == os.getpgrp():
                    child.terminate()


def end_tree(pid: int) -> None:
    """Kill a process, its descendants, and the orphans in the process group that it leads."""
    end_descendants(pid)
    if sys.platform == "win32":
        with contextlib.suppress(OSError):
            os.kill(pid, signal.SIGTERM)  # which is TerminateProcess there
    else:
        for kill in (os.killpg, os.kill):
            with contextlib.suppress(OSError):
                kill(pid, signal.SIGKILL)


def is_orphan(parent: int) -> bool:
    """Whether the process that started this one is gone. Windows goes on naming it as the parent."""
    import psutil

    return not psutil.pid_exists(parent) if WINDOWS else os.getppid() != parent


def input_has_ended() -> bool:
    """Whether the pipe that is standard input, to which nobody writes, is closed.

    A thread must not wait in ``read`` instead: on Windows that blocks the loading of compiled libraries.
    """
    if sys.platform == "win32":
        try:
            _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0))
        except OSError:
            return True
        return False
    return bool(select.select([0], [], [], 0)[0])


def stop_signals() -> list[int]:
    """A hang-up and a batch system's warning count only where they would kill, and so not under ``nohup``."""
    known = signal.Signals.__members__
    asked = [known[name] for name in ("SIGINT", "SIGTERM", "SIGBREAK") if name in known]
    fatal = [known[name] for name in ("SIGHUP", "SIGUSR1", "SIGUSR2") if name in known]
    return [*asked, *(number for number in fatal if signal.getsignal(number) == signal.SIG_DFL)]


def interrupt_main_thread() -> None:
    """Run the handler of SIGINT there, even if the thread is asleep."""
    if sys.platform == "win32":
        signal.raise_signal(signal.SIGINT)
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def readable(connections: Sequence[Any], seconds: float) -> list[Any]:
    """The connections that have a message or are broken, after waiting up to ``seconds`` for one."""
    if not WINDOWS or len(connections) <= _MOST_HANDLES:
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
    except InterruptedError:  # on Windows Ctrl-C ends this wait, and every later one until a sleep clears it
        time.sleep(_GLANCE)
        return []


@contextlib.contextmanager
def file_lock(path: Path, *, wait: bool = True) -> Iterator[None]:
    """The system frees it when a process dies. Where the file system has no locks there is none.

    A marker file in its place would outlive a killed job, and no other host could tell that it is stale.
    """
    import filelock

    lock = filelock.FileLock(path, blocking=wait, thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    try:
        yield
    finally:
        lock.release()


def is_held_open(error: OSError, path: Path) -> bool:
    """Whether ``path`` could not be replaced, moved or deleted because another program has it open."""
    denied, in_use = 5, (32, 33)
    code = getattr(error, "winerror", None)
    return code in in_use or (code == denied and path.is_file() and os.access(path, os.W_OK))


def command_line(arguments: Sequence[str]) -> str:
    """A command for the user to type: in a POSIX shell, or in both cmd and PowerShell."""
    if not WINDOWS:
        return shlex.join(arguments)
    return " ".join(part if re.fullmatch(r"[\w\\/.:=+-]+", part) else _double_quoted(part) for part in arguments)


def _double_quoted(argument: str) -> str:
    """Backslashes count double before a quotation mark."""
    return '"' + re.sub(r'(\\*)("|\Z)', lambda found: found[1] * 2 + '\\"' * len(found[2]), argument) + '"'
