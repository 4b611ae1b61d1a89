"""A pytest plugin for Wine. On Windows, Dask waits for a coarse clock to stand still, and Wine's never does."""

import time

from distributed.metrics import _WindowsTime


def resync(clock):
    clock.delta = clock.base_timer() - time.perf_counter()


_WindowsTime.resync = resync
