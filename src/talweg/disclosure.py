"""What may be stored or shown about an input: in the run folder, the report, MLflow, Prefect and the terminal.

Authors share all of these. So arrays and tables appear as shape and digest, credentials are masked, and a path is
relative to the project or, outside it, the file's name alone.
"""

from __future__ import annotations

import contextlib
import functools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal
from numbers import Real
from pathlib import Path, PurePath, PureWindowsPath
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from talweg.arrays import Array

MASK = "***"
_PASSWORD = r"pass(?:word|wd|phrase)|(?<![a-z])pwd"
_CREDENTIAL = rf"(?:{_PASSWORD}|secret|token|(?:api|access|secret)[_-]?key|auth_string)"
_IS_CREDENTIAL = re.compile(rf"(?i){_CREDENTIAL}$")
_VALUE = r"""(?:"(?P<a>[^"\n]+)"|'(?P<b>[^'\n]+)'|(?![-+]?\d*\.\d)(?P<c>[^\s"'&;,()\[\]][^\s"'&;,()]*))"""
_CREDENTIALS = [  # in each, the group that matches is the secret
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r'://(?:([^\s/:"]{0,256}:(?!\d+/)[^\s"]{0,4096})|([^\s/"]{1,4096}))@',  # a password may hold / or @
        r'://([^\s/:"\[]{1,256}:(?!\d+\b)[^\s"@]{1,4096})\Z',  # a message that was cut short
        r"""(?<![^\s"'=(])([\w.-]{1,64}:[^\s/"']{1,256})@[\w-]+[.:(]\w""",  # an address without its scheme
        rf"""(?:{_CREDENTIAL}(?:["']? ?= ?(?!=)|["']: ?)|(?:{_PASSWORD}): ?){_VALUE}""",
        rf"""--[\w-]{{0,30}}{_CREDENTIAL}(?:["'],\s*| ){_VALUE}""",
        r"authorization\W{1,4}(?:bearer|basic) ([\w.~+/=-]+)",
    )
]
_SHORTEST_SECRET = 5  # characters; a shorter one is too much like other words to be known out of its place
_ROOT = r"(?:/|\b[A-Za-z]:[\\/]|\\\\)"
_PATH = re.compile(
    rf"""(?<=["']){_ROOT}[^\s"'][^"'\n]*(?=["'])"""  # in quotes, it may hold spaces
    rf"""|(?:(?<![^\s"'(\[=,<])|(?<=file://)|(?<=:///)){_ROOT}[^\s"'\\/:,()]+[\\/][^\s"':,()]+"""
)
_NUMBER = re.compile(r"(?<![\w.])(?<!line )\d+(?:\.\d+)?(?:e[-+]?\d{1,3})?")
_TELLING_DIGITS = 5  # a number with fewer could be anyone's


def masked(text: str, known: Iterable[str] = ()) -> str:
    """Without credentials: those that are marked as such, those of the environment, and the ``known`` ones."""
    for pattern in _CREDENTIALS:
        text = pattern.sub(_without_group, text)
    for secret in sorted({*known, *_environment_secrets(tuple(os.environ.items()))}, key=len, reverse=True):
        text = re.sub(rf"(?<![A-Za-z0-9]){re.escape(secret)}(?![A-Za-z0-9])", MASK, text)
    return text


def _without_group(found: re.Match[str]) -> str:
    start, end = found.span(found.lastindex or 0)
    return found.string[found.start() : start] + MASK + found.string[end : found.end()]


@functools.lru_cache(maxsize=1)
def _environment_secrets(variables: tuple[tuple[str, str], ...]) -> frozenset[str]:
    return _secrets({name: value for name, value in variables if name != "PWD"})


def _secrets(inputs: Any) -> frozenset[str]:
    """The credentials in some inputs, by which to know them where nothing marks them."""
    from urllib.parse import unquote

    found = set()
    for name, text in _leaves(inputs):
        if isinstance(text, str):
            marked = (match[match.lastindex or 0] for pattern in _CREDENTIALS for match in pattern.finditer(text))
            found |= {text, *marked} if _IS_CREDENTIAL.search(name) else {*marked}
    found |= {secret.partition(":")[2] for secret in found}  # the password of user:password
    return frozenset(secret for secret in found | set(map(unquote, found)) if len(secret) >= _SHORTEST_SECRET)


def _leaves(inputs: Any) -> Iterator[tuple[str, Any]]:
    """The texts, arrays, tables and lists of numbers within containers and objects, each under its nearest name."""
    queue, seen = [("", inputs)], set()
    for name, value in queue:  # the list grows
        if isinstance(value, str) or _is_data(value):
            yield name, value
        elif id(value) not in seen and not (callable(value) or isinstance(value, ModuleType)):
            seen.add(id(value))
            if isinstance(value, list | tuple):
                queue += ((name, item) for item in value)
            else:
                parts = value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
                queue += ((str(key), part) for key, part in parts.items())


def _is_data(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(item, int | float) for item in value)
    return hasattr(type(value), "__array__")


def relative(text: str, project: Path | None = None) -> str:
    """With each path relative to the ``project`` or the current folder, and outside them the file's name alone."""
    for root in _roots(project):
        for spelling in {f"{root}{os.sep}", f"{root.as_posix()}/", repr(f"{root}{os.sep}")[1:-1]}:
            text = re.sub(rf"(?<![\w.~-]){re.escape(spelling)}", "", text)
    text = text.replace(f"{Path.home()}{os.sep}", "/~/") if Path.home().name else text  # its name may hold spaces
    return _PATH.sub(lambda path: PureWindowsPath(path[0]).name or path[0], text)  # it splits at either slash


def _roots(project: Path | None) -> list[Path]:
    return [_whole(root) for root in (project, Path.cwd()) if root and _is_project(_whole(root))]


def _is_project(folder: Path) -> bool:
    """Paths from a folder above the home folder would name the user."""
    return bool(folder.name) and folder not in Path.home().parents


def _whole(path: PurePath) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 (keeps links)


def public(text: str, project: Path | None = None) -> str:
    """For text that may be shared, and that has nothing to do with one problem's inputs."""
    return relative(masked(text), project)


def shown_path(path: PurePath, project: Path | None = None) -> str:
    whole = _whole(path)
    inside = (whole.relative_to(root).as_posix() for root in _roots(project) if whole.is_relative_to(root))
    return next(inside, whole.name or str(whole))


def way_to(file: Path, start: Path) -> str:
    """The path of a file from the folder ``start`` if one project holds both, and else its name."""
    file, start = _whole(file), _whole(start)
    common = (folder for folder in file.parents if start.is_relative_to(folder))
    return Path(os.path.relpath(file, start)).as_posix() if any(map(_is_project, common)) else file.name


def _finite(value: Any) -> Any:
    """JSON has no infinity; as a bound, None means the same."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def same(shown: Any, given: Any) -> bool:
    """Whether what is shown of an input can stand for it."""
    if isinstance(shown, dict):
        return all(key in given and same(item, given[key]) for key, item in shown.items())
    if isinstance(shown, list):
        return isinstance(given, list | tuple) and len(shown) == len(given) and all(map(same, shown, given))
    return not isinstance(shown, str) or (isinstance(given, str) and shown == given)


class Disclosure:
    """For one problem. ``inputs`` are what its model is given, and ``digest`` hashes any one of them."""

    def __init__(self, project: Path | None, inputs: Any, digest: Callable[[Any], str]) -> None:
        self.project, self._inputs, self._digest = project or Path.cwd(), inputs, digest

    def text(self, text: str) -> str:
        """A message or a traceback, which may quote the inputs, and may have been cut short within one."""
        beginnings = (secret[:end] for secret in self._secrets for end in range(_SHORTEST_SECRET - 1, len(secret)))
        text = masked(text, [*self._secrets, *filter(text.endswith, beginnings)])
        return _NUMBER.sub(self._unless_a_datum, relative(text, self.project))

    def value(self, value: Any, name: str = "") -> Any:
        """One of ``fixed`` or ``args``: a number, a flag or a text, and of anything else its kind, shape and digest."""
        import numpy as np

        value = value.item() if isinstance(value, np.number | np.bool_) else value
        if isinstance(value, str):
            return MASK if _IS_CREDENTIAL.search(name) else self._line(value)
        if isinstance(value, int | float | None):
            return value
        shape = getattr(value, "shape", (len(value),) if isinstance(value, list | tuple | dict) else ())
        size = "x".join(map(str, shape)) if isinstance(shape, tuple) else ""
        return " ".join(filter(None, (type(value).__name__, size, self._digest(value))))

    def fixed(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """``fixed`` as a result has it, and under ``withheld`` the names, if any, whose values that does not give."""
        shown = {name: self.value(value, name) for name, value in values.items()}
        withheld = [name for name, text in shown.items() if isinstance(text, str) and not same(text, values[name])]
        return {"fixed": shown} | ({"withheld": withheld} if withheld else {})

    def settings(self, table: Mapping[str, Any]) -> dict[str, Any]:
        """A config's keys in JSON's types. ``same`` tells which have lost nothing."""
        return {key: self._setting(key, value) for key, value in table.items()}

    def _setting(self, key: str, value: Any) -> Any:
        if key == "specifications" and isinstance(value, Mapping):
            return {name: self.settings(table) for name, table in value.items()}
        if key == "fixed" and isinstance(value, Mapping):
            return {name: _finite(self.value(item, name)) for name, item in value.items()}
        if key == "groups" and not isinstance(value, Mapping):  # the labels are data; a table names their file
            return self.value(value)
        if key == "args":
            items = value if isinstance(value, tuple) else (value,)  # as in SciPy
            return [_finite(self.value(item)) for item in items]
        return self._plain(value)

    def _plain(self, value: Any) -> Any:
        if isinstance(value, PurePath):
            return shown_path(value, self.project)
        if isinstance(value, str):
            return self._line(value)
        if isinstance(value, Mapping):
            return {str(key): self._plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(self._plain, value))
        if isinstance(value, Real | None):
            return _finite(self.value(value))
        return getattr(value if callable(value) else None, "__name__", type(value).__name__)

    def _line(self, text: str) -> str:
        text = masked(text, self._secrets)
        return shown_path(Path(text), self.project) if Path(text).is_absolute() else relative(text, self.project)

    def toml(self, text: str) -> str:
        """A config file, with its layout and comments."""
        import tomlkit

        document = tomlkit.parse(text)
        for table in (document, *document.get("specifications", {}).values()):
            given = table.unwrap()
            for name, value in given.get("fixed", {}).items():
                if isinstance(value, list | dict):
                    table["fixed"][name] = self.value(value)
            if isinstance(given.get("groups"), list):
                table["groups"] = self.value(given["groups"])
            if "args" in given:
                args = given["args"]
                table["args"] = list(map(self.value, args)) if isinstance(args, list) else self.value(args)
        return relative(masked(tomlkit.dumps(document), self._secrets), self.project)

    @functools.cached_property
    def _secrets(self) -> frozenset[str]:
        return _secrets(self._inputs)

    @functools.cached_property
    def _data(self) -> Array:
        """The sizes of all numbers in arrays and tables, sorted, between two infinities."""
        import numpy as np

        parts = [np.array([-np.inf, np.inf])]
        for _, leaf in _leaves(self._inputs):
            with contextlib.suppress(Exception):  # an array on a device, say, may refuse
                for cells in map(
                    np.asarray, (leaf[name] for name in leaf.columns) if hasattr(leaf, "columns") else [leaf]
                ):
                    if cells.ndim and cells.dtype.kind in "fiu":
                        parts.append(np.unique(np.abs(cells[np.isfinite(cells)])))
        return np.unique(np.concatenate(parts))

    def _unless_a_datum(self, found: re.Match[str]) -> str:
        """A number is masked if one of the data begins with it, or rounds to it."""
        _, digits, exponent = Decimal(found[0]).as_tuple()
        if len("".join(map(str, digits)).rstrip("0")) < _TELLING_DIGITS:
            return found[0]
        number, unit = float(found[0]), float(f"1e{exponent}")
        nearest = self._data[self._data.searchsorted(number - 0.51 * unit)]
        return MASK if nearest <= number + 0.999 * unit else found[0]
