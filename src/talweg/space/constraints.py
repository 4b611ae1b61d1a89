"""Constraints as users write them. The text is parsed into coefficients or a formula, and never run."""

from __future__ import annotations

import ast
import itertools
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from numbers import Real as Number
from typing import Any, NamedTuple

import numpy as np

from talweg.arrays import Array
from talweg.errors import InputError, blamed, brief, suggest
from talweg.space.blocks import Constraint
from talweg.space.parameters import Parameters

__all__ = ["Constraint", "Formula", "linear_texts", "parse_constraints", "relations"]

MAX_LENGTH = 20_000
_SYMBOLS = str.maketrans({"≤": "<=", "≥": ">=", "\N{MINUS SIGN}": "-", "·": "*", "\N{MULTIPLICATION SIGN}": "*"})
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_OPERATIONS: dict[type, Any] = {ast.Mult: operator.mul, ast.Div: operator.truediv, ast.Pow: operator.pow}
_SIGNS: dict[type, int] = {ast.Add: 1, ast.UAdd: 1, ast.Sub: -1, ast.USub: -1}
_RELATIONS: dict[type, str] = {ast.Eq: "==", ast.Lt: "<", ast.Gt: "<", ast.LtE: "<=", ast.GtE: "<="}
_ADVICE = "write sums of numbers times parameters around <=, >= or ==, such as 2*alpha + beta <= 1"

Operand = float | int | str  # a number, a column of the row, or the name of something that the model returns


class Formula(NamedTuple):
    """A comparison that names something which the model returns: ``low <= high``, or ``low == high`` if ``equal``."""

    text: str
    low: ast.expr
    high: ast.expr
    equal: bool
    operands: list[Operand]

    @property
    def outputs(self) -> list[str]:
        return [operand for operand in self.operands if isinstance(operand, str)]

    @np.errstate(all="ignore")
    def sides(self, row: Array, returned: Mapping[str, Array]) -> tuple[Array, Array]:
        """Both sides, with an entry for each of those of an array that is named as a whole."""
        values = [
            returned[o] if isinstance(o, str) else np.array([row[o] if isinstance(o, int) else o])
            for o in self.operands
        ]
        low, high = np.broadcast_arrays(*(_sum(side, values, _any_product) for side in (self.low, self.high)))
        return low, high


def parse_constraints(
    texts: Sequence[str], parameters: Parameters, fixed: Mapping[str, Any], outputs: Collection[str] | None = None
) -> list[Constraint | Formula]:
    """One for each comparison, so ``a <= b <= c`` gives two.

    ``outputs`` are names that the model is known to return. If they are given, any unknown name counts as one.
    """
    known: dict[str, Operand] = {name: name for name in outputs or ()}
    known |= {name: float(value) for name, value in fixed.items() if isinstance(value, Number)}
    known |= parameters.numeric_columns()
    constraints: list[Constraint | Formula] = []
    for place, text in enumerate(texts):
        with blamed(f"constraint {brief(text)}", "constraints", place):
            if len(text) > MAX_LENGTH:
                raise ValueError(f"longer than the limit of {MAX_LENGTH:,} characters; split it")
            source, operands = _with_placeholders(text, known, parameters, closed=outputs is None)
            try:
                constraints += _comparisons(text, source, operands, parameters.width)
            except (SyntaxError, RecursionError, MemoryError):
                raise ValueError(f"cannot be read; {_ADVICE}") from None
    return constraints


def _comparisons(text: str, source: str, operands: list[Operand], width: int) -> Iterator[Constraint | Formula]:
    tree = re.fullmatch(r"[_0-9 ()+*/<>=-]*", source) and ast.parse(source, mode="eval").body
    if not isinstance(tree, ast.Compare):
        raise SyntaxError
    for sign, pair in zip(tree.ops, itertools.pairwise([tree.left, *tree.comparators]), strict=True):
        low, high = pair[::-1] if isinstance(sign, ast.Gt | ast.GtE) else pair
        names = [node.id for side in pair for node in ast.walk(side) if isinstance(node, ast.Name)]
        if any(isinstance(operands[int(name[1:])], str) for name in names):
            formula = Formula(text, low, high, isinstance(sign, ast.Eq), operands)
            formula.sides(np.ones(width), dict.fromkeys(formula.outputs, np.ones(1)))  # raises if it cannot be read
            yield formula
        else:
            gap = _linear_gap(low, high, operands, width)
            yield Constraint(text, gap[:-1], _RELATIONS[type(sign)], -float(gap[-1]))


def _with_placeholders(
    text: str, known: dict[str, Operand], parameters: Parameters, *, closed: bool
) -> tuple[str, list[Operand]]:
    """Names and numbers become ``_0``, ``_1`` and so on, so that `lambda` or `K/Y` may be a name.

    Unless the ``known`` names are ``closed``, any other is taken for something that the model returns.
    """
    text = re.sub(r"\[[\d\s,]*\]", lambda match: "".join(match[0].split()), text.translate(_SYMBOLS))
    met = sorted((name for name in known if name in text), key=len, reverse=True)
    operands: list[Operand] = []

    def output(name: str) -> str:
        if (stem := name.partition("[")[0]) in parameters.blocks:
            example = parameters.blocks[stem].names[-1]
            raise ValueError(f"{name!r} is no entry of the array {stem}; name one, such as {example}")
        if closed or stem in parameters.names or (name.startswith("x[") and not parameters.by_name):
            raise ValueError(f"{name!r} is not a numeric parameter; {suggest(name, known)}")
        return name

    def placeholder(match: re.Match[str]) -> str:
        name = match[0]
        operands.append(known[name] if match["name"] else output(name) if match["other"] else _finite(float(name)))
        return f" _{len(operands) - 1} "

    names = "|".join(map(re.escape, met)) or "(?!)"
    source = re.sub(rf"(?P<name>{names})(?![\w\[])|{_NUMBER}|(?P<other>\w+(\[[\d,]+\])?)", placeholder, text)
    return re.sub(r"(?<![<>=!])=(?![<>=])", "==", " ".join(source.split())).replace("^", "**"), operands


@np.errstate(all="ignore")
def _linear_gap(low: ast.expr, high: ast.expr, operands: list[Operand], width: int) -> Array:
    """A linear form is an array: a coefficient for each column of a row, then the constant."""
    forms = np.zeros((len(operands), width + 1))
    for form, operand in zip(forms, operands, strict=True):
        if isinstance(operand, int):
            form[operand] = 1
        elif isinstance(operand, float):  # a name belongs to another comparison of the chain
            form[-1] = operand
    gap = _sum(low, list(forms), _linear_product) - _sum(high, list(forms), _linear_product)
    _finite(float(np.abs(gap).max()))
    return gap


def _finite(number: float) -> float:
    if not abs(number) < 1e150:
        raise ValueError("divides by zero or holds too large a number; correct it")
    return number


Product = Callable[[type, Array, Array], Array]


def _sum(node: ast.expr, operands: list[Array], product: Product) -> Array:
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):  # a loop, for long sums
        terms.append(_sum(node.right, operands, product) * _SIGNS[type(node.op)])
        node = node.left
    return sum(reversed(terms), _term(node, operands, product))


def _term(node: ast.expr, operands: list[Array], product: Product) -> Array:
    if isinstance(node, ast.Name):
        return operands[int(node.id[1:])]
    if isinstance(node, ast.UnaryOp):
        return _sum(node.operand, operands, product) * _SIGNS[type(node.op)]
    if not isinstance(node, ast.BinOp) or type(node.op) not in _OPERATIONS:
        raise SyntaxError
    return product(type(node.op), _sum(node.left, operands, product), _sum(node.right, operands, product))


def _any_product(kind: type, left: Array, right: Array) -> Array:
    return np.asarray(_OPERATIONS[kind](left, right))


def _linear_product(kind: type, left: Array, right: Array) -> Array:
    if kind is not ast.Pow and not right[:-1].any():
        return _any_product(kind, left, right[-1])
    if kind is ast.Mult and not left[:-1].any():
        return np.asarray(left[-1] * right)
    raise ValueError(
        "is not linear; have the model return that side by name, or give SciPy's NonlinearConstraint or a function "
        "as `feasible` instead"
    )


def linear_texts(given: Any, parameters: Parameters, place: int) -> Iterator[str]:
    """SciPy's ``LinearConstraint`` in words, which a run can store. Its columns are those of ``result.x``."""
    matrix = np.atleast_2d(given.A.toarray() if hasattr(given.A, "toarray") else given.A).astype(float)
    names = [part.name if part.is_number else "" for part in parameters.all for _ in range(part.width)]
    if matrix.shape[1] != len(names) or matrix[:, [not name for name in names]].any():
        advice = f"give it one for each of the {len(names)} parameters, with zeros for those that are no numbers"
        raise InputError(f"LinearConstraint: found {matrix.shape[1]} columns; {advice}", ("constraints", place))
    for line, lower, upper in zip(
        matrix.tolist(), *np.broadcast_arrays(given.lb, given.ub, matrix[:, 0])[:2], strict=True
    ):
        terms = [name if size == 1 else f"{size!r}*{name}" for size, name in zip(line, names, strict=True) if size]
        total = " + ".join(terms).replace("+ -", "- ") or "0"
        yield from (f"{total} {relation} {float(limit)!r}" for relation, limit in relations(lower, upper))


def relations(lower: float, upper: float) -> list[tuple[str, float]]:
    """What SciPy's two limits say of the number between them."""
    both = [("==", lower)] if lower == upper else [(">=", lower), ("<=", upper)]
    return [(relation, limit) for relation, limit in both if np.isfinite(limit)]
