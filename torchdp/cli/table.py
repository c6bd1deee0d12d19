"""A table from CSV or Parquet, and its columns as checked numbers."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdp.cli import numerals

_SAMPLE_ROWS = 100
_TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum:?")
_MIN_TO_SUM = 6  # among fewer rows, one may equal the sum of the others by chance


@dataclass(frozen=True)
class Table:
    """Named columns of equal length."""

    columns: dict[str, pa.ChunkedArray]
    index: tuple[str, ...] = ()  # columns that pandas or R wrote as the rows' names
    restored: str | None = None  # an index that the file holds only in its metadata
    width: int | None = None  # the number of columns, if they had no header
    lines: np.ndarray | None = None  # each row's line, in a text file
    rows: list[int] | None = None  # each row's number, in a text file
    usual_mark: str | None = "."

    @classmethod
    def of_arrow(cls, table: pa.Table) -> Table:
        if not table.num_rows:
            raise ValueError("It has no rows.")
        columns = _named(table.column_names, list(map(_plain, table.columns)))
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
        if index and isinstance(span := index[0], dict):  # a RangeIndex
            name = str(span["name"] or "index")
            values = np.arange(span["start"], span["stop"], span["step"])
            default = not span["name"] and (span["start"], span["step"]) == (0, 1)
            if not default and len(values) == len(table) and name not in columns:
                return cls(columns | {name: pa.chunked_array([values])}, (name,), name)
        return cls(columns, tuple(map(str, index)))

    @classmethod
    def of_text(cls, header: list[str] | None, columns: list[Any], **fields: Any) -> Table:
        given = header or [""] * len(columns)
        kept = [i for i, name in enumerate(given) if name or pc.max(columns[i]).as_py()]
        names = [given[i] or f"column{i + 1}" for i in kept]
        index = tuple(names[:1]) if header and not header[0] and kept[0] == 0 else ()
        width = None if header else len(kept)
        return cls(_named(names, [columns[i] for i in kept]), index, width=width, **fields)

    @functools.cached_property
    def kinds(self) -> dict[str, str]:
        """Each column's kind: "numbers", "vectors", "text", "empty", or another type's name."""
        return {name: self._kind(name) for name in self.columns}

    def sample(self, name: str) -> list[str]:
        """Return up to 100 cells that hold anything, from all over a column of text."""
        column = self.columns[name]
        present = pc.filter(column, pc.not_equal(column, ""))
        places = np.arange(0, len(present), len(present) // _SAMPLE_ROWS + 1)
        return [cell.strip() for cell in present.take(places).to_pylist()]

    def _kind(self, name: str) -> str:
        column = leaves = self.columns[name]
        if column.null_count == len(column):
            return "empty"
        while _is_list(leaves.type):
            leaves = pc.list_flatten(leaves[:1])
        if _is_numeric(leaves.type):
            return "vectors" if _is_list(column.type) else "numbers"
        texts = leaves.to_pylist() if _is_list(column.type) and _is_string(leaves.type) else []
        if texts and all(numerals.is_number(each or "") for each in texts) and "." in str(texts):
            return "vectors"
        if not _is_string(column.type):
            return re.split(r"[<>\[]", str(column.type).removeprefix("extension<arrow."))[0]
        if not (sample := self.sample(name)):
            return "empty"
        if not numerals.mostly_numbers(sample):
            return "text"
        if any(map(numerals.is_vector, sample)):
            return "vectors"
        return "text" if self.lines is None else "numbers"  # a typed file says what is a number

    def matrix(self, names: Sequence[str], decimal: str | None) -> np.ndarray:
        """Return the columns `names` side by side, (n, d). A cell that is no number is refused."""
        flat = [name for name in names if self.kinds[name] != "vectors"]
        texts = [self.columns[name] for name in flat if _is_string(self.columns[name].type)]
        mark = decimal or numerals.decimal_mark(texts, self.usual_mark)
        parts = [
            self._numbers(name, self.columns[name], mark) if name in flat else self._vectors(name)
            for name in names
        ]
        x = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        self._refuse_totals(x)
        return x

    def _numbers(self, name: str, values: pa.ChunkedArray, mark: str, width: int = 1) -> np.ndarray:
        if _is_string(values.type):
            numbers = numerals.to_floats(values, mark)
        elif pa.types.is_floating(values.type):
            numbers = values.to_numpy()
        elif _is_numeric(values.type) or pa.types.is_boolean(values.type):
            numbers = pc.cast(values, pa.float64(), safe=False).to_numpy()
        else:
            self._refuse(0, name, f"holds {values.type}, not numbers")
        finite = np.isfinite(numbers)
        if not finite.all():
            place = int(finite.argmin())
            cell = values[place].as_py()
            fault = "is empty" if cell in ("", None) else f"holds {str(cell)[:40]!r}"
            if isinstance(cell, str) and numerals.is_number(cell) and np.isnan(numbers[place]):
                fault += f", but the decimal mark is {mark!r} elsewhere"
            count = np.count_nonzero(~finite)
            self._refuse(place // width, name, f"{fault} ({count} value(s) are no finite number)")
        return numbers.reshape(-1, width)

    def _vectors(self, name: str) -> np.ndarray:
        column = self.columns[name]
        lists = numerals.to_lists(column) if _is_string(column.type) else column
        width = 1
        while _is_list(lists.type):  # nested lists are flattened, if all have one shape
            lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
            usual = max(1, int(np.bincount(lengths).argmax()))
            if (odd := np.flatnonzero(lengths != usual)).size:
                self._refuse(odd[0] // width, name, f"has {lengths[odd[0]]} values, not {usual}")
            lists, width = pc.list_flatten(lists), width * usual
        return self._numbers(name, lists, ".", width)

    def _refuse(self, row: int, name: str, fault: str) -> NoReturn:
        place = f"Row {row}" if self.lines is None else f"Line {self.lines[row]}"
        raise ValueError(
            f"{place}, column {name!r}, {fault}. Mend the value, delete the row, "
            "or leave the column out with --ignore."
        )

    def _refuse_totals(self, x: np.ndarray) -> None:
        if self.lines is None or len(x) < 2:
            return
        named = any(_TOTAL.fullmatch(column[-1].as_py()) for column in self.columns.values())
        sums = len(x) > _MIN_TO_SUM and np.allclose(x[-1], x[:-1].sum(0), rtol=1e-3, atol=0)
        if named or (sums and x[-1].any()):
            raise ValueError(
                f"Line {self.lines[-1]} looks like a row of totals. "
                "Delete it, or move it up if it is data."
            )


def _named(names: Sequence[str], columns: Sequence[pa.ChunkedArray]) -> dict[str, pa.ChunkedArray]:
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} columns are called {name!r}. Give each a name of its own.")
    return dict(zip(names, columns))


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return tensors as lists, and text as plain strings however it is stored."""
    kind = column.type
    inner = getattr(kind, "storage_type", kind.value_type if pa.types.is_dictionary(kind) else kind)
    if _is_list(inner) or _is_string(inner):
        return column.cast(inner)
    return column.cast(pa.large_string()) if str(inner) == "string_view" else column


def _is_list(kind: pa.DataType) -> bool:
    return hasattr(kind, "value_field")


def _is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _is_string(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)
