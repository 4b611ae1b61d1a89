"""Reads TOML as people save it, and remembers the line of each key."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from talweg.decoding import decoded
from talweg.errors import InputError, Key, suggest

MAX_BYTES = 4_000_000

_TOKEN = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*'''  # strings and comments
    r"""|(?P<word>[^\s"'#=.,\[\]{}]+)|.""",
    re.DOTALL,
)
_ENDS_A_KEY = re.compile(r"[^\S\n]*(=|\.\D)")
_HINTS = {
    "```": "remove this line, which is Markdown",
    r"[“”‘’„]": 'use straight quotes, ", not curly ones',
    r"\\": "write paths with /",
    r"\b(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*\(": "write a pair in square brackets, [lower, upper]",
    r"\b(Inf|None|np\.inf)\b": "write inf for no bound",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "write a digit on both sides of a decimal point, as in 0.5",
    r"=\s*[A-Za-z]": "put text in quotes",
    r"": "each line is key = value, or a [table]",
}


class ConfigFile:
    """``text`` is the file with Unix line ends, and ``table`` what it says."""

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, _read(path)
        self._statements = list(_statements(self.text))
        try:
            self.table = tomllib.loads("".join(self._statements))
        except RecursionError:
            raise InputError(f"{path}: its lists or tables are nested too deeply; flatten them") from None
        except ValueError as error:
            raise self._syntax_error(str(error)) from None

    def _syntax_error(self, complaint: str) -> InputError:
        reason, _, place = complaint.partition(" (at ")
        number = re.match(r"line (\d+)", place)
        line = int(number[1]) if number else 1 + "".join(self._statements[:-1]).count("\n")
        found = self.text.split("\n")[line - 1].strip()
        hint = next(hint for pattern, hint in _HINTS.items() if re.search(pattern, found))
        if re.search("overwrite|twice|Duplicate", reason):
            reason, hint = "this is set twice", "remove one"
        elif "Unclosed" in reason or not number:
            hint = "look for a missing comma, bracket or quote here or just above"
        return InputError(f"{self.path}:{line}: {reason[:1].lower()}{reason[1:]}; {hint}\n  {found[:200]}")

    def place(self, key: Key) -> str:
        """``file:line`` of the key, or else of the nearest table that holds it."""
        lines: dict[Key, int] = {}
        header: Key = ()
        line = 1
        for statement in self._statements:
            keys = list(_keys(tomllib.loads(statement)))
            if statement.lstrip().startswith("["):
                header = keys[-1]
            else:
                keys = [header + inner for inner in keys]
            for found in keys:
                lines.setdefault(found, line)
            line += statement.count("\n")
        known = (lines[key[:length]] for length in range(len(key), 0, -1) if key[:length] in lines)
        return next((f"{self.path}:{line}" for line in known), str(self.path))


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        near = [file.name for file in path.parent.glob("*.toml")]
        advice = suggest(path.name, near) if near else "correct the path, or start a config with: talweg init"
        raise InputError(f"there is no config {path}; {advice}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; give a TOML file") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is above the limit of {MAX_BYTES:,} bytes; keep data in files of their own")
    return re.sub(r"\r\n?", "\n", decoded(raw))


def _statements(text: str) -> Iterator[str]:
    """Each header or ``key = value`` as TOML 1.0 wants it: keys such as β quoted, spaces and minus signs plain."""
    tokens: list[str] = []
    depth, in_header = 0, False
    for match in _TOKEN.finditer(text):
        token = match[0]
        if match["word"] and not token.isascii():
            is_key = in_header or _ENDS_A_KEY.match(text, match.end())
            token = f'"{token}"' if is_key and token[0] not in "“”‘’„" else token.replace("−", "-")
        elif token.isspace() and token != "\n":
            token = " "
        elif token == "[" and not depth:
            in_header = "=" not in tokens
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        tokens.append(token)
        if token == "\n" and depth <= 0:
            yield "".join(tokens)
            tokens, in_header = [], False
    if tokens:
        yield "".join(tokens)


def _keys(table: dict[str, Any]) -> Iterator[Key]:
    for name, value in table.items():
        yield (name,)
        if isinstance(value, dict):
            yield from ((name, *inner) for inner in _keys(value))
