"""What ends a tree of processes on every system."""

from __future__ import annotations

import contextlib


def end_descendants(pid: int) -> None:
    import psutil

    with contextlib.suppress(psutil.Error, OSError):
        for child in psutil.Process(pid).children(recursive=True):
            with contextlib.suppress(psutil.Error, OSError):
                child.kill()
