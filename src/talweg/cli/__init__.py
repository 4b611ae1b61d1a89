"""The command line: one module for each command."""

from typing import Any

FAILED, BAD_INPUT, DOUBTFUL, UNFINISHED, INTERRUPTED = 1, 2, 3, 75, 130  # exit codes


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set."""
    return {name: value for name, value in options.items() if value is not None}
