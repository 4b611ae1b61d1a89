"""The tables of a run: every call, each method's own history, and the failures."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from talweg.arrays import Array, Indices
from talweg.calls.ledger import Ledger
from talweg.objectives.answers import Failure
from talweg.objectives.concentrated import Concentration
from talweg.objectives.conditions import BARRIER
from talweg.records import FailureGroup, StageRun
from talweg.space.kinds import Real
from talweg.space.parameters import Parameters
from talweg.space.space import Space

if TYPE_CHECKING:
    import pandas as pd

STAGES = ("trial", "scan", "anneal", "polish", "check", "posterior")
STATUSES = ("ok", "nan", "infinite", "error", "malformed", "timeout", "crash", "changed", "infeasible")
MAX_TRACE_ROWS = 200_000  # of each method
MAX_FAILURE_GROUPS = 50


def unlike(names: list[str], taken: set[str]) -> list[str]:
    """The names as columns: one that is ``taken`` gets ``_`` added until it is like no other."""
    used, columns = {*taken, *names}, []
    for name in names:
        column = name
        while name in taken and column in used:
            column += "_"
        used.add(column)
        columns.append(column)
    return columns


def column_names(names: list[str]) -> dict[str, str]:
    """Each parameter's column in the history."""
    return dict(zip(names, unlike(names, {"stage", "value", "status"}), strict=True))


def history_table(ledger: Ledger, entries: Indices, parameters: Parameters) -> pd.DataFrame:
    import pandas as pd

    scores = ledger.values(entries)
    failed = np.flatnonzero(scores == np.inf)
    status = np.zeros(len(entries), dtype=np.int8)
    status[failed] = [STATUSES.index(ledger.failure(entry).kind) for entry in entries[failed].tolist()]
    scores[failed] = np.nan
    if ledger.conditions:  # a score is then a rank, and not always the value
        status[scores >= ledger.barrier] = STATUSES.index("infeasible")
        worked = np.flatnonzero(~np.isnan(scores))
        scores[worked] = [ledger.score_of(ledger.answer(entry)) for entry in entries[worked].tolist()]
    firsts, codes = np.array([(first, STAGES.index(name)) for first, _, name in ledger.spans()] or [(0, 0)]).T
    stage = codes.astype(np.int8)[np.searchsorted(firsts, entries, side="right") - 1]
    names, rows = column_names(parameters.names), ledger.rows(entries)
    if parameters.concentrated:
        whole = Concentration(parameters).whole
        rows = np.array([whole(row, ledger.answer(e)) for row, e in zip(rows, entries.tolist(), strict=True)])
        rows = rows.reshape(-1, parameters.width)
    table = {
        "stage": pd.Categorical.from_codes(stage, pd.Index(STAGES)).remove_unused_categories(),
        **{names[name]: cells for name, cells in parameters.columns(rows).items()},
        "value": ledger.sign * scores,
        "status": pd.Categorical.from_codes(status, pd.Index(STATUSES)).remove_unused_categories(),
    }
    return pd.DataFrame(table, copy=False)


def stage_runs(ledger: Ledger, settings: Mapping[str, Any], calls: int) -> Iterator[StageRun]:
    """The stages of the first ``calls``. A journal numbers no rounds: one begins wherever the stages start over."""
    number, before = 0, len(STAGES)
    for first, stop, stage in ledger.spans():
        if stage in ("trial", "check", "posterior") or (stop := min(stop, ledger.reused + 1 + calls)) <= first:
            continue
        number, before = number + (STAGES.index(stage) <= before), STAGES.index(stage)
        lowest, method = min(ledger.scores[first:stop]), (settings[stage] or {}).get("method", "")
        yield StageRun(stage, method, stop - first, ledger.sign * lowest if lowest < BARRIER else math.nan, number)


class Traces:
    """Collects what searches ``record``, and turns it into one table for each method."""

    def __init__(self, space: Space, sign: float) -> None:
        self._space, self._sign = space, sign
        self._records: dict[str, list[tuple[int, dict[str, Any]]]] = defaultdict(list)

    def recorder(self, method: str, search: int, searches: int) -> Any:
        """The ``record`` of one of ``searches`` searches that share the method's limit of rows."""
        left = [MAX_TRACE_ROWS // searches]
        records = self._records[method]

        def record(**columns: Any) -> None:
            if left[0] > 0:
                left[0] -= getattr(columns.get("value"), "size", 1)
                records.append((search, columns))

        return record

    def tables(self) -> dict[str, pd.DataFrame]:
        return {method: self._table(records) for method, records in self._records.items() if records}

    def _table(self, records: list[tuple[int, dict[str, Any]]]) -> pd.DataFrame:
        import pandas as pd

        shapes = defaultdict(list)  # a search may record rows of several shapes
        for search, columns in sorted(records, key=lambda record: record[0]):
            shapes[tuple(columns)].append({"search": search, **columns})
        tables = [pd.DataFrame(self._columns(alike)) for alike in shapes.values()]
        return pd.concat(tables).sort_values("search", kind="stable", ignore_index=True)

    def _columns(self, records: list[dict[str, Any]]) -> dict[str, Any]:
        arrays = [name for name, cells in records[0].items() if np.ndim(cells)]
        counts = [max((len(record[name]) for name in arrays), default=1) for record in records]
        table: dict[str, Any] = {}
        for name in records[0]:
            cells: Any = [record[name] for record in records]
            if name not in arrays:
                cells = np.repeat(cells, counts)
            else:
                cells = np.concatenate([np.repeat(c, n // len(c), axis=0) for c, n in zip(cells, counts, strict=True)])
            if cells.ndim == 2:
                named = self._space.parameters.columns(self._space.from_cube(cells))
                table |= {f"{name}.{parameter}": column for parameter, column in named.items()}
            else:
                table[name] = (
                    np.where(np.isfinite(cells), self._sign * cells, np.nan) if name.endswith("value") else cells
                )
        return table


def failure_groups(ledger: Ledger, entries: Indices, parameters: Parameters) -> list[FailureGroup]:
    """Failures that differ only in the numbers in their messages count as one; the commonest come first."""
    firsts: dict[Failure, list[int]] = {}
    for entry in entries[ledger.values(entries) == np.inf].tolist():
        firsts.setdefault(ledger.failure(entry), [entry, 0])[1] += 1
    groups: dict[str, list[Any]] = {}
    for failure, (entry, count) in firsts.items():
        groups.setdefault(failure.likeness, [failure, entry, 0])[2] += count
    commonest = sorted(groups.values(), key=lambda group: -group[2])[:MAX_FAILURE_GROUPS]
    return [
        FailureGroup(failure.kind, failure.message, count, parameters.named(ledger.row(entry)), failure.trace)
        for failure, entry, count in commonest
    ]


def failure_region(ledger: Ledger, entries: Indices, parameters: Parameters) -> str:
    """The threshold on one parameter that best tells failed calls from the others, in words."""
    failed = ledger.values(entries) == np.inf
    entries = np.concatenate([part[:: 1 + part.size // 20_000] for part in (entries[failed], entries[~failed])])
    rows, failed = ledger.rows(entries), ledger.values(entries) == np.inf
    best, rule = 0.3, "in no one part of the space"
    for parameter, columns in parameters:
        if not isinstance(parameter, Real) or failed.all():
            continue
        order = rows[:, columns.start].argsort(kind="stable")
        cells, bad = rows[order, columns.start], failed[order]
        # The share of failures at or below each cell, less that of the successes: Kolmogorov and Smirnov's gap.
        below = bad.cumsum() / bad.sum()
        gaps: Array = (below - (~bad).cumsum() / (~bad).sum())[:-1] * (cells[:-1] < cells[1:])
        if abs(gaps[cut := np.abs(gaps).argmax()]) > best:
            best, share = abs(gaps[cut]), below[cut] if gaps[cut] > 0 else 1 - below[cut]
            side = f"<= {cells[cut]:.4g}" if gaps[cut] > 0 else f">= {cells[cut + 1]:.4g}"
            rule = f"{'all' if share == 1 else f'{share:.0%} of them'} where {parameter.name} {side}"
    return rule
