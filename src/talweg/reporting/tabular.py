"""A table as a LaTeX ``tabular`` for ``\\input``, which needs only booktabs."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

from talweg.reporting import fitting, markup
from talweg.reporting.cells import Lines, Name, Number
from talweg.reporting.fitting import Piece
from talweg.reporting.table import Table, across

_IN_PIECES = "% Several tabulars, since one would not fit the page. Outside a float, pages can break between them.\n"
# Ragged, and with a break allowed after an underscore. \raggedright would take \\ away from the last column.
_WRAPPING = r"\rightskip0pt plus1fil\hangindent1em\def\_{\textunderscore\allowbreak}\hspace{0pt}"
_LONGEST_WORD = 14  # letters
_MARKS = {"†": r"\dagger", "‡": r"\ddagger"}  # they hang outside the column


class _Code(str):
    """A cell that is LaTeX already."""


def tabular(table: Table) -> str:
    """In smaller type if that is what it takes to fit the page, and failing that in several pieces."""
    if len(pieces := fitting.pieces(table, fitting.NORMAL)) == 1:
        return _piece(pieces[0]) + "\n"
    codes = list(map(_piece, fitting.pieces(table, fitting.SMALL)))
    if len(codes) == 1:
        return f"{{\\footnotesize\n{codes[0]}}}\n"
    return _IN_PIECES + "{\\footnotesize\n" + "\\par\\bigskip\n".join(rf"\noindent{code}" for code in codes) + "}\n"


def _piece(piece: Piece) -> str:
    table, gap = piece.table, "" if piece.gap == fitting.GAP else rf"@{{\hspace{{{piece.gap}em}}}}"
    pairs = list(zip(table.columns, piece.wraps, strict=True))
    layout = gap.join(f"p{{{wrap:.1f}em}}" if wrap else "r" if column.numeric else "l" for column, wrap in pairs)
    head = " & ".join(map(_heading, piece.titles))
    lines = [rf"\begin{{tabular}}{{@{{}}{layout}@{{}}}}", r"\toprule", head + r" \\", r"\midrule"]
    lines += [*_body(_stacked(table, piece.wraps), piece.wraps), r"\bottomrule"]
    if table.footnote:
        notes = _breakable(markup.latex(table.footnote))
        style = r"\footnotesize\rightskip0pt plus3em\def\_{\textunderscore\allowbreak}\emph{Notes:}"
        lines.append(rf"\multicolumn{{{len(pairs)}}}{{@{{}}p{{{piece.width:.1f}em}}@{{}}}}{{{style} {notes}\par}} \\")
    return "\n".join([*lines, r"\end{tabular}"])


def _body(table: Table, wraps: list[float | None]) -> Iterator[str]:
    _, *body = table.padded(_cell)
    for place, (cells, heading) in enumerate(body):
        if heading is None:
            cells = [_wrapped(cell) if wrap else cell for cell, wrap in zip(cells, wraps, strict=True)]
            yield " & ".join(cells).rstrip() + r" \\"
        elif heading:
            yield from [r"\addlinespace"] * bool(place)
            yield rf"\multicolumn{{{len(wraps)}}}{{@{{}}l}}{{\emph{{{markup.latex(heading)}}}}} \\"
        elif place:
            yield r"\midrule"


def _stacked(table: Table, wraps: list[float | None]) -> Table:
    rows = [(name, *_boxes(name, cells, wraps)) for name, *cells in table.rows]
    return replace(table, columns=[replace(c, cells=[row[i] for row in rows]) for i, c in enumerate(table.columns)])


def _boxes(name: Lines, cells: list[Lines], wraps: list[float | None]) -> list[Lines]:
    """Beside a name that wraps, a cell's lines make one box. Else the name would part an estimate from its error."""
    lines = list(across(cells))
    if not lines[1:] or fitting.lines_of("".join(name), wraps[0]) == 1 or any(wraps[1:]):
        return cells
    stacks = ("".join(rf"{_cell(text)}\cr " for text in texts) for texts in zip(*lines, strict=True))
    return [(_Code(rf"\vtop{{\ialign{{\hfil\strut#\cr {stack}}}}}"),) for stack in stacks]


def _heading(title: list[str]) -> str:
    lines = [markup.latex(line) for line in title]
    return r"\shortstack[r]{" + r"\strut\\".join(lines) + "}" if lines[1:] else lines[0]


def _cell(text: str) -> str:
    if isinstance(text, _Code):
        return text
    if isinstance(text, Name) and text.label:
        code = markup.label(text.label)
        return f"{{}}{code}" if code.lstrip().startswith(("[", "*")) else code  # after a \\
    if not (text and isinstance(text, Number)):
        return markup.latex(text)
    code = re.sub(r"e(-?\d+)", r" \\times 10^{\1}", re.sub(r"(?<=\d),(?=\d)", "{,}", text))
    code = code.replace("inf", r"\infty").replace("%", r"\%").replace("<", "{<}")
    return f"${code[:-1]}$\\rlap{{$^{_MARKS[code[-1]]}$}}" if code[-1] in _MARKS else f"${code}$"


def _wrapped(cell: str) -> str:
    code = cell.strip()
    return code and _WRAPPING + (code if "$" in code else _breakable(code))


def _breakable(code: str) -> str:
    """TeX hyphenates no word with a digit in it, and no command's name is as long as this."""
    return re.sub(rf"(?<![\\a-zA-Z\d])[a-zA-Z\d]{{{2 * _LONGEST_WORD},}}", _broken, code)


def _broken(word: re.Match[str]) -> str:
    return r"\allowbreak{}".join(re.findall(f".{{1,{_LONGEST_WORD // 2}}}", word[0]))
