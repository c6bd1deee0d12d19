"""The one form that every table is read into, and its columns as checked numbers."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdp.cli import numerals

_SAMPLE_ROWS = 100
_TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum:?")
_MIN_TO_SUM = 6  # among fewer rows, one may equal the sum of the others by chance


@dataclass
class Table:
    """An Arrow table, and what its file says besides."""

    arrow: pa.Table
    index: Sequence[str] = ()  # columns that pandas or R wrote as the rows' names
    restored: str | None = None  # an index that the file holds only in its metadata
    width: int | None = None  # the number of columns, if they had no header
    lines: np.ndarray | None = None  # each row's line, in a text file
    rows: list[int] | None = None  # each row's number, in a text file
    usual_mark: str | None = "."
    spelled: Sequence[str] = ()  # columns of text whose file does not say if they are numbers

    def __post_init__(self) -> None:
        name, count = Counter(self.arrow.column_names).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{count} columns are called {name!r}. Give each a name of its own.")
        self.columns = dict(zip(self.arrow.column_names, map(_plain, self.arrow.columns)))
        self.kinds = {name: self._kind(name) for name in self.columns}

    @classmethod
    def of_arrow(cls, table: pa.Table) -> Table:
        if not table.num_rows:
            raise ValueError("It has no rows.")
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
        if index and isinstance(span := index[0], dict):  # a RangeIndex
            name = str(span["name"] or "index")
            values = np.arange(span["start"], span["stop"], span["step"])
            default = not span["name"] and (span["start"], span["step"]) == (0, 1)
            if not default and len(values) == len(table) and name not in table.column_names:
                return cls(table.append_column(name, [values]), [name], name)
        return cls(table, index)

    def sample(self, name: str) -> list[str]:
        """Return up to 100 cells that hold anything, from all over a column of text."""
        column = self.columns[name]
        present = pc.filter(column, pc.not_equal(column, ""))
        positions = np.arange(0, len(present), len(present) // _SAMPLE_ROWS + 1)
        return [cell.strip() for cell in present.take(positions).to_pylist()]

    def _kind(self, name: str) -> str:
        """Return "numbers", "vectors", "text", "empty", or another type's name."""
        column = leaves = self.columns[name]
        if column.null_count == len(column):
            return "empty"
        while _family(leaves.type) == "list":
            leaves = pc.list_flatten(leaves[:1])
        if leaves is not column:
            texts = leaves.to_pylist() if _family(leaves.type) == "text" else []
            quoted = "." in str(texts) and all(numerals.is_number(each or "") for each in texts)
            return "vectors" if quoted or _family(leaves.type) == "numbers" else "list"
        if _family(column.type) != "text":
            return _family(column.type)
        if not (sample := self.sample(name)):
            return "empty"
        if not numerals.mostly_numbers(sample):
            return "text"
        if any(map(numerals.is_vector, sample)):
            return "vectors"
        return "numbers" if name in self.spelled else "text"

    def matrix(self, names: Sequence[str], decimal: str | None) -> np.ndarray:
        """Return the columns `names` side by side, (n, d). A cell that is no number is refused."""
        flat = [name for name in names if self.kinds[name] != "vectors"]
        texts = [self.columns[name] for name in flat if _family(self.columns[name].type) == "text"]
        mark = decimal or numerals.decimal_mark(texts, self.usual_mark)
        parts = [
            self._numbers(name, self.columns[name], mark) if name in flat else self._vectors(name)
            for name in names
        ]
        x = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        self._refuse_totals(x)
        return x

    def _numbers(self, name: str, values: pa.ChunkedArray, mark: str, width: int = 1) -> np.ndarray:
        if _family(values.type) == "text":
            numbers = numerals.to_floats(values, mark)
        elif pa.types.is_floating(values.type) or (width > 1 and _is_byte(values.type)):
            numbers = values.to_numpy()
        elif _family(values.type) in ("numbers", "bool"):
            numbers = pc.cast(values, pa.float64(), safe=False).to_numpy()
        else:
            self._refuse(0, name, f"holds {values.type}, not numbers")
        if not np.isfinite([numbers.min(), numbers.max()]).all():
            finite = np.isfinite(numbers)
            position = int(finite.argmin())
            cell = values[position].as_py()
            fault = "is empty" if cell in ("", None) else f"holds {str(cell)[:40]!r}"
            if isinstance(cell, str) and numerals.is_number(cell) and np.isnan(numbers[position]):
                fault += f", but the decimal mark is {mark!r} elsewhere"
            count = np.count_nonzero(~finite)
            self._refuse(
                position // width, name, f"{fault} ({count} value(s) are no finite number)"
            )
        return numbers.reshape(-1, width)

    def _vectors(self, name: str) -> np.ndarray:
        column = self.columns[name]
        lists = numerals.to_lists(column) if _family(column.type) == "text" else column
        width = 1
        while _family(lists.type) == "list":  # nested lists are flattened, if all have one shape
            lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
            usual = max(1, int(np.bincount(lengths).argmax()))
            if (odd := np.flatnonzero(lengths != usual)).size:
                self._refuse(odd[0] // width, name, f"has {lengths[odd[0]]} values, not {usual}")
            lists, width = pc.list_flatten(lists), width * usual
        return self._numbers(name, lists, ".", width)

    def _refuse(self, row: int, name: str, fault: str) -> NoReturn:
        position = f"Row {row}" if self.lines is None else f"Line {self.lines[row]}"
        raise ValueError(
            f"{position}, column {name!r}, {fault}. Mend the value, delete the row, "
            "or leave the column out with --ignore."
        )

    def _refuse_totals(self, x: np.ndarray) -> None:
        if self.rows is None or self.lines is None or len(x) < 2:
            return
        named = any(_TOTAL.fullmatch(str(column[-1])) for column in self.columns.values())
        sums = len(x) > _MIN_TO_SUM and np.allclose(x[-1], x[:-1].sum(0), rtol=1e-3, atol=0)
        if named or (sums and x[-1].any()):
            raise ValueError(
                f"Line {self.lines[-1]} looks like a row of totals. "
                "Delete it, or move it up if it is data."
            )


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return tensors as lists, and text as plain strings however it is stored."""
    kind = column.type
    inner = getattr(kind, "storage_type", kind.value_type if pa.types.is_dictionary(kind) else kind)
    if _family(inner) in ("list", "text"):
        return column.cast(inner)
    return column.cast(pa.large_string()) if str(inner) == "string_view" else column


def _is_byte(kind: pa.DataType) -> bool:
    """Packed bits and quantized embeddings stay bytes."""
    return kind in (pa.int8(), pa.uint8())


def _family(kind: pa.DataType) -> str:
    """Return "numbers", "text", "list", or else the type's own name."""
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "numbers"
    if kind in (pa.string(), pa.large_string()):
        return "text"
    name = re.split(r"[<>\[]", str(kind).removeprefix("extension<arrow."))[0]
    return "list" if hasattr(kind, "value_field") else name
