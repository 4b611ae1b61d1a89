"""Linux and macOS. Each name has its like in ``windows.py``."""

from __future__ import annotations

import contextlib
import fcntl
import os
import select
import shlex
import signal
import struct
import subprocess
import sys
import termios
import threading
from collections.abc import Sequence
from multiprocessing import connection
from typing import IO, Any

from talweg.system.descendants import end_descendants

assert sys.platform != "win32"

# Options of `subprocess.Popen` that put a child out of reach of the terminal's Ctrl-C.
OUT_OF_REACH: dict[str, Any] = {"start_new_session": True}


class Tree:
    """A child process and all that it will start, which end together, at the latest with this process.

    The child must call ``lead_a_tree``.
    """

    def __init__(self, pid: int) -> None:
        self._pid = pid

    def end(self) -> None:
        end_tree(self._pid)


def lead_a_tree(lifeline: Any) -> object:
    """In the child of a ``Tree``: leave the reach of Ctrl-C. The caller must keep what is returned.

    Compiled code that holds the interpreter's lock stalls any thread that watches the parent. So a shell waits for the
    parent's end of the pipe ``lifeline`` to close, and then kills the process group.
    """
    os.setsid()
    return subprocess.Popen("read _; sleep 1; kill -9 0", shell=True, stdin=lifeline.fileno())


def children_ignoring_ctrl_c() -> contextlib.AbstractContextManager[None]:
    """A child leaves the reach of Ctrl-C by itself."""
    return contextlib.nullcontext()


def end_latest_children(since: float) -> None:
    """Tell the descendants that began after this time to end, if a terminal's Ctrl-C would have reached them."""
    import psutil

    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error, OSError):
            # Linux dates a process from the boot, which it gives in whole seconds.
            if child.create_time() > since - 1 and os.getpgid(child.pid) == os.getpgrp():
                child.terminate()


def end_tree(pid: int) -> None:
    """Kill a process, its descendants, and the orphans in the process group that it leads."""
    end_descendants(pid)
    for kill in (os.killpg, os.kill):
        with contextlib.suppress(OSError):
            kill(pid, signal.SIGKILL)


def is_orphan(parent: int) -> bool:
    """Whether the process that started this one is gone."""
    return os.getppid() != parent


def input_has_ended() -> bool:
    """Whether the pipe that is standard input, to which nobody writes, is closed."""
    return bool(select.select([0], [], [], 0)[0])


class InputPipe:
    """Both ends of the pipe that a child, which has started, has as its standard input."""

    def __init__(self, theirs: IO[bytes], ours: IO[bytes]) -> None:
        self._theirs, self._ours = theirs, ours

    def write(self, content: bytes) -> None:
        self._ours.write(content)
        self._ours.flush()

    def unread(self) -> int:
        """How many bytes of what has been written still wait for the child."""
        return int(struct.unpack("i", fcntl.ioctl(self._theirs, termios.FIONREAD, bytes(4)))[0])


def interrupt_main_thread() -> None:
    """Run the handler of SIGINT there, even if the thread is asleep."""
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def readable(connections: Sequence[Any], seconds: float) -> list[Any]:
    """The connections that have a message or are broken, after waiting up to ``seconds`` for one."""
    return connection.wait(connections, seconds)


def command_line(arguments: Sequence[str]) -> str:
    """A command for the user to type."""
    return shlex.join(arguments)
