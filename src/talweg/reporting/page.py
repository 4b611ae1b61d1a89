"""The report as one HTML file, which needs no network, and no script but for its links inside MLflow."""

from __future__ import annotations

import base64
import functools
import json
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

from talweg.reporting import layout, markup, notes, posterior, prose, search_tables, tables, uncertainty
from talweg.reporting.appendix import appendix
from talweg.reporting.digits import shown, shown_value
from talweg.reporting.entries import searched
from talweg.reporting.side_by_side import specifications

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from talweg.results.result import Result

_FEWEST_DOTS = 10


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("talweg.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        extensions=["jinja2.ext.do"],
    )
    templates.filters |= {
        "shown": shown,
        "shown_value": shown_value,
        "printable": markup.printable,
        "counted": notes.counted,
        "capital": notes.capital,
        "with_contents": _with_contents,
    }
    templates.filters["json"] = functools.partial(json.dumps, ensure_ascii=False)
    templates.globals |= {"prose": prose, "tables": tables, "notes": notes, "layout": layout, "posterior": posterior}
    templates.globals |= {"appendix": appendix, "specifications": specifications, "uncertainty": uncertainty}
    templates.globals["search_tables"] = search_tables
    return templates


def _with_contents(sections: Markup) -> Markup:
    """Read from the sections themselves, so that it lists just those that this report has."""
    headings = re.findall(r'<h2 id="(\w+)">(.*?)</h2>', sections)
    links = "".join(f'<li><a href="#{anchor}">{title}</a></li>' for anchor, title in headings)
    return Markup(f'<nav class="screen" aria-label="Contents"><ul>{links}</ul></nav>\n') + sections


def figures(result: Result, problems: list[str]) -> Iterator[tuple[str, Figure, bytes]]:
    """The figures that apply, with each one's SVG. One that cannot be drawn is noted in ``problems``."""
    from talweg import plots
    from talweg.reporting.canvas import rendered
    from talweg.reporting.scales import NothingToPlot

    for name in sorted(set(plots.__all__) - _needless(result)):
        try:
            figure = getattr(plots, name)(result)
            yield name, figure, rendered(figure, "svg", dpi=144)
        except NothingToPlot:
            continue
        except Exception as error:  # whatever the values were, the rest of the report is worth having
            problems.append(f"the figure {name!r} could not be drawn ({type(error).__name__}: {error})")


def _needless(result: Result) -> set[str]:
    """With equal bars the table says it all, and with one parameter the landscape does. Two steps are no chain."""
    scanned = sum(stage.nfev for stage in result.stages if stage.name == "scan")
    verdicts = {
        "optima": len({optimum.hits for optimum in result.optima}) < 2 or result.verdict == "not_identified",
        "slices": len(searched(result)) < 2,
        "annealing": all(len(table) < 3 for table in result.traces.values() if "temperature" in table),
        "scan": scanned + result.nfailed < _FEWEST_DOTS,
    }
    return {name for name, is_needless in verdicts.items() if is_needless}


def report(result: Result, title: str, drawings: dict[str, bytes], problems: list[str]) -> str:
    context = {"title": title, "images": _images(drawings), "warnings": [*result.warnings, *problems]}
    return _templates().get_template("report.html.jinja").render(result=result, **context)


def study(drawings: dict[str, bytes], **context: Any) -> str:
    """The report of ``talweg compare`` or ``talweg tune``."""
    return _templates().get_template("study.html.jinja").render(images=_images(drawings), **context)


def _images(drawings: dict[str, bytes]) -> dict[str, str]:
    return {name: f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}" for name, svg in drawings.items()}


def card(result: Result) -> str:
    """The verdict and the estimates, for a notebook's cell."""
    return _templates().get_template("card.html.jinja").render(result=result)
