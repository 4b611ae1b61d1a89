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
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

from talweg.objectives.identity import LIBRARIES, Stamp, stamp_of

READ, LISTED, WRITTEN = "read", "listed", "written"
LOADED = "loaded"  # a module that a worker imported in order to receive the model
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
        for listener in [own] if own else list(_EARS) if _is_lent(event, arguments, frame) else ():
            if (log := listener.log) is None:
                continue
            if event in _WRITES:
                is_relative = event == "os.remove" and arguments[1] not in (-1, None)  # to a folder being removed
                for path in filter(None, map(_path, arguments[: 0 if is_relative else _WRITES[event]])):
                    log[WRITTEN, path] = None
            else:
                _note(event, arguments, log, listener.since, frame.f_globals.get("__name__", ""))


def _is_lent(event: str, arguments: tuple[Any, ...], frame: FrameType) -> bool:
    """Whether another thread may be reading for a model. What it writes is never taken for the model's own."""
    if event in _WRITES or (event == "open" and arguments[2] & _CREATES):
        return False
    if threading.current_thread() is threading.main_thread():
        return False
    modules = (outer.f_globals.get("__name__", "") for outer, _ in traceback.walk_stack(frame))
    return _HOSTS.isdisjoint(module.partition(".")[0] for module in modules)


def _note(event: str, arguments: tuple[Any, ...], log: Log, since: int, caller: str) -> None:
    given, flags = arguments[0], arguments[2] if event == "open" else 0
    if caller in ("tokenize", "linecache"):  # for a traceback or a warning
        return
    if event in _LISTS:
        if "importlib" not in caller and (path := _path(given or ".")):
            log[LISTED, path] = None
        return
    if "importlib" in caller and str(given).endswith(".pyc") and not flags & _CREATES:
        given = importlib.util.source_from_cache(given)
    if not (path := _path(given)) or (event == "ctypes.dlopen" and not stamp_of(path)):
        return
    if flags & _CREATES:
        log[WRITTEN, path] = None
    elif not (before := log.get((READ, path))) or not before.stamp:
        stamp = stamp_of(path)
        is_new = bool(stamp and since < stamp[0] <= time.time_ns())
        log[READ, path] = Read(stamp, is_new or bool(flags & os.O_RDWR))


def _path(given: Any) -> str | None:
    """None for a descriptor, and for what belongs to the system, to Python or to a package."""
    if not isinstance(given, str | bytes | os.PathLike):
        return None
    path = os.path.abspath(os.fsdecode(given))  # noqa: PTH100 (keeps links)
    return None if is_foreign(path) else path


def is_foreign(path: str) -> bool:
    return f"{path}{os.sep}".startswith(_FOREIGN) or bool(_PACKAGED.search(path))
