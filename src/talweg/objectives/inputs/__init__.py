"""What a model depends on beyond its identity: the files that it reads, and the code that makes its globals.

Their names begin with ``code:``; with ``file:`` and a place, for a file that can be found from that alone; or with
``named:`` and a hash of a text in the code or under ``fixed`` that may be a file's name.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
import os
import weakref
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from talweg.errors import listing
from talweg.objectives.access import Log
from talweg.objectives.identity import Stamp, digest, files_in, own_file, source_of
from talweg.objectives.inputs.mentions import Mentions
from talweg.objectives.inputs.places import FILE, Places, shown, whole
from talweg.objectives.inputs.reach import Reach, unbound
from talweg.objectives.inputs.states import ABSENT, MIXED, OWN, Role
from talweg.objectives.inputs.watch import SCRIPTS, Watch
from talweg.objectives.source import Loaded

if TYPE_CHECKING:
    from talweg.settings import Settings

CODE = "code:"

_READ_ONCE: weakref.WeakKeyDictionary[Any, dict[Path, Stamp | None]] = weakref.WeakKeyDictionary()
"""By function, the stamps of files that it has read once in this process, and may not open again for a later run."""


class Inputs:
    """Nothing is read until it is first used, which must be before the model's first call."""

    def __init__(self, model: Any, settings: Settings, project: Path | None, warnings: list[str]) -> None:
        self._model, self._settings, self._config_folder, self._warnings = model, settings, project, warnings

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("_model", "_settings", "_config_folder", "_warnings")}

    def begin(self) -> None:
        self._watch  # noqa: B018 (cached now)

    @property
    def _function(self) -> Any:
        """None for a program."""
        return unbound(getattr(self._model, "function", None))

    @functools.cached_property
    def _slopes(self) -> dict[str, Any]:
        return {key: given for key in ("gradient", "jacobian") if callable(given := getattr(self._settings, key))}

    @functools.cached_property
    def _functions(self) -> list[Any]:
        settings = self._settings
        given = [self._function, settings.setup, *self._slopes.values(), *settings.fixed.values(), *settings.args]
        return [item for item in given if callable(item)]

    @functools.cached_property
    def reach(self) -> Reach:
        return Reach(self._functions)

    @functools.cached_property
    def _places(self) -> Places:
        file = None if isinstance(self._function, Loaded) else own_file(inspect.getmodule(self._function))
        project = file.parent if file else getattr(self._model, "folder", self._config_folder or Path())
        return Places(whole(project), self._settings.out)

    @functools.cached_property
    def _mentions(self) -> Mentions:
        return Mentions(self.reach, self._settings, self._places.project)

    @functools.cached_property
    def _watch(self) -> Watch:
        loaded = [item for item in self._functions if isinstance(item, Loaded)]
        watch = Watch(self._places, self.reach.modules, [item.loaded_at for item in loaded], self._warnings)
        watch.digests |= {CODE + name: found for name, found in self.reach.digests.items()}
        watch.digests |= {f"{CODE}the {key}": digest(source_of(given)) for key, given in self._slopes.items()}
        self._declare(watch)
        for path in map(whole, self.reach.imported):
            watch.add(path, Role.READ, self._places.name(path))
        for name, path in self._mentions.named.items():
            watch.guess(path, name, if_missing=self._mentions.is_looked_for(path))
        for path in sorted(self._mentions.composed() - watch.files.keys()):
            watch.guess(path, self._places.name(path))
        with contextlib.suppress(TypeError):  # not everything can be a weak key
            lasting = inspect.unwrap(getattr(self._function, "__func__", self._function))  # a method is made anew
            watch.inherit(_READ_ONCE.setdefault(lasting, {}))
        for item in loaded:
            watch.review(item.on_import, -math.inf)
        return watch

    def _declare(self, watch: Watch) -> None:
        """The identity holds ``data`` and the files that a command lists, so they are watched and not named."""
        for path in (file for given in self._settings.data for file in files_in(whole(given))):
            watch.add_unheard(path, Role.READ)
        listed = getattr(self._model, "listed", [])
        for path in map(whole, getattr(self._model, "mentioned", list)()):
            if path in watch.files or self._places.is_talwegs(path):
                continue
            is_script = path.suffix.lower() in SCRIPTS
            if path in listed:  # no program writes its own code, so the first change of that is an edit
                watch.add_unheard(path, Role.READ).steady = is_script or os.access(path, os.X_OK)
            elif is_script:
                watch.add_unheard(path, Role.READ, self._places.name(path))
            else:
                watch.guess(path, self._places.name(path))

    def untouched(self) -> dict[str, str]:
        """A digest by name. A file that turns out to be the model's own log or cache has one that says so."""
        return dict(self._watch.digests)

    def changed_since(self, earlier: Mapping[str, str]) -> list[str]:
        """Names to show. Once the model has been called, it also knows a file that is now read from another folder."""
        watch, places, named = self._watch, self._places, self._mentions.named
        paths = places.paths((name for name in earlier if name.startswith(FILE)), [*watch.files, *named.values()])
        paths |= {name: named[name] for name in named.keys() & earlier.keys()}
        now = {**earlier, **watch.digests} | {name: watch.now(path) for name, path in paths.items()}
        changed = [name for name, before in earlier.items() if _differ(before, now[name])]
        changed = [places.name(paths[name]) if name in paths else name for name in changed]
        changed += map(places.name, self._replacements({path: earlier[name] for name, path in paths.items()}))
        return list(dict.fromkeys(map(shown, changed)))

    def _replacements(self, earlier: Mapping[Path, str]) -> list[Path]:
        """The files that are read in place of others of the same name, and hold something else."""
        by_name = defaultdict(set)
        for path, before in earlier.items():
            by_name[path.name].add(before)
        read = (file for file in self._watch.files.values() if file.role is Role.READ)
        twins = (file for file in read if file.path.name in by_name and file.digest not in (OWN, ABSENT))
        return [file.path for file in twins if by_name[file.path.name].isdisjoint({OWN, file.digest})]

    def review(self, log: Log | None, began: float = -math.inf) -> None:
        """Take in what a call did with files. If it worked, it ``began`` then, on the monotonic clock."""
        self._watch.review(log, began)

    @property
    def news(self) -> int:
        """Counts the changes of ``untouched``."""
        return self._watch.news

    @property
    def is_unsure(self) -> bool:
        """Whether some file has yet to last through a whole call."""
        return bool(self._watch.unsettled)

    @property
    def edited(self) -> str:
        """The files that the user has changed under the model, if any."""
        paths = self._watch.edited
        return listing(sorted(shown(self._places.name(path)) for path in paths), 3) if paths else ""


def _differ(before: str, now: str) -> bool:
    return before == MIXED or (now != before and OWN not in (before, now))
