"""A result's DataFrames as Parquet files."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from talweg.ownership import OwnFiles

if TYPE_CHECKING:
    import pandas as pd

# Parquet spends a millisecond on each column, so a history with more moments than this holds them as one list a row.
MAX_MOMENT_COLUMNS = 1000
_LISTED = b"talweg.moments"  # the key, in the file's metadata, of their names


def write(table: pd.DataFrame, files: OwnFiles, file: str) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    first = list(table).index("status") + 1 if "status" in table else table.shape[1]
    first = first if table.shape[1] - first > MAX_MOMENT_COLUMNS else table.shape[1]
    own, moments = table.iloc[:, :first], table.iloc[:, first:]
    try:
        arrow = pa.Table.from_pandas(own)
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # choices that mix text and numbers
        mixed = [name for name in own if own[name].dtype == object]
        arrow = pa.Table.from_pandas(own.assign(**{str(name): own[name].map(str) for name in mixed}))
    if moments.shape[1]:
        lists = pa.FixedSizeListArray.from_arrays(moments.to_numpy().ravel(), moments.shape[1])
        arrow = arrow.append_column(_LISTED.decode(), lists)
        arrow = arrow.replace_schema_metadata(arrow.schema.metadata | {_LISTED: json.dumps(list(moments))})
    coded: Any = list(own.select_dtypes("category")) if moments.shape[1] else True  # which keeps the categories' order
    files.write(file, lambda part: pq.write_table(arrow, part, use_dictionary=coded))


def read(path: Path) -> pd.DataFrame | None:
    """None if the file is missing or damaged."""
    import pandas as pd
    import pyarrow.parquet as pq

    try:
        with path.open("rb") as file:
            arrow = pq.ParquetFile(file).read()
        if not (names := json.loads((arrow.schema.metadata or {}).get(_LISTED, "[]"))):
            return pd.DataFrame(arrow.to_pandas())
        cells = np.array(arrow.column(_LISTED.decode()).combine_chunks().flatten()).reshape(-1, len(names))
        own = pd.DataFrame(arrow.drop_columns(_LISTED.decode()).to_pandas())
        return pd.concat([own, pd.DataFrame(cells, columns=names, copy=False)], axis=1)
    except (OSError, ValueError):
        return None


def length(path: Path) -> int | None:
    import pyarrow.parquet as pq

    try:
        return int(pq.read_metadata(path).num_rows)
    except (OSError, ValueError):
        return None
