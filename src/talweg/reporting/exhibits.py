"""Writes a result's report, and the tables and figures for a paper."""

from __future__ import annotations

import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from talweg.errors import InputError, suggest
from talweg.files import EXHIBITS, REPORT, write_whole
from talweg.reporting import markup, page, prose, tables

if TYPE_CHECKING:
    from talweg.results.result import Result

_TABLES = {"estimates": tables.estimates, "moments": tables.moments}
_SUFFIXES = {"latex": "tex", "csv": "csv", "markdown": "md"}
_FIGURES = ("pdf", "png")


def table(result: Result, name: str, form: str) -> str:
    if name not in _TABLES:
        raise InputError(f"there is no table {name!r}; {suggest(name, _TABLES)}")
    if form not in _SUFFIXES:
        raise InputError(f"there is no format {form!r}; {suggest(form, _SUFFIXES)}")
    if name == "moments" and not result.moments:
        raise InputError("this result has no moments; they come from calibrate()")
    return str(getattr(_TABLES[name](result), form)())


def write(result: Result, folder: Path, *, with_figures: bool) -> list[Path]:
    """The files written, the report first."""
    from talweg import plots
    from talweg.reporting.canvas import rendered

    paragraph = prose.appendix(result)
    texts = {"appendix.txt": paragraph + "\n", "appendix.tex": _wrapped(markup.latex(paragraph))}
    for name in _TABLES if result.moments else ["estimates"]:
        texts |= {f"{name}.{suffix}": table(result, name, form) for form, suffix in _SUFFIXES.items()}
    files = {folder / EXHIBITS / name: _encoded(text) for name, text in texts.items()}

    drawings, problems = {}, list[str]()
    for name, figure, svg in page.figures(result, problems):
        drawings[name] = svg
        for suffix in _FIGURES if with_figures else ():
            files[folder / EXHIBITS / f"{name}.{suffix}"] = rendered(figure, suffix)
    files = {folder / REPORT: _encoded(page.report(result, folder.resolve().name, drawings, problems))} | files
    for path, content in files.items():
        write_whole(path, lambda part, content=content: part.write_bytes(content))  # type: ignore[misc]
    for name in set(plots.__all__) - set(drawings) if with_figures else ():
        for suffix in _FIGURES:
            (folder / EXHIBITS / f"{name}.{suffix}").unlink(missing_ok=True)  # it showed an earlier result
    for problem in problems:
        warnings.warn(problem, stacklevel=2)
    return list(files)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False) + "\n"


def _encoded(text: str) -> bytes:
    return text.encode(errors="replace")
