"""The names of an array's entries."""

from __future__ import annotations

import functools
import itertools


@functools.lru_cache(maxsize=1024)
def entry_names(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """``A[0]`` or ``P[0,1]``, with the last index running fastest; the name itself for no shape."""
    if not shape:
        return (name,)
    return tuple(f"{name}[{','.join(map(str, index))}]" for index in itertools.product(*map(range, shape)))


def array_of(name: str) -> str:
    """The array of which this is an entry, by position or by label; nothing if it is none."""
    return name.rpartition("[")[0].rstrip("[") if name.endswith("]") else ""
