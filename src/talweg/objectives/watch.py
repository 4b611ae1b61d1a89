"""One file during a run: whether it stays as it was, and if not, whether the model or the user changed it.

The audit hook hears what Python writes. What a program or compiled code writes is known by its habit: it changes from
the first calls on, whereas an input stays as it is through a whole call.
"""

from __future__ import annotations

import contextlib
import os
import time
from dataclasses import dataclass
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


@dataclass
class Watched:
    path: Path
    role: Role
    steady: bool = False  # a whole call has left it alone
    edited: bool = False  # by the user, so that no further answer may be taken

    def __post_init__(self) -> None:
        self.begin()

    def begin(self) -> None:
        self.stamp, self._since, self._changes = _stamp(self.path), time.monotonic(), 0
        self.digest = content(self.path)

    def doubt(self) -> None:
        """It changed before it could be hashed."""
        self.digest, self.steady, self._changes = MIXED, False, 1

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
        elif self.digest != MIXED and content(self.path) != self.digest:
            self.digest = MIXED
