"""What the tests of the starters share."""

import contextlib
import os
import shutil

import pytest

from talweg.config import load_config


def needs(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(missing) and not os.environ.get("CI"), reason=f"needs {missing}")


@contextlib.contextmanager
def program_of(folder, **changes):
    program = load_config(folder, changes).problem.objective.model
    try:
        yield program
    finally:
        getattr(program, "close", list)()
