"""Where a folder's runs stand: the latest in front, earlier ones within it, and other models' beside it.

Only talweg's files move, and none is thrown away.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import re
from pathlib import Path

from talweg.calls import journal, store
from talweg.calls.store import Stored
from talweg.errors import InputError, RunError
from talweg.files import EARLIER, POSTERIOR, PROFILES, RESULT, SPECIFICATIONS
from talweg.ownership import MANIFEST, OwnFiles

LOCK = ".talweg-lock"
_OLD_LOCK = ".lock"  # of the releases, which left it empty


def stored_runs(folder: Path) -> list[Stored]:
    """The runs of a folder, the latest last."""
    homes = [*(folder / EARLIER / name for name in _shelved(folder)), folder]
    return [store.read(home / journal.NAME) for home in homes if _has_journal(home)]


def refuse_foreign_journal(folder: Path) -> None:
    if os.path.lexists(path := folder / journal.NAME) and not _has_journal(folder):
        raise InputError(f"out: {path} is not a journal of talweg's; rename it, or choose another folder", ("out",))


def set_aside(folder: Path) -> Path:
    """Move a run to ``<folder>.old-N`` beside it, with its earlier runs and its specifications."""
    folder = folder.resolve()
    olds = (folder.with_name(f"{folder.name}.old-{n}") for n in itertools.count(1))
    return _move(folder, next(old for old in olds if not os.path.lexists(old)), (EARLIER, SPECIFICATIONS))


def bring_back(old: Path, folder: Path) -> None:
    """The reverse of ``set_aside``, into a folder that has no run."""
    _move(old, folder, (EARLIER, SPECIFICATIONS))
    _tidy(old)


def shelve(folder: Path) -> Path:
    """Move a run to ``earlier/N`` within its folder, where later runs reuse its answers. Each specification's too."""
    for specification in sorted((folder / SPECIFICATIONS).glob("*")):
        is_live = not specification.is_symlink() and not re.search(r"\.old-\d+$", specification.name)
        if is_live and _has_journal(specification):
            shelve(specification)
    return _move(folder, folder / EARLIER / str(1 + max(map(int, _shelved(folder)), default=0)))


def unshelve(home: Path, folder: Path) -> None:
    """Bring a run to the front of its folder, unless it stands there."""
    if home != folder:
        _move(home, folder)
        _tidy(home, home.parent)


def _move(source: Path, target: Path, also: tuple[str, ...] = ()) -> Path:
    """``also`` names subfolders, whose runs go along."""
    has_journal = _has_journal(source)
    inner = [source / PROFILES, source / POSTERIOR, *(run for name in also for run in (source / name).glob("*"))]
    try:
        OwnFiles(source).move(target)
        for run in filter(_is_run, sorted(inner)):
            _move(run, target / run.relative_to(source), also)
            _tidy(run, run.parent)
        if has_journal:  # last: if this is cut short, it happens again
            target.mkdir(parents=True, exist_ok=True)
            refuse_foreign_journal(target)
            (source / journal.NAME).replace(target / journal.NAME)
    except OSError as error:
        held_open = isinstance(error, PermissionError) and error.filename
        advice = f"close {error.filename} if another program has it open, or " if held_open else ""
        raise RunError(
            f"cannot move the earlier run to {target}: {error.strerror}; {advice}choose another folder"
        ) from None
    return target


def _tidy(folder: Path, *above: Path) -> None:
    """Remove a folder whose run has moved, unless the user has files in it, and then those above that are empty."""
    with contextlib.suppress(OSError):
        left = list(folder.iterdir())
        if all(path.name in (MANIFEST, LOCK) or (path.name, path.stat().st_size) == (_OLD_LOCK, 0) for path in left):
            for path in left:
                path.unlink()
            for empty in (folder, *above):
                empty.rmdir()


def _is_run(folder: Path) -> bool:
    """A link leads to a run that lives elsewhere."""
    return folder.is_dir() and not folder.is_symlink() and (_has_journal(folder) or bool(OwnFiles(folder).within()))


def _has_journal(folder: Path) -> bool:
    """Beside a result, a file of that name is the run's however damaged it is."""
    path = folder / journal.NAME
    return path.is_file() and (journal.is_one(path) or OwnFiles(folder).path(RESULT).exists())


def _shelved(folder: Path) -> list[str]:
    return sorted((path.name for path in (folder / EARLIER).glob("*") if path.name.isdecimal()), key=int)
