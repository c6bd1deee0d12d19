"""JSON Lines: an object on each line, whose fields may differ in type from line to line."""

from __future__ import annotations

import json
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from torchdp.cli.table import Table


def read_json_lines(data: bytes) -> Table:
    """Return a column for each key. One that no single type holds becomes text."""
    records, lines = [], []
    for number, line in enumerate(data.splitlines(), 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
            if not isinstance(record, dict):
                raise ValueError("it holds no object")
        except ValueError as error:
            raise ValueError(
                f"Cannot read it as JSON Lines (line {number}: {getattr(error, 'msg', error)}). "
                "Write one object on each line."
            ) from None
        records.append({key: _compact(value) for key, value in record.items()})
        lines.append(number)
    columns, mixed = {}, []
    for key in dict.fromkeys(key for record in records for key in record):
        values = [record.get(key) for record in records]
        columns[key] = _typed(values)
        if columns[key] is None:
            columns[key] = pa.array(map(_spelled, values), pa.large_string())
            mixed.append(key)
    if not columns:
        raise ValueError("It has no rows.")
    return Table(pa.table(columns), lines=np.array(lines), spelled=mixed)


def _compact(value: Any) -> Any:
    """Turn a list of floats into an array, which takes a quarter of the memory."""
    is_vector = isinstance(value, list) and set(map(type, value)) == {float}
    return np.array(value) if is_vector else value


def _typed(values: list[Any]) -> pa.Array | None:
    """Return `values` in the one type that holds them all, if there is one."""
    hashes = all(type(value) is int and value >= 0 for value in values) and max(values) >= 2**63
    with suppress(pa.ArrowException, OverflowError, TypeError, UnicodeError):
        return pa.array(values, pa.uint64() if hashes else None)
    return None


def _spelled(value: Any) -> str | None:
    if value is None:
        return None
    text = value if isinstance(value, str) else json.dumps(value, default=np.ndarray.tolist)
    return text.encode(errors="backslashreplace").decode()  # half an emoji is no UTF-8
