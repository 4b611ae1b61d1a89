"""Hears, through an audit hook, which files a model opens. Compiled code that opens its own is not heard."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import os
import re
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Iterable
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

from talweg.objectives.identity import LIBRARIES, Stamp, stamp_of

READ, LISTED, WRITTEN = "read", "listed", "written"
LOADED = "loaded"  # a module that a worker imported in order to receive the model
_UPDATED = "updated"  # read, and perhaps written
UNKNOWN: Stamp = (0, 0, 0)  # of a copy on another machine


class Read(NamedTuple):
    stamp: Stamp | None  # as it was opened; None if it was not there
    own: bool  # the model may write it unheard: it was made during this call, or opened for updating


Log = dict[tuple[str, str], Read | None]
"""By how a path was used, and the absolute path."""

_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/", "/usr/lib/")
_FOREIGN = (*LIBRARIES, *_SYSTEM, *(f"{Path(sys.prefix, part)}{os.sep}" for part in ("lib", "share")))
_PACKAGED = re.compile(r"[\\/]((site|dist)-packages|__pycache__|\.?matplotlib|[^\\/]*\.(egg|dist)-info)([\\/]|$)")
_CREATES = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_HOSTS = {"talweg", "prefect", "mlflow", "distributed", "rich", "IPython", "ipykernel"}  # whose threads are no model's
_LISTS = ("os.listdir", "os.scandir")
_WRITES = {"os.rename": 2, "os.remove": 1, "os.truncate": 1, "os.utime": 1, "shutil.rmtree": 1, "tempfile.mkdtemp": 1}
_EVENTS = frozenset({"open", "ctypes.dlopen", *_LISTS, *_WRITES})


class Ear:
    """One for each thread that calls a model."""

    log: Log | None = None
    since = 0

    def listen(self, log: Log) -> tuple[Log | None, int]:
        """Returns what ``rest`` needs."""
        outer = self.log, self.since
        self.log, self.since = log, time.time_ns()
        return outer

    def rest(self, outer: tuple[Log | None, int]) -> None:
        log, (self.log, self.since) = self.log, outer
        if log and self.log is not None:  # a model may make a run of its own
            self.log.update(log | self.log)

    def note(self, how: str, given: Iterable[Any]) -> None:
        if (log := self.log) is None:
            return
        for path in filter(None, map(_path, given)):
            if how in (WRITTEN, LISTED):
                log[how, path] = None
            elif not getattr(log.get((READ, path)), "stamp", None):
                stamp = stamp_of(path)
                is_new = bool(stamp and self.since < stamp[0] <= time.time_ns())
                log[READ, path] = Read(stamp, is_new or how == _UPDATED)


_LOCAL = threading.local()
_EARS = weakref.WeakSet[Ear]()


def ear() -> Ear:
    try:
        return _LOCAL.ear  # type: ignore[no-any-return]
    except AttributeError:
        _install()
        _LOCAL.ear = own = Ear()
        _EARS.add(own)
        return own


@functools.cache
def _install() -> None:
    sys.addaudithook(_hear)  # it cannot be removed


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS:
        return
    with contextlib.suppress(Exception):  # an error here would fail the model's own operation
        own, frame = getattr(_LOCAL, "ear", None), sys._getframe(1)
        how, given = _use(event, arguments, frame.f_globals.get("__name__", ""))
        # Another thread may be reading for a model. What it writes is never taken for the model's own.
        for listener in [own] if own else list(_EARS) if how != WRITTEN and _is_lent(frame) else ():
            listener.note(how, given)


def _is_lent(frame: FrameType) -> bool:
    modules = (outer.f_globals.get("__name__", "").partition(".")[0] for outer, _ in traceback.walk_stack(frame))
    return threading.current_thread() is not threading.main_thread() and _HOSTS.isdisjoint(modules)


def _use(event: str, arguments: tuple[Any, ...], caller: str) -> tuple[str, Iterable[Any]]:
    """How an event uses which paths."""
    given, is_import = arguments[0], "importlib" in caller
    if caller in ("tokenize", "linecache"):  # for a traceback or a warning
        return READ, []
    if event in _WRITES:
        is_relative = event == "os.remove" and arguments[1] not in (-1, None)  # to a folder being removed
        return WRITTEN, [] if is_relative else arguments[: _WRITES[event]]
    if event in _LISTS:
        return LISTED, [] if is_import else [given or "."]
    if event == "ctypes.dlopen":
        return READ, [given] if stamp_of(given) else []
    if arguments[2] & _CREATES:
        return WRITTEN, [] if os.path.isdir(given) else [given]  # noqa: PTH112 (tempfile "opens" its folder)
    if is_import and str(given).endswith(".pyc"):
        return READ, [importlib.util.source_from_cache(given)]
    return _UPDATED if arguments[2] & os.O_RDWR else READ, [given]


def _path(given: Any) -> str | None:
    """None for a descriptor, and for what belongs to the system, to Python or to a package."""
    if not isinstance(given, str | bytes | os.PathLike):
        return None
    path = os.path.abspath(os.fsdecode(given))  # noqa: PTH100 (keeps links)
    return None if is_foreign(path) else path


def is_foreign(path: str) -> bool:
    return f"{path}{os.sep}".startswith(_FOREIGN) or bool(_PACKAGED.search(path))
