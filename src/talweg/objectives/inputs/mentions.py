"""The files that a model's code or its fixed values may name.

No hook hears what compiled code reads, what a script read before the run, and what is only looked for.
"""

from __future__ import annotations

import glob
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from talweg.objectives import parsed
from talweg.objectives.identity import digest
from talweg.objectives.inputs.places import whole
from talweg.objectives.inputs.reach import Reach

if TYPE_CHECKING:
    from talweg.settings import Settings

NAMED = "named:"
_LONGEST = 1000  # characters of a path
_FILE_NAME = re.compile(r"[^\n\0*?<>|{}]{1,250}\.[A-Za-z]\w{0,7}")
_LOOKS = {"exists", "is_file", "isfile"}
_COMPILED = (".parquet", ".feather", ".arrow", ".h5", ".hdf5", ".nc", ".sqlite", ".duckdb")  # formats read unheard


class Mentions:
    """``named`` has the files that one text spells out, by a hash of that text, which might be a password."""

    def __init__(self, reach: Reach, settings: Settings, project: Path) -> None:
        fixed = [*settings.fixed.values(), *settings.args]
        given = {os.fspath(value) for value in fixed if isinstance(value, str | Path)}
        self._texts = {text for text in given | parsed.texts_in(reach.nodes) if len(text) < _LONGEST}
        self._roots, self._held = (project, whole(Path())), reach.paths
        self._looks = bool(_LOOKS & parsed.words_in(reach.nodes))
        self.named = {
            NAMED + digest([place, text]): path
            for text in sorted(self._texts)
            if text in given or _FILE_NAME.fullmatch(text)
            for place, path in enumerate(dict.fromkeys(whole(root / text) for root in self._roots))
        }

    def is_looked_for(self, path: Path) -> bool:
        """Whether it may matter that there is no such file."""
        return self._looks and bool(_FILE_NAME.fullmatch(path.name))

    def composed(self) -> set[Path]:
        """The files whose path is put together from folders' names and a file's, or from the end of a file's."""
        parts = {text.strip("/") for text in self._texts}  # as they stand between the fields of an f-string
        folders = {*self._roots, *_folders(self._roots, {*self._texts, *parts, *map(str, self._held)})}
        folders |= _folders(folders, parts)
        names = list(filter(_FILE_NAME.fullmatch, parts))
        found = {*self._held, *(folder / name for folder in folders for name in names)}
        # The end of a name fits other files too, so it is a guess only for formats that are never heard.
        ends = [glob.escape(text) for text in self._texts if text.endswith(_COMPILED)]
        found.update(path for folder in folders for end in ends for path in _ending(folder, end))
        return set(map(whole, found))


def _folders(roots: tuple[Path, ...] | set[Path], names: set[str]) -> set[Path]:
    paths = (os.path.join(root, name) for root in roots for name in names)  # noqa: PTH118 (quicker)
    return {whole(Path(path)) for path in paths if os.path.isdir(path)}  # noqa: PTH112 (never raises)


def _ending(folder: Path, end: str) -> list[Path]:
    """The files whose path ends so, and those within such a folder, which is a data set in parts."""
    patterns = (f"*{end}", f"*{end}/**")
    return [folder / name for pattern in patterns for name in glob.glob(pattern, root_dir=folder, recursive=True)]  # noqa: PTH207
