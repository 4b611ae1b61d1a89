"""A table as a LaTeX ``tabular`` for ``\\input``, which needs only booktabs.

A bare tabular cannot measure itself, so widths are estimated, in ems of Computer Modern.
"""

from __future__ import annotations

import re

from talweg.reporting import markup
from talweg.reporting.table import Column, Name, Number, Table

TEXT_WIDTH = 34.5  # of the article class
_GAP, _NARROW_GAP, _NARROWEST = 1.2, 0.8, 8.5  # between two columns; of one whose text wraps
_WIDTHS = dict.fromkeys(".,:;'!|[]il ", 0.29) | dict.fromkeys("()fjrst_", 0.39) | dict.fromkeys("mwMW%∞", 0.9)
# Ragged, and with a break allowed after an underscore. \raggedright would take \\ away from the last column.
_WRAPPING = r"\rightskip0pt plus1fil\hangindent1em\def\_{\textunderscore\allowbreak}\hspace{0pt}"
_LONGEST_WORD = 14  # letters
_MARKS = {"†": r"\dagger", "‡": r"\ddagger"}  # they hang outside the column


def tabular(table: Table) -> str:
    columns = _with_room(table.visible)
    titles = [_title(column, TEXT_WIDTH) for column in columns]
    gap = _GAP
    if sum(map(_column_width, columns, titles)) + gap * len(columns[1:]) > TEXT_WIDTH:
        titles, gap = [_title(column, 0) for column in columns], _NARROW_GAP
    natural = list(map(_column_width, columns, titles))
    widths = _fitted(columns, natural, TEXT_WIDTH - gap * len(columns[1:]))
    wraps = [width < whole for width, whole in zip(widths, natural, strict=True)]
    layout = ("" if gap == _GAP else rf"@{{\hspace{{{gap}em}}}}").join(
        f"p{{{width:.1f}em}}" if wrap else "r" if column.numeric else "l"
        for column, width, wrap in zip(columns, widths, wraps, strict=True)
    )
    _, *body = table.padded(columns, _cell)
    head = " & ".join(map(_heading, titles))
    lines = [rf"\begin{{tabular}}{{@{{}}{layout}@{{}}}}", r"\toprule", head + r" \\", r"\midrule"]
    for place, (cells, heading) in enumerate(body):
        if heading is None:
            cells = [_wrapped(cell) if wrap else cell for cell, wrap in zip(cells, wraps, strict=True)]
            lines.append(" & ".join(cells).rstrip() + r" \\")
        elif heading:
            lines += [r"\addlinespace"] * bool(place)
            lines.append(rf"\multicolumn{{{len(columns)}}}{{@{{}}l}}{{\emph{{{markup.latex(heading)}}}}} \\")
        else:
            lines.append(r"\midrule")
    lines.append(r"\bottomrule")
    if table.notes:
        width = sum(widths) + gap * len(widths[1:])
        notes = _breakable(markup.latex(" ".join(table.notes)))
        style = r"\footnotesize\rightskip0pt plus3em\def\_{\textunderscore\allowbreak}\emph{Notes:}"
        lines.append(rf"\multicolumn{{{len(columns)}}}{{@{{}}p{{{width:.1f}em}}@{{}}}}{{{style} {notes}\par}} \\")
    return "\n".join([*lines, r"\end{tabular}"]) + "\n"


def _is_wordy(column: Column) -> bool:
    """Whether its widest cell is text, which can wrap. A list of items may stand among figures."""
    return not isinstance(max(column.texts, key=_width), Number)


def _with_room(columns: list[Column]) -> list[Column]:
    """Less the dispensable ones, from the right, for as long as the table is too wide."""
    widths = [_column_width(column, _title(column, TEXT_WIDTH)) for column in columns]
    needs = [min(width, 2 * _NARROWEST) if _is_wordy(c) else width for c, width in zip(columns, widths, strict=True)]
    kept = list(range(len(columns)))
    for place in reversed(range(len(columns))):
        if columns[place].dispensable and sum(needs[i] + _NARROW_GAP for i in kept) - _NARROW_GAP > TEXT_WIDTH:
            kept.remove(place)
    return [columns[place] for place in kept]


def _width(text: str) -> float:
    if isinstance(text, Name) and text.label:
        text = re.sub(r"\\[a-zA-Z]+", "x", re.sub(r"[$_^{}]", "", text.label))
    extra = 1.5 * text.count("e") + 0.3 * text.count("-") if isinstance(text, Number) else 0
    return extra + sum(_WIDTHS.get(letter, 0.72 if letter.isupper() else 0.51) for letter in text)


def _column_width(column: Column, title: list[str]) -> float:
    return max(map(_width, [*column.texts, *title]))


def _fitted(columns: list[Column], widths: list[float], room: float) -> list[float]:
    """The widest columns of text give way, until the table fits the page."""
    fitted = list(widths)
    floors = [max([_NARROWEST, *(_width(text) for text in c.texts if isinstance(text, Number))]) for c in columns]
    wordy = [place for place, column in enumerate(columns) if _is_wordy(column)]
    while sum(fitted) > room and (loose := [place for place in wordy if fitted[place] > floors[place] + 0.5]):
        fitted[max(loose, key=fitted.__getitem__)] -= 0.5
    # A little too wide looks better than a column in which one word wraps.
    return [whole if whole - width < 2 else width for width, whole in zip(fitted, widths, strict=True)]


def _title(column: Column, room: float) -> list[str]:
    """In several lines, if it is wider than ``room`` and than the figures below it."""
    room = max(room, _NARROWEST / 2, *map(_width, column.texts))
    lines = [""]
    for word in re.split(r"(?<=[ _])", markup.printable(column.title)):
        if lines[-1] and _width(lines[-1] + word) > room:
            lines.append("")
        lines[-1] += word
    return [line.strip() for line in lines]


def _heading(title: list[str]) -> str:
    lines = [markup.latex(line) for line in title]
    return r"\shortstack[r]{" + r"\strut\\".join(lines) + "}" if lines[1:] else lines[0]


def _cell(text: str) -> str:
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
