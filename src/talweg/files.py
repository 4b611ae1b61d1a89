"""The names of a run folder's files, and how any of them is written."""

from __future__ import annotations

import contextlib
import os
import re
import threading
import time
from collections.abc import Callable
from pathlib import Path

from talweg import system
from talweg.errors import RunError

RESULT, HISTORY, TRACES, REPORT = "result.json", "history.parquet", "traces", "report.html"
EXHIBITS, PROFILES, CONFIG, TRACKING = "exhibits", "profiles", "config.json", "tracking.json"
POSTERIOR = "posterior"  # holds its journal, its draws and their summary
SPECIFICATIONS = "specifications"  # holds a run folder for each
EARLIER = "earlier"  # holds a numbered folder for each earlier run of the same model
_PAUSES = (0.02, 0.1, 0.3, 0.6)  # seconds; a virus scanner or a sync client lets go of a file within these


def folder_name(name: str) -> str:
    """The name, with what a folder's cannot hold on some system replaced."""
    name = re.sub(r'[<>:"/\\|?*]|^\.|[. ]$', "_", name).encode()[:200].decode(errors="ignore")
    return re.sub(r"(?i)^(con|prn|aux|nul|com\d|lpt\d)(?=\.|$)", r"\1_", name) if system.WINDOWS else name


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """Write under another name and rename, so that a reader never meets half a file."""
    part = path.with_name(f".part-{os.getpid()}-{threading.get_native_id()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write(part)
        _patiently(lambda: part.replace(path), path)
    except OSError as error:
        with contextlib.suppress(OSError):
            part.unlink()
        if system.is_held_open(error, path):
            raise RunError(f"{path} is open in another program, and was not updated; close it") from None
        raise RunError(
            f"cannot write {path}: {error.strerror or error}; free some disk space or mend the permissions, "
            "then run the same command again: no call is lost"
        ) from None


def _patiently(act: Callable[[], object], path: Path) -> object:
    for pause in _PAUSES:
        try:
            return act()
        except OSError as error:
            if not system.is_held_open(error, path):
                raise
            time.sleep(pause)
    return act()
