"""The ``talweg`` command. Its modules import what is heavy inside their functions, so that help is quick."""

from __future__ import annotations

import gc
import importlib
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import cyclopts

import talweg
from talweg.cli import BAD_INPUT, FAILED, INTERRUPTED
from talweg.disclosure import masked
from talweg.errors import InputError, RunError

COMMANDS = ("init", "check", "run", "report", "ui", "compare", "tune", "serve")


def _app() -> cyclopts.App:
    app = cyclopts.App(
        name="talweg",
        help="Calibrate a model: scan, anneal, polish, and check that the results agree.",
        version=talweg.__version__,
        default_parameter=cyclopts.Parameter(negative=()),
        result_action="return_value",
        suppress_keyboard_interrupt=False,
    )
    for place, name in enumerate(COMMANDS):
        app.command(getattr(importlib.import_module(f"talweg.cli.{name}"), name), sort_key=place)
    return app


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command, which may return its exit code."""
    gc.set_threshold(100_000)  # the default spends a fifth of the start-up on collecting what the imports keep
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a Greek name must not end a run on a console that lacks the letter
            stream.reconfigure(errors="backslashreplace")
    usual, warnings.formatwarning = warnings.formatwarning, _plain_for_own(warnings.formatwarning)
    try:
        sys.exit(_app()(arguments, exit_on_error=False, print_error=False) or 0)
    except cyclopts.CycloptsError as error:
        _leave(f"error: {error}\nSee talweg --help.", BAD_INPUT)
    except InputError as error:
        _leave(f"error: {error}", BAD_INPUT)
    except RunError as error:
        _leave(f"error: {error}", FAILED)
    except KeyboardInterrupt as error:
        _leave(str(error) or "interrupted", INTERRUPTED)
    finally:
        warnings.formatwarning = usual


def _plain_for_own(usual: Any) -> Any:
    """A model's warnings keep their place in its source. That of talweg's own would tell the user nothing."""

    def formatted(message: object, category: type, filename: str, *place: Any) -> Any:
        from talweg.reporting.markup import printable

        is_own = category is UserWarning and Path(filename).is_relative_to(Path(talweg.__file__).parent)
        return f"warning: {printable(str(message))}\n" if is_own else usual(message, category, filename, *place)

    return formatted


def _leave(message: str, code: int) -> NoReturn:
    from talweg.reporting.markup import printable

    print("\n".join(map(printable, masked(message).split("\n"))), file=sys.stderr)
    sys.exit(code)
