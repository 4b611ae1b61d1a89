"""A pytest plugin for what Wine does otherwise than Windows."""

import time

from distributed.metrics import _WindowsTime

from talweg.objectives import access


def resync(clock):
    """On Windows, Dask waits for a coarse clock to stand still, and Wine's never does."""
    clock.delta = clock.base_timer() - time.perf_counter()


_WindowsTime.resync = resync
access._FOREIGN += ("Z:\\sys\\",)  # Linux's /sys shows on this drive, and pandas counts the cores there
