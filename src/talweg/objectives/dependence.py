"""How observations depend on one another: not at all, within groups, or over some lags."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from talweg.arrays import Array, Indices
from talweg.errors import InputError, brief
from talweg.objectives.identity import digest
from talweg.tables.cells import is_missing, readings
from talweg.tables.columns import Columns, header_of
from talweg.tables.sheets import Sheet
from talweg.tables.sources import Source, names_a_file

_EXAMPLE = 'groups = { file = "data.csv", column = "state" }'


@dataclass(frozen=True, eq=False)
class Dependence:
    """A *unit* is a group or, without ``groups``, an observation. With ``lags`` the units are in time order."""

    groups: Indices | None = None  # each observation's, numbered from 0
    lags: int | None = None

    @classmethod
    def of(cls, groups: Any, lags: int | None) -> Dependence:
        return cls(None if groups is None else _numbered(groups, in_order=lags is not None), lags)

    @property
    def kind(self) -> str:
        """Of the standard errors that allow for it."""
        return "newey_west" if self.lags is not None else "robust" if self.groups is None else "clustered"

    @property
    def _width(self) -> int:
        """Of Bartlett's window."""
        return (self.lags or 0) + 1

    def describe(self) -> dict[str, Any]:
        groups = None if self.groups is None else {"count": self.units(0), "digest": digest(self.groups.tolist())}
        return {"groups": groups, "lags": self.lags}

    def units(self, observations: int) -> int:
        return observations if self.groups is None else int(self.groups.max()) + 1

    def degrees(self, observations: int) -> float:
        """Of freedom, of a covariance that is estimated from them. Bartlett's weights use up 2/3 of a unit a lag."""
        return (self.units(observations) - 1) / max(1, 2 * self._width / 3)

    @property
    def balance(self) -> float:
        """Groups of unequal sizes tell as much as this share of their number would, were they equal."""
        sizes = np.ones(1) if self.groups is None else np.bincount(self.groups).astype(float)
        return float(sizes.mean() ** 2 / np.square(sizes).mean())

    def check(self, observations: int, noun: str) -> None:
        if self.groups is not None and self.groups.size != observations:
            found = f"found {self.groups.size:,} labels, and the model returns {observations:,} {noun}"
            raise InputError(f"groups: {found}; give a label for each, in the same order", ("groups",))
        if self.lags is not None and self.lags >= (periods := self.units(observations)) - 1:
            raise InputError(f"lags: found {self.lags:,} for {periods:,} periods; use far fewer", ("lags",))

    def summed(self, rows: Array) -> Array:
        """A row for each unit."""
        if self.groups is None:
            return rows
        sums = np.zeros((self.units(0), rows.shape[1]))
        np.add.at(sums, self.groups, rows)
        return sums

    def covariance_of_sum(self, rows: Array) -> Array:
        """From a row for each observation."""
        return self.covariance(self.summed(rows))

    def covariance(self, units: Array) -> Array:
        """Of the sum of these rows, whose mean is 0. With lags it is Newey and West's (1987)."""
        found = units.T @ units
        for lag in range(1, self._width):
            cross = (1 - lag / self._width) * units[lag:].T @ units[:-lag]
            found += cross + cross.T
        return np.asarray(found)


def _numbered(given: Any, *, in_order: bool) -> Indices:
    """Periods are numbered in time order, and clusters by their first appearance."""
    import pandas as pd

    labels = _column(given) if names_a_file(given) else given
    if np.ndim(labels) == 2:
        advice = "give one: clustering in two ways is not offered, and a panel's common shocks need periods and lags"
        raise InputError(f"groups: found {np.shape(labels)[1]} columns of labels; {advice}", ("groups",))
    if np.ndim(labels) != 1:
        advice = f"give one label for each observation, or a file and its column: {_EXAMPLE}"
        raise InputError(f"groups: found {brief(given)}; {advice}", ("groups",))
    column = pd.Series(labels)
    is_text = in_order and not getattr(column.dtype, "ordered", False) and any(isinstance(c, str) for c in column)
    codes, found = pd.factorize(column, sort=in_order and not is_text)
    if (codes < 0).any():
        raise InputError(f"groups: the label of observation {codes.argmin() + 1:,} is missing; give one", ("groups",))
    if len(found) < 2:
        advice = "clustered errors need many, so choose smaller ones or remove it"
        raise InputError(f"groups: all observations are in one group; {advice}", ("groups",))
    return _by_time(codes, [str(label).strip() for label in found]) if is_text else np.asarray(codes)


def _by_time(codes: Indices, labels: list[str]) -> Indices:
    """Numbers and ISO dates go by their values. Other text shows its order only if each period is one block."""
    import pandas as pd

    numbers = [[readings(label).get(mark) for label in labels] for mark in ".,"]
    for times in (*numbers, pd.to_datetime(labels, format="ISO8601", errors="coerce", utc=True)):
        ranks, distinct = pd.factorize(pd.Series(times), sort=True)
        if len(distinct) == len(labels):  # as numbers, the months 2000.1 and 2000.10 would be one
            return np.asarray(ranks[codes])
    for place in np.flatnonzero(np.diff(codes) < 0) + 1:
        found = f"with lags they are periods, and the order of those such as {brief(labels[codes[place]])} is unknown"
        advice = "give numbers or dates such as 2000-01-31, or sort the observations by period"
        raise InputError(f"groups: {found}; {advice}", ("groups",))
    return codes


def _column(given: Any) -> Any:
    source = Source(given, "groups", ("column",), ())
    if not isinstance(heading := source.columns.get("column"), str):
        raise InputError(f"groups: name the file's column by its heading, as in {_EXAMPLE}", ("groups",))
    chosen = {"name": heading}
    sheet = source.load(lambda sheet: header_of(sheet, ["name"], chosen) is not None)
    if not isinstance(sheet, Sheet):
        if heading not in sheet:
            raise source.empty.error(f"it has no column {heading!r}; correct the heading")
        return np.ravel(sheet[heading])
    if not (header := header_of(sheet, ["name"], chosen)):
        raise sheet.error(f"it has no column {heading!r}: {sheet.beginning()}; correct the heading")
    columns = Columns(sheet, header, (), chosen)
    cells = [row.cell(columns.places["name"]) for row in columns.body]
    for row in (row for row, cell in zip(columns.body, cells, strict=True) if is_missing(cell)):
        raise sheet.error(f"the label under {heading!r} is missing; give one", row)
    return [int(cell) for cell in cells] if all(isinstance(c, str) and c.isdecimal() for c in cells) else cells
