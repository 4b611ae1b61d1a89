"""The JSON files of a run folder, and the records that they hold."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_type_hints

import pydantic

from talweg.calls.store import Stored
from talweg.errors import InputError
from talweg.space.parameters import Parameters

DAMAGE = (OSError, ValueError, KeyError, TypeError)  # what reading a missing or damaged file raises


@contextlib.contextmanager
def unless_damaged() -> Iterator[None]:
    """A file that cannot be read is passed over. One of a newer format is refused."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE:
        pass


def encoded(content: Any, *, indented: bool = False) -> bytes:
    """Indenting takes Python's slow encoder."""
    text = json.dumps(content, indent=1 if indented else None, allow_nan=False, ensure_ascii=False)
    return f"{text}\n".encode(errors="replace")


def read(path: Path, newest: int) -> dict[str, Any]:
    content: dict[str, Any] = json.loads(path.read_bytes())
    if content["format"] > newest:
        raise InputError(f"{path} has format {content['format']}; upgrade talweg to open it")
    return content


def fields_of(kind: type, stored: dict[str, Any]) -> dict[str, Any]:
    """Those of a record's fields that were stored, each in its own type."""
    return {name: adapter.validate_python(stored[name]) for name, adapter in _adapters(kind).items() if name in stored}


@functools.cache
def _adapters(kind: type) -> dict[str, pydantic.TypeAdapter[Any]]:
    import pandas as pd

    hints = get_type_hints(kind, localns={"pd": pd, "Stored": Stored}, include_extras=True)
    plain = (name for name in hints if name[0] != "_" and name not in ("x", "draws", "summary"))  # no array or table
    return {name: pydantic.TypeAdapter(hints[name]) for name in plain}


def with_arrays(values: dict[str, Any], parameters: Parameters) -> dict[str, Any]:
    """JSON holds an array parameter as lists."""
    return parameters.nested(parameters.flat(values))


def points_with_arrays(records: list[Any], parameters: Parameters) -> list[Any]:
    return [dataclasses.replace(record, params=with_arrays(record.params, parameters)) for record in records]
