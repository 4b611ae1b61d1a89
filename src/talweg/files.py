"""The names of a run folder's files, and how any of them is written."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

from talweg.errors import RunError

RESULT, HISTORY, TRACES, REPORT = "result.json", "history.parquet", "traces", "report.html"
EXHIBITS, PROFILES, CONFIG, TRACKING = "exhibits", "profiles", "config.json", "tracking.json"
EARLIER = "earlier"  # holds a numbered folder for each earlier run of the same model
OWN_FILES = (RESULT, HISTORY, TRACES, REPORT, EXHIBITS, PROFILES, CONFIG, TRACKING)  # beside the journal


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """Write under another name and rename, so that a reader never meets half a file."""
    part = path.with_name(f".part-{os.getpid()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write(part)
        part.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            part.unlink()
        raise RunError(
            f"cannot write {path}: {error.strerror or error}; free some disk space or mend the permissions, "
            "then run the same command again: no call is lost"
        ) from None
