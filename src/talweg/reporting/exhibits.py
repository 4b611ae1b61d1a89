"""Writes a result's report, and the tables and figures for a paper."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from talweg.disclosure import public
from talweg.errors import InputError, RunError, suggest
from talweg.files import EXHIBITS, REPORT
from talweg.ownership import OwnFiles
from talweg.reporting import markup, page, posterior, tables
from talweg.reporting.appendix import appendix
from talweg.reporting.entries import fixed_values
from talweg.reporting.side_by_side import specifications
from talweg.reporting.table import SUFFIXES, Table

if TYPE_CHECKING:
    from talweg.results.result import Result

_TABLES: dict[str, Callable[[Result], Table]] = {
    "estimates": tables.estimates,
    "moments": tables.moments,
    "sensitivity": tables.fixed_sensitivity,
    "posterior": posterior.table,
}
_LACKING = {
    "moments": "this result has no moments; they come from calibrate()",
    "sensitivity": "this result has no sensitivity to fixed values; give their standard errors as fixed_se",
    "posterior": "this result has no posterior; make it with result.sample(), or add [posterior] to its config",
}
_FIGURES = ("pdf", "png")


def table(result: Result, name: str, form: str) -> str:
    if name not in _TABLES:
        raise InputError(f"there is no table {name!r}; {suggest(name, _TABLES)}")
    if not (found := _TABLES[name](result)).columns:
        raise InputError(_LACKING[name])
    return found.form(form)


def write(result: Result, folder: Path, *, with_figures: bool) -> Path:
    """The report's path. A file that cannot be written costs a warning, and no other file."""
    from talweg import plots
    from talweg.reporting.canvas import rendered

    paragraph = appendix(result)
    files: dict[str, bytes | None] = {  # None for a file that would show an earlier result
        "appendix.txt": _encoded(paragraph + "\n"),
        "appendix.tex": _encoded(_wrapped(markup.latex(paragraph))),
    }
    for name, build in (_TABLES | {"specifications": specifications}).items():
        files |= _forms(name, build(result))
    suffixes = _FIGURES if with_figures else ()
    files |= {f"{name}.{suffix}": None for name in plots.__all__ for suffix in suffixes}
    drawings, problems = {}, list[str]()
    for name, figure, svg in page.figures(result, problems):
        drawings[name] = svg
        files |= {f"{name}.{suffix}": rendered(figure, suffix) for suffix in suffixes}
    report = _encoded(page.report(_shareable(result), result.name or folder.resolve().name, drawings, problems))
    paths = {REPORT: report} | {f"{EXHIBITS}/{name}": content for name, content in files.items()}
    refusals = _write_each(own := OwnFiles(folder), paths)
    if len(refusals) == sum(content is not None for content in paths.values()):
        raise RunError(refusals[0])
    for problem in problems:
        warnings.warn(problem, stacklevel=2)
    if refusals:
        warn_of(refusals, folder)
    return own.path(REPORT)


def _shareable(result: Result) -> Result:
    """A run that an earlier release stored may hold passwords and absolute paths."""
    failures = [replace(f, message=public(f.message), traceback=public(f.traceback)) for f in result.failures]
    checks = [replace(check, message=public(check.message)) for check in result.checks]
    return replace(result, failures=failures, checks=checks, settings=result.settings | {"fixed": fixed_values(result)})


def _forms(name: str, table: Table) -> dict[str, bytes | None]:
    return {f"{name}.{end}": _encoded(table.form(form)) if table.columns else None for form, end in SUFFIXES.items()}


def _write_each(own: OwnFiles, files: Mapping[str, bytes | None]) -> list[str]:
    """Write each file, or remove it if it has no content. Returns why any could not be written."""
    refusals = []
    for name, content in files.items():
        try:
            own.remove(name) if content is None else own.write(name, content)
        except RunError as error:
            refusals.append(str(error))
    return refusals


def warn_of(refusals: list[str], folder: Path) -> None:
    more = f" (and {len(refusals) - 1} more)" if refusals[1:] else ""
    advice = f"The result is saved, and talweg report {folder} writes what is out of date"
    warnings.warn(f"{refusals[0].rstrip('.')}{more}. {advice}.", stacklevel=3)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False) + "\n"


def _encoded(text: str) -> bytes:
    return text.encode(errors="replace")
