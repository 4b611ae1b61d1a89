"""An external program as the model."""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from talweg.arrays import Array
from talweg.errors import InputError, brief, suggest
from talweg.objectives.answers import MAX_ERROR_TEXT, Malformed, ModelFailed
from talweg.objectives.identity import file_digest
from talweg.objectives.text import decoded, parse_answer
from talweg.space.parameters import Parameters

MAX_ANSWER = 20_000_000  # bytes
_LONGEST_SCRIPT = 200_000  # bytes
_FILE_NAME = re.compile(r"(?<![\w./-])[\w./-]{1,200}\.[A-Za-z]\w{0,7}\b")
_OWN = ("parameters", "output", "folder")
_PLACEHOLDER = re.compile(r"\{(\{\w+\})\}|(\$?)\{([^{}]+)\}")  # {{name}} stands for {name} itself


class Program:
    """Runs ``command`` without a shell, each call in a scratch folder of its own.

    The folder is made in the temporary folder of the worker process, which goes when the worker is killed.
    """

    isolated = True

    def __init__(self, command: Sequence[str], parameters: Parameters, fixed: Mapping[str, Any], folder: Path) -> None:
        if not isinstance(command, list | tuple) or not command or not all(map(_is_argument, command)):
            raise _refusal(
                f'found {brief(command)}; give a list of texts, such as ["Rscript", "model.R", "{{parameters}}"]'
            )
        self.command, self.folder = list(command), Path(folder).resolve()
        self._parameters = parameters
        self._fixed = json.loads(json.dumps(dict(fixed), default=_plain))
        # Links are not followed: a virtual environment's python is one, and must be called as itself.
        self._files = {part: self.folder / part for part in command if os.path.isfile(self.folder / part)}  # noqa: PTH113
        self._writes_output = "output" in self._placeholders()
        self._find_program()

    def files(self) -> list[Path]:
        """The files beside the config that the command names, which a worker on another machine needs."""
        return [path for part, path in self._files.items() if not Path(part).is_absolute()]

    def mentioned(self) -> list[Path]:
        """The files in the config's folder that the command names in passing, or that its scripts name."""
        found, texts = dict.fromkeys(self._files.values()), [" ".join(self.command).replace("{folder}/", " ")]
        texts += map(_script, found)
        for text in texts:  # the list grows
            names = (name.split("/") for name in _FILE_NAME.findall(text))  # each may begin with a variable
            for path in (self.folder.joinpath(*parts[first:]) for parts in names for first in (0, 1)):
                if path not in found and os.path.isfile(path):  # noqa: PTH113 (never raises)
                    found[path] = None
                    texts.append(_script(path))
        return list(found)

    def _placeholders(self) -> set[str]:
        known, used = [*_OWN, *self._parameters.names, *self._fixed], set()
        for _, dollar, name in (found for argument in self.command for found in _PLACEHOLDER.findall(argument)):
            if name.isidentifier() and name not in known and not dollar:
                advice = f"{suggest(name, known)} (for the braces themselves, write {{{{{name}}}}})"
                raise _refusal(f"unknown placeholder {{{name}}}; {advice}")
            used.add(name)
        return used

    def _find_program(self) -> None:
        name = self.command[0]
        if name in self._files:
            if not shutil.which(self._files[name]):
                raise _refusal(f"{name!r} is not executable; put its interpreter first, or use chmod +x")
        elif Path(name).name != name or not shutil.which(name):
            advice = "give each argument as an item of its own" if " " in name else "install it, or give its full path"
            raise _refusal(f"found no program {name!r} in {self.folder} or on the PATH; {advice}")

    def __call__(self, row: Array, /) -> Any:
        # Files, not pipes: a child that the program leaves running would hold a pipe open.
        scratch = tempfile.TemporaryDirectory(prefix="talweg-call-", ignore_cleanup_errors=True)
        with scratch as name, tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
            here = Path(name)
            paths = {"parameters": here / "parameters.json", "output": here / "output.json", "folder": self.folder}
            values = self._fixed | self._parameters.named(row)
            paths["parameters"].write_text(json.dumps(values, ensure_ascii=False) + "\n", encoding="utf-8")
            arguments = self._arguments(values | {key: path.as_posix() for key, path in paths.items()})
            code = subprocess.call(arguments, cwd=here, stdin=subprocess.DEVNULL, stdout=out, stderr=err)
            if code:
                fault = f"was ended by signal {-code}" if code < 0 else f"exited with code {code}"
            elif text := self._answer(paths["output"], out):
                return self._parsed(text)
            else:
                fault = "wrote nothing to {output}" if self._writes_output else "printed nothing"
            said = (_tail(err, MAX_ERROR_TEXT) or _tail(out, MAX_ERROR_TEXT)).replace(here.as_posix(), ".")
            raise ModelFailed(f"{Path(self.command[0]).name} {fault}{_gist(said)}", said)

    def _arguments(self, values: Mapping[str, Any]) -> list[str]:
        def filled(found: re.Match[str]) -> str:
            literal, dollar, name = found.groups()
            if name not in values:
                return literal or found[0]
            return str(dollar + (values[name] if isinstance(values[name], str) else json.dumps(values[name])))

        return [str(self._files.get(part) or _PLACEHOLDER.sub(filled, part)) for part in self.command]

    def _answer(self, output: Path, printed: IO[bytes]) -> str:
        if not self._writes_output:
            text = _tail(printed, MAX_ANSWER).replace("\r", "\n").rpartition("\n")[2]
        elif not output.is_file():
            return ""
        else:
            with output.open("rb") as file:
                text = decoded(file.read(MAX_ANSWER))
        if len(text) > MAX_ANSWER * 0.9:
            raise Malformed(
                f"gave an answer of more than {MAX_ANSWER * 0.9e-6:.0f} MB; write only the numbers that are due"
            )
        return text.strip()

    def _parsed(self, text: str) -> Any:
        try:
            return parse_answer(text)
        except ValueError:
            did = f"wrote {brief(text)} to {{output}}" if self._writes_output else f"printed {brief(text)} last"
            raise Malformed(f'{did}; give a number, or JSON such as {{"mean": 0.5}}') from None

    def identity(self) -> Any:
        return self.command, [file_digest(path) for path in self._files.values()]


def _script(path: Path) -> str:
    """The text of a file, unless it is large or binary."""
    try:
        with path.open("rb") as file:
            content = file.read(_LONGEST_SCRIPT)
    except OSError:
        return ""
    return "" if b"\0" in content or len(content) == _LONGEST_SCRIPT else decoded(content)


def _is_argument(argument: Any) -> bool:
    return isinstance(argument, str) and "\0" not in argument


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _tail(file: IO[bytes], size: int) -> str:
    start = file.seek(max(0, file.seek(0, os.SEEK_END) - size))
    content = file.read(size)
    return (content.decode(errors="replace") if start else decoded(content)).strip()


def _gist(said: str) -> str:
    """The line of a program's error output that most likely gives the cause."""
    lines = [line.strip() for line in said.splitlines() if line.strip()]
    errors = [line for line in lines if re.match(r"[\w.]*error\b", line, re.IGNORECASE)]
    return f": {(errors or lines)[-1][:200]}" if lines else ""


def _refusal(message: str) -> InputError:
    return InputError(f"command: {message}", ("command",))
