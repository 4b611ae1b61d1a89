"""All that differs between Windows and POSIX: process trees, Ctrl-C, waiting, files held open, and quoting."""

from __future__ import annotations

import contextlib
import errno
import os
import signal
import sys
from collections.abc import Iterator
from pathlib import Path

from talweg.system.descendants import end_descendants as end_descendants

if sys.platform == "win32":
    from talweg.system import windows as _own
else:
    from talweg.system import posix as _own

WINDOWS = sys.platform == "win32"
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # as network file systems answer

OUT_OF_REACH = _own.OUT_OF_REACH
InputPipe = _own.InputPipe
Tree = _own.Tree
children_ignoring_ctrl_c = _own.children_ignoring_ctrl_c
command_line = _own.command_line
end_latest_children = _own.end_latest_children
end_tree = _own.end_tree
input_has_ended = _own.input_has_ended
interrupt_main_thread = _own.interrupt_main_thread
is_orphan = _own.is_orphan
lead_a_tree = _own.lead_a_tree
readable = _own.readable


def stop_signals() -> list[int]:
    """A hang-up and a batch system's warning count only where they would kill, and so not under ``nohup``."""
    known = signal.Signals.__members__
    asked = [known[name] for name in ("SIGINT", "SIGTERM", "SIGBREAK") if name in known]
    fatal = [known[name] for name in ("SIGHUP", "SIGUSR1", "SIGUSR2") if name in known]
    return [*asked, *(number for number in fatal if signal.getsignal(number) == signal.SIG_DFL)]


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
