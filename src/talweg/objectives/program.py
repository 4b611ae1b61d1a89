"""An external program as the model."""

from __future__ import annotations

import contextlib
import copy
import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, Self

from talweg.arrays import Array
from talweg.decoding import decoded
from talweg.errors import InputError, brief, suggest
from talweg.objectives.answers import MAX_ERROR_TEXT, Malformed, ModelFailed
from talweg.objectives.identity import file_digest
from talweg.objectives.text import cause, last_answer, parse_answer
from talweg.space.parameters import Parameters

MAX_ANSWER = 20_000_000  # bytes
STARTERS = Path(__file__).parents[1] / "cli" / "starter"
_LONGEST_SCRIPT = 200_000  # bytes
_FILE_NAME = re.compile(r"(?<![\w./-])[\w./-]{1,200}\.[A-Za-z]\w{0,7}\b")
_COMMENT = re.compile(r"^[ \t]*(#+'?|%+|//+)[ \t].*", re.MULTILINE)
_OWN = ("parameters", "output", "folder")
_PLACEHOLDER = re.compile(r"\{(\{\w+\})\}|(\$?)\{([^{}]+)\}")  # {{name}} stands for {name} itself


class Program:
    """Runs ``command`` without a shell, each call in a scratch folder of its own.

    The folder is made in the temporary folder of the worker process, which goes when the worker is killed.
    """

    isolated = True
    _variables: Mapping[str, str] = {}

    def __init__(self, command: Sequence[str], parameters: Parameters, fixed: Mapping[str, Any], folder: Path) -> None:
        if not isinstance(command, list | tuple) or not command or not all(map(_is_argument, command)):
            raise refusal(
                f'found {brief(command)}; give a list of texts, such as ["Rscript", "model.R", "{{parameters}}"]'
            )
        self.command, self.folder = list(command), Path(folder).resolve()
        self._parameters = parameters
        self._fixed = json.loads(json.dumps(dict(fixed), default=plain))
        # Links are not followed: a virtual environment's python is one, and must be called as itself.
        self._files = {part: self.folder / part for part in command if os.path.isfile(self.folder / part)}  # noqa: PTH113
        self._used = self._placeholders()
        self._writes_output = "output" in self._used
        self._find_program()

    def files(self) -> list[Path]:
        """The files beside the config that the command names, which a worker on another machine needs."""
        return [path for part, path in self._files.items() if not Path(part).is_absolute()]

    @property
    def listed(self) -> list[Path]:
        """The files that are items of the command."""
        return list(self._files.values())

    def mentioned(self) -> list[Path]:
        """The files in the config's folder that the command names in passing, or that its scripts name."""
        found, texts = dict.fromkeys(self._files.values()), [" ".join(self.command).replace("{folder}/", " ")]
        texts += map(_script, found)
        for text in texts:  # the list grows
            names = (name.split("/") for name in _FILE_NAME.findall(_COMMENT.sub("", text)))
            for path in (self.folder.joinpath(*parts[first:]) for parts in names for first in (0, 1)):
                # A name may begin with a variable. What a config names is no concern of the program.
                if path not in found and os.path.isfile(path):  # noqa: PTH113 (never raises)
                    found[path] = None
                    texts.append("" if path.suffix == ".toml" else _script(path))
        return list(found)

    def _placeholders(self) -> set[str]:
        known, used = [*_OWN, *self._parameters.arguments, *self._parameters.names, *self._fixed], set()
        for _, dollar, name in (found for argument in self.command for found in _PLACEHOLDER.findall(argument)):
            if name.isidentifier() and name not in known and not dollar:
                advice = f"{suggest(name, known)} (for the braces themselves, write {{{{{name}}}}})"
                raise refusal(f"unknown placeholder {{{name}}}; {advice}")
            used.add(name)
        return used

    def _find_program(self) -> None:
        name = self.command[0]
        if name in self._files:
            if not shutil.which(self._files[name]):
                raise refusal(f"{name!r} is not executable; put its interpreter first, or use chmod +x")
        elif Path(name).name != name or not shutil.which(name):
            advice = "give each argument as an item of its own" if " " in name else "install it, or give its full path"
            raise refusal(f"found no program {name!r} in {self.folder} or on the PATH; {advice}")

    def __call__(self, row: Array, /) -> Any:
        # Files, not pipes: a child that the program leaves running would hold a pipe open.
        scratch = tempfile.TemporaryDirectory(prefix="talweg-call-", ignore_cleanup_errors=True)
        with scratch as name, tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
            here = Path(name)
            paths = {"parameters": here / "parameters.json", "output": here / "output.json", "folder": self.folder}
            values = self._fixed | self._parameters.named(row)
            text = json.dumps(values, ensure_ascii=False, default=plain)
            paths["parameters"].write_text(text + "\n", encoding="utf-8")
            values = self._parameters.entries(row) | values | {key: path.as_posix() for key, path in paths.items()}
            with self._start(values, cwd=here, stdin=subprocess.DEVNULL, stdout=out, stderr=err) as process:
                code = process.wait()
            if code:
                fault = ending(code)
            elif text := self._answer(paths["output"], out):
                if text.startswith("talweg:"):  # a program that could also be persistent
                    return replied(text.removeprefix("talweg:").strip(), lambda: _tail(out, MAX_ERROR_TEXT))
                return _parsed(text, "wrote {} to {{output}}" if self._writes_output else "printed {} last")
            else:
                fault = "wrote nothing to {output}" if self._writes_output else "printed nothing"
            raise self._failure(fault, here, _tail(err, MAX_ERROR_TEXT), _tail(out, MAX_ERROR_TEXT) or _log(here))

    def with_fixed(self, changes: Mapping[str, Any]) -> Self:
        changed = copy.copy(self)
        changed._fixed = self._fixed | json.loads(json.dumps(dict(changes), default=plain))
        return changed

    def _start(self, values: Mapping[str, Any], **streams: Any) -> subprocess.Popen[bytes]:
        program, *arguments = self._arguments(values)
        # Windows would look beside the base Python before the PATH, and for no .bat at all.
        program = os.path.abspath(found) if (found := shutil.which(program)) else program  # noqa: PTH100 (keeps links)
        folders = {"TALWEG_FOLDER": str(self.folder), "TALWEG_STARTERS": str(STARTERS)}
        variables = {**self._variables, **os.environ, **folders}
        try:
            return subprocess.Popen([program, *arguments], env=variables, **streams)
        except OSError as error:
            raise ModelFailed(f"cannot start {self.command[0]}: {error.strerror}") from None

    def _failure(self, fault: str, here: Path, errors: str, printed: str) -> ModelFailed:
        errors, printed = (text.replace(here.as_posix(), ".") for text in (errors, printed))
        why = cause(errors, printed)
        return ModelFailed(f"{Path(self.command[0]).name} {fault}{why and ': '}{why}", errors or printed)

    def _arguments(self, values: Mapping[str, Any]) -> list[str]:
        def filled(found: re.Match[str]) -> str:
            literal, dollar, name = found.groups()
            if name not in values:
                return literal or found[0]
            value = values[name]
            return str(dollar + (value if isinstance(value, str) else json.dumps(value, default=plain)))

        return [str(self._files.get(part) or _PLACEHOLDER.sub(filled, part)) for part in self.command]

    def _answer(self, output: Path, printed: IO[bytes]) -> str:
        if not self._writes_output and (text := _tail(printed, MAX_ANSWER)):
            return last_answer(text)
        if not output.is_file():
            return ""
        with output.open("rb") as file:
            return decoded(file.read(MAX_ANSWER)).strip()

    def identity(self) -> Any:
        return self.command, [file_digest(path) for path in self._files.values()]


def ending(code: int) -> str:
    return f"was ended by signal {-code}" if code < 0 else f"exited with code {code}"


def replied(answer: str, said: Callable[[], str]) -> Any:
    """What follows ``talweg:``: an answer, or ``error`` and a message."""
    if found := re.match(r"error\b:?\s*(.*)", answer, re.IGNORECASE):
        raise ModelFailed(found[1][:500] or "the program gave no reason", said())
    return _parsed(answer or "(nothing)", "answered {}")


def _parsed(text: str, did: str) -> Any:
    """``did`` says how the program gave the text, which goes in its braces."""
    if len(text) > MAX_ANSWER * 0.9:
        most = f"{MAX_ANSWER * 0.9e-6:.0f} MB"
        raise Malformed(f"gave an answer of more than {most}; write only the numbers that are due")
    try:
        return parse_answer(text)
    except ValueError:
        raise Malformed(f'{did.format(brief(text))}; give a number, or JSON such as {{"mean": 0.5}}') from None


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


def plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _log(folder: Path) -> str:
    """The end of a log, which is all that Stata writes in batch mode."""
    for path in sorted(folder.glob("*.log"))[:1]:
        with contextlib.suppress(OSError), path.open("rb") as file:
            return _tail(file, MAX_ERROR_TEXT)
    return ""


def _tail(file: IO[bytes], size: int) -> str:
    start = file.seek(max(0, file.seek(0, os.SEEK_END) - size))
    content = file.read(size)
    return (content.decode(errors="replace") if start else decoded(content)).strip()


def refusal(message: str) -> InputError:
    return InputError(f"command: {message}", ("command",))
