"""An external program that stays alive, and answers a line for each line that it reads."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from talweg.arrays import Array
from talweg.objectives.answers import UNREAD, Malformed, ModelFailed
from talweg.objectives.conversation import Conversation
from talweg.objectives.program import Program, ending, plain, refusal, replied
from talweg.space.parameters import Parameters

START_UP = 600.0  # seconds beyond the timeout, within which a program must read its first line


class PersistentProgram(Program):
    """Started at the first call in each worker, in a scratch folder of its own, and again after it has died.

    The worker sets ``restart_clock``, which makes it count the timeout from now, with so many seconds more.
    """

    _variables = {"PYTHONUNBUFFERED": "1", "GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}  # noqa: RUF012 (read only)

    def __init__(self, command: Sequence[str], parameters: Parameters, fixed: Mapping[str, Any], folder: Path) -> None:
        super().__init__(command, parameters, fixed, folder)
        for name in sorted(self._used & {"parameters", "output", *parameters.arguments, *parameters.names}):
            raise refusal(
                f"a persistent program reads each call's values as a line of JSON, and prints its answer; "
                f"remove {{{name}}}, or persistent"
            )
        self.restart_clock: Callable[[float], None] | None = None
        self._living: list[Conversation] = []  # one or none; a list, so that copies with other fixed values share it

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"restart_clock": None, "_living": []}

    def __copy__(self) -> PersistentProgram:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def with_fixed(self, changes: Mapping[str, Any]) -> Any:
        for name in self._used & changes.keys():
            raise ModelFailed(f"{{{name}}} in the command cannot change while the program lives; read it from the line")
        return super().with_fixed(changes)

    def __call__(self, row: Array, /) -> Any:
        line = json.dumps(self._fixed | self._parameters.named(row), default=plain).encode() + b"\n"
        # A program that dies between two calls is no fault of this point.
        talk, answer = self._ask(line)
        if answer is None and talk.answers and not talk.has_read:
            self.close()
            talk, answer = self._ask(line)
        if talk.spoke_out_of_turn():
            self.close()
            raise Malformed("printed two lines that begin with 'talweg:' for one call; print one")
        if answer is None:
            self.close()
            fault = ending(talk.process.returncode)
            if not talk.process.returncode and not talk.answers:
                fault += " without a line 'talweg: <answer>'"
            elif not talk.has_read:
                fault += f" {UNREAD}"
            raise self._failure(fault, talk.folder, *talk.said())
        return replied(answer, lambda: "\n".join(talk.said()).strip())

    def _ask(self, line: bytes) -> tuple[Conversation, str | None]:
        if self._living:
            return self._living[0], self._living[0].ask(line)
        clock = self.restart_clock or (lambda seconds: None)
        clock(START_UP)
        values = self._fixed | {"folder": self.folder.as_posix()}
        scratch = tempfile.TemporaryDirectory(prefix="talweg-program-", ignore_cleanup_errors=True)
        Path(scratch.name, "first_call.json").write_bytes(line)  # for a program that compiles for the types in it
        self._living.append(Conversation(lambda **streams: self._start(values, **streams), scratch))
        return self._living[0], self._living[0].ask(line, lambda: clock(0.0))

    def close(self) -> None:
        """End the program's input, and then the program if it stays."""
        while self._living:
            self._living.pop().close()
