"""One file during a run: whether it stays as it was, and if not, whether the model or the user changed it.

The audit hook hears what Python writes. What a program or compiled code writes is known by its habit: it changes from
the first calls on, whereas an input stays as it is through a whole call.
"""

from __future__ import annotations

import contextlib
import os
import time
from enum import Enum
from pathlib import Path
from typing import Any

from talweg.objectives import parsed
from talweg.objectives.identity import digest, file_digest, stamp_of

ABSENT = "absent"
OWN = "written"  # by the model, so it is no input
MIXED = "edited"  # the answers may be of either version, so this equals no digest, not even itself
ANY = "*"  # a name that begins so stands for the names in its folder that end as it does


class Role(Enum):
    GUESSED = "the code names it"
    READ = "the model reads it"
    PRODUCT = "the model reads it, and may have made it"


def content(path: Path) -> str:
    """A module counts by its parsed code."""
    with contextlib.suppress(OSError):
        if path.name.startswith(ANY):
            return digest(_listing(path))
        if path.is_file():
            with contextlib.suppress(SyntaxError, ValueError, RecursionError):
                if path.suffix == ".py":
                    return parsed.of_module(path.read_bytes())
            return file_digest(path)
    return ABSENT


def _listing(pattern: Path) -> list[str]:
    names = os.listdir(pattern.parent)  # noqa: PTH208
    return sorted(name for name in names if name.endswith(pattern.name[1:]) and not name.startswith((".", "~", "__")))


def _stamp(path: Path) -> Any:
    return content(path) if path.name.startswith(ANY) else stamp_of(path)


class Watched:
    def __init__(self, path: Path, role: Role) -> None:
        self.path, self.role = path, role
        self.stamp, self._since, self._changes = _stamp(path), time.monotonic(), 0
        self.digest = content(path)
        self.steady = False  # a whole call has left it alone
        self.edited = False  # by the user, so that no further answer may be taken

    def doubt(self) -> None:
        """It changed before it could be hashed."""
        self.digest, self._changes = MIXED, 1

    def disown(self) -> None:
        self.digest, self.steady, self.edited = OWN, True, False

    def look(self, began: float) -> None:
        """After a call that ``began`` then, on the monotonic clock."""
        if self.digest == OWN:
            return
        if (stamp := _stamp(self.path)) == self.stamp:
            if not self.steady and began > self._since:
                self.steady, self.edited = True, self.digest == MIXED and self.role is Role.READ
            return
        self.stamp, self._since, self._changes = stamp, time.monotonic(), self._changes + 1
        if self.role is Role.PRODUCT or (not self.steady and (self.role is Role.GUESSED or self._changes > 1)):
            self.disown()
        elif self.steady and self.role is Role.READ:
            self.edited = content(self.path) != self.digest
        elif content(self.path) != self.digest:
            self.digest = MIXED
