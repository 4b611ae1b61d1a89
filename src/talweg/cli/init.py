"""``talweg init``."""

from __future__ import annotations

import re
import shutil
from pathlib import Path

from talweg import system
from talweg.errors import InputError
from talweg.objectives.program import STARTERS

CONFIG = "talweg.toml"
_FILES = {  # under starter/
    "python": ("python/talweg.toml", "python/model.py", "targets.csv"),
    "r": ("r/talweg.toml", "r/model.R", "r/serve.R", "targets.csv"),
    "julia": ("julia/talweg.toml", "julia/model.jl", "julia/serve.jl", "targets.csv"),
    "matlab": ("matlab/talweg.toml", "matlab/model.m", "matlab/serve.m", "targets.csv"),
    "octave": ("matlab/talweg.toml", "matlab/model.m", "matlab/serve.m", "targets.csv"),
    "dynare": (
        *("dynare/talweg.toml", "dynare/model.mod", "dynare/moments.m", "dynare/targets.csv"),
        *("dynare/serve_dynare.m", "matlab/serve.m"),
    ),
}


def init(folder: Path = Path(), /, *, language: str = "python") -> None:
    """Write a small calibration that runs as it is, for you to edit.

    Parameters
    ----------
    folder
        Where to put talweg.toml, the model and targets.csv. No file is overwritten.
    language
        The model's: python, r, julia, matlab, octave or dynare.
    """
    language = language.lower()
    if language not in _FILES:
        raise InputError(f"--language: found {language!r}; choose from {', '.join(_FILES)}")
    files = {Path(name).name: (STARTERS / name).read_bytes() for name in _FILES[language]}
    if language != "octave" and (shutil.which("matlab") or not shutil.which("octave-cli")):
        files[CONFIG] = re.sub(rb"(?m)^(command = .*\n)# (command = .*\n)", rb"\2# \1", files[CONFIG])
    try:
        if taken := [name for name in files if (folder / name).exists()]:
            raise InputError(f"{folder / taken[0]} exists already; give a new folder, as in: talweg init demo")
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (folder / name).write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}; give another folder") from None
    print(f"Wrote {', '.join(str(folder / name) for name in files)}. Next:")
    for command in ("check", "run"):
        print(f"  {system.command_line(['talweg', command, str(folder / CONFIG)])}")
